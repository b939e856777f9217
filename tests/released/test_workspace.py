"""What a release stored must open, whole, in this one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import dsde
from tests.fixtures.make_workspace import ACTS, FRAMES, PAPER, RECORDINGS, film

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIGHTINGS = [(name, frame, act) for name in RECORDINGS for frame, act in ACTS.items()]


@pytest.fixture(params=["format-1.zip", "format-2.zip"])
def work(request, tmp_path):
    shutil.unpack_archive(FIXTURES / request.param, tmp_path)
    return tmp_path / "workspaces/gate"


def detections(work, run):
    return pd.read_parquet(work / "runs" / run / "detections.parquet")


def sightings(work, run):
    return list(detections(work, run)[["source", "source_frame", "label"]].itertuples(index=False, name=None))


def test_everything_stored_is_read(work, tmp_path):
    assert dsde.verify(work)["damaged"] == []
    info = dsde.info(work)
    assert (info["frames"], info["height"], info["width"]) == (2 * FRAMES, 24, 32)
    assert [(run["run"], run["events"]) for run in info["runs"]] == [("default", 4), ("paper", 2)]
    assert sightings(work, "default") == SIGHTINGS
    assert dsde.open(work).frames.luma[10, 10, 3] > 200
    assert (xr.open_zarr(work / "models/paper.zarr").counts.sum("level") == 2 * FRAMES).all()
    dsde.export(work, format="masks", output=tmp_path / "masks")
    assert len(list((tmp_path / "masks").glob("*.png"))) == 2 * FRAMES
    assert RECORDINGS[1] in Path(dsde.report(work, run="paper")).read_text()


def test_the_stored_models_and_classifier_still_work(work):
    dsde.detect(work, run="again", method="robust")
    dsde.classify(work, run="again")
    assert sightings(work, "again") == SIGHTINGS
    dsde.detect(work, run="paper-again", **PAPER)
    stored = detections(work, "paper")
    pd.testing.assert_frame_equal(detections(work, "paper-again")[stored.columns], stored)


def test_scans_go_on_from_where_they_were(work, tmp_path):
    later = "20260314-110000.mp4"
    film(tmp_path / "gate" / later, seed=9)
    dsde.scan(tmp_path / "dsde.toml")
    assert sightings(work, "default") == SIGHTINGS + [(later, *act) for act in ACTS.items()]


@pytest.mark.parametrize("work", ["format-2.zip"], indirect=True)
def test_incidents_keep_their_ids_and_verdicts(work):
    def listed():
        rows = pd.read_parquet(work / "runs/default/incidents.parquet")
        return sorted(zip(rows.reason, rows.verdict.fillna(""), rows.incident, strict=True))

    stored = listed()
    assert [each[:2] for each in stored] == [("by the wall", "")] * 4 + [
        ("unsafe", ""),
        ("unsafe", "confirmed"),
    ]
    dsde.detect(work, method="robust", sensitivity=0.6)
    dsde.classify(work)
    dsde.incidents(work)
    assert listed() == stored
