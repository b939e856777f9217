import json
import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.errors import InputError
from dsde.footage.writing import write_video
from dsde.networks.crops import crop
from dsde.runtime.frames import read_frames
from dsde.stages.classify.embeddings import detection_embeddings, track_embeddings
from dsde.stages.classify.train import accept_candidate, reject_candidate, train_candidate
from dsde.stages.describe.encoded import representatives
from dsde.stages.detect.publish import publish_boxes
from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.acts import CLIPS, FPS, add_clips, truth
from tests.support.describers import write_describer
from tests.support.networks import write_network

QUICK = {"splits": 2, "baseline": False}
DETECTIONS = len(truth())


def run_of(work, name="default"):
    return Run.open(Workspace(work), name)


def crops_of(work, rows=slice(None)):
    detections = run_of(work).detections()[rows]
    return len(set(representatives(detections, np.zeros(len(detections)))))


def write(path, text):
    path.write_text(text.replace("|", "\n"))
    return path


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
def test_train_then_classify(work, labels, recipe):
    result = dsde.train(work, labels, splits=3, recipe=recipe)
    assert (result["held_out"]["unit"], result["held_out"]["groups"]) == ("clip", 3)
    assert result["held_out"]["balanced_accuracy"] == result["random_split"]["accuracy"] == 1
    for baseline in ("whole_frame", "whole_frame_tuned", "proportions"):
        assert np.sum(result[baseline]["held_out"]["confusion"]) == DETECTIONS
    assert result["proportions"]["held_out"]["accuracy"] == 1

    summary = dsde.classify(work)
    assert summary["encoded"] == 0  # training has encoded them all
    assert summary["encoder"]["name"] == run_of(work).record.classifier.encoder["name"] == "shape"
    detections, events = run_of(work).detections(), run_of(work).events()
    assert detections.label.tolist() == truth().label.tolist()
    assert detections.confidence.between(0.5, 1).all()
    # The last event is unsafe for 8 frames of 48.
    assert events.label.tolist() == ["safe", "unsafe", "unsafe", "safe", "unsafe"]
    assert detections.label[events.label_detection].tolist() == events.label.tolist()
    assert run_of(work).tracks().label.tolist() == events.label.tolist()
    assert (
        run_of(work).record.classifier.held_out.model_dump().items()
        >= {"groups": 3, "examples": DETECTIONS}.items()
    )
    assert dsde.classify(work, min_act=2)["events"] == {"safe": 3, "unsafe": 2}


def test_commands(work, labels, tmp_path):
    def command(*arguments):
        result = CliRunner().invoke(build_app(), [str(each) for each in arguments], catch_exceptions=False)
        assert result.exit_code == 0
        return result.stdout

    empty = write(tmp_path / "more.csv", "source,start_frame,end_frame,label|a.mp4,0,3,unsafe")
    training = ["train", work, "--labels", labels, "--labels", empty, "--splits", 2]
    assert "Labelled frames with no detection: 4 (4 unsafe)" in command(*training)
    held_out = json.loads(command(*training, "--json"))["held_out"]
    assert held_out["accuracy"] == 1
    assert held_out["counting_missed"]["accuracy"] == pytest.approx(DETECTIONS / (DETECTIONS + 4))
    assert "with the encoder shape" in command("classify", work)


def test_two_labelled_events_train_a_classifier_but_claim_no_accuracy(work, tmp_path):
    saved = write(tmp_path / "l.csv", "source,start_frame,end_frame,label|a.mp4,0,26,safe|a.mp4,37,68,unsafe")
    result = dsde.train(work, saved, **QUICK)
    assert result["held_out"]["accuracy"] is None
    assert result["held_out"]["untested"] == ["safe", "unsafe"]
    assert dsde.classify(work)["events"] == {"safe": 2, "unsafe": 3}


def test_one_class_is_refused_and_the_old_classifier_kept(work, labels, tmp_path):
    dsde.train(work, labels, **QUICK)
    before = (work / "classifier.npz").read_bytes()
    with pytest.raises(InputError, match=r"only 'safe' has examples \(1 labelled frames have no detection"):
        dsde.train(work, write(tmp_path / "l.csv", "frame,label|0,vacant|6,safe|7,safe"))
    assert (work / "classifier.npz").read_bytes() == before


