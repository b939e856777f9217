import pandas as pd
import pytest

import dsde
from dsde.stages.demo import LABELLED, UNLABELLED
from tests.support.clips import snapshot, write_clip


def test_the_demo_lists_just_the_unsafe_acts_that_it_drew(tmp_path):
    stages = dsde.demo(tmp_path)
    events = pd.read_parquet(tmp_path / "runs/default/events.parquet")
    assert pd.read_csv(tmp_path / "demo/labels.csv").source_frame.max() < events.start_frame.iloc[8]
    incidents = dsde.read_table(tmp_path / "demo/dsde.toml", "incidents").sort_values("start_frame")
    in_sight = pd.read_csv(tmp_path / "demo/boxes.csv").source_frame
    entries = in_sight[~(in_sight.diff() < 20)]  # the first frame of each episode
    episodes = entries.searchsorted((incidents.start_frame + incidents.end_frame) // 2) - 1
    reasons = {"beam": "unsafe", "fall": "unsafe", "run": "no running", "gather": "no gathering"}
    reasons["leave"] = "nothing left in the laneway"
    drawn = [(number, reasons[act]) for number, act in enumerate(LABELLED + UNLABELLED) if act != "walk"]
    assert list(zip(episodes, incidents.reason, strict=True)) == drawn
    assert stages["report"] == str(tmp_path / "runs/default/report.html")
    (measures,) = dsde.evaluate(tmp_path, labels=tmp_path / "demo/boxes.csv")["runs"]
    assert measures["box_f1"] > 0.85


def test_the_demo_keeps_out_of_a_real_workspace(tmp_path):
    dsde.ingest(write_clip(tmp_path / "gate.mp4", 12), tmp_path / "work")
    before = snapshot(tmp_path / "work")
    with pytest.raises(dsde.InputError, match="no other footage"):
        dsde.demo(tmp_path / "work")
    assert snapshot(tmp_path / "work") == before
