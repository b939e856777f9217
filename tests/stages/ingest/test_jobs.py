"""Long files in parts, and skimming."""

from dataclasses import replace

import cv2
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsde
from dsde.footage.discovery import Source
from dsde.footage.probing import probe
from dsde.footage.skimming import plan_skim
from dsde.runtime.frames import onto_key_frames, read_frames, timing_again
from dsde.stages.ingest import jobs
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.recordings import decode, place, record, scene, spoil, truncate

pytestmark = pytest.mark.usefixtures("shared_cluster")

BRIEF, LONG = range(133, 138), range(305, 345)
FILM = list(place(0, 500, [BRIEF, LONG]))
CAMERA = {"crf": "23", "g": "20", "bf": "0", "sc_threshold": "0"}
PAPER = {"method": "paper", "window": 5, "min_area": 100}


@pytest.fixture(autouse=True)
def short_parts(monkeypatch):
    monkeypatch.setattr(jobs, "_PART_FRAMES", (30, 30))
    monkeypatch.setattr(jobs, "_SKIMMED_PART_FRAMES", 160)


def cube_of(work):
    return Cube.open(Workspace(work))


def assert_same_frames(work, path, offset=0):
    _, whole, decoding = decode(path)
    cube = cube_of(work)
    for found, expected in zip(read_frames(cube, range(offset, cube.frames)), whole, strict=True):
        assert np.array_equal(found.to_rgb(), expected.frame.to_rgb())
    assert cube.timing(cube.recordings[-1])["times"] == pytest.approx([each.time for each in whole])
    assert dsde.verify(work)["damaged"] == []
    return decoding


@pytest.mark.parametrize(
    ("name", "options", "harm"),
    [
        ("open-groups.mp4", {"encoding": {"x264-params": "open-gop=1:bframes=3:b-adapt=0"}}, None),
        ("stream.ts", {}, None),
        ("damaged.mp4", {}, lambda path: spoil(path, [64, 65])),
        ("cut.mkv", {}, lambda path: truncate(path, 70)),
    ],
)
def test_a_file_in_parts_gives_the_same_frames_and_damage(tmp_path, monkeypatch, name, options, harm):
    grey = [picture[..., :1].repeat(3, 2) for picture in scene(60)]
    path = record(tmp_path / name, [*scene(40), *grey], **options)
    dsde.ingest(record(tmp_path / "before.mp4", scene(7)), tmp_path / "work")
    tasks, submit = [], jobs.submit
    monkeypatch.setattr(
        jobs, "submit", lambda client, task, *rest: tasks.append(task) or submit(client, task, *rest)
    )
    summary = dsde.ingest(harm(path) if harm else path, tmp_path / "work")
    decoding = assert_same_frames(tmp_path / "work", path, 7)
    assert [each["problems"] for each in summary["damaged"]] == ([decoding.problems] if harm else [])
    assert harm or tasks == [jobs.decode_part] * 3


def detections(work, run="default"):
    return pd.read_parquet(work / f"runs/{run}/detections.parquet")[["frame", "x0", "y0", "x1", "y1"]]


def scored(work, run="default"):
    return Run.open(Workspace(work), run).scored_frames(0, len(FILM))


def test_skimming_finds_what_a_full_run_does_and_says_what_it_left_out(tmp_path):
    path, work = record(tmp_path / "a.mp4", FILM, encoding=CAMERA), tmp_path / "work"
    summary = dsde.run(path, work, skim=True, **PAPER)
    cube = cube_of(work)
    (recording,) = cube.recordings
    assert recording.key_frames == list(range(0, 500, 20))
    assert recording.warnings == []
    assert any(start <= BRIEF[0] < stop and why == "packet sizes" for start, stop, why in recording.decoded)
    assert recording.looked_at[[*BRIEF, *LONG]].all()
    assert (
        summary["ingest"]["skimmed_frames"] == summary["detect"]["skimmed"] == 500 - len(scored(work)) > 350
    )
    assert set(onto_key_frames(cube, np.arange(500))) == set(recording.key_frames)
    assert len(list((work / "frames.zarr/luma/c").iterdir())) < 500 // 16
    assert timing_again(cube, recording)["index"]["keys"] == cube.timing(recording)["index"]["keys"]

    plain = xr.open_zarr(work / "frames.zarr").luma[39:42].values
    assert np.array_equal(plain[1], next(read_frames(cube, [40])).luma)
    assert not plain[[0, 2]].any()

    dsde.detect(work, run="full", skim=False, **PAPER)
    assert len(scored(work, "full")) == 500
    assert list(detections(work).frame) == [*BRIEF, *LONG]
    pd.testing.assert_frame_equal(detections(work), detections(work, "full"))
    assert_same_frames(work, path)