def test_only_new_crops_are_encoded(work, site, labels, tmp_path):
    assert dsde.train(work, labels, max_examples=20, **QUICK)["encoded"] == 20
    assert dsde.classify(work)["encoded"] == crops_of(work) - 20
    assert crops_of(work) < DETECTIONS / 2
    before = run_of(work).detections()
    clips = shutil.copytree(site / "clips", tmp_path / "clips")
    add_clips(work, clips, {**CLIPS, "d.mp4": ["L" * 9]}, run="later")
    assert dsde.classify(work, run="later")["encoded"] == 4  # for 0.9 s
    after = run_of(work, "later").detections()
    assert after.confidence[:DETECTIONS].tolist() == before.confidence.tolist()
    assert set(after.label[DETECTIONS:]) == {"unsafe"}

    assert dsde.train(work, labels, **QUICK)["encoded"] == 0
    assert dsde.classify(work, run="later")["encoded"] == 0
    moved = before.assign(x0=before.x0 - (before.index < 12))
    publish_boxes(Cube.open(Workspace(work)), "later", moved, method="truth", settings={})
    assert dsde.classify(work, run="later")["encoded"] == crops_of(work, slice(12))


def test_wide_features_are_not_kept_for_a_run_and_lost_scores_are_redone(work, labels, tmp_path):
    network = write_network(tmp_path / "net.onnx")
    dsde.train(work, labels, backbone=network, recipe="paper", max_examples=20, **QUICK)
    shutil.rmtree(work / "cache")
    assert dsde.classify(work)["encoded"] == DETECTIONS
    assert not (work / "cache/features").exists()
    before = run_of(work).detections()
    page = next((work / "cache/scores").rglob("*.parquet"))
    page.write_bytes(page.read_bytes()[:50])
    assert dsde.classify(work, min_act=1)["encoded"] == DETECTIONS
    assert dsde.classify(work, min_act=2)["encoded"] == 0
    assert run_of(work).detections().equals(before)


def test_a_classifier_serves_another_workspace_and_refuses_another_encoder(work, site, labels, tmp_path):
    network = write_network(tmp_path / "net.onnx")
    dsde.train(work, labels, backbone=network, input_size=32, **QUICK)
    alone = shutil.copy(work / "classifier.npz", tmp_path / "falls.npz")
    other = shutil.copytree(site / "work", tmp_path / "other")
    with pytest.raises(InputError, match="has no classifier"):
        dsde.classify(other)
    with pytest.raises(InputError, match=r"lacks the classifier's encoder, 'net\.onnx'"):
        dsde.classify(other, classifier=alone)
    for wrong in ("shape", write_network(tmp_path / "wrong.onnx", seed=1)):
        with pytest.raises(InputError, match="is not the classifier's encoder"):
            dsde.classify(other, classifier=alone, backbone=wrong)
    assert dsde.classify(other, classifier=alone, backbone=network)["events"] == {"safe": 2, "unsafe": 3}

    network.unlink()
    third = shutil.copytree(site / "work", tmp_path / "third")
    dsde.classify(third, classifier=work)
    assert run_of(third).detections().equals(run_of(other).detections())
    assert dsde.train(work, labels, **QUICK)["encoder"]["size"] == [32, 32]  # and not 'shape'


def test_a_damaged_newer_or_pickled_classifier_is_refused(work, labels):
    dsde.train(work, labels, **QUICK)
    path = work / "classifier.npz"
    whole, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    newer = json.dumps({**json.loads(str(arrays["record"])), "format_version": 99})
    for change, message in [
        ({"record": np.array(newer)}, "newer dsde"),
        ({"bias": np.array([0, {}], object)}, "not a dsde classifier"),
        ({"bias": np.zeros(5)}, "not a dsde classifier"),
        ({"views": np.zeros((3, 5))}, "not a dsde classifier"),
    ]:
        np.savez(path, **{**arrays, **change})
        with pytest.raises(InputError, match=message):
            dsde.classify(work)
    path.write_bytes(whole[:200])
    with pytest.raises(InputError, match="damaged"):
        dsde.classify(work)


