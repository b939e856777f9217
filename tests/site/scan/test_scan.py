import base64
import logging
import shutil
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import pytest
import time_machine

import dsde
from dsde.site.scan.scan import scan_site
from dsde.store.workspace import Workspace
from tests.support.depot import judge, rows, served
from tests.support.recordings import decode
from tests.support.sites import (
    FALL,
    QUIET,
    WALK,
    assert_same_results,
    backdate,
    open_run,
    record,
    write_site,
    write_times,
)

pytestmark = pytest.mark.usefixtures("shared_cluster")

RULE = '[[cameras.north.rules]]\nname = "in the yard"\nkind = "zone"\nzone = "0,0 96,60"\n'


def scan(site):
    summary = dsde.scan(site)["north"]
    assert summary["status"] != "failed", summary["error"]
    return summary


def assert_idle(site, status="unchanged"):
    before = write_times(site.parent)
    assert scan(site)["status"] == status
    assert write_times(site.parent) == before


@pytest.fixture
def north(tmp_path):
    """The camera's workspace. Its folder has one recording."""
    record(tmp_path / "north/monday/1.mp4", WALK + FALL)
    return tmp_path / "workspaces/north"


def test_a_scan_takes_only_new_files_that_are_no_longer_written(tmp_path, north):
    site = write_site(tmp_path, settle_seconds=1800)
    fresh = record(tmp_path / "north/tuesday/1.mp4", FALL + ".", age=0)
    summary = scan(site)
    assert (summary["added_frames"], summary["still_being_written"], summary["events"]) == (100, 1, 2)
    assert_idle(site)
    backdate(fresh)
    assert scan(site)["added_frames"] == 51
    assert list(open_run(north).events().source) == ["monday/1.mp4", "monday/1.mp4", "tuesday/1.mp4"]
    assert "tuesday/1.mp4" in (north / "runs/default/report.html").read_text()
    assert_idle(site)


def test_an_unusable_file_or_a_copy_is_not_tried_again_until_it_changes(tmp_path):
    site = write_site(tmp_path)
    (broken := tmp_path / "north/1.mp4").write_bytes(b"not video")
    backdate(broken)
    assert [entry["path"] for entry in scan(site)["skipped"]] == [str(broken)]
    assert_idle(site, "waiting")
    (tmp_path / "north/backup").mkdir()
    shutil.copy2(record(tmp_path / "north/2.mp4", WALK), tmp_path / "north/backup")
    assert (scan(site)["added_recordings"], scan(site)["skipped"]) == (1, [])
    assert_idle(site)
    record(broken, FALL)
    assert scan(site)["frames"] == 100


def test_a_camera_with_too_few_frames_waits(tmp_path):
    site = write_site(tmp_path, min_frames=90)
    assert_idle(site, "waiting")
    record(tmp_path / "north/1.mp4", WALK)
    assert (scan(site)["status"], scan(site)["frames"]) == ("waiting", 50)
    assert_idle(site, "waiting")
    record(tmp_path / "north/2.mp4", FALL)
    assert scan(site)["events"] == 2


def test_a_folder_of_stills_grows(tmp_path):
    site, random = write_site(tmp_path, fps=5), np.random.default_rng(0)
    for batch, total in ((range(50), 50), (range(50, 53), 53)):
        for number in batch:
            cv2.imwrite(str(tmp_path / f"north/{number}.png"), random.integers(70, 74, (60, 96), np.uint8))
            backdate(tmp_path / f"north/{number}.png")
        assert scan(site)["frames"] == total
        assert_idle(site)


def test_one_failing_camera_does_not_stop_the_others(tmp_path, north):
    site = write_site(tmp_path, ["gone", "north"])
    (tmp_path / "gone").rmdir()
    summaries = dsde.scan(site)
    assert summaries["gone"] == {"status": "failed", "error": f"{tmp_path / 'gone'}: no such file or folder"}
    assert summaries["north"]["events"] == 2


