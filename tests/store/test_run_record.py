"""The typed record, and the block in which a stage writes."""

import json
import shutil

import pytest

import dsde
from dsde.settings.incidents import IncidentSettings
from dsde.store.run_record import Facts
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.reviewed import four_events


class Counted(Facts):
    KEY = "counted"
    people: int = 0


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return four_events(tmp_path_factory.mktemp("record"))


@pytest.fixture
def work(made, tmp_path):
    return shutil.copytree(made, tmp_path / "work")


def reopened(work):
    return Run.open(Workspace(work), "default")


def test_a_stage_records_its_settings_and_facts_when_its_block_ends(work):
    run = reopened(work)
    assert run.record.facts(Counted) == Counted()
    with run.stage("incidents", "key", IncidentSettings(unusual_per_day=2)) as due:
        assert due == run.periods
        run.record.note(Counted(people=3))
        assert not reopened(work).has_done("incidents")
    record = reopened(work).record
    assert record.facts(Counted).people == 3
    assert record.all_settings().items() >= {"unusual_per_day": 2, "merge_gap": 1}.items()
    assert not reopened(work).periods_due("incidents", "key")


def test_a_stage_that_fails_is_not_done_and_has_outdated_the_later_ones(work):
    run = reopened(work)
    with run.stage("report", "key"):
        pass
    with pytest.raises(KeyboardInterrupt), run.stage("classify", "key") as due:
        run.write("detections", due[0], run.detections())
        raise KeyboardInterrupt
    assert not reopened(work).has_done("classify")
    assert reopened(work).periods_due("report", "key") == run.periods


def test_a_record_with_a_wrong_type_is_damage(work):
    path = work / "runs/default/run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"frames": "many"}))
    with pytest.raises(dsde.DamagedStoreError, match=r"run\.json is corrupt"):
        reopened(work)