def test_a_folder_of_crops(work, tmp_path):
    cube, detections = Cube.open(Workspace(work)), run_of(work).detections().assign(label=truth().label)
    for row, frame in zip(detections.itertuples(), read_frames(cube, detections.frame), strict=True):
        path = tmp_path / "crops" / row.label / f"event{row.event}_{row.detection}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(crop(frame.to_rgb(), (row.x0, row.y0, row.x1, row.y1))).save(path)
    (tmp_path / "crops/safe/._junk.png").write_bytes(b"0")
    result = dsde.train(work, tmp_path / "crops", splits=2)
    assert (result["held_out"]["groups"], result["held_out"]["accuracy"]) == (5, 1)
    assert result["whole_frame"] is None
    assert dsde.train(work, tmp_path / "crops", splits=2)["encoded"] == 0
    assert dsde.classify(work)["events"] == {"safe": 2, "unsafe": 3}
    (tmp_path / "crops/safe/cut.png").write_bytes(b"0")
    with pytest.raises(InputError, match=r"cut\.png: cannot be read"):
        dsde.train(work, tmp_path / "crops")


def test_a_run_with_no_detections(work, labels):
    dsde.train(work, labels, **QUICK)
    publish_boxes(Cube.open(Workspace(work)), "quiet", run_of(work).detections()[:0], method="x", settings={})
    assert dsde.classify(work, run="quiet")["events"] == {"safe": 0, "unsafe": 0}
    assert {"label", "confidence"} <= set(run_of(work, "quiet").events())
    with pytest.raises(InputError, match="no label falls on a detection"):
        dsde.train(work, labels, run="quiet")
    with pytest.raises(InputError, match="no class is named 'fire'"):
        dsde.classify(work, alert=["fire"])


def test_pruned_footage_is_read_from_its_source_or_left_unclassified(site, labels, tmp_path):
    work, clips = tmp_path / "work", shutil.copytree(site / "clips", tmp_path / "clips")
    add_clips(work, clips)
    dsde.train(work, labels, **QUICK)
    dsde.prune(work, keep_days=0)
    shutil.rmtree(work / "cache")
    (clips / "a.mp4").rename(tmp_path / "a.mp4")
    summary = dsde.classify(work)
    assert (summary["unclassified"], summary["events"]) == (24, {"safe": 1, "unsafe": 2})
    with pytest.raises(InputError, match=r"a\.mp4: is gone"):
        dsde.train(work, labels, **QUICK)
    (tmp_path / "a.mp4").rename(clips / "a.mp4")
    assert dsde.classify(work)["encoded"] == crops_of(work, slice(24))
    assert run_of(work).detections().label.tolist() == truth().label.tolist()


def test_clutter_in_safe_frames_is_learnt_as_safe(work, labels):
    figures = run_of(work).detections()
    clutter = figures.assign(x0=60, y0=54, x1=94, y1=62)  # flat, like someone lying down
    boxes = pd.concat([figures, clutter], ignore_index=True)
    publish_boxes(Cube.open(Workspace(work)), "default", boxes, method="truth", settings={})
    result = dsde.train(work, labels, **QUICK)
    assert result["labels"]["bystanders"] == DETECTIONS // 4
    assert np.sum(result["held_out"]["confusion"]) == DETECTIONS
    assert dsde.classify(work)["events"] == {"safe": 2, "unsafe": 3}


def test_the_act_is_found_within_events_that_are_labelled_whole(tmp_path, shared_cluster):
    work, fall = tmp_path / "work", "S" * 12 + "L" * 14
    clips = {"a.mp4": [fall], "b.mp4": [fall], "c.mp4": ["S" * 10]}
    add_clips(work, tmp_path / "clips", clips)
    saved = write(tmp_path / "l.csv", "source,label|a.mp4,unsafe|b.mp4,unsafe|c.mp4,safe")
    assert dsde.train(work, saved, **QUICK)["labels"]["whole_events"] == 2
    dsde.classify(work)
    detections = run_of(work).detections()
    assert (detections.label == truth(clips).label).mean() > 0.95
    assert detections.confidence.median() > 0.9


def test_periods_change_nothing_and_only_new_ones_are_read(work, site, labels, tmp_path, monkeypatch):
    dsde.train(work, labels, **QUICK)
    whole = dsde.classify(work)
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 16)
    add_clips(work, site / "clips", run="cut")
    assert len(run_of(work, "cut").periods) > 5
    assert dsde.classify(work, run="cut")["events"] == whole["events"]
    for table in ("detections", "tracks", "events"):
        one, other = (run_of(work, name).read(table)[["label", "confidence"]] for name in ("default", "cut"))
        pd.testing.assert_frame_equal(one, other, atol=1e-5)
    assert len(list((work / "cache/features").rglob("*.parquet"))) == 1  # for three recordings

    run = run_of(work, "cut")
    run.record.stages["classify"].until = run.periods[-1].start  # as detect leaves it after a scan
    run.save()
    (work / run.file("detections", 0)).write_bytes(b"not to be read")
    again = dsde.classify(work, run="cut")
    assert [again[name] for name in ("detections", "tracks")] == [whole["detections"], whole["tracks"]]


