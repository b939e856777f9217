import shutil

import numpy as np
import pandas as pd
import pytest

import dsde
from dsde.errors import InputError
from dsde.frames import Frame
from dsde.stages.describe import describe as stage
from dsde.stages.describe import describers, measuring
from dsde.stages.describe.appearance import Appearance
from dsde.stages.describe.colour import COLOURS, colour_shares, read_colours
from dsde.stages.describe.feature import Feature
from dsde.stages.describe.flow import flow_in_boxes
from dsde.stages.describe.tables import read_described
from dsde.stages.describe.vectors import phrase_logits, read_vectors
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS
from dsde.store.workspace import Workspace
from tests.support.describers import (
    BLUE,
    CYAN,
    GREY,
    YELLOW,
    paint_clip,
    painted,
    painted_workspace,
    write_describer,
)
from tests.support.paths import FPS, path, publish

pytestmark = pytest.mark.usefixtures("shared_cluster")

SIZE = (24, 60)
PATHS = [
    painted(path(0, 0, 60, (30, 100), (290, 100), SIZE), BLUE),
    painted(path(1, 10, 60, (60, 200), size=(80, 40)), YELLOW),
    painted(path(2, 20, 30, (200, 200), (260, 200), SIZE), GREY),
]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_describer(tmp_path_factory.mktemp("models") / "tiny")


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    return painted_workspace(tmp_path_factory.mktemp("tracked"), 80, *PATHS)


@pytest.fixture
def work(tracked, tmp_path):
    return shutil.copytree(tracked, tmp_path / "work")


def opened(work):
    return Run.open(Workspace(work), "default")


