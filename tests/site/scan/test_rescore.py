import shutil

import pandas as pd
import pytest

import dsde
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