def judge(work, labels):
    cube, detections = Cube.open(Workspace(work)), run_of(work).detections()
    tracks = [rows for _, rows in detections.groupby("track")]
    return [
        Verdicts(cube.workspace).add(cube, tracks[at], "confirmed", label=name) for at, name in labels.items()
    ]


def test_verdicts_train_a_classifier_and_outrank_it_until_undone(work):
    with pytest.raises(InputError, match="has no verdicts"):
        dsde.train(work)
    judge(work, dict(enumerate(["safe", "unsafe", "unsafe", "safe"])))
    result = dsde.train(work, **QUICK)
    assert (result["labels"]["used"], result["held_out"]["accuracy"]) == (48, 1)
    dsde.classify(work)
    assert run_of(work).tracks().label[4] == "unsafe"
    [verdict] = judge(work, {4: "safe"})
    assert dsde.classify(work)["events"] == {"safe": 3, "unsafe": 2}
    assert run_of(work).tracks().loc[4, ["label", "confidence"]].tolist() == ["safe", 1]
    Verdicts(Workspace(work)).undo(verdict)
    assert dsde.classify(work)["events"] == {"safe": 2, "unsafe": 3}


def test_a_verdict_classifies_only_its_own_periods(work, site, labels, monkeypatch):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 32)
    add_clips(work, site / "clips", run="cut")
    dsde.train(work, labels, **QUICK)
    dsde.classify(work, run="cut")
    judge(work, {1: "safe"})
    run = run_of(work, "cut")
    (work / run.file("detections", run.periods[-2].start)).write_bytes(b"not to be read")
    cut, whole = dsde.classify(work, run="cut"), dsde.classify(work)
    assert cut["tracks"] == {"safe": 3, "unsafe": 2}
    assert [cut[name] for name in ("detections", "events")] == [whole["detections"], whole["events"]]


def test_verdicts_still_train_when_their_results_and_footage_are_gone(site, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 32)
    work, clips = tmp_path / "work", shutil.copytree(site / "clips", tmp_path / "clips")
    add_clips(work, clips)
    first, *_ = judge(work, {0: "safe", 1: "fall", 2: "fall", 3: "safe"})
    with (run := run_of(work)).updating() as record:
        record.resume["edge"] = run.periods[-1].start  # as if later footage had settled these periods
    dsde.prune(work, keep_days=0, keep_results_days=0)
    shutil.rmtree(clips)
    assert run_of(work).record.first_frame > 160
    result = dsde.train(work, splits=0)
    assert (result["labels"]["examples"], result["held_out"]["accuracy"]) == ({"fall": 24, "safe": 24}, 1)
    Verdicts(Workspace(work)).undo(first)
    dsde.prune(work, keep_results_days=0)
    assert len(list((work / "examples").iterdir())) == 3


def test_a_harmless_label_is_never_an_alert(work):
    judge(work, {0: "False alarm", 1: "fall", 2: "fall", 3: "walking"})
    cube, last = Cube.open(Workspace(work)), run_of(work).detections().query("track == 4")
    Verdicts(cube.workspace).add(cube, last[:10], "dismissed", label="cleaning")
    assert dsde.train(work, **QUICK)["alert"] == ["fall"]


def test_describe_encodes_new_footage_for_the_classifier_in_its_own_pass(work, site, labels, tmp_path):
    dsde.train(work, labels, **QUICK)
    dsde.classify(work)
    shutil.rmtree(work / "cache")
    assert dsde.describe(work)["measured"]["encoder"] == crops_of(work)
    assert dsde.classify(work, min_act=1)["encoded"] == 0


def test_a_describers_stored_vectors_are_the_default_encoder(work, labels, tmp_path):
    with pytest.raises(InputError, match="needs a run that has one"):
        dsde.train(work, labels, backbone="describer")
    dsde.describe(work, describer=write_describer(tmp_path / "tiny"))
    shutil.rmtree(work / "frames.zarr")
    result = dsde.train(work, labels, splits=0)
    assert (result["encoder"]["name"], result["encoded"]) == ("tiny", 0)
    summary = dsde.classify(work)
    assert (summary["encoded"], summary["tracks"]) == (0, {"safe": 2, "unsafe": 3})


