import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import dsde
from dsde.footage import archive
from dsde.footage.decoding import Decoding
from dsde.footage.discovery import Source
from dsde.footage.writing import write_video
from dsde.store.workspace import Workspace
from tests.support.clips import HEIGHT, WIDTH, clip_frames, snapshot, write_clip

pytestmark = pytest.mark.usefixtures("shared_cluster")

LENGTHS = [37, 5, 6, 16, 50]


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return [
        write_clip(folder / f"clip{i}.mp4", length, [range(length)], seed=i, colour=i in (1, 4))
        for i, length in enumerate(LENGTHS)
    ]


def assert_holds(work, clips):
    frames = [each.frame for clip in clips for each in Decoding(Source(str(clip), clip.name), HEIGHT, WIDTH)]
    cube = xr.open_zarr(work / "frames.zarr")
    grey = np.full((2, HEIGHT // 2, WIDTH // 2), 128)
    np.testing.assert_array_equal(cube.luma, [frame.luma for frame in frames])
    np.testing.assert_array_equal(cube.chroma, [grey if f.chroma is None else f.chroma for f in frames])
    assert list(cube.source.values) == [
        clip.name for clip, n in zip(clips, LENGTHS, strict=True) for _ in range(n)
    ]
    assert list(cube.source_frame.values) == [frame for n in LENGTHS for frame in range(n)]
    np.testing.assert_allclose(cube.time, np.arange(sum(LENGTHS)) / 10)
    assert dsde.verify(work)["damaged"] == []


def test_plain_xarray_reads_every_frame_with_its_source_and_time(clips, tmp_path):
    dsde.ingest(clips[0].parent, tmp_path)
    assert_holds(tmp_path, clips)


def test_appending_gives_the_same_cube(clips, tmp_path):
    for count in range(1, len(clips) + 1):
        assert dsde.ingest(clips[:count], tmp_path)["added_frames"] == LENGTHS[count - 1]
    assert_holds(tmp_path, clips)


@pytest.mark.parametrize("errors", [[-20, 0, 0, 0, 0], [20, -3, 0, 9, -30], [0, 1, -1, 0, 30]])
def test_wrong_frame_counts_do_not_misplace_frames(clips, tmp_path, monkeypatch, errors):
    true_probe = archive.probe

    def miscount(source, fps):
        found = true_probe(source, fps)
        return replace(found, expected_frames=found.expected_frames + errors[int(source.name[4])])

    monkeypatch.setattr(archive, "probe", miscount)
    dsde.ingest(clips, tmp_path)
    assert_holds(tmp_path, clips)


def test_footage_that_is_there_already_changes_nothing(clips, tmp_path):
    work = tmp_path / "work"
    dsde.ingest(clips[0], work)
    before = snapshot(work)
    assert dsde.ingest([clips[0], shutil.copy(clips[0], tmp_path)], work)["added_frames"] == 0
    assert snapshot(work) == before


def test_a_renamed_file_is_known_again_but_a_twin_beside_it_is_new(clips, tmp_path):
    work, first = tmp_path / "work", Path(shutil.copy(clips[0], tmp_path / "a.mp4"))
    dsde.ingest(first, work)
    renamed = first.rename(tmp_path / "b.mp4")
    assert dsde.ingest(renamed, work)["added_frames"] == 0
    assert dsde.info(work)["recordings"][0]["path"] == str(renamed)
    assert dsde.ingest(shutil.copy(renamed, tmp_path / "c.mp4"), work)["added_frames"] == LENGTHS[0]


def test_grey_footage_has_no_chroma(clips, tmp_path):
    dsde.ingest(clips[0], tmp_path)
    assert list(xr.open_zarr(tmp_path / "frames.zarr")) == ["luma"]


def test_a_growing_folder_of_stills_gives_only_its_new_ones(tmp_path):
    (stills := tmp_path / "stills").mkdir()
    for number, picture in enumerate(clip_frames(23), 1):
        Image.fromarray(picture).save(stills / f"f{number}.png")
        if number in (12, 23):
            dsde.ingest(stills, tmp_path / "work", fps=2)
            (stills / "f1.png").unlink(missing_ok=True)  # as a recorder deletes its oldest
    cube = xr.open_zarr(tmp_path / "work/frames.zarr")
    assert list(cube.source.values) == [f"f{number}.png" for number in range(1, 24)]
    assert cube.time[-1] == 11
    with pytest.raises(dsde.InputError, match="ingested at 2 fps"):
        dsde.ingest(stills, tmp_path / "work", fps=5)


def test_a_reused_file_name_is_a_new_source(tmp_path):
    for seed in range(2):
        dsde.ingest(write_clip(tmp_path / "in/cam.mp4", 12, seed=seed), tmp_path / "work")
    assert len({recording["name"] for recording in dsde.info(tmp_path / "work")["recordings"]}) == 2


def test_unusable_files_and_other_cameras_are_skipped_and_listed(clips, tmp_path):
    (folder := tmp_path / "in").mkdir()
    shutil.copy(clips[0], folder / "a.mp4")
    (folder / "b.mp4").write_text("not a video")
    write_video(folder / "c.mp4", [np.zeros((96, 60, 3), np.uint8)] * 12, 10)
    summary = dsde.ingest(folder, tmp_path / "work")
    assert summary["frames"] == LENGTHS[0]
    assert [entry["path"][-5:] for entry in dsde.info(tmp_path / "work")["skipped"]] == ["b.mp4", "c.mp4"]
    assert "another camera" in summary["skipped"][1]["reason"]


def test_another_working_size_is_refused(clips, tmp_path):
    dsde.ingest(clips[0], tmp_path)
    with pytest.raises(dsde.InputError, match="working size is 60x96"):
        dsde.ingest(clips[1], tmp_path, size="30x48")


def test_frames_that_cannot_fit_are_refused_before_writing(clips, tmp_path, monkeypatch):
    monkeypatch.setattr(Workspace, "free_bytes", lambda self: 1000)
    with pytest.raises(dsde.DsdeError, match="not enough space"):
        dsde.ingest(clips, tmp_path / "work")
    assert not (tmp_path / "work").exists()


@pytest.mark.parametrize("record", ["recordings.json", "frames.zarr/zarr.json"])
def test_a_store_from_a_newer_version_is_left_alone(clips, tmp_path, record):
    dsde.ingest(clips[0], tmp_path)
    content = json.loads((tmp_path / record).read_text())
    content.get("attributes", content)["format_version"] = 99
    (tmp_path / record).write_text(json.dumps(content))
    before = snapshot(tmp_path)
    with pytest.raises(dsde.InputError, match="newer dsde"):
        dsde.ingest(clips, tmp_path)
    assert snapshot(tmp_path) == before
