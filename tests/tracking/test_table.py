"""Choosing a tracker, and what its name, parameters and version decide about a stored run."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest

import dsde
from dsde.settings.base import Settings
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from dsde.tracking.contract import Tracker
from dsde.tracking.table import TRACKERS
from tests.support.clips import PAPER, snapshot, write_clip


class Slices(Settings):
    frames: int = 10


def follow_in_slices(observations, scene, parameters):
    return observations.assign(track=observations.frame // parameters.frames)


@pytest.fixture(scope="module")
def detected(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("site")
    write_clip(folder / "gate.mp4", 150, [range(20, 40)])
    dsde.ingest(folder / "gate.mp4", folder / "work")
    dsde.fit(folder / "work", method="paper")
    dsde.detect(folder / "work", **PAPER)
    return folder / "work"


@pytest.fixture
def work(detected, tmp_path, monkeypatch):
    monkeypatch.setitem(TRACKERS, "slices", Tracker(follow_in_slices, Slices))
    return shutil.copytree(detected, tmp_path / "work")


def test_a_second_tracker_needs_only_a_row_in_the_table(work):
    dsde.detect(work, tracker="slices", **PAPER)
    assert pd.read_parquet(work / "runs/default/tracks.parquet").start_frame.tolist() == [20, 30]
    assert dsde.detect(work, tracker="slices", tracking={"frames": 5}, **PAPER)["tracks"] == 4
    recorded = Run.open(Workspace(work), "default").record.tracker
    assert recorded == {"name": "slices", "version": 1, "parameters": {"frames": 5}}


def test_an_earlier_versions_tracks_stay_until_an_upgrade(work, monkeypatch):
    dsde.detect(work, tracker="slices", **PAPER)
    one_track = replace(TRACKERS["slices"], follow=lambda rows, *_: rows.assign(track=0), version=2)
    monkeypatch.setitem(TRACKERS, "slices", one_track)
    before = snapshot(work / "runs")
    dsde.detect(work, tracker="slices", **PAPER)
    assert snapshot(work / "runs") == before
    assert dsde.detect(work, tracker="slices", upgrade=True, **PAPER)["tracks"] == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tracker": "ofline"}, "tracker: none is named 'ofline'; did you mean 'offline'"),
        ({"tracking": {"smoothin": 1}}, "tracking: unknown setting 'smoothin'; did you mean 'smoothing'"),
        ({"tracking": {"smoothing": -1}}, "tracking: smoothing: .* greater than or equal to 0"),
    ],
)
def test_a_wrong_choice_is_refused_and_nothing_is_lost(work, settings, message):
    before = snapshot(work / "runs")
    with pytest.raises(dsde.InputError, match=message):
        dsde.detect(work, **settings, **PAPER)
    assert snapshot(work / "runs") == before
