import os
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from dsde.errors import InputError
from dsde.footage.clocks import clock_from_metadata, clock_from_path, drop_reset_clocks, read_clocks
from dsde.settings.ingest import ArchiveSettings
from tests.support.recordings import local_zone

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
        "2026-03/14/08/door/15.00.mp4",
        "Entrance-2026-03-14@081500.mp4",
        "2026Y03M14D08H/15M00S23.mp4",
        "2026-03-14/001/jpg/08/15/00[M][0@0][0].jpg",
        "5/26/03/14/08/15/00/4023-video.mp4",
        "Door (a1b2) - 2026-03-14 - 08.15.00+0100.mp4",
        "Door - 3-14-2026, 8.15.00am.mp4",
        "14.03.2026/gate_08-15-00.mp4",
        "gate 14Mar2026 08.15.00.avi",
        "A260314_081500_081530.264",
        "2026-03-14_08-15-00/video.mp4",
        "20260314_081500_081502_6D28808.mp4",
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


def read(paths, seconds=10, **settings):
    clocks, notes = read_clocks(paths, lambda path: seconds, ArchiveSettings.parse(settings))
    return [clocks.get(path) for path in paths], notes


def shown(paths, seconds=10, **settings):
    return [clock and str(clock.local) for clock in read(paths, seconds, **settings)[0]]


@pytest.mark.parametrize(
    "path",
    ["/a/2026-03-14/08/15-00-123456.mp4", "/a/2026-03-14_08-15-00-123456.mp4", "/a/20260314081500.123456.ts"],
)
def test_fractions_of_a_second(path):
    assert shown([path]) == ["2026-03-14 08:15:00.123456"]


def test_a_counter_is_not_a_clock():
    assert shown([f"/a/2026-03-14/{n}/event{n}.mp4" for n in range(101540, 101550)]) == [None] * 10
    assert shown([f"/a/2026-03-14/{n}.mp4" for n in range(101540, 101640, 10)], 5) == [None] * 10
    assert shown([f"/a/{n}.mp4" for n in range(1500000000, 1500000003)]) == [None] * 3
    assert shown([f"/a/2026-03-14/{n:06}.jpg" for n in range(1, 30)], None) == [None] * 29
    assert shown([f"/a/2026-03-14/{n}.mp4" for n in (101540, 101550)])[1] == "2026-03-14 10:15:50"
    assert set(shown([f"/a/20260314_081500_{n:03}.jpg" for n in (1, 2, 3)], None)) == {str(CLOCK)}


def test_the_durations_choose_between_readings():
    paths = [f"/a/2026-03-14/01/{name}.mp4" for name in ("0815", "0820", "0825")]
    assert shown(paths, 5)[1] == "2026-03-14 01:08:20"
    assert shown(paths, 300)[1] == "2026-03-14 08:20:00"


def test_day_and_month_are_told_apart_by_the_set_or_else_the_doubt_is_stated():
    clocks, notes = read(["/a/03-04-2026_081500.mp4", "/a/03-14-2026_081500.mp4"])
    assert ([clock.local.month for clock in clocks], notes) == ([3, 3], [])
    paths = ["/a/03-04-2026_081500.mp4", "/a/03-05-2026_081500.mp4"]
    clocks, (note,) = read(paths)
    assert "month first, as 2026-03-04, but day first (2026-04-03) fits too; --clock-format" in note
    clocks, notes = read(paths, clock_format="%d-%m-%Y_%H%M%S")
    assert ([clock.local.month for clock in clocks], notes) == ([4, 5], [])


def test_a_format_reads_any_layout_or_is_refused():
    assert shown(["/a/2026/day073/x/T815-00.mp4"], clock_format="%Y/day%j/*/T%H%M-%S") == [str(CLOCK)]
    with pytest.raises(InputError, match="fits neither"):
        read(["/a/clip.mp4"], clock_format="%Y%m%d%H")
    for settings in ({"clock_format": "%H%M"}, {"clock_format": "%Y%m%d%H%Q"}, {"timezone": "Mars/Olympus"}):
        with pytest.raises(InputError, match=next(iter(settings))):
            read([], **settings)


def test_names_in_another_zone_become_local_time():
    with local_zone("America/Los_Angeles"):
        assert shown(["/a/2026-04-26/17/door/06.10.mp4"], timezone="utc") == ["2026-04-26 10:06:10"]


def test_time_runs_on_when_summer_time_begins_and_ends(tmp_path):
    def steps(paths):
        instants = sorted(clock.instant for clock in read(paths, 1800)[0])
        return {b - a for a, b in pairwise(instants)}

    with local_zone("Europe/Berlin"):
        assert steps(["/a/20260329_013000.mp4", "/a/20260329_030000.mp4"]) == {1800}
        times = ["013000_a", "020000_a", "020000_b", "023000_a", "023000_b", "030000_a"]
        assert steps([f"/a/20261025_{time}.mp4" for time in times]) == {1800}
        (alone := tmp_path / "20261025_021000.mp4").touch()
        second = datetime(2026, 10, 25, 1, 10, tzinfo=UTC).timestamp()
        os.utime(alone, (second + 1800,) * 2)
        assert read([str(alone)], 1800)[0][0].instant == second


@pytest.mark.parametrize(
    "layout", ["%Y-%m-%d/%H-%M-%S", "%Y-%m-%d/%H%M%S", "%Y/%m/%d/%H/%M.%S", "%d.%m.%Y/%H-%M-%S"]
)
@pytest.mark.parametrize(
    "odd",
    [
        [datetime(2000, 1, 1, 0, 0, second) for second in (41, 44)],
        [datetime(1970, 1, 1, 0, 0, second) for second in (41, 44)],
        [datetime(2026, 3, 14, 7, 0, second) for second in (41, 44)],
    ],
)
def test_a_few_odd_names_do_not_change_the_reading_of_the_rest(layout, odd):
    good = [datetime(2026, 3, 14, hour) for hour in (10, 12, 14)]
    found = shown([f"/a/{each:{layout}}.mp4" for each in odd + good], 13)
    assert found[2:] == list(map(str, good))


def test_a_name_that_is_no_time_does_not_change_the_reading_of_the_rest():
    paths = [f"/a/2026-03-14/{name}.mp4" for name in ("101500", "111500", "121500", "999999")]
    assert shown(paths) == [f"2026-03-14 {hour}:15:00" for hour in (10, 11, 12)] + [None]


@pytest.mark.parametrize(
    ("days", "dropped"),
    [
        (["20000101", "20000102", "20260314"], 2),
        (["19991231", "20150101", "20260314"], 2),
        (["20000101", "20000102"], 0),
        (["20260101", "20260314"], 0),
        (["20240314", "20260314"], 0),
        (["20231215", "20240101", "20260314"], 0),
    ],
)
def test_a_clock_that_was_reset_is_not_used(days, dropped):
    paths = [f"/a/{day}_000041.mp4" for day in days]
    clocks = dict(zip(paths, read(paths)[0], strict=True))
    notes = drop_reset_clocks(clocks, paths)
    assert (list(clocks), len(notes)) == (paths[dropped:], bool(dropped))
