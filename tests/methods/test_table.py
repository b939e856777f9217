"""A method is one file and one line in a table, and has a version."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsde
from dsde.methods.contract import Method
from dsde.regions import FrameResult, Region
from dsde.runtime.frames import read_frames
from dsde.settings.methods import METHODS
from tests.support import clips
from tests.support.clips import snapshot, write_clip

pytestmark = pytest.mark.usefixtures("shared_cluster")


def fit_median(request):
    frames = [frame.luma for frame in read_frames(request.cube, request.sample)]
    request.draft.write({"median": (("y", "x"), np.median(frames, axis=0).astype(np.float32))})
    return {}


class Brighter:
    context = 0

    def __init__(self, model, settings, watched):
        self.limit = model.array("median") + 60 * (1 - settings.sensitivity)

    def scan(self, frames):
        for frame in frames:
            mask = frame.luma > self.limit
            y, x = np.nonzero(mask)
            if len(y):
                x0, y0, x1, y1 = x.min(), y.min(), x.max() + 1, y.max() + 1
            yield FrameResult([Region(x0, y0, x1, y1, len(y), 1.0, mask[y0:y1, x0:x1])] if len(y) else [])


BRIGHTER = Method(version=1, options=("sensitivity",), fit=fit_median, load=Brighter)


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.setattr(clips, "BRIGHTER", BRIGHTER, raising=False)
    monkeypatch.setitem(METHODS, "brighter", "tests.support.clips:BRIGHTER")
    summary = dsde.run(
        write_clip(tmp_path / "1.mp4", 60, [range(20, 31)]), tmp_path / "work", method="brighter"
    )
    assert (summary["fit"]["method"], summary["detect"]["events"]) == ("brighter", 1)
    assert "brighter" in Path(summary["report"]).read_text()
    return tmp_path / "work"


def test_a_third_method_fits_detects_and_reports_and_ignores_the_options_of_others(work):
    assert list(pd.read_parquet(work / "runs/default/detections.parquet").frame) == list(range(20, 31))
    before = snapshot(work)
    dsde.detect(work, window=7)
    assert snapshot(work) == before


def test_results_of_an_earlier_version_stay_until_an_upgrade_is_asked_for(work, monkeypatch, caplog):
    monkeypatch.setattr(clips, "BRIGHTER", replace(BRIGHTER, version=2))
    before = snapshot(work)
    with caplog.at_level(logging.INFO, "dsde"):
        assert (dsde.fit(work, method="brighter")["fitted"], dsde.detect(work)["method_versions"]) == (
            False,
            [1],
        )
    assert "keeps results from version 1" in caplog.text
    assert snapshot(work) == before
    dsde.ingest(write_clip(work.parent / "2.mp4", 20, seed=1), work)
    assert dsde.detect(work)["method_versions"] == [1, 2]
    assert dsde.detect(work, upgrade=True)["method_versions"] == [2]
    assert dsde.fit(work, method="brighter", upgrade=True)["method_version"] == 2
