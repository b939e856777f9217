import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.errors import InputError
from dsde.networks.crops import crop
from dsde.runtime.frames import read_frames
from dsde.stages.classify.recipes import representatives
from dsde.stages.detect.publish import publish_boxes
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.acts import CLIPS, add_clips, truth
from tests.support.networks import write_network

QUICK = {"splits": 2, "baseline": False}
DETECTIONS = len(truth())


@pytest.fixture(scope="module")
def site(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("site")
    add_clips(folder / "work", folder / "clips")
    truth()[["source", "source_frame", "label"]].to_csv(folder / "labels.csv", index=False)
    return folder


@pytest.fixture
def work(site, tmp_path):
    return shutil.copytree(site / "work", tmp_path / "work")


@pytest.fixture
def labels(site):
    return site / "labels.csv"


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
    assert np.sum(result["whole_frame"]["held_out"]["confusion"]) == DETECTIONS

    summary = dsde.classify(work)
    assert summary["encoded"] == 0  # training has encoded them all
    assert summary["encoder"]["name"] == run_of(work).record["classifier"]["encoder"]["name"] == "shape"
    detections, events = run_of(work).detections(), run_of(work).events()
    assert detections.label.tolist() == truth().label.tolist()
    assert detections.confidence.between(0.5, 1).all()
    # The last event is unsafe for 8 frames of 48.
    assert events.label.tolist() == ["safe", "unsafe", "unsafe", "safe", "unsafe"]
    assert detections.label[events.label_detection].tolist() == events.label.tolist()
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
