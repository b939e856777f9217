"""A low, wide box with nobody in it raises no alert, in the views and for the classes where that is known."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsde
from dsde.boxes import areas, shared_areas
from dsde.footage.writing import write_video
from dsde.frames import BOX
from dsde.stages.classify.scenery import Scenery, empty_boxes
from dsde.stages.classify.stored import read_classifier
from dsde.stages.detect.publish import publish_boxes
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.acts import FPS, HEIGHT, WIDTH, add_clips, truth

QUICK = {"splits": 0, "baseline": False}
FLAT = {"x0": 50, "y0": 54, "x1": 94, "y1": 62}


@pytest.fixture(scope="module")
def site(site):
    dsde.train(site / "work", site / "labels.csv", **QUICK)
    return site


def floor_labels(work, named=None, **options):
    """What the classifier makes of a flat box on the bare floor."""
    boxes = pd.DataFrame({"frame": range(20, 40), **FLAT, "score": 1.0})
    run = publish_boxes(Cube.open(Workspace(work)), "floor", boxes, method="drawn", settings={})
    for period in run.periods if named else ():
        rows = run.read("detections", period.start, period.stop)
        run.write("detections", period, rows.assign(object=named))
    dsde.classify(work, run="floor", **options)
    return set(Run.open(Workspace(work), "floor").detections().label)


def test_bare_floor_raises_no_alert_and_every_fall_still_does(work):
    assert floor_labels(work) == {"safe"}
    dsde.classify(work)
    assert Run.open(Workspace(work), "default").detections().label.tolist() == truth().label.tolist()


def test_a_classifier_that_was_stored_without_the_test_predicts_as_it_did(work):
    arrays = dict(np.load(work / "classifier.npz"))
    np.savez(work / "classifier.npz", **{name: arrays[name] for name in arrays.keys() - set(Scenery._fields)})
    assert floor_labels(work) == {"unsafe"}


def test_what_a_detector_has_named_is_never_scenery(work):
    assert floor_labels(work, named="person") == {"unsafe"}


def test_nothing_is_scenery_in_a_view_that_was_not_learnt(work, tmp_path):
    pictures = np.random.default_rng(0).normal(70, 3, (40, HEIGHT, WIDTH, 3))
    pictures[:, :48, np.arange(WIDTH) % 24 < 12] = (40, 200, 230)  # the same floor, under another wall
    write_video(tmp_path / "other.mp4", pictures.astype(np.uint8), FPS)
    dsde.ingest(tmp_path / "other.mp4", tmp_path / "other")
    assert floor_labels(tmp_path / "other", classifier=work) == {"unsafe"}


def test_an_alert_class_that_looks_empty_is_spared(work, tmp_path):
    """Such as a spill, which the user labels, and which no encoder could tell from the floor."""
    cube = Cube.open(Workspace(work))
    figures = truth().merge(cube.index())
    spills = figures.assign(**FLAT, label="spill")
    boxes = pd.concat([figures, spills[spills.source_frame % 40 < 20]], ignore_index=True)
    publish_boxes(cube, "default", boxes.assign(score=1.0), method="drawn", settings={})
    boxes[["frame", *BOX, "label"]].to_csv(tmp_path / "labels.csv", index=False)
    dsde.train(work, tmp_path / "labels.csv", **QUICK)
    assert read_classifier(Workspace(work)).scenery is not None
    assert floor_labels(work) == {"spill"}


def test_cached_examples_train_again_when_their_footage_is_gone(site, tmp_path):
    work, clips = tmp_path / "work", shutil.copytree(site / "clips", tmp_path / "clips")
    add_clips(work, clips)
    dsde.train(work, site / "labels.csv", **QUICK)
    dsde.prune(work, keep_days=0)
    shutil.rmtree(clips)
    assert dsde.train(work, site / "labels.csv", seed=1, **QUICK)["held_out"]["accuracy"] == 1


@given(st.integers(0, 2**16), st.integers(1, 200))
def test_an_empty_box_is_one_of_its_cameras_own_and_is_clear_in_its_frame(seed, count):
    random = np.random.default_rng(seed)
    corners = random.integers(0, 60, (count, 2))
    rows = pd.DataFrame(np.hstack([corners, corners + random.integers(1, 40, (count, 2))]), columns=BOX)
    rows = rows.assign(camera=random.integers(0, 2, count), frame=random.integers(0, 30, count))
    found = empty_boxes(rows, rows[["camera", "frame"]].drop_duplicates(), seed)
    assert len(found) or count < 20
    for camera, frame, *box in found.to_numpy().tolist():
        own = rows[rows.camera == camera]
        assert box in own[BOX].to_numpy().tolist()
        covered = shared_areas(own[BOX][own.frame == frame].to_numpy(), np.array(box))
        assert covered.sum() < 0.1 * areas(np.array(box))