def test_a_candidate_replaces_the_classifier_only_when_accepted(work, labels):
    stored, shares = dsde.train(work, labels, recipe="paper", **QUICK), []
    candidate = train_candidate(work, labels, progress=lambda step, share: shares.append(share), **QUICK)
    assert shares == sorted(shares)
    assert (shares[-1], candidate["before"]) == (1, stored["held_out"])
    assert dsde.classify(work)["classifier"] == stored["classifier"]
    with pytest.raises(InputError, match="trained again since"):
        accept_candidate(work, stored["classifier"])
    assert accept_candidate(work) == dsde.classify(work)["classifier"] == candidate["classifier"]
    train_candidate(work, labels, **QUICK)
    reject_candidate(work)
    with pytest.raises(InputError, match="no candidate"):
        accept_candidate(work)


def test_like_tracks_have_like_embeddings_with_a_classifier_or_none(work, labels):
    before = track_embeddings(work)
    assert (before.chances, detection_embeddings(run_of(work))) == (None, None)
    dsde.train(work, labels, **QUICK)
    dsde.classify(work)
    after = track_embeddings(work)
    true = run_of(work).detections().assign(label=truth().label).set_index("frame").label
    for found in (before, after):
        likeness = found.vectors @ found.vectors.T - np.eye(len(found.track))
        assert set(found.track) == set(range(5))
        assert true[found.frame[likeness.argmax(axis=1)]].tolist() == true[found.frame].tolist()
    assert np.array(after.classes)[after.chances.argmax(axis=1)].tolist() == true[after.frame].tolist()
    assert detection_embeddings(run_of(work))[1].shape == (crops_of(work), 128)


def test_several_workspaces_hold_out_a_whole_camera(work, labels, tmp_path):
    clips = {"a.mp4": ["L" * 12, "S" * 12]}  # the name of one of the first camera's, with other acts
    add_clips(tmp_path / "yard", tmp_path / "clips", clips)
    truth(clips)[["source", "source_frame", "label"]].to_csv(tmp_path / "yard.csv", index=False)
    result = dsde.train([work, tmp_path / "yard"], [labels, tmp_path / "yard.csv"], splits=0)
    assert [result["held_out"][name] for name in ("unit", "groups", "accuracy")] == ["camera", 2, 1]
    assert result["labels"]["used"] == DETECTIONS + 24
    assert (work / "classifier.npz").exists()
    with pytest.raises(InputError, match="one file for each of the 2 workspaces"):
        dsde.train([work, tmp_path / "yard"], labels)


def test_an_event_that_spans_two_files_is_held_out_whole(work, tmp_path):
    cube, boxes = Cube.open(Workspace(work)), run_of(work).detections().assign(label=truth().label)
    pictures = [frame.to_rgb() for frame in read_frames(cube, range(cube.frames))]
    middle = int(boxes.frame[18])  # of the first clip's second event
    edges = [0, middle, *(each.stop for each in cube.recordings)]
    (tmp_path / "cut").mkdir()
    for number, (start, stop) in enumerate(pairwise(edges)):
        write_video(tmp_path / f"cut/{number}.mp4", pictures[start:stop], FPS)
    dsde.ingest(tmp_path / "cut", tmp_path / "other")
    publish_boxes(Cube.open(Workspace(tmp_path / "other")), "default", boxes, method="truth", settings={})
    boxes[["frame", "label"]].to_csv(tmp_path / "l.csv", index=False)
    for unit, groups in {"clip": 3, "event": 5, "track": 5}.items():
        result = dsde.train(tmp_path / "other", tmp_path / "l.csv", hold_out=unit, **QUICK)
        assert result["held_out"]["groups"] == groups


def test_what_is_far_from_the_training_set_is_unsure_and_not_guessed(work, labels):
    dsde.train(work, labels, **QUICK)
    assert dsde.classify(work)["distance"]["far"] < 0.05
    floor = run_of(work).detections().assign(x0=70, y0=0, x1=82, y1=13)  # nothing, and neither tall nor flat
    publish_boxes(Cube.open(Workspace(work)), "strange", floor, method="x", settings={})
    summary = dsde.classify(work, run="strange", min_confidence=0.9)
    assert summary["distance"]["mean"] > 2
    assert summary["tracks"] == {"safe": 0, "unsafe": 0, "unsure": 5}
    assert "unsure" not in dsde.classify(work, run="strange", min_confidence=0)["tracks"]
