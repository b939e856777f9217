from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsde
from dsde.store.catalogue import HEAD
from dsde.store.coverage import STATES, Coverage, Stretch, _overlaid, coverage
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace
from tests.support.recordings import local_zone
from tests.support.sites import FALL, PAPER, WALK, entry, record

NOON = datetime(2026, 3, 14, 12, tzinfo=UTC).timestamp()


def test_every_second_is_accounted_for(tmp_path, shared_cluster):
    footage, work = tmp_path / "in", Workspace(tmp_path / "work")
    record(footage / "20260314_120000.mp4", WALK + FALL)
    (footage / "20260314_120010.mp4").write_bytes(b"broken")
    dsde.run(footage, work.location, site_timezone="UTC", **PAPER)
    record(footage / "20260314_120100.mp4", WALK)
    dsde.ingest(footage, work.location)
    found = [(a - NOON, b - NOON, state) for a, b, state in coverage(work, end=NOON + 70).stretches]
    assert found == [
        (0, 10, "examined"),
        (10, 20, "unreadable"),
        (20, 60, "not recorded"),
        (60, 65, "waiting"),
        (65, 70, "not recorded"),
    ]


spans = st.tuples(st.integers(0, 40), st.integers(1, 20), st.sampled_from(STATES[:-1]))


@settings(derandomize=True, deadline=None)
@given(st.lists(spans, max_size=8))
def test_stretches_fill_the_time_and_the_best_state_counts(drawn):
    found = [Stretch(10.0 * start, 10.0 * (start + length), state) for start, length, state in drawn]
    stretches = _overlaid(found, 50, 450)
    assert [each.start for each in stretches] + [450] == [50] + [each.end for each in stretches]
    for moment in range(55, 450, 10):
        states = [state for a, b, state in found if a < moment < b]
        expected = min(states, key=STATES.index, default="not recorded")
        assert [state for a, b, state in stretches if a < moment < b] == [expected]


@pytest.mark.parametrize(("zone", "day", "count"), [("Europe/Berlin", 25, 25), ("Asia/Kathmandu", 25, 24)])
def test_hours_follow_the_sites_clock(zone, day, count):
    start, end = (datetime(2026, 10, each, tzinfo=ZoneInfo(zone)).timestamp() for each in (day, day + 1))
    hours = Coverage([Stretch(start, end, "examined")], ZoneInfo(zone)).hours()
    assert [(hour.start.minute, hour.seconds["examined"]) for hour in hours] == [(0, 3600)] * count


def test_a_late_upload_is_found_by_its_time_without_reading_other_pages(tmp_path):
    cube = Cube.empty(work := Workspace(tmp_path), 8, 8)
    for number in range(70):
        ended = NOON - 9 * 86_400 if number == 40 else NOON + 10 * number
        cube = cube.append(entry(number, 100 * number, 100, modified=ended), {})
    head = HEAD.read(work)
    HEAD.write(work, head | {"pages": [page[:4] for page in head["pages"]]})  # as in format 2
    assert Cube.open(work).recordings.recorded_span() == (NOON - 9 * 86_400 - 10, NOON + 690)
    Cube.open(work).save()
    work.remove(cube.recordings.pages[0].key)
    assert coverage(work, end=NOON - 86_400).seconds()["waiting"] == 10


def test_the_sites_zone_is_stored_and_outlasts_the_machines(tmp_path, shared_cluster):
    def ingested(name, machine, work, **options):
        with local_zone(machine):
            dsde.ingest(record(tmp_path / name, "....."), tmp_path / work, **options)
        cube = Cube.open(Workspace(tmp_path / work))
        return cube.timezone, cube.recordings[-1].clock[11:16], cube.recordings[-1].utc_offset / 3600

    chicago = "America/Chicago"
    assert ingested("20260314_233000.mp4", "UTC", "a", timezone=chicago) == (chicago, "23:30", -5)
    assert ingested("20260315_043100.mp4", chicago, "b", timezone="UTC") == (chicago, "23:31", -5)
    assert ingested("20260315_043200.mp4", "UTC", "b", timezone="UTC") == (chicago, "23:32", -5)
    moved = ingested("20260315_043300.mp4", "UTC", "b", timezone="UTC", site_timezone="Europe/Berlin")
    assert moved == ("Europe/Berlin", "05:33", 1)
    first, _, last = Cube.open(Workspace(tmp_path / "b")).recordings
    assert (first.clock[11:16], last.instant - first.instant) == ("23:31", 120)