def test_a_wrong_setting_does_not_make_good_files_unusable(tmp_path, north):
    assert dsde.scan(write_site(tmp_path, exclude="absent.txt"))["north"]["status"] == "failed"
    assert scan(write_site(tmp_path))["events"] == 2


@pytest.mark.parametrize("keep_frames", [True, False])
def test_a_refresh_does_not_score_the_archive_again(tmp_path, north, keep_frames):
    site = write_site(tmp_path, refresh_hours=0, keep_frames=keep_frames)
    scan(site)
    model = dsde.info(north)["models"][0]["id"]
    assert_idle(site)
    (tmp_path / "north/monday/1.mp4").unlink()  # as a recorder does
    record(tmp_path / "north/tuesday/1.mp4", FALL)
    summary = scan(site)
    assert (summary["refreshed"], summary["events"]) == (True, 3)
    assert dsde.info(north)["models"][0]["id"] != model
    assert open_run(north).record.models[0] == model
    assert (north / "frames.zarr/luma/c").exists() == keep_frames


def test_the_default_method_is_refreshed_too(tmp_path, north):
    site = write_site(tmp_path, method="robust", refresh_hours=0)
    scan(site)
    earlier = open_run(north).detections()
    record(tmp_path / "north/tuesday/1.mp4", FALL)
    assert scan(site)["refreshed"]
    found, boxes = open_run(north).detections(), ["x0", "y0", "x1", "y1"]
    assert {*range(20, 30), *range(70, 80), *range(120, 130)} <= set(found.frame)
    assert found[["frame", "score"]][: len(earlier)].equals(earlier[["frame", "score"]])
    # The last track goes on into the new footage, which moves the boxes at its end a little.
    assert (found[boxes][: len(earlier)] - earlier[boxes]).abs().to_numpy().max() <= 2


def test_a_model_is_not_refreshed_before_it_is_due(tmp_path, north):
    site = write_site(tmp_path)
    scan(site)
    record(tmp_path / "north/tuesday/1.mp4", FALL)
    assert not scan(site)["refreshed"]
    record(tmp_path / "north/tuesday/2.mp4", QUIET + WALK)
    assert scan(site)["refreshed"]  # a young model, and the footage has doubled


def test_changed_settings_and_zone_files_never_leave_stale_results(tmp_path, north):
    (tmp_path / "zone.txt").write_text("0,0 1,0 1,1 0,1")
    site = write_site(tmp_path, exclude="zone.txt")
    assert scan(site)["events"] == 2
    (tmp_path / "zone.txt").write_text("0,0 93,0 93,60 0,60")
    assert scan(site)["events"] == 0
    scan(write_site(tmp_path))
    scan(write_site(tmp_path, estimator="cd"))
    assert open_run(north).record.models == [dsde.info(north)["models"][0]["id"]]
    assert dsde.info(north)["models"][0]["estimator"] == "cd"


def test_retention_drops_frames_and_keeps_results_and_sources(tmp_path, north):
    scan(write_site(tmp_path, keep_days=1))
    events, sources = open_run(north).events(), write_times(tmp_path / "north")
    site = write_site(tmp_path, keep_days=0.01)
    assert scan(site)["dropped_frames"] == 100
    assert not list(north.glob("frames.zarr/luma/c/*"))
    assert open_run(north).events().equals(events)
    assert write_times(tmp_path / "north") == sources
    assert_idle(site)


def test_a_new_setting_applies_to_the_footage_that_remains_and_old_results_stay(tmp_path, north):
    scan(write_site(tmp_path, keep_days=0))
    (tmp_path / "north/monday/1.mp4").unlink()
    record(tmp_path / "north/tuesday/1.mp4", FALL)
    assert scan(write_site(tmp_path, keep_days=0))["events"] == 3
    site = write_site(tmp_path, keep_days=0, min_area=2000)
    assert scan(site)["events"] == 2
    assert set(open_run(north).events().source) == {"monday/1.mp4"}
    assert_idle(site)


