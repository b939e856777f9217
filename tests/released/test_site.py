"""A site that release 0.1.0 scanned, trained and pruned must open whole, and go on from where it was."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsde
from tests.fixtures.make_site import KEPT, LATER, PRUNED, SECOND_SCAN, masks, sums, table, webhook
from tests.fixtures.make_workspace import ACTS, FRAMES
from tests.released.interface import SITE

OLD = PRUNED, KEPT, SECOND_SCAN


class Site:
    def __init__(self, folder):
        shutil.unpack_archive(SITE, folder)
        self.folder, self.work = folder, folder / "workspaces/gate"
        self.expected = json.loads((folder / "expected.json").read_text())
        with np.load(folder / "expected.npz") as arrays:
            self.expected |= arrays

    def find_footage(self):
        """The site was made elsewhere, and its pruned frames have to be decoded from their source."""
        assert dsde.ingest(self.folder / "gate", self.work)["added_frames"] == 0

    def assert_starts_as_stored(self, name, found):
        for column, values in self.expected[name].items():
            assert list(found[column])[: len(values)] == pytest.approx(values), column


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """The site after one scan with no new footage, one with a new recording, and one more."""
    site = Site(tmp_path_factory.mktemp("site"))
    site.scans, site.posts = [], []
    for has_new_footage in (False, True, False):
        if has_new_footage:
            shutil.copy(site.folder / "later" / LATER, site.folder / "gate")
        with webhook() as posts:
            site.scans.append(dsde.scan(site.folder / "dsde.toml")["gate"])
        site.posts.append([body for _, body in posts])
    return site


def sightings(work, run):
    found = table(work, "detections", run)
    return list(zip(found["source"], found["source_frame"], found["label"], strict=True))


def acts(*recordings):
    return [(name, *act) for name in recordings for act in ACTS.items()]


def test_it_is_sound_and_lists_what_was_pruned(site):
    assert dsde.verify(site.work)["damaged"] == []
    recordings = dsde.info(site.work)["recordings"]
    assert [(each["name"], each["frames"], each["stored"]) for each in recordings] == [
        (name, FRAMES, name != PRUNED) for name in OLD
    ]


def test_the_tables_masks_and_model_have_their_stored_values(site):
    tree = dsde.open(site.work)
    for name in ("detections", "events"):
        stored, opened = site.expected[name], tree[f"runs/default/{name}"]
        assert set(stored) <= set(opened.variables)
        for column in set(stored) - {"clock"}:
            assert opened[column].values.tolist() == pytest.approx(stored[column]), column
    np.testing.assert_array_equal(masks(site.work), site.expected["masks"])
    np.testing.assert_array_equal(tree.dsde.background(), site.expected["background"])
    np.testing.assert_allclose(tree.dsde.spread(), site.expected["spread"], rtol=1e-4)


def test_kept_frames_are_read_and_pruned_ones_decoded_again(site):
    kept = dsde.open(site.work)["frames"].luma[FRAMES:]
    np.testing.assert_array_equal(sums(kept), site.expected["luma"][FRAMES:])
    site.find_footage()
    for name in ("luma", "chroma"):
        # Another FFmpeg may round differently.
        np.testing.assert_allclose(sums(dsde.open(site.work)["frames"][name]), site.expected[name], rtol=2e-3)


def test_it_is_reported_and_exported(site):
    (site.work / "runs/default/report.html").unlink()
    page = Path(dsde.report(site.work)).read_text(encoding="utf-8")
    assert all(name in page for name in OLD)
    rows = pd.read_csv(dsde.export(site.work, format="csv", output=site.folder / "out.csv"))
    for column in ("source", "source_frame", "x0", "y0", "x1", "y1", "label"):
        assert rows[column].tolist() == site.expected["detections"][column]
    site.find_footage()
    for format, name in {"json": "a.json", "coco": "b.json", "mot": "c.txt", "video": "d.mp4"}.items():
        assert Path(dsde.export(site.work, format=format, output=site.folder / name)).stat().st_size
    for format in ("crops", "clips"):
        assert any(Path(dsde.export(site.work, format=format, output=site.folder / format)).iterdir())


def test_the_stored_model_and_classifier_still_work(site):
    site.find_footage()
    dsde.detect(site.work, run="again")
    dsde.classify(site.work, run="again")
    assert sightings(site.work, "again") == acts(*OLD)


def test_a_scan_adds_only_the_new_recording(scanned):
    assert [scan.get("error") for scan in scanned.scans] == [None] * 3
    assert [scan["added_frames"] for scan in scanned.scans] == [0, FRAMES, 0]
    assert scanned.scans[-1]["status"] == "unchanged"
    assert sightings(scanned.work, "default") == acts(*OLD, LATER)
    assert dsde.verify(scanned.work)["damaged"] == []


def test_a_scan_keeps_the_old_results(scanned):
    for name in ("detections", "events"):
        scanned.assert_starts_as_stored(name, table(scanned.work, name))
    np.testing.assert_array_equal(masks(scanned.work)[: len(OLD) * FRAMES], scanned.expected["masks"])


def test_a_scan_announces_nothing_old_again(scanned):
    old = scanned.expected["announced"]
    assert [body["source"] for body in old] == list(OLD)
    assert [[(body["source"], body["label"]) for body in posts] for posts in scanned.posts] == [
        [],
        [(LATER, "unsafe")],
        [],
    ]
    assert scanned.posts[1][0]["id"] not in {body["id"] for body in old}
