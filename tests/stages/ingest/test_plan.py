import shutil
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import cv2
import numpy as np
import pandas as pd
import pytest
from PIL import ExifTags, Image

import dsde
from dsde.runtime.frames import read_frames, timing_again
from dsde.store.cube import Cube
from dsde.store.recordings import frames_after_gaps
from dsde.store.workspace import Workspace
from tests.support.recordings import decode, fragments, local_zone, place, record, truncate

pytestmark = pytest.mark.usefixtures("shared_cluster")

START = datetime(2026, 3, 14, 9, 59, 52)
VISITS = [range(30, 55), range(95, 130), range(190, 215)]
FILM = list(place(0, 240, VISITS))
PAPER = {"method": "paper", "window": 5, "min_area": 100}
LAYOUTS = [
    lambda t, n: f"door_{t:%Y%m%d%H%M%S}.mp4",
    lambda t, n: f"{t:%Y-%m-%d/%H}/door/{t:%M.%S}.mp4",
    lambda t, n: f"{t:%Y/%m/%d}/{t:%H%M%S}.mkv",
    lambda t, n: f"{t.timestamp():.0f}.ts",
    lambda t, n: f"{9 - n}-{t:%d.%m.%Y %I.%M.%S %p}.mp4",
    lambda t, n: f"{t:%Y-%m-%d}/{t:%H/%M-%S}-000000.mov",
    lambda t, n: f"4/{t:%Y-%m-%d}/{101558 + n}/{101558 + n}-video.mp4",
]


def cube_of(work):
    return Cube.open(Workspace(work))


def gaps(work):
    cube = cube_of(work)
    return frames_after_gaps(list(cube.recordings), cube.index(), 2).tolist()


def reasons(summary):
    return {
        entry["path"].rpartition("/")[2]: entry["reason"].partition(":")[0]
        for entry in summary["passed_over"]
    }


