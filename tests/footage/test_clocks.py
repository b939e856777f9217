from datetime import UTC, datetime

import pytest

from dsde.footage.clocks import clock_from_metadata, clock_from_path

CLOCK = datetime(2026, 3, 14, 8, 15)


@pytest.mark.parametrize(
    "path",
    [
        "20260314_081500.mp4",
        "cam2-2026-03-14T08-15-00.mkv",
        "ch01_20260314081500_20260314091500.dav",
        "192.168.1.64_01_20260314081500000.mp4",
        "Gate 2026-03-14 at 08.15.00.mov",
        "2026-03-14 08.15.00 AM.mp4",
        "2026_03_14_08h15m00s.mp4",
        "gate_20260314-0815.mp4",
        "2026-03-14/081500.mp4",
        "20260314/cam1/gate_08-15-00.mp4",
        "2026/03/14/08.15.00.mp4",
        "2026-03-14/001/dav/08/08.15.00-08.30.00[M][0@0][0].dav",
        "2026-03-14/08/gate/15.00.mp4",
        "2026031408/15M00S.mp4",
        "20260314/08/15.mp4",
        "export-2020-01-01/20260314_081500.mp4",
    ],
)
def test_usual_recorder_names(path):
    assert clock_from_path(f"/archive/{path}") == CLOCK


@pytest.mark.parametrize(
    "path",
    [
        "clip.mp4",
        "20261399_081500.mp4",
        "2026-03-14.mp4",
        "in000123.jpg",
        "00010000123000000.mp4",
        "2026-03-14/7.mp4",
    ],
)
def test_other_numbers_are_not_times(path):
    assert clock_from_path(f"/archive/{path}") is None


def test_afternoon_and_universal_times():
    assert clock_from_path("2026-03-14 08.15.00 PM.mp4") == CLOCK.replace(hour=20)
    universal = CLOCK.replace(tzinfo=UTC)
    assert clock_from_path("20260314T081500Z.mp4").astimezone() == universal
    assert clock_from_path(f"gate-{universal.timestamp():.0f}.mp4").astimezone() == universal


@pytest.mark.parametrize("text", [None, "", "yesterday", "1970-01-01T00:00:00.000000Z"])
def test_unset_metadata_gives_no_clock(text):
    assert clock_from_metadata(text) is None
