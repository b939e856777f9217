import json
import shutil
import time
from datetime import datetime

import cv2
import numpy as np
import pytest
import time_machine
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.footage.writing import write_video
from dsde.site.scan.picture_check import PictureCheck
from tests.support.sites import FALL, QUIET, backdate, record, write_site


def yard(seed):
    blotches = np.random.default_rng(seed).uniform(30, 220, (15, 24))
    return cv2.resize(blotches, (192, 120), interpolation=cv2.INTER_CUBIC)


def film(kind, count, seed=0):
    random, scene = np.random.default_rng([seed, count]), yard(seed)
    for number in range(count):
        picture = {
            "usual": scene,
            "frozen": scene,
            "dim": scene * 0.4,
            "shaking": np.roll(scene, random.integers(-4, 5, 2), (0, 1)),
            "busy": np.where((np.arange(192) + 17 * number) % 192 < 70, yard(number + 99), scene),
            "covered": cv2.blur(scene, (90, 90)) * 0.2,
            "turned": np.roll(scene, 40, 1),
        }[kind]
        yield (picture + random.normal(0, 2, scene.shape) * (kind != "frozen")).clip(0, 255).astype(np.uint8)


def faults_seen(*stretches, seed=0, step=30):
    check, faults = PictureCheck(), [None]
    for number, picture in enumerate(each for kind, count in stretches for each in film(kind, count, seed)):
        check.see(picture, number * step, number * step, 120)
        faults += [check.fault] * (check.fault != faults[-1])
    return faults[1:]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", ["frozen", "covered", "turned"])
def test_a_fault_that_lasts_begins_once_and_ends_once(fault, seed):
    stretches = ("usual", 5), (fault, 8), ("usual", 1), (fault, 8), ("usual", 5)
    assert faults_seen(*stretches, seed=seed) == [fault, None]
    assert faults_seen(("usual", 5), (fault, 3), ("usual", 5), seed=seed) == []


@pytest.mark.parametrize("kind", ["dim", "shaking", "busy"])
def test_dusk_wind_and_crowds_are_no_fault(kind):
    assert faults_seen(("usual", 5), (kind, 30)) == []


def test_a_camera_that_stays_turned_for_a_day_has_a_new_view():
    assert faults_seen(("usual", 3), ("turned", 30), step=3600) == ["turned", None]


def test_a_scan_announces_a_covered_camera_and_its_recovery(tmp_path, receiver, shared_cluster):
    site = write_site(tmp_path, webhook=receiver.url, fault_seconds=2)
    for number, (kind, state) in enumerate([("usual", "ok"), ("covered", "covered"), ("usual", "ok")]):
        pictures = (np.dstack([each] * 3) for each in film(kind, 50 + number))
        write_video(path := tmp_path / f"north/{number}.mp4", pictures, 10, crf=10)
        backdate(path)
        dsde.scan(site)
        assert dsde.status(site)["north"]["state"] == state
    said = [(each["kind"], each["label"]) for each in receiver.messages]
    assert said == [("fault", "covered"), ("recovered", "covered")]


def test_silence_and_failure_are_shown_and_announced_once(tmp_path, receiver, shared_cluster):
    site, start = write_site(tmp_path, webhook=receiver.url), time.time()

    def record_at(hours):
        record(
            tmp_path / f"north/{datetime.fromtimestamp(start + hours * 3600):%Y%m%d-%H%M%S}.mp4", FALL + QUIET
        )

    def scan_at(hours):
        with time_machine.travel(start + hours * 3600):
            dsde.scan(site)
            return dsde.status(site)["north"]

    record_at(0)
    waiting = dsde.status(site)["north"]
    assert (waiting["state"], waiting["backlog"]["files"], waiting["last_footage"]) == ("waiting", 1, None)
    assert [scan_at(hours)["state"] for hours in (0, 3, 4)] == ["ok", "stopped", "stopped"]
    with time_machine.travel(start + 4 * 3600):
        shown = CliRunner().invoke(
            build_app(), ["status", str(site), "--json", "--prometheus", str(tmp_path / "a.prom")]
        )
    assert (shown.exit_code, json.loads(shown.stdout)["north"]["state"]) == (1, "stopped")
    families = text_string_to_metric_families((tmp_path / "a.prom").read_text())
    values = {
        (each.name, *each.labels.values()): each.value for family in families for each in family.samples
    }
    assert (values["dsde_fault", "north", "stopped"], values["dsde_fault", "north", "frozen"]) == (1, 0)
    chunks = (tmp_path / "workspaces/north/frames.zarr").glob("*ma/c/**/*")
    assert values["dsde_disk_bytes", "north", "frames"] == sum(
        each.stat().st_size for each in chunks if each.is_file()
    )

    record_at(5)
    row = scan_at(5)
    assert (row["state"], [gap["seconds"] for gap in row["gaps"]]) == ("ok", [5 * 3600 - 10])
    shutil.move(tmp_path / "north", tmp_path / "unmounted")
    assert all("no such file" in scan_at(hours)["error"] for hours in (5.1, 5.5, 5.6))
    shutil.move(tmp_path / "unmounted", tmp_path / "north")
    assert scan_at(5.7)["state"] == "ok"
    said = [(each["kind"], each["label"]) for each in receiver.messages]
    assert said == [(kind, fault) for fault in ("stopped", "failed") for kind in ("fault", "recovered")]