def save(path, picture, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(picture).save(path, **options)


def events(work):
    table = pd.read_parquet(work / "runs/default/events.parquet")
    return [(row.clock, round(row.duration, 3), row.detections) for row in table.itertuples()]


@pytest.fixture(scope="module")
def whole(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("whole")
    dsde.ingest(record(folder / LAYOUTS[0](START, 0), FILM), folder / "work")
    dsde.fit(folder / "work", method="paper")
    dsde.detect(folder / "work", **PAPER)
    assert len(events(folder / "work")) == len(VISITS)
    return folder / "work"


@pytest.mark.parametrize("seed", range(len(LAYOUTS)))
def test_any_layout_with_overlaps_copies_and_gaps_gives_the_same_events(whole, tmp_path, seed):
    random = np.random.default_rng(seed)
    lost = range(150, int(random.choice([150, 180])))  # while nobody is there
    cuts = sorted({0, lost.start, lost.stop, len(FILM), *(10 * random.integers(1, 15, 3))})
    for number, (start, stop) in enumerate(pairwise(cuts)):
        if start not in lost:
            start = start if start == lost.stop else max(0, start - 10 * int(random.integers(4)))
            clock = START + timedelta(seconds=int(start) / 10)
            stamp = {"creation_time": clock.astimezone(UTC).isoformat()}
            path = record(tmp_path / "in" / LAYOUTS[seed](clock, number), FILM[start:stop], metadata=stamp)
            if random.random() < 0.3:
                shutil.copy(path, path.with_stem(f"{path.stem} (1)"))
    dsde.ingest(tmp_path / "in", tmp_path / "work")
    dsde.detect(tmp_path / "work", model=whole, **PAPER)
    assert events(tmp_path / "work") == events(whole)
    assert dsde.ingest(tmp_path / "in", tmp_path / "work")["added_frames"] == 0


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_an_overlap_with_what_the_cube_has_is_left_out(tmp_path, order):
    pieces = {0: FILM[:50], 1: FILM[30:80]}
    for number in order:
        path = record(tmp_path / LAYOUTS[0](START + timedelta(seconds=3 * number), 0), pieces[number])
        summary = dsde.ingest(path, tmp_path / "work", keep_frames=False)
    assert reasons(summary) == {path.name: "an overlap"}
    cube = cube_of(tmp_path / "work")
    index = cube.index().sort_values("clock")
    assert list(index.clock) == [START + timedelta(seconds=n / 10) for n in range(80)]
    row = index[index.source == path.name].iloc[-1]
    (frame,) = read_frames(cube, [row.frame])
    assert np.array_equal(frame.luma, decode(path)[1][row.source_frame].frame.luma)


def test_files_whose_times_overlap_but_whose_pictures_differ_are_both_kept(tmp_path):
    record(tmp_path / "in" / LAYOUTS[0](START, 0), FILM[:50])
    record(tmp_path / "in" / LAYOUTS[0](START + timedelta(seconds=3), 0), FILM[60:90])
    summary = dsde.ingest(tmp_path / "in", tmp_path / "work")
    assert (summary["frames"], summary["passed_over"]) == (80, [])


@pytest.mark.parametrize(
    ("name", "options"), [("a.mkv", {"muxing": {"live": "1"}}), ("a.avi", {"codec": "mpeg4"})]
)
def test_a_file_that_has_grown_adds_only_its_new_frames(tmp_path, name, options):
    finished = record(tmp_path / name, FILM[:60], **options).read_bytes()
    path, work = truncate(tmp_path / name, 35), tmp_path / "work"
    with path.open("r+b") as file:  # as a header that is yet to be finished
        file.seek(finished.index(b"Lavf"))
        file.write(b"????")
    assert dsde.ingest(path, work, keep_frames=False)["frames"] == 35
    path.write_bytes(finished)
    assert len(list(read_frames(cube_of(work), [3]))) == 1
    assert dsde.ingest(path, work, keep_frames=False)["added_frames"] == 25
    summary, cube = dsde.ingest(path, work), cube_of(work)
    assert (summary["added_frames"], summary["damaged"], gaps(work)) == (0, [], [])
    assert (set(cube.index().source), list(cube.index().source_frame)) == ({name}, list(range(60)))
    assert np.array_equal(next(read_frames(cube, [50])).luma, decode(path)[1][50].frame.luma)
    assert timing_again(cube, cube.recordings[1])["times"] == cube.timing(cube.recordings[1])["times"]


def test_fragments_play_as_one_with_the_clock_of_their_names(tmp_path):
    fragments(tmp_path / "door", FILM[:40], lambda n: f"{START.timestamp() + n:.0f}.m4s")
    summary = dsde.ingest(tmp_path / "door", tmp_path / "work")
    assert (summary["skipped"], gaps(tmp_path / "work")) == ([], [])
    assert list(cube_of(tmp_path / "work").index().clock) == [
        START + timedelta(seconds=n / 10) for n in range(40)
    ]


def test_every_file_is_used_or_named_with_its_reason(tmp_path):
    for number, picture in enumerate(FILM[:12]):
        save(tmp_path / f"in/12/{number:05}-capture.jpg", picture)
    for name in ("12/00003-analyse.jpg", "12/snapshot.jpg", "12/00004-capture (1).jpg", "thumbs/1.jpg"):
        save(tmp_path / "in" / name, FILM[0])
    (tmp_path / "in/notes.txt").touch()
    summary = dsde.ingest(tmp_path / "in", tmp_path / "work")
    assert (summary["frames"], summary["skipped"]) == (12, [])
    assert reasons(summary) == {
        "00003-analyse.jpg": "a painted or reduced copy of another still",
        "00004-capture (1).jpg": "a second download",
        "snapshot.jpg": "a snapshot beside other footage",
        "notes.txt": "no video or picture, by its extension",
        "thumbs": "a folder of previews",
    }


def test_snapshots_of_what_is_on_video_are_no_more_footage(tmp_path):
    record(tmp_path / "in/video" / LAYOUTS[0](START, 0), FILM[:30])
    save(tmp_path / f"in/snaps/{START:%Y%m%d%H%M%S}.jpg", FILM[0])
    assert dsde.ingest(tmp_path / "in", tmp_path / "work")["frames"] == 30


def test_stills_in_a_folder_for_each_minute_are_all_taken_at_their_times(tmp_path):
    for minute, count in {10: 12, 20: 2, 31: 5}.items():
        for second in range(count):
            save(tmp_path / f"in/2026-03-14/001/jpg/08/{minute}/{second:02}[M][0@0][0].jpg", FILM[second])
    assert dsde.ingest(tmp_path / "in", tmp_path / "work")["frames"] == 19
    assert gaps(tmp_path / "work") == [12, 14]
    assert cube_of(tmp_path / "work").index().clock[15] == datetime(2026, 3, 14, 8, 31, 1)


def test_stills_take_their_times_from_exif_and_share_a_second(tmp_path):
    for number, time in enumerate(["08:00:00", "08:00:00", "08:00:01", "08:00:01", "12:00:00", "12:00:00"]):
        exif = Image.Exif()
        exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = f"2026:03:14 {time}"
        save(tmp_path / f"in/IMG{number}.jpg", FILM[number], exif=exif)
    dsde.ingest(tmp_path / "in", tmp_path / "work")
    assert cube_of(tmp_path / "work").index().clock[5] == datetime(2026, 3, 14, 12, 0, 0, 500_000)
    assert gaps(tmp_path / "work") == [4]


def test_a_pause_in_a_file_is_a_gap_but_a_slow_idle_rate_is_not(tmp_path):
    ticks = [*range(20), *range(6000, 6020), *range(6070, 6300, 50), *range(6300, 6320)]
    dsde.ingest(record(tmp_path / "a.mkv", FILM[: len(ticks)], ticks=ticks), tmp_path / "work")
    assert gaps(tmp_path / "work") == [20]


def test_clips_with_no_time_join_only_where_the_picture_runs_on(tmp_path):
    brighter = [(1.08 * picture).astype(np.uint8) for picture in FILM[40:50]]
    for number, pictures in enumerate([FILM[30:40], brighter, FILM[125:130]]):
        dsde.ingest(record(tmp_path / f"IMAG{number}.avi", pictures, codec="mpeg4"), tmp_path / "work")
    assert gaps(tmp_path / "work") == [20]


def test_names_in_utc_run_on_through_the_end_of_summer_time(tmp_path):
    for number, name in enumerate(["00/door/59.58.mp4", "01/door/00.00.mp4"]):
        record(tmp_path / "in/2026-10-25" / name, FILM[20 * number : 20 * number + 20])
    with local_zone("Europe/Berlin"):
        dsde.ingest(tmp_path / "in", tmp_path / "work", timezone="UTC")
    assert [each.clock[11:] for each in cube_of(tmp_path / "work").recordings] == ["02:59:58", "02:00:00"]
    assert gaps(tmp_path / "work") == []
    with pytest.raises(dsde.InputError, match="read with --timezone UTC"):
        dsde.ingest(tmp_path / "in", tmp_path / "work", timezone="Asia/Tokyo")


def test_one_stretch_at_two_sizes_is_taken_once(tmp_path):
    fine = np.random.default_rng(0).integers(-60, 60, (190, 254, 1)).repeat(2, 0).repeat(2, 1)
    film = [(cv2.resize(each, (508, 380)) + fine).clip(0, 255).astype(np.uint8) for each in FILM[25:45]]
    small = [cv2.resize(each, (176, 132), interpolation=cv2.INTER_AREA) for each in film]
    quick = {"preset": "ultrafast"}
    dsde.ingest(record(tmp_path / "sub" / LAYOUTS[0](START, 0), small), tmp_path / "work")
    again = dsde.ingest(
        record(tmp_path / "main" / LAYOUTS[0](START, 0), film, encoding=quick), tmp_path / "work"
    )
    assert (again["frames"], list(reasons(again).values())) == (20, ["an overlap"])


@pytest.mark.parametrize("film", [FILM, [np.full_like(FILM[0], 9)] * 24])
def test_stills_that_are_numbered_within_each_second_are_one_camera(tmp_path, film):
    for number, picture in enumerate(film[:24]):
        save(tmp_path / f"in/01-202603140815{number // 3:02}-{number % 3:02}.jpg", picture)
    assert dsde.ingest(tmp_path / "in", tmp_path / "work")["frames"] == 24


@pytest.mark.parametrize("stills", [False, True])
def test_the_catalogue_follows_footage_that_is_copied_to_a_new_place(tmp_path, stills):
    for batch in range(2):
        for number in range(12 * batch, 12 * batch + 12) if stills else ():
            save(tmp_path / f"old/20260314_0815{number:02}.jpg", FILM[number])
        if not stills:
            record(tmp_path / f"old/20260314_08150{2 * batch}.mp4", FILM[12 * batch : 12 * batch + 12])
        dsde.ingest(tmp_path / "old", tmp_path / "work", keep_frames=False)
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    assert dsde.ingest(tmp_path / "new", tmp_path / "work")["added_frames"] == 0
    shutil.rmtree(tmp_path / "old")
    assert len(list(read_frames(cube_of(tmp_path / "work"), range(24)))) == 24


def test_a_late_upload_goes_after_what_runs_on_from_the_last_recording(tmp_path):
    for seconds in ([10], [0, 11, 12, 20]):
        for second in seconds:
            record(tmp_path / f"in/20260314_08{second // 20:02}{second:02}.mp4", FILM[10 * second :][:10])
        dsde.ingest(tmp_path / "in", tmp_path / "work")
    assert [each.clock[-2:] for each in cube_of(tmp_path / "work").recordings] == [
        "10",
        "11",
        "12",
        "00",
        "20",
    ]


@pytest.mark.parametrize(("degrees", "name"), [(90, "a.mp4"), (180, "a.mp4"), (-90, "stills")])
def test_rotate_turns_the_picture_however_it_is_read(tmp_path, degrees, name):
    for number, picture in enumerate(FILM[:10] if name == "stills" else ()):
        save(tmp_path / f"stills/{number}.png", picture)
    path = tmp_path / name if name == "stills" else record(tmp_path / name, FILM[:10])
    expected = np.rot90(decode(path)[1][5].frame.luma, -degrees // 90)
    for keep in (True, False):
        dsde.ingest(path, work := tmp_path / str(keep), rotate=degrees, keep_frames=keep)
        assert np.array_equal(next(read_frames(cube_of(work), [5])).luma, expected)
    assert dsde.ingest(record(tmp_path / "b.mp4", FILM[10:20]), work)["added_frames"] == 10
    with pytest.raises(dsde.InputError, match=f"made with rotate = {degrees % 360}; for 0, use a new"):
        dsde.ingest(path, work, rotate=0)


@pytest.mark.parametrize("given", [np.zeros((4, 8, 8)), [np.zeros((8, 8))], None, 3])
def test_what_is_no_path_is_refused_by_name(tmp_path, given):
    with pytest.raises(dsde.InputError, match=r"expected the path .* but got (ndarray; save|NoneType|int)"):
        dsde.ingest(given, tmp_path / "work")
