import os
import shutil
import tomllib
from pathlib import Path

import pytest
from PIL import Image
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.footage.discovery import find_footage
from tests.support.recordings import place, record

# Where the two cameras' files go, and the names that they should get.
TREES = {
    "dates": ("2026-04-26/17/{camera}/06.0{time}.mp4", "door", "yard"),
    "names": ("{camera}_2026042617060{time}.mp4", "ch1", "ch12"),
    "endings": ("2026-04-26/20260426_17060{time}_{camera}.mp4", "cam1", "cam12"),
    "channels": ("2026-04-26/{camera}/dav/17/17.06.0{time}-17.06.09[M][0@0][0].dav", "001", "002"),
    "no clocks": ("site/{camera}/clip{time}.mp4", "gate [1]", "shop"),
    "bare": ("{camera}{time}.mp4", "gate", "gatehouse"),
    "stills": ("{camera}-20260426-17060{time}.jpg", "door", "yard"),
}


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return [record(folder / f"{seed}.mp4", place(seed, 20, [range(seed, 12)])) for seed in range(2)]


def write_tree(root, clips, tree):
    layout, *cameras = TREES[tree]
    files = {}
    for seed, camera in enumerate(cameras):
        files[camera] = [root / layout.format(camera=camera, time=time) for time in (0, 2, 8)]
        for path in files[camera]:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".jpg":
                Image.fromarray(next(place(seed, 1))).save(path)
            else:
                os.utime(shutil.copy(clips[seed], path), (1e9, 1e9))
    return files


@pytest.mark.parametrize("tree", TREES)
def test_each_camera_gets_an_entry_that_picks_its_files_alone(tmp_path, clips, tree):
    files = write_tree(tmp_path / "nvr", clips, tree)
    dsde.init(tmp_path / "nvr", tmp_path / "dsde.toml")
    entries = tomllib.loads((tmp_path / "dsde.toml").read_text())["cameras"]
    picked = {
        name: [
            Path(file) for source in find_footage([tmp_path / entry["footage"]])[0] for file in source.files
        ]
        for name, entry in entries.items()
    }
    assert picked == {name.replace(" [1]", "-1"): paths for name, paths in files.items()}
    with pytest.raises(dsde.InputError, match=r"holds 2 cameras .* `dsde init .*--one-camera"):
        dsde.ingest(tmp_path / "nvr", tmp_path / "work")
    assert not (tmp_path / "work").exists()


def test_one_view_by_day_and_by_night_in_several_folders_is_one_camera(tmp_path):
    day = list(place(0, 5))
    for folder, pictures in {
        "monday": day,
        "night": [each // 3 for each in day],
        "infrared": [200 - each for each in day],
    }.items():
        record(tmp_path / "gate" / folder / "clip.mp4", pictures)
    assert list(dsde.init(tmp_path / "gate", tmp_path / "dsde.toml")["cameras"]) == ["gate"]


def test_the_plan_is_printed_and_a_scan_needs_no_editing(tmp_path, clips, monkeypatch, shared_cluster):
    monkeypatch.chdir(tmp_path)
    write_tree(tmp_path / "nvr", clips, "dates")
    printed = CliRunner().invoke(build_app(), ["init", "nvr", "--timezone", "UTC"]).output
    assert "3 files, 6 s, 96x128 at 10 fps" in printed
    assert "Gaps    1; the longest: 4 s from" in printed
    site = tomllib.loads(Path("dsde.toml").read_text())
    assert site["defaults"] == {"skim": True, "timezone": "UTC"}
    assert site["cameras"]["door"] == {
        "footage": "nvr/*/*/door",
        "rules": [{"name": "person down", "kind": "down"}],
    }
    assert "init --describer google/siglip" in printed
    assert [each["frames"] for each in dsde.scan("dsde.toml").values()] == [60, 60]
    assert dsde.ingest("nvr", "both", one_camera=True)["frames"] == 120


def test_no_file_is_overwritten(tmp_path, clips):
    (tmp_path / "dsde.toml").write_text("mine")
    with pytest.raises(dsde.InputError, match="exists"):
        dsde.init(clips[0], tmp_path / "dsde.toml")
    assert (tmp_path / "dsde.toml").read_text() == "mine"