def test_emptied_records_are_recovered_with_the_footage_gone(tmp_path, north, classifier, receiver):
    site = write_site(tmp_path, classifier=classifier, webhook=receiver.url)
    scan(site)
    before = open_run(north).incidents()
    (tmp_path / "north/monday/1.mp4").unlink()
    emptied = ["*.json", "timing/*", "runs/default/*.json", "runs/default/*.html", "scan/folders.zst"]
    for path in (path for pattern in [*emptied, "frames.zarr/luma/c/1/*/*"] for path in north.glob(pattern)):
        path.write_bytes(b"")
    assert str(north / "runs/default/report.html") in [each["path"] for each in dsde.verify(north)["damaged"]]
    record(tmp_path / "north/tuesday/1.mp4", FALL)
    assert scan(site)["events"] == 3
    assert sorted(open_run(north).incidents().incident) == sorted(each["id"] for each in receiver.messages)
    assert [each["id"] for each in receiver.messages][:1] == list(before.incident)
    assert {Path(each["path"]).parts[-5] for each in dsde.verify(north)["damaged"]} <= {"luma"}


def test_a_backlog_that_is_larger_than_the_disk_is_taken_in_parts(tmp_path, north, monkeypatch):
    site = write_site(tmp_path, keep_days=0)
    for number in range(3):
        record(tmp_path / f"north/tuesday/{number}.mp4", FALL + QUIET)
    monkeypatch.setattr(Workspace, "free_bytes", lambda self: 1000)
    assert "keep_days or keep_gb" in dsde.scan(site)["north"]["error"]
    monkeypatch.setattr(
        Workspace, "free_bytes", lambda self: 500_000 - sum(self.sizes("frames.zarr").values())
    )
    summary = scan(site)
    assert (summary["added_recordings"], summary["events"], summary["dropped_frames"]) == (4, 5, 400)


def test_the_other_cameras_are_scanned_again_while_one_is_slow(tmp_path):
    site, rounds, twice = write_site(tmp_path, ["slow", "north"], {"every_seconds": 1}), [], threading.Event()

    def attempt(name, scan_camera):
        if name == "slow":
            assert twice.wait(200)
            return scan_camera()
        if len(rounds) < 2:
            record(tmp_path / f"north/{len(rounds)}.mp4", FALL)
        rounds.append(scan_camera())
        if len(rounds) == 2:
            twice.set()
        return rounds[-1]

    summaries = scan_site(site, None, None, None, attempt)
    assert summaries["slow"]["status"] == "waiting"
    assert (summaries["north"]["added_recordings"], summaries["north"]["events"]) == (2, 2)


def test_a_scan_repairs_damage_that_it_meets(tmp_path, north):
    scan(write_site(tmp_path))
    (north / "frames.zarr/luma/c/1/1/0").write_bytes(b"rot")
    assert scan(write_site(tmp_path, min_area=61))["events"] == 2


def test_what_a_killed_writer_left_is_removed(tmp_path, north):
    (north / "runs/default").mkdir(parents=True)
    for folder in (north, north / "runs/default"):
        (folder / ".0123.partial").write_bytes(b"half")
    scan(write_site(tmp_path))
    assert not list(north.rglob("*.partial"))


def test_a_new_classifier_labels_the_run_at_the_next_scan(tmp_path, north, classifier):
    site = write_site(tmp_path)
    scan(site)
    shutil.copy(classifier, north)
    assert scan(site)["classes"] == {"safe": 1, "unsafe": 1}
    assert_idle(site)