class Brightness(Feature):
    table, columns = "brightness", ("level",)

    def choose(self, detections):
        return detections[detections.frame % 10 == 0]

    def measure(self, view, boxes, tracks):
        return [view.rgb[y0:y1, x0:x1].mean() for x0, y0, x1, y1 in boxes // 2]


def test_a_feature_is_added_through_the_table_alone_and_shares_the_one_pass(work, model, monkeypatch):
    read, reader = [], measuring.read_frames
    monkeypatch.setattr(
        measuring,
        "read_frames",
        lambda cube, frames, **how: read.extend(frames) or reader(cube, frames, **how),
    )
    monkeypatch.setattr(stage, "FEATURES", [*stage.FEATURES, Brightness])
    measured = dsde.describe(work, describer=model)["measured"]
    assert list(measured) == ["flow", "colours", "vectors", "brightness"]
    assert measured["brightness"] == 15
    assert len(read) == len(set(read))
    levels = read_described(opened(work), Brightness()).groupby("track")["level"].mean()
    np.testing.assert_allclose(levels, [np.mean(each) for each in (BLUE, YELLOW, GREY)], atol=8)
    assert not any(dsde.describe(work)["measured"].values())


def test_colours_need_no_network(work):
    assert dsde.describe(work)["describer"] is None
    shares = read_colours(opened(work)).groupby("track")[list(COLOURS)].mean()
    assert shares.idxmax(axis=1).tolist() == ["blue", "yellow", "grey"]


def test_the_scene_inside_a_loose_box_counts_for_little():
    luma = np.full((60, 60), 230, np.uint8)
    luma[20:40, 27:33] = 20
    shares = colour_shares(Frame(luma), np.array([15.0, 15, 45, 45]))
    assert shares[COLOURS.index("black")] > 0.8


def test_flow_points_the_way_that_a_thing_moved():
    texture = np.random.default_rng(0).integers(0, 255, (20, 20), np.uint8).repeat(4, 0).repeat(4, 1)
    [flow] = flow_in_boxes(np.roll(texture, (1, -2), (0, 1)), texture, np.array([[24.0, 24, 56, 56]]))
    np.testing.assert_allclose(flow, [5**0.5, 5**0.5, -2, 1], atol=0.2)


def test_objects_are_named_and_the_names_can_be_taken_back(work, model):
    dsde.describe(work, describer=model)
    assert opened(work).tracks().object.tolist() == ["person", "vehicle", "nothing"]
    assert opened(work).detections().groupby("track").object.unique().explode().tolist() == [
        "person",
        "vehicle",
        "nothing",
    ]
    assert dsde.describe(work, describer="none")["describer"] is None
    assert opened(work).tracks().object.tolist() == ["unknown"] * 3


def test_a_site_has_its_own_classes_and_a_detectors_name_stays(tmp_path, model):
    paths = [
        painted(path(0, 0, 20, (60, 200), size=(80, 40)), (220, 30, 220)),
        PATHS[1].assign(x0=200, x1=280),
    ]
    work = painted_workspace(tmp_path, 80, *paths)
    run = opened(work)
    rows = run.detections()
    run.write(DETECTIONS, run.periods[0], rows.assign(object=np.where(rows.track == 1, "bus", "unknown")))
    dsde.describe(work, describer=model, object_classes=["red blue drum"])
    assert opened(work).detections().groupby("track").object.first().tolist() == ["red blue drum", "bus"]
    dsde.describe(work, describer="none")
    assert opened(work).detections().groupby("track").object.first().tolist() == ["unknown", "bus"]


def test_a_crop_that_is_as_it_was_repeats_its_vector(work, model):
    dsde.describe(work, describer=model)
    rows = read_vectors(opened(work)).rows
    assert rows.repeat[rows.track == 1].tolist() == [False, True, True, True]


def test_a_new_phrase_needs_neither_frames_nor_the_models_folder(work, tmp_path):
    dsde.describe(work, describer=write_describer(tmp_path / "own"))
    shutil.rmtree(tmp_path / "own")
    shutil.rmtree(work / "frames.zarr")
    rows, vectors = read_vectors(opened(work))
    assert rows.track[phrase_logits(opened(work), vectors, ["something yellow"]).argmax()] == 1


def test_a_failed_pass_keeps_the_work_of_its_finished_tasks(tmp_path, model, monkeypatch):
    walk = painted(path(0, 0, 30, (30, 100), (290, 100), SIZE), CYAN)
    for name in ("a", "b"):
        paint_clip(tmp_path / f"footage/{name}.mp4", 30 + (name == "b"), walk)
    dsde.ingest(tmp_path / "footage", tmp_path / "work", size="60x80")
    publish(
        tmp_path / "work",
        walk.drop(columns="colour"),
        walk.drop(columns="colour").assign(track=1, frame=walk.frame + 30),
    )
    whole = dsde.describe(shutil.copytree(tmp_path / "work", tmp_path / "copy"), describer=model)["measured"]
    keep, kept = measuring._keep, []

    def keep_one_task(*arguments):
        if len(kept) == len(whole):
            raise KeyboardInterrupt
        kept.append(keep(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(measuring, "_keep", keep_one_task)
        dsde.describe(tmp_path / "work", describer=model)
    assert read_vectors(opened(tmp_path / "work")).rows.empty
    assert dsde.describe(tmp_path / "work")["measured"]["vectors"] == whole["vectors"] / 2
    np.testing.assert_array_equal(
        *(read_vectors(opened(tmp_path / each)).vectors for each in ("work", "copy"))
    )


def test_small_figures_are_cut_from_the_source_while_it_is_there(tmp_path, model):
    speck = painted(path(0, 0, 10, (104, 104), size=(6, 6)), YELLOW)
    work = painted_workspace(tmp_path, 10, speck, size="24x32")
    sharp = shutil.copytree(work, tmp_path / "sharp")
    dsde.describe(sharp, describer=model)
    shutil.rmtree(tmp_path / "footage")
    dsde.describe(work, describer=model)
    yellow = [
        phrase_logits(opened(each), read_vectors(opened(each)).vectors, ["yellow"])[0, 0]
        for each in (sharp, work)
    ]
    assert yellow[0] > yellow[1] + 2


def test_footage_that_was_gone_is_described_when_it_is_back(tmp_path, caplog):
    work = painted_workspace(tmp_path, 10, PATHS[0][:10], size="24x32")
    dsde.prune(work, keep_days=0)
    (tmp_path / "footage").rename(tmp_path / "away")
    assert not any(dsde.describe(work)["measured"].values())
    assert "is gone, and the workspace needs its frames; its tracks have no flow and colours" in caplog.text
    (tmp_path / "away").rename(tmp_path / "footage")
    assert dsde.describe(work)["measured"]["colours"] == 1
    assert len(read_colours(opened(work))) == 1


def test_a_damaged_copy_of_the_model_is_named_and_stored_again(work, model):
    dsde.describe(work, describer=model)
    describers._text_sides.clear()  # as in a new process
    (work / f"encoders/{opened(work).record.describer['text']}.describer").write_bytes(b"0")
    with pytest.raises(InputError, match="copy of the describer 'tiny' is missing or damaged"):
        dsde.describe(work, object_classes="drum")
    dsde.describe(work, describer=model, object_classes="drum")
    assert opened(work).tracks().object[0] == "person"


def test_classes_need_a_describer(work):
    with pytest.raises(InputError, match="object_classes: needs a describer"):
        dsde.describe(work, object_classes="drum")


def cropped(heights, resting=False):
    frames = np.arange(len(heights))
    rows = pd.DataFrame(
        {"frame": frames, "time": frames / FPS, "track": 0, "source": "a", "source_frame": frames}
    )
    rows = rows.assign(x0=0, y0=0, x1=10, y1=heights, resting=resting)
    return Appearance({"size": [32, 32]}).choose(rows).frame.tolist()


def test_crops_are_closer_round_a_change_and_far_apart_at_rest():
    assert cropped([60] * 80) == [5, 15, 35, 55, 75]
    assert cropped([60] * 40 + [20] * 40) == [5, 15, 35, 40, 50, 70]
    assert cropped([60] * 37 + [20] * 2) == [5, 15, 35, 38], "the footage ends just after a fall"
    assert cropped([60] * 4000, resting=True) == [5, 3005]
    assert cropped([60]) == [0]
