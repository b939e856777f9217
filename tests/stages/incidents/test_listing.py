"""Incidents must not depend on where periods fall or on how footage arrived, and ids and verdicts last."""

import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.footage.writing import write_video
from dsde.stages.detect import windows
from dsde.stages.incidents import subjects, unusual
from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.clips import PAPER, snapshot
from tests.support.paths import CLIPS, LYING, listed, path, publish, spans, walkers

ZONE = {"name": "rails", "kind": "zone", "zone": "100,140 200,200"}
RULES = [
    ZONE,
    ZONE | {"name": "long on the rails", "seconds": 40},
    {"name": "fall", "kind": "down"},
    {"name": "idle", "kind": "still", "seconds": 30},
    {"name": "gate", "kind": "line", "line": "250,0 250,240", "direction": "right"},
    {"name": "close", "kind": "near", "distance": 50},
]


def short_periods(monkeypatch):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 128)
    monkeypatch.setattr(subjects, "_BATCH_DETECTIONS", 0)


def classify_by_shape(run, alert=("unsafe",)):
    with run.stage("classify", "key"):
        for period in run.periods:
            rows = run.read("detections", period.start, period.stop)
            label = np.where(rows.x1 - rows.x0 > rows.y1 - rows.y0, "unsafe", "safe")
            run.write("detections", period, rows.assign(label=label, confidence=0.9))
        run.record.classifier = {"alert": list(alert), "alert_ranked": False, "min_act": 0.5}


def test_each_act_of_an_event_is_an_incident_with_its_own_start_and_file(work):
    poses = [
        (560, 20, False),
        (580, 15, True),
        (595, 60, False),
        (655, 3, True),
        (658, 60, False),
        (718, 20, True),
    ]
    run = publish(
        work, *(path(1, first, n, (150, 150), size=LYING if lies else (12, 30)) for first, n, lies in poses)
    )
    classify_by_shape(run)
    found = listed(work)
    assert len(run.events()) == 1
    assert spans(found) == [(580, 594), (718, 737)]
    assert list(zip(found.reason, found.source, found.source_time, strict=True)) == [
        ("unsafe", CLIPS[0], 58.0),
        ("unsafe", CLIPS[1], 11.8),
    ]
    assert str(found.clock[1]) == "2026-03-15 00:00:11.800000"


def test_short_periods_give_the_same_incidents(work, blank, tmp_path, monkeypatch):
    long_fall = [
        path(1, 200, 50, (150, 180)),
        path(1, 250, 300, (150, 180), size=LYING),
        path(1, 555, 400, (150, 180), size=LYING),
    ]
    paths = [*walkers(), *long_fall, path(3, 1270, 18, (10, 220), (220, 220))]
    publish(work, *paths)
    whole = listed(work, *RULES)
    assert spans(whole[whole.reason == "fall"]) == [(250, 954)]
    assert set(whole.reason) == {"unusual", *(rule["name"] for rule in RULES)}
    short_periods(monkeypatch)
    split = shutil.copytree(blank, tmp_path / "split")
    assert len(publish(split, *paths).periods) == 15
    same = ["reason", "tracks", "start_frame", "end_frame", "duration", "source", "clock"]
    pd.testing.assert_frame_equal(listed(split, *RULES)[same], whole[same])


def test_ids_survive_other_tracks_and_other_rules_and_stay_with_their_person(work):
    def people(shift):
        return [path(n, shift + 5 * n, 80, (60, y + shift), (240, y)) for n, y in enumerate([150, 190])]

    publish(work, *people(0))
    before = listed(work, ZONE)
    assert len(listed(work)) == 0
    publish(work, path(9, 0, 5, (20, 50)), *people(4), path(8, 900, 20, (150, 150)))
    after = listed(work, ZONE | {"zone": "110,140 210,200"})
    assert spans(after)[:2] != spans(before)
    assert list(after.incident[:2]) == list(before.incident)
    assert after.incident.is_unique


def test_verdicts_move_an_incident_and_a_confirmed_one_outlives_the_model(work):
    paths = [path(n, 300 * n, 20, (150, 150), size=LYING) for n in range(3)]
    run = publish(work, *paths)
    classify_by_shape(run)
    before, verdicts, cube = listed(work), Verdicts(Workspace(work)), Cube.open(Workspace(work))
    rows = run.detections()
    verdicts.add(cube, rows[rows.track == 0], "dismissed", reason="unsafe")
    confirmation = verdicts.add(cube, rows[rows.track == 1], "confirmed", reason="unsafe")
    top = pd.DataFrame(dsde.incidents(work, optical_flow=False)["top"])
    assert list(zip(top.track, top.verdict.fillna(""), strict=True)) == [
        (1, "confirmed"),
        (2, ""),
        (0, "dismissed"),
    ]

    classify_by_shape(publish(work, *paths), alert=())
    (kept,) = listed(work).itertuples()
    assert (kept.incident, kept.reason, kept.verdict) == (before.incident[1], "unsafe", "confirmed")
    verdicts.undo(confirmation)
    assert len(listed(work)) == 0