@pytest.mark.slow
def test_the_next_scan_completes_one_that_stopped_after_any_write(
    tmp_path, north, classifier, receiver, monkeypatch
):
    settings = {"classifier": classifier, "webhook": receiver.url, "refresh_hours": 0, "keep_days": 0}
    site = write_site(tmp_path, **settings)
    scan(site)
    record(tmp_path / "north/tuesday/1.mp4", FALL)
    moments, one_at_a_time = [], threading.RLock()

    def copying_after(change):
        def change_and_copy(workspace, key, *data):
            with one_at_a_time:
                existed = workspace.exists(key)
                change(workspace, key, *data)
                in_bulk = "/c/" in key or ".draft/" in key or key.endswith(".jpg") or ".zarr/" in key
                if (data or existed) and (not in_bulk or key.endswith(("c/6", "draft/zarr.json"))):
                    copy = shutil.copytree(north, tmp_path / f"moment{len(moments)}/north")
                    moments.append((key, copy, list(receiver.messages)))

        return change_and_copy

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "write_bytes", copying_after(Workspace.write_bytes))
        patch.setattr(Workspace, "remove", copying_after(Workspace.remove))
        scan(site)
    announced = [message["id"] for message in receiver.messages]
    assert len(announced) == 2
    assert len(moments) > 15
    for key, copy, messages in moments[::3]:
        receiver.messages = messages
        scan(site := write_site(tmp_path, top={"workspaces": copy.parent}, **settings))
        assert_same_results(copy, north)
        assert [message["id"] for message in receiver.messages] == announced, key
        assert (copy / "runs/default/report.html").exists(), key
        assert not list(copy.glob("frames.zarr/luma/c/*")), key
        assert_idle(site)


class TestWebhook:
    @pytest.fixture
    def site(self, tmp_path, classifier, receiver):
        return write_site(tmp_path, classifier=classifier, webhook=receiver.url)

    def test_an_event_that_grows_across_files_is_announced_once(self, tmp_path, site, receiver):
        record(tmp_path / "north/20260314-081500.mp4", WALK + "." * 40 + "L" * 10)
        assert scan(site)["announced"] == 1
        record(tmp_path / "north/20260314-081510.mp4", "L" * 10 + "." * 40)
        assert scan(site)["announced"] == 0
        events = open_run(tmp_path / "workspaces/north").events()
        assert (list(events.label), events.duration[1]) == (["safe", "unsafe"], 4)
        (message,) = receiver.messages
        assert message["text"] == "north: unsafe at 2026-03-14 08:15:09 in 20260314-081500.mp4"
        assert receiver.requests[0][1]["Idempotency-Key"] == message["id"]

    def test_renumbered_events_are_not_announced_again(self, tmp_path, site, classifier, receiver):
        record(tmp_path / "north/1.mp4", "." * 20 + "SS" + QUIET + FALL)
        scan(site)
        summary = scan(write_site(tmp_path, classifier=classifier, webhook=receiver.url, min_event=0.1))
        assert (summary["events"], [message["event"] for message in receiver.messages]) == (2, [0])

    def test_a_file_that_grew_after_it_was_taken_announces_only_its_new_part(self, tmp_path, site, receiver):
        for script in (QUIET + FALL, QUIET + FALL + WALK + FALL):
            record(tmp_path / "north/20260314-081500.mp4", script)
            scan(site)
        assert [message["source_time"] for message in receiver.messages] == [7, 17]

    @pytest.mark.parametrize("status", [500, 302, 307])
    def test_a_failed_delivery_is_made_by_the_next_scan(self, site, north, receiver, status, caplog):
        receiver.status = status
        with caplog.at_level(logging.DEBUG):
            summary = scan(site)
        assert f"answered {status}" in summary["webhook_error"]
        assert [path for path, _ in receiver.requests] == ["/hook/s3cret"]
        assert "s3cret" not in caplog.text + str(summary)
        assert not any(b"s3cret" in path.read_bytes() for path in north.rglob("*") if path.is_file())
        receiver.status = 200
        assert scan(site)["announced"] == 1
        assert_idle(site)
        assert len(receiver.messages) == 1

    def test_a_receiver_that_is_down_does_not_hold_up_the_report(self, site, north, receiver):
        receiver.shutdown()
        receiver.server_close()
        summary = scan(site)
        assert "cannot be reached (ConnectionRefusedError)" in summary["webhook_error"]
        assert (north / "runs/default/report.html").exists()

    def test_after_training_only_new_footage_is_announced(self, tmp_path, north, classifier, receiver):
        site = write_site(tmp_path, webhook=receiver.url)
        scan(site)
        shutil.copy(classifier, north)
        record(tmp_path / "north/tuesday/1.mp4", FALL)
        assert scan(site)["incidents"] == 2
        record(tmp_path / "north/tuesday/2.mp4", QUIET)
        scan(site)
        assert [message["source"] for message in receiver.messages] == ["tuesday/1.mp4"]

    def test_a_broken_rule_is_announced_with_its_picture(self, tmp_path, north, receiver):
        site = write_site(tmp_path, notify=receiver.url.replace("http", "json"))
        site.write_text(f"{site.read_text()}\n{RULE}")
        assert scan(site)["announced"] == 2
        assert [message["title"] for message in receiver.messages] == ["north: in the yard"] * 2
        (attached,) = receiver.messages[0]["attachments"]
        assert cv2.imdecode(np.frombuffer(base64.b64decode(attached["base64"]), np.uint8), 1).std() > 10
        assert_idle(site)

    def test_a_webhook_added_later_announces_only_new_footage(self, tmp_path, north, receiver):
        scan(write_site(tmp_path))
        address = receiver.url.replace("//", "//me:p%40ss@")
        record(tmp_path / "north/tuesday/<!all>.mp4", WALK)
        scan(write_site(tmp_path, webhook=address, announce="object"))
        (message,) = receiver.messages
        assert message["source"] == "tuesday/<!all>.mp4"
        assert "<" not in message["text"]
        assert receiver.requests[0][1]["Authorization"] == "Basic bWU6cEBzcw=="


