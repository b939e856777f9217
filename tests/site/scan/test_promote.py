"""Trying settings on a site by date, judging them by verdicts, and adopting them."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pandas as pd
import pytest
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.methods import scoring
from dsde.site.rescore import promote
from dsde.stages.pipeline import running_stages_with
from dsde.store.cube import Cube
from dsde.store.judged import judged_incidents
from dsde.store.lock import writing
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.sites import FALL, QUIET, WALK, open_run, record, write_site

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared_cluster")]

IN_VIEW = {"name": "in view", "kind": "zone", "zone": "0,0 96,60"}
RULES = '\n[[defaults.rules]]\nname = "in view"  # all of it\nkind = "zone"\nzone = "0,0 96,60"\n'
DAYS = 9, 10, 11
CLIP = WALK + QUIET + FALL  # two incidents
BLIND = {"min_area": 5000}  # finds nobody
TENTH = {"start": "2026-03-10", "end": date(2026, 3, 10)}


def clip(folder, day, script=CLIP):
    record(folder / f"202603{day:02d}-080000.mp4", script)


@pytest.fixture(scope="module")
def pristine(tmp_path_factory, shared_cluster):
    """North has three days and south the last. On the 10th, one act is confirmed and one dismissed."""
    home = tmp_path_factory.mktemp("promotion")
    config = write_site(home / "site", ("north", "south"), unusual_per_day=0, silence_hours=1e6)
    config.write_text(config.read_text() + RULES)
    for day in DAYS:
        clip(home / "site/north", day)
    clip(home / "site/south", DAYS[-1])
    dsde.scan(config)
    run = open_run(home / "site/workspaces/north")
    cube, boxes = Cube.open(run.workspace), run.detections()
    for row, verdict in zip(run.incidents()[2:4].itertuples(), ("confirmed", "dismissed"), strict=True):
        said = {"reason": row.reason, "rule": True, "incident": row.incident}
        Verdicts(run.workspace).add(cube, boxes[boxes.track == row.track], verdict, **said)
    dsde.scan(config)
    shutil.copytree(home / "site", home / "pristine")
    return home


def restore(copy, folder):
    """The footage stays, since the scan would take a copy for a changed file."""
    shutil.rmtree(folder / "workspaces")
    shutil.copytree(copy / "workspaces", folder / "workspaces")
    shutil.copy(copy / "dsde.toml", folder)
    for file in folder.glob("*/2026031[2-9]*.mp4"):
        file.unlink()


@pytest.fixture
def config(pristine):
    restore(pristine / "pristine", pristine / "site")
    return pristine / "site/dsde.toml"


@pytest.fixture
def scored(monkeypatch):
    """The recordings that are scored from now on, by camera and day."""
    found = []

    def tell(client, function, calls, description):
        found.extend((cube.workspace.location[-5:], int(each.name[6:8])) for cube, each, *_ in calls)
        return [scoring.score_part(*arguments) for arguments in calls]

    monkeypatch.setattr("dsde.stages.detect.detect.run_tasks", tell)
    return found


def listed(config, camera="north"):
    run = open_run(config.parent / "workspaces" / camera)
    rows = judged_incidents(Cube.open(run.workspace), run)
    return [(row.clock.day, row.incident, row.kind, str(row.verdict)) for row in rows.itertuples()]


def announcing(config, receiver):
    config.write_text(config.read_text().replace("[defaults]", f'[defaults]\nwebhook = "{receiver.url}"', 1))


def test_a_day_is_rescored_and_judged_by_its_verdicts(config, scored):
    arguments = f"rescore {config} --run blind --from 2026-03-10 --to 2026-03-10 --min-area 5000 --json"
    found = json.loads(CliRunner().invoke(build_app(), arguments.split(), catch_exceptions=False).stdout)
    assert set(scored) == {("north", 10)}
    assert found["south"]["status"] == "skipped" and "from 2026-03-10" in found["south"]["error"]
    north = found["north"]
    assert north["settings"] == {"min_area": {"before": 60, "after": 5000}}
    assert north["scored"] == {"before": len(CLIP), "after": len(CLIP)}
    assert north["incidents"] == {"gained": 0, "lost": 2, "kept": 0}
    assert north["verdicts"]["confirmed"]["lost"] == north["verdicts"]["dismissed"]["lost"] == 1
    assert list(pd.read_csv(north["incidents_path"]).verdict) == ["confirmed", "dismissed"]
    assert dsde.verify(config.parent / "workspaces/north")["damaged"] == []


def test_acts_are_matched_by_time_and_place_and_a_rule_needs_no_scoring(config, scored):
    rules = [IN_VIEW | {"zone": "0,0 95,59"}, IN_VIEW | {"name": "long", "seconds": 0.5}]
    found = dsde.rescore(config, run="ruled", camera="north", rules=rules, **TENTH)["north"]
    assert (found["incidents"], scored) == ({"gained": 2, "lost": 0, "kept": 2}, [])
    assert found["verdicts"]["confirmed"]["kept"] == found["verdicts"]["dismissed"]["kept"] == 1
    shutil.rmtree(config.parent / "workspaces/north/incident-ids")
    found = dsde.rescore(config, run="coarse", camera="north", stride=3)["north"]
    assert found["incidents"] == {"gained": 0, "lost": 0, "kept": 6}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"start": "03/04/2026"}, "two ways"),
        ({"start": "2026-03-11", "end": "2026-03-10"}, "ends before it begins"),
        ({"start": "2027-01-01"}, "has no frame from 2027-01-01"),
        ({"camera": "nort"}, "did you mean 'north'"),
        ({"against": "other"}, "no finished run named 'other'"),
        ({"sensitivity": 3}, "sensitivity"),
        ({"run": "default-before-promotion"}, "choose a new name"),
    ],
)
def test_a_mistake_is_refused_before_any_work(config, given, message):
    with pytest.raises(dsde.InputError, match=message):
        dsde.rescore(config, **{"run": "new"} | given)
    assert not list(config.parent.glob("workspaces/*/runs/new"))


def test_a_scan_announces_during_a_rescore_which_resumes_after_a_stop(config, receiver, scored):
    announcing(config, receiver)

    def scan_and_stop(stage, call):
        if stage == "incidents":
            clip(config.parent / "north", 12)
            with ThreadPoolExecutor(1) as elsewhere:
                assert elsewhere.submit(dsde.scan, config, workers=1).result()["north"]["announced"] == 2
            raise KeyboardInterrupt
        return call()

    with pytest.raises(KeyboardInterrupt), running_stages_with(scan_and_stop):
        dsde.rescore(config, run="keen", camera="north", min_area=50, **TENTH)
    with pytest.raises(dsde.InputError, match="is not finished"):
        dsde.promote(config, "keen")
    scored.clear()
    found = dsde.rescore(config, run="keen", camera="north", min_area=50, **TENTH)
    assert (found["north"]["incidents"]["kept"], scored) == (2, [])


def test_promoting_a_day_keeps_the_others_and_undoing_restores_it(config, receiver, scored):
    announcing(config, receiver)
    text, before = config.read_text(), listed(config)
    dsde.rescore(config, run="blind", **BLIND, **TENTH)
    scored.clear()
    found = dsde.promote(config, "blind")
    assert (found["north"]["status"], found["south"]["status"]) == ("promoted", "unchanged")
    assert listed(config) == [(*row[:2], "reviewed" if row[0] == 10 else "zone", row[3]) for row in before]
    assert dsde.promote(config, "blind")["north"]["status"] == "unchanged"
    clip(config.parent / "north", 12)
    assert dsde.scan(config)["north"]["status"] == "updated"
    assert (set(scored), len(listed(config))) == ({("north", 12)}, len(before))
    assert dsde.promote(config, undo=True)["north"]["status"] == "undone"
    assert (config.read_text(), listed(config)[:-2]) == (text, before)
    assert [row[0] for row in listed(config)[-2:]] == [12, 12]
    dsde.scan(config)
    assert (set(scored), receiver.messages) == ({("north", 12)}, [])
    with pytest.raises(dsde.InputError, match="no promotion to undo"):
        dsde.promote(config, undo=True)


def test_promotion_takes_in_later_footage_and_announces_nothing_old(config, receiver, scored):
    announcing(config, receiver)
    text, rules = config.read_text(), [IN_VIEW, IN_VIEW | {"name": "long", "seconds": 0.5}]
    dsde.rescore(config, run="keen", camera="north", min_area=50, rules=rules)
    clip(config.parent / "north", 12)
    dsde.scan(config)
    before = listed(config)
    scored.clear(), receiver.messages.clear()
    dsde.promote(config, "keen")
    assert set(before) < set(listed(config)) and len(listed(config)) == 2 * len(before)
    clip(config.parent / "north", 13)
    dsde.scan(config)
    assert set(scored) == {("north", 12), ("north", 13)}
    assert [body["clock"][:10] for body in receiver.messages] == ["2026-03-13"] * 4
    dsde.promote(config, undo=True)
    assert (config.read_text().split(), listed(config)[:-2]) == (text.split(), before)


@pytest.mark.parametrize("undo", [False, True])
def test_a_kill_at_any_write_leaves_the_old_site_or_the_new(config, monkeypatch, tmp_path, undo):
    def state():
        runs = [open_run(config.parent / "workspaces" / camera) for camera in ("north", "south")]
        return "5000" in config.read_text(), *(
            (run.record.settings["min_area"], len(run.tracks())) for run in runs
        )

    def watched(method):
        def call(workspace, key, *arguments):
            if any(config.parent.glob("workspaces/*/swap.json")):
                states.append(state())
                if len(states) % 40 == 1:
                    shutil.copytree(config.parent, tmp_path / str(len(states)))
            return method(workspace, key, *arguments)

        return call

    dsde.rescore(config, run="blind", **BLIND)
    if undo:
        dsde.promote(config, "blind")
    old, states, arguments = state(), [], {"undo": True} if undo else {"run": "blind"}
    with monkeypatch.context() as patch:
        for name in ("write_bytes", "remove", "link"):
            patch.setattr(Workspace, name, watched(getattr(Workspace, name)))
        dsde.promote(config, **arguments)
    assert set(states) == {old, state()} and old != state()
    for copy in tmp_path.iterdir():
        restore(copy, config.parent)
        for camera in ("north", "south"):
            with writing(Workspace(config.parent / "workspaces" / camera)):  # as the next writer does
                pass
        assert state() == states[int(copy.name) - 1]
        assert not list(config.parent.glob("workspaces/*/swap.json"))


def test_a_file_that_cannot_be_saved_changes_nothing(config, monkeypatch):
    def refuse(file, text, check):
        raise dsde.InputError(f"{file}: cannot be written")

    dsde.rescore(config, run="blind", camera="south", **BLIND)
    before = listed(config, "south")
    monkeypatch.setattr(promote, "replace_file", refuse)
    with pytest.raises(dsde.InputError, match="cannot be written"):
        dsde.promote(config, "blind")
    assert listed(config, "south") == before
    assert not list(config.parent.glob("workspaces/*/runs/*promot*"))


def test_a_scan_never_overwrites_a_candidate_silently(config):
    dsde.rescore(config, run="keen", camera="south", min_area=50)
    text = config.read_text()
    config.write_text(text.replace('"south"', '"south"\nrun = "keen"'))
    assert "dsde promote dsde.toml keen" in dsde.scan(config, cameras="south")["south"]["error"]
    assert open_run(config.parent / "workspaces/south", "keen").record.settings["min_area"] == 50
    config.write_text(text.replace('"south"', '"south"\nrun = "keen"\nmin_area = 50'))
    assert dsde.scan(config, cameras="south")["south"]["status"] == "updated"
