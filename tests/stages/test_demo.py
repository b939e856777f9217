import pandas as pd
import pytest

import dsde
from tests.support.clips import snapshot, write_clip


def test_the_demo_finds_its_miners_and_reads_the_unlabelled_acts(tmp_path):
    stages = dsde.demo(tmp_path)
    events = pd.read_parquet(tmp_path / "runs/default/events.parquet")
    assert list(events.label) == ["safe", "unsafe"] * 6
    assert pd.read_csv(tmp_path / "demo/labels.csv").source_frame.max() < events.start_frame.iloc[8]
    top = pd.DataFrame(stages["incidents"]["top"])
    assert list(top.reason[:6]) == ["unsafe"] * 6
    assert sorted(top.event[:6]) == list(events.event[events.label == "unsafe"])
    assert stages["incidents"]["reasons"]["unsafe"] == 6
    assert stages["report"] == str(tmp_path / "runs/default/report.html")
    (measures,) = dsde.evaluate(tmp_path, labels=tmp_path / "demo/boxes.csv")["runs"]
    assert measures["box_f1"] > 0.85


def test_the_demo_keeps_out_of_a_real_workspace(tmp_path):
    dsde.ingest(write_clip(tmp_path / "gate.mp4", 12), tmp_path / "work")
    before = snapshot(tmp_path / "work")
    with pytest.raises(dsde.InputError, match="no other footage"):
        dsde.demo(tmp_path / "work")
    assert snapshot(tmp_path / "work") == before