class TestAnActThatGoesOn:
    """It fills the end of the first recording and the start of the second, ten seconds later."""

    @pytest.fixture
    def site(self, tmp_path, receiver):
        site = write_site(tmp_path, webhook=receiver.url, unusual_per_day=0, keep_days=0)
        site.write_text(f"{site.read_text()}\n{RULE}")
        record(tmp_path / "north/20260314-081500.mp4", "." * 80 + "S" * 20, age=70)
        assert len(scan(site)["new_incidents"]) == 1
        return site

    def go_on(self, site):
        record(site.parent / "north/20260314-081510.mp4", "S" * 20 + "." * 30)
        return scan(site)

    @pytest.mark.parametrize(("own_scan_after", "incidents"), [(None, 1), (60, 1), (1000, 2)])
    def test_a_late_upload_does_not_double_its_alert(self, site, receiver, own_scan_after, incidents):
        record(site.parent / "north/20260314-070000.mp4", QUIET)
        if own_scan_after:
            with time_machine.travel(time.time() + own_scan_after):
                scan(site)
        summary = self.go_on(site)
        assert (summary["frames"], summary["incidents"], len(receiver.messages)) == (200, incidents, 1)

    def test_a_changed_setting_and_new_names_do_not_double_its_alert(self, site, receiver):
        text = site.read_text().replace("min_area = 60", "min_area = 70").replace("the yard", "the bay")
        site.write_text(text.replace("cameras.north", "cameras.south"))
        record(site.parent / "north/20260314-081510.mp4", "S" * 20 + "." * 30)
        assert (dsde.scan(site)["south"]["incidents"], len(receiver.messages)) == (1, 1)

    def test_its_kept_clip_grows_though_frames_and_sources_are_deleted(self, site):
        def clip_frames():
            (clip,) = site.parent.glob("workspaces/north/clips/*.mp4")
            return len(decode(clip)[1])

        with served(site) as client:
            judge(client, rows(client)[0], verdict="confirmed")
        scan(site)
        short = clip_frames()
        assert_idle(site)
        (site.parent / "north/20260314-081500.mp4").unlink()
        self.go_on(site)
        assert clip_frames() >= short + 20
        assert not list(site.parent.glob("workspaces/north/frames.zarr/luma/c/*"))
