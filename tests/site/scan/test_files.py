import os
import threading
import time

import pytest
import time_machine

from dsde.settings.site import CameraSettings
from dsde.site.scan import files
from dsde.site.scan.files import Listing
from dsde.site.scan.state import ScanState
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace
from tests.support.sites import backdate, entry


class Recorder:
    def __init__(self, folder, footage="in"):
        self.folder, self.workspace, self.state = folder / "in", Workspace(folder / "work"), ScanState()
        self.camera = CameraSettings(footage=str(folder / footage), workspace="work")
        self.cube = Cube.empty(self.workspace, 8, 8).extended(entry(0, 0, 5))

    def write(self, *names, age=3600):
        for path in (self.folder / name for name in names):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(b"x")
            backdate(path, age)

    def take(self):
        listing = Listing(self.camera, self.workspace, self.cube, self.state).look()
        listing.save(self.cube, set())
        return [os.path.relpath(path, self.folder) for source in listing.ready for path in source.files]


@pytest.fixture
def recorder(tmp_path):
    """With 300 files in 10 folders, all taken."""
    recorder = Recorder(tmp_path)
    recorder.write(*(f"{day}/{number}.mp4" for day in range(10) for number in range(30)))
    for folder in (recorder.folder, *recorder.folder.iterdir()):
        backdate(folder)
    assert len(recorder.take()) == 300
    return recorder


def test_only_changed_folders_are_listed_and_a_late_upload_is_found(recorder, monkeypatch):
    recorder.write("9/30.mp4", "2/late.mp4")
    listed, looked_at, listdir, stat = [], set(), os.listdir, os.stat
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path.name) or listdir(path))
    monkeypatch.setattr(os, "stat", lambda path, **more: looked_at.add(str(path)) or stat(path, **more))
    assert recorder.take() == ["2/late.mp4", "9/30.mp4"]
    assert listed == ["2", "9"]
    assert len([path for path in looked_at if path.endswith(".mp4")]) <= 64 + 2
    assert recorder.take() == []


def test_a_file_that_changes_in_place_is_offered_again(recorder):
    recorder.write("9/29.mp4", "0/0.mp4")
    assert recorder.take() == ["9/29.mp4"]  # one of the latest, so at once
    with time_machine.travel(time.time() + 25 * 3600):
        assert "0/0.mp4" in recorder.take()


def test_a_file_is_taken_once_it_has_settled_though_its_folder_is_unchanged(recorder):
    recorder.write("3/new.mp4", "3/new.jpg", age=0)
    backdate(recorder.folder / "3")
    assert recorder.take() == []
    with time_machine.travel(time.time() + 61):
        assert recorder.take() == ["3/new.mp4"]


def test_what_the_recorder_deletes_is_forgotten(recorder):
    before = len(recorder.workspace.names("scan/names"))
    for file in (recorder.folder / "0").iterdir():
        file.unlink()
    (recorder.folder / "0").rmdir()
    assert recorder.take() == []
    assert len(recorder.workspace.names("scan/names")) == before - 1


def test_a_pattern_picks_one_camera_and_a_loop_of_links_ends(tmp_path):
    recorder = Recorder(tmp_path, "in/*/door")
    recorder.write("monday/door/1.mp4", "monday/yard/1.mp4")
    (recorder.folder / "monday/door/back").symlink_to(recorder.folder / "monday/door")
    assert recorder.take() == ["monday/door/1.mp4"]


def test_a_file_server_that_never_answers_is_an_error(recorder, monkeypatch):
    recorder.write("9/30.mp4")
    answers = threading.Event()
    monkeypatch.setattr(files, "_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(os, "listdir", lambda path: answers.wait() and [])
    with pytest.raises(ConnectionError, match="has not answered"):
        recorder.take()
    answers.set()
