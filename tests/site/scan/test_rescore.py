import shutil

import pandas as pd
import pytest

import dsde
from dsde.site.rescore.targets import changes_given
from tests.support.s3 import BUCKET, s3_server
from tests.support.sites import PAPER, QUIET, WALK, open_run, record, write_times

pytestmark = pytest.mark.usefixtures("shared_cluster")


def test_new_settings_go_into_a_new_run_and_the_changes_are_listed(tmp_path):
    record(tmp_path / "footage/=1+1.mp4", "." * 20 + "SS" + QUIET + WALK)
    work = tmp_path / "work"
    dsde.run(tmp_path / "footage", work, **PAPER)
    before = write_times(work / "runs/default")
    found = dsde.rescore(work, run="brief", min_event=0.1)
    assert found["settings"] == {"min_event": {"before": 0.4, "after": 0.1}}  # the rest are inherited
    assert found["changes"] == {"gained": 1, "lost": 0, "relabelled": 0, "kept": 1}
    assert not found["model_changed"]
    table = pd.read_csv(found["path"]).fillna(-1)
    assert table[["change", "old_event", "new_event"]].values.tolist() == [["gained", -1, 0], ["kept", 0, 1]]
    assert set(table.source) == {"'=1+1.mp4"}
    assert write_times(work / "runs/default") == before
    assert dsde.rescore(work, run="long", against="brief", min_event=5)["changes"]["lost"] == 2


def test_another_model_is_used_and_the_labels_follow(clean, classifier, tmp_path):
    work = shutil.copytree(clean.work, tmp_path / "work")
    found = dsde.rescore(work, run="borrowed", model=classifier.parent)
    assert found["model_changed"]
    assert found["changes"] == {"gained": 0, "lost": 0, "relabelled": 0, "kept": 5}
    assert list(open_run(work, "borrowed").events().label) == list(open_run(work).events().label)


def test_a_joined_event_that_changes_class_is_relabelled(clean, tmp_path):
    work = shutil.copytree(clean.work, tmp_path / "work")
    assert dsde.rescore(work, run="joined", merge_gap=60)["changes"]["relabelled"] == 1


def test_events_outside_the_rescored_range_are_not_lost(clean, tmp_path):
    work = shutil.copytree(clean.work, tmp_path / "work")
    found = dsde.rescore(work, run="part", end=10)
    assert found["changes"] == {"gained": 0, "lost": 0, "relabelled": 0, "kept": 2}


def test_an_existing_run_is_never_replaced_but_a_rescore_can_be_repeated(clean, tmp_path):
    work = shutil.copytree(clean.work, tmp_path / "work")
    first = dsde.rescore(work, run="new", min_area=70)
    assert dsde.rescore(work, run="new", min_area=70) == first
    for against in ("default", "new"):
        with pytest.raises(dsde.InputError, match="already has a run named 'default'"):
            dsde.rescore(work, run="default", against=against)


def test_with_no_setting_it_reproduces_the_run_and_with_one_inherits_the_rest(clean, tmp_path):
    work = shutil.copytree(clean.work, tmp_path / "work")
    rules = [{"name": "in view", "kind": "zone", "zone": "0,0 96,60"}]
    dsde.describe(work, optical_flow=False)
    dsde.classify(work, min_confidence=0.9, min_act=0.2, alert=["unsafe"])
    dsde.incidents(work, rules=rules, optical_flow=False, unusual_per_day=1, unusual_smoothing=2)
    dsde.report(work)
    live = open_run(work)
    assert dsde.rescore(work, run="same")["settings"] == {}
    dsde.rescore(work, run="scored again", masks=True)
    for name in ("same", "scored again"):
        run = open_run(work, name)
        for table in ("detections", "tracks", "events", "incidents"):
            pd.testing.assert_frame_equal(run.read(table), live.read(table))
        assert run.record.all_settings() | {"masks": False} == live.record.all_settings()
        assert run.record.stages == live.record.stages


def test_an_option_of_the_live_runs_detector_can_be_changed_alone(clean):
    assert changes_given({"detector_confidence": 0.6}, None, None) == {"detector_confidence": 0.6}
    with pytest.raises(dsde.InputError, match="needs a detector"):
        dsde.rescore(clean.work, run="surer", detector_confidence=0.6)


def test_a_workspace_is_promoted_and_goes_back(clean, tmp_path):
    work = shutil.copytree(clean.work, tmp_path / "work")
    before = open_run(work).events()
    dsde.rescore(work, run="long", min_event=5)
    with pytest.raises(dsde.InputError, match="its re-scores are: long"):
        dsde.promote(work, "lung")
    assert dsde.promote(work, "long")["settings"] == {"min_event": {"before": 0.4, "after": 5}}
    assert open_run(work).events().empty
    dsde.promote(work, undo=True)
    pd.testing.assert_frame_equal(open_run(work).events(), before)
    assert dsde.verify(work)["damaged"] == []
    assert set(dsde.open(work)["runs"].children) == {"default", "long"}


@pytest.mark.slow
def test_a_workspace_on_s3_is_rescored_and_promoted(tmp_path):
    record(tmp_path / "1.mp4", QUIET + WALK)
    with s3_server():
        dsde.run(tmp_path / "1.mp4", work := f"s3://{BUCKET}/promoted", **PAPER)
        assert dsde.rescore(work, run="long", min_event=5)["changes"]["lost"] == 1
        dsde.promote(work, "long")
        assert [open_run(work, name).record.events for name in ("default", "default-before-promotion")] == [
            0,
            1,
        ]
        assert dsde.verify(work)["damaged"] == []
