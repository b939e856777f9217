"""Whatever is not being watched says so, once: in status, in the metrics and in an alert."""

import errno
import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from datetime import datetime

import pytest
import time_machine
from prometheus_client.parser import text_string_to_metric_families

import dsde
from dsde.site.scan import camera as scanning
from dsde.store.workspace import Workspace
from tests.support import recordings
from tests.support.depot import served
from tests.support.sites import WALK, backdate, record, write_site

pytestmark = pytest.mark.usefixtures("shared_cluster")


class Site:
    """One camera, scanned once. Times are hours from its first recording."""

    def __init__(self, folder, receiver):
        self.folder, self.receiver, self.start = folder, receiver, time.time() // 1 - 60
        self.config = write_site(folder, webhook=receiver.url, unusual_per_day=0, settle_seconds=0)
        self.work = folder / "workspaces/north"
        record(self.path(0), WALK, age=55)
        assert self.scan(0.02)["state"] == "ok"

    def path(self, hours):
        return self.folder / f"north/{datetime.fromtimestamp(self.start + hours * 3600):%Y%m%d-%H%M%S}.mp4"

    def at(self, hours):
        return time_machine.travel(self.start + hours * 3600)

    def status(self, hours):
        with self.at(hours):
            row = dsde.status(self.config, prometheus=self.folder / "a.prom")["north"]
        families = text_string_to_metric_families((self.folder / "a.prom").read_text())
        values = {
            (each.name, *sorted(each.labels.values())): each.value for all in families for each in all.samples
        }
        assert values["dsde_up", "north"] == (not row["faults"])
        assert sum(row["coverage"].values()) == pytest.approx(24 * 3600)
        for state, seconds in row["coverage"].items():
            assert values["dsde_coverage_seconds", *sorted(["north", state])] == seconds
            assert sum(hour[state] for hour in row["hours"]) == pytest.approx(seconds, abs=0.1)
        return row

    def scan(self, hours):
        with self.at(hours):
            dsde.scan(self.config)
        return self.status(hours + 1e-3)

    def page(self, hours):
        with self.at(hours), served(self.config) as client:
            return client.get("/api/cameras").json()[0]

    def said(self):
        return [(each["kind"], each["label"]) for each in self.receiver.messages if each["kind"] != "object"]


@pytest.fixture
def site(tmp_path, receiver, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return Site(tmp_path, receiver)


def test_a_recorder_that_writes_nothing_usable_is_one_fault(site):
    for hours, state in [(1, "ok"), (1.5, "unreadable"), (4, "unreadable"), (30, "unreadable")]:
        if hours == 1:
            site.path(hours).write_bytes(b"broken")
        else:
            recordings.record(site.path(hours), recordings.scene(50, 96, 96))  # another shape
        backdate(site.path(hours))
        assert site.scan(hours + 0.1)["state"] == state
    row = site.scan(33)
    assert (row["state"], row["coverage"]["unreadable"], row["coverage"]["examined"]) == ("unreadable", 5, 0)
    assert "4 files skipped" in site.page(33)["errors"][0]
    record(site.path(34), WALK)
    assert site.scan(34.1)["state"] == "ok"
    assert site.said() == [("fault", "unreadable"), ("recovered", "unreadable")]


def test_the_times_are_true_through_idle_scans_an_outage_and_a_late_upload(site):
    def hours(text):
        return round((datetime.fromisoformat(text).timestamp() - site.start) / 3600, 1)

    assert hours(site.scan(1)["last_scan"]) == 1
    assert site.scan(3)["state"] == "stopped"
    record(site.path(-9 * 24), WALK, age=0)
    assert site.status(3.5)["state"] == "stopped"
    row = site.scan(4)
    assert (row["state"], hours(row["last_footage"]), hours(row["gaps"][-1]["end"])) == ("stopped", 0, 4)
    page = site.page(30)
    assert (hours(page["last_footage"]), page["gaps"][0]["ongoing"]) == (0, True)
    assert page["days"][0]["day"] == f"{datetime.fromtimestamp(site.start + 30 * 3600):%F}"
    assert {state for *_, state in page["days"][0]["stretches"]} == {"not recorded"}
    assert site.said() == [("fault", "stopped")]


def test_footage_that_no_scan_takes_is_a_fault(site):
    record(site.path(1), WALK)
    row = site.status(1.1)
    assert (row["state"], row["coverage"]["waiting"]) == ("ok", 5)
    assert [each["fault"] for each in site.status(2.5)["faults"]] == ["behind"]


def test_scans_that_are_always_killed_are_announced(site, monkeypatch):
    def die(*arguments, **options):
        raise SystemExit

    record(site.path(0.1), WALK)
    with monkeypatch.context() as patch:
        patch.setattr(scanning, "bring_up_to_date", die)
        for number in range(5):
            with pytest.raises(SystemExit):
                site.scan(0.2 + number / 10)
    assert "killed before they finished" in site.status(0.7)["error"]
    assert site.scan(0.8)["state"] == "ok"
    assert site.said() == [("fault", "failed"), ("recovered", "failed")]


@contextmanager
def read_only(folder):
    """A read-only mount if one can be made here, or else permissions."""
    if (
        shutil.which("mount")
        and not subprocess.run(["mount", "--bind", "-r", folder, folder], capture_output=True).returncode
    ):
        try:
            yield
        finally:
            subprocess.run(["umount", folder], check=True)
        return
    folder.chmod(0o555)
    try:
        if os.access(folder, os.W_OK):
            pytest.skip("needs a mount, or a user whom permissions bind")
        yield
    finally:
        folder.chmod(0o755)


def test_a_read_only_workspace_is_a_fault_that_is_announced_once(site):
    record(site.path(0.1), WALK)
    with read_only(site.work):
        assert "cannot be written" in site.status(0.15)["error"]
        assert [site.scan(hours)["state"] for hours in (0.2, 0.6, 1)] == ["failed"] * 3
        assert site.said() == [("fault", "failed")]
    assert (site.scan(1.1)["state"], site.scan(1.2)["recordings"]) == ("ok", 2)
    assert site.said() == [("fault", "failed"), ("recovered", "failed")]
    assert not list((site.folder / "state").rglob("*.json"))


def test_a_workspace_that_takes_no_write_is_announced_from_elsewhere(site, monkeypatch):
    write = Workspace.write_bytes

    def write_or_fail(workspace, key, data):
        if workspace.location == str(site.work):
            raise OSError(errno.EIO, "Input/output error")
        write(workspace, key, data)

    record(site.path(0.1), WALK)
    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "write_bytes", write_or_fail)
        assert all("Input/output error" in site.scan(hours)["error"] for hours in (0.2, 0.6, 1))
    assert site.scan(1.1)["state"] == "ok"
    assert site.said() == [("fault", "failed"), ("recovered", "failed")]


def test_a_rule_that_cannot_fire_is_a_fault_until_it_is_mended(site):
    plain = site.config.read_text()
    rule = '\n[[cameras.north.rules]]\nname = "trucks"\nkind = "zone"\nzone = "0,0 96,60"\n'
    site.config.write_text(f'{plain}{rule}object = "truck"')
    assert "rule 'trucks'" in site.status(0.1)["faults"][0]["text"]
    assert [site.scan(hours)["state"] for hours in (0.2, 0.3)] == ["rules"] * 2
    site.config.write_text(plain + rule)
    assert site.scan(0.4)["state"] == "ok"
    assert site.said() == [("fault", "rules"), ("recovered", "rules")]
