"""A site that commit 31bc520 scanned, skimmed and reviewed must open whole, and go on from where it was."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dsde
from tests.fixtures.make_format_2_site import destinations, queue, reviewing
from tests.fixtures.make_site import LATER, PRUNED, SECOND_SCAN, table
from tests.released.interface import FORMAT_2_SITE

CAMERAS = "gate", "yard"
SAID = ("key", "reason", "source", "verdict", "label", "note", "by", "at")


def unpack(folder):
    shutil.unpack_archive(FORMAT_2_SITE, folder)
    expected = json.loads((folder / "expected.json").read_text())
    return SimpleNamespace(folder=folder, config=folder / "dsde.toml", expected=expected)


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    return unpack(tmp_path_factory.mktemp("untouched"))


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """After a scan with no new footage, one with a new recording, and one more."""
    site = unpack(tmp_path_factory.mktemp("scanned"))
    site.scans, site.posted, site.notified = [], [], []
    for has_new_footage in (False, True, False):
        if has_new_footage:
            shutil.copy(site.folder / "later" / LATER, site.folder / "gate")
        with destinations() as (posted, notified):
            site.scans.append(dsde.scan(site.config, workers=1))
        site.posted.append([body for _, body in posted])
        site.notified.append(len(notified))
    return site


@pytest.mark.parametrize("camera", CAMERAS)
def test_it_is_sound_and_its_tables_have_their_stored_values(untouched, camera):
    work = untouched.folder / "workspaces" / camera
    assert dsde.verify(work)["damaged"] == []
    tree = dsde.open(work)
    for name in ("detections", "tracks", "events", "incidents"):
        stored, opened = pd.DataFrame(untouched.expected[camera][name]), tree[f"runs/default/{name}"]
        assert set(stored) <= set(opened.variables)
        for column in set(stored.select_dtypes("number")) - {"priority"}:
            np.testing.assert_allclose(np.sort(opened[column]), np.sort(stored[column]), err_msg=column)


def test_the_queue_has_every_incident_and_verdict(untouched):
    with destinations(), reviewing(untouched.config) as client:
        for camera in CAMERAS:
            assert_lists(client, camera, untouched.expected["queue"][camera])


def assert_lists(client, camera, expected):
    """Incidents of one moment may share a row, which names the others under `also`."""
    found = {}
    for row in queue(client, camera):
        found[row["key"]] = row
        for other in row["also"] or ():
            found[f"i-{other['incident']}"] = row | {
                "key": f"i-{other['incident']}",
                "reason": other["reason"],
            }
    for row in expected:
        assert {name: found[row["key"]][name] for name in SAID} == {name: row[name] for name in SAID}


@pytest.mark.parametrize("site", ["untouched", "scanned"])
def test_the_kept_clip_of_deleted_footage_plays(request, site):
    site = request.getfixturevalue(site)
    [row] = [row for row in site.expected["queue"]["gate"] if row["source"] == PRUNED and row["verdict"]]
    with destinations(), reviewing(site.config) as client:
        clip = client.get(f"/api/cameras/gate/subjects/{row['key']}/video?part=0")
    assert (clip.status_code, clip.headers["content-type"]) == (200, "video/mp4")


def test_waiting_alerts_arrive_once_and_only_new_footage_makes_more(scanned):
    assert [scan[camera].get("error") for scan in scanned.scans for camera in CAMERAS] == [None] * 6
    waiting, new, none = scanned.posted
    assert len(waiting) + scanned.notified[0] == scanned.expected["waiting"]
    assert {body["source"] for body in waiting} == {SECOND_SCAN}
    assert {body["source"] for body in new} == {LATER} and "unsafe" in {body["label"] for body in new}
    assert not {body["id"] for body in new} & {body["id"] for body in waiting + scanned.expected["announced"]}
    assert (none, scanned.notified[2]) == ([], 0)
    assert [scanned.scans[2][camera]["status"] for camera in CAMERAS] == ["unchanged"] * 2


def test_after_scans_incidents_keep_their_ids_and_verdicts(scanned):
    with destinations(), reviewing(scanned.config) as client:
        for camera in CAMERAS:
            assert_lists(client, camera, scanned.expected["queue"][camera])


def test_scans_migrate_it_and_score_nothing_old_again(scanned):
    gate, yard = (scanned.folder / "workspaces" / camera for camera in CAMERAS)
    assert table(yard, "scored") == scanned.expected["yard"]["scored"]
    stored, now = (
        pd.DataFrame(each) for each in (scanned.expected["gate"]["detections"], table(gate, "detections"))
    )
    columns = ["frame", "x0", "y0", "x1", "y1", "label"]
    assert now[columns][: len(stored)].equals(stored[columns])
    for name in ("recordings.json", "runs/default/run.json"):
        assert json.loads((gate / name).read_text())["format_version"] == 3
    assert dsde.verify(gate)["damaged"] == []


@pytest.mark.slow
def test_a_rescore_of_it_is_promoted_and_undone(tmp_path):
    site = unpack(tmp_path)
    before = site.config.read_text()
    with destinations():
        dsde.ingest(tmp_path / "gate", tmp_path / "workspaces/gate")  # the footage has moved
        found = dsde.rescore(site.config, run="keen", camera="gate", sensitivity=0.55, workers=1)["gate"]
        assert (found["incidents"]["lost"], found["incidents"]["gained"]) == (0, 0)
        for arguments in ({"run": "keen"}, {"undo": True}):
            dsde.promote(site.config, **arguments, workers=1)
            with reviewing(site.config) as client:
                assert_lists(client, "gate", site.expected["queue"]["gate"])
    assert site.config.read_text() == before