def test_the_command_keeps_its_last_rules_and_a_second_pass_writes_nothing(work, tmp_path):
    publish(work, path(1, 30, 20, (150, 150)))
    rules = tmp_path / "rules.toml"
    rules.write_text('[[rules]]\nname = "rails"\nkind = "zone"\nzone = "100,140 200,200"\n')
    command = ["incidents", str(work), "--no-optical-flow"]
    first = CliRunner().invoke(build_app(), [*command, "--rules", str(rules)]).output
    assert "1  2026-03-14 23:59:03  20260314_235900.mp4 00:03  rails  in the zone for 2.0 s" in first
    before = snapshot(work)
    assert CliRunner().invoke(build_app(), command).output == first
    assert snapshot(work) == before


@pytest.mark.parametrize("name", ["runs/default/incidents.json", "models/behaviour/default.zarr/zarr.json"])
def test_an_emptied_record_is_made_again(work, name):
    publish(work, *walkers(12), path(1, 30, 20, (150, 150)))
    before = listed(work, ZONE)
    (work / name).write_bytes(b"")
    pd.testing.assert_frame_equal(listed(work, rules=None), before)
    assert (work / name).stat().st_size


def block_clip(file, seed, visits):
    """30 s in which a block crosses during each of `visits`."""
    random = np.random.default_rng(seed)
    pictures = random.normal(70, 1.5, (300, 40, 96, 1)).repeat(3, axis=3)
    for visit in visits:
        for step, frame in enumerate(visit):
            if 0 <= frame < 300:
                left = 2 + step * 76 // len(visit)
                pictures[frame, 12:28, left : left + 16] = random.uniform(170, 250)
    write_video(file, pictures.astype(np.uint8), 10)
    return file


def test_adding_footage_reads_only_the_last_periods_and_keeps_ids(tmp_path, shared_cluster, monkeypatch):
    short_periods(monkeypatch)
    monkeypatch.setattr(unusual, "_ENOUGH_TRACKS", 0)
    monkeypatch.setattr(windows, "CONTEXT_FRAMES", 0)
    visits = [range(start, start + (12 if start == 370 else 40)) for start in range(20, 1490, 70)]
    rule = {"name": "middle", "kind": "zone", "zone": "30,0 70,40"}
    work, seen, reads, read = tmp_path / "work", {}, [], Run.read
    monkeypatch.setattr(Run, "read", lambda run, *given: reads.append(given[:2]) or read(run, *given))
    for number in range(5):
        own = [range(visit.start - 300 * number, visit.stop - 300 * number) for visit in visits]
        dsde.ingest(
            block_clip(tmp_path / f"20260314_08{number // 2:02}{number % 2 * 30:02}.mp4", number, own), work
        )
        if not number:
            dsde.fit(work, method="paper")
        dsde.detect(work, **PAPER)
        reads.clear()
        grown = listed(work, rule | {"hours": "8-9"}, rule | {"name": "slow", "seconds": 9})
        for incident in grown.itertuples():
            assert (
                seen.setdefault((incident.reason, incident.start_frame), incident.incident)
                == incident.incident
            )
    assert min(start for table, start in reads if table == "detections") > 800
    assert len(grown) == grown.incident.nunique() == len(visits)
    counts = dsde.open(work)["runs/default/behaviour"].counts.values

    shutil.rmtree(work / "models/behaviour")
    (work / "runs/default/incidents.json").unlink()
    again = listed(work, rules=None)
    same = ["incident", "reason", "track", "start_frame", "end_frame"]
    pd.testing.assert_frame_equal(again[same], grown[same])
    np.testing.assert_allclose(dsde.open(work)["runs/default/behaviour"].counts, counts, atol=1e-3)
    assert dsde.incidents(work, optical_flow=False)["reasons"] == {"middle": len(visits)}


@pytest.mark.slow
def test_what_was_listed_keeps_its_place_when_a_rarer_act_comes(tmp_path, shared_cluster):
    work, walks = tmp_path / "work", [range(start, start + 50) for start in range(5, 240, 60)]
    clips, found = [walks, walks, walks, [*walks, range(270, 282)], [*walks, range(270, 280)]], []
    for number, visits in enumerate(clips):
        dsde.ingest(block_clip(tmp_path / f"20260314_0{number}0000.mp4", number, visits), work)
        if not number:
            dsde.fit(work, method="paper")
        dsde.detect(work, **PAPER)
        found.append(listed(work, unusual_per_day=1))
    assert [list(rows.start_frame // 300) for rows in found] == [[], [], [], [3], [3]]
    assert found[3].incident[0] == found[4].incident[0]
    assert list(listed(work, unusual_per_day=2).sort_values("unusual").start_frame // 300) == [3, 4]