def test_what_stands_still_is_filled_in_from_the_source(tmp_path):
    pictures = [picture.copy() for picture in FILM]
    for picture in pictures[200:290]:
        picture[60:90, 90:110] = 240
    work = tmp_path / "work"
    dsde.ingest(record(tmp_path / "before.mp4", FILM[:100], encoding=CAMERA), tmp_path / "model")
    dsde.fit(tmp_path / "model", method="paper")
    dsde.ingest(record(tmp_path / "a.mp4", pictures, encoding=CAMERA), work, skim=True)
    dsde.detect(work, model=tmp_path / "model", **PAPER)
    assert not cube_of(work).recordings[0].looked_at[200:290].all()
    assert set(range(200, 290)) <= set(detections(work).frame)


@pytest.mark.parametrize(
    ("name", "encoding", "why"),
    [
        ("rare.mp4", CAMERA | {"g": "250"}, "key frames are too few"),
        ("raw.h264", CAMERA, "no index"),
        (
            "constant.ts",
            CAMERA | {"x264-params": "bitrate=60:vbv-maxrate=60:vbv-bufsize=60", "crf": "-1"},
            "constant",
        ),
    ],
)
def test_a_stream_that_hides_movement_gets_a_denser_look_and_says_so(tmp_path, name, encoding, why):
    summary = dsde.ingest(record(tmp_path / name, FILM, encoding=encoding), tmp_path / "work", skim=True)
    (recording,) = cube_of(tmp_path / "work").recordings
    assert why in recording.warnings[-1]
    assert recording.looked_at[[*BRIEF, *LONG]].all()
    assert summary["skimmed_frames"] > 300


def test_a_constant_rate_is_seen_with_no_word_from_the_encoder(tmp_path):
    padded = {"x264-params": "bitrate=300:vbv-maxrate=300:vbv-bufsize=30:nal-hrd=cbr", "crf": "-1"}
    index = probe(Source(str(record(tmp_path / "a.ts", FILM[:130], encoding=CAMERA | padded)), "")).index
    assert "constant" in plan_skim(replace(index, constant_rate=False), 10, timed=True, fewest_looks=0).denser


def test_a_burned_in_clock_is_not_taken_for_activity(tmp_path):
    pictures = [picture.copy() for picture in FILM]
    for number, picture in enumerate(pictures):
        cv2.putText(picture, f"{number // 10:02}", (2, 12), cv2.FONT_HERSHEY_PLAIN, 0.9, (255,) * 3)
    assert (
        dsde.ingest(record(tmp_path / "a.mp4", pictures, encoding=CAMERA), tmp_path / "work", skim=True)[
            "skimmed_frames"
        ]
        > 250
    )


def test_damage_in_a_decoded_stretch_is_reported(tmp_path):
    path = spoil(record(tmp_path / "a.mp4", FILM, encoding=CAMERA), [325])
    (damaged,) = dsde.ingest(path, tmp_path / "work", skim=True)["damaged"]
    assert "could not be decoded at 32.5" in damaged["problems"][0]
    assert len(list(read_frames(cube_of(tmp_path / "work"), range(280, 500)))) == 220


def test_a_long_stretch_between_key_frames_is_decoded_and_the_rest_is_skimmed(tmp_path):
    quiet, visit = next(place(0, 1)), range(330, 350)
    pictures = [
        picture if number in visit else quiet for number, picture in enumerate(place(0, 560, [visit]))
    ]
    pieces = [(pictures[:200], "20"), (pictures[200:400], "250"), (pictures[400:], "20")]
    with (path := tmp_path / "dynamic.ts").open("wb") as file:
        for number, (piece, length) in enumerate(pieces):
            ticks, encoding = range(200 * number, 200 * number + len(piece)), CAMERA | {"g": length}
            file.write(record(tmp_path / "piece.ts", piece, encoding=encoding, ticks=ticks).read_bytes())
    skim = plan_skim(probe(Source(str(path), "")).index, 10, timed=True, fewest_looks=0)
    assert np.flatnonzero(skim.dense).tolist() == list(range(200, 400))
    summary = dsde.ingest(path, tmp_path / "work", skim=True)
    assert cube_of(tmp_path / "work").recordings[0].looked_at[visit].all()
    assert (summary["skimmed_frames"] > 450, summary["damaged"]) == (True, [])


@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_a_stream_that_refreshes_gradually_is_not_called_damaged(tmp_path, name):
    path = record(tmp_path / name, FILM[:160], encoding=CAMERA | {"intra-refresh": "1"})
    summary = dsde.ingest(path, tmp_path / "work", skim=True)
    assert (summary["frames"], summary["damaged"]) == (160, [])
    assert cube_of(tmp_path / "work").recordings[0].looked_at[BRIEF].all()
    assert_same_frames(tmp_path / "work", path)
