"""The baselines that run on Dask or on a network, through the stage."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import dsde
from tests.support.clips import write_clip
from tests.support.labelled import BOXES, FRAMES, VISIT, write_masks
from tests.support.sites import open_run


@pytest.fixture(scope="module")
def work(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("baseline")
    dsde.ingest(write_clip(folder / "clip.mp4", FRAMES, [VISIT]), folder / "work")
    write_masks(folder / "truth")
    return folder / "work"


def measures(work, run):
    return dsde.evaluate(work, labels=work.parent / "truth", run=run, report=False)["runs"][0]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "lrpca", "window_frames": 20},
        {"method": "b-sssr", "window_frames": 47, "superpixels": 1400},
        {"method": "rpca", "full_size": True},
    ],
    ids=lambda settings: settings["method"],
)
def test_a_decomposition_finds_the_block_in_every_window(work, settings):
    summary = dsde.baseline(work, **settings)
    assert (summary["scored"], summary["detections"]) == (FRAMES, len(VISIT))
    assert summary["seconds_per_frame"] > 0
    assert ("learned" in summary) == (settings["method"] == "lrpca")
    assert measures(work, summary["run"])["pixel_f1"] > 0.8


def write_detector(path):
    """In YOLO's layout, for a 96×96 input: a `block` wherever a 16×16 square is bright, and never a `cat`."""
    y, x = np.mgrid[:81, :81].reshape(2, -1) + 8
    constants = {
        "boxes": np.stack([x, y, 0 * x + 16, 0 * x + 16])[None],
        "kernel": np.stack([np.full((3, 16, 16), 0.0), np.full((3, 16, 16), 4 / 768)]),
        "bias": np.array([-9, -2.4]),
    }
    nodes = [
        helper.make_node("Conv", ["images", "kernel", "bias"], ["logits"]),
        helper.make_node("MaxPool", ["logits"], ["peaks"], kernel_shape=[17, 17], pads=[8] * 4),
        helper.make_node("Equal", ["logits", "peaks"], ["is_peak"]),
        helper.make_node("Cast", ["is_peak"], ["kept"], to=TensorProto.FLOAT),
        helper.make_node("Sigmoid", ["logits"], ["chances"]),
        helper.make_node("Mul", ["chances", "kept"], ["grid"]),
        helper.make_node("Reshape", ["grid", "flat"], ["scores"]),
        helper.make_node("Concat", ["boxes", "scores"], ["output"], axis=1),
    ]
    tensors = [numpy_helper.from_array(each.astype(np.float32), name) for name, each in constants.items()]
    graph = helper.make_graph(
        nodes,
        "detector",
        [helper.make_tensor_value_info("images", TensorProto.FLOAT, [1, 3, 96, 96])],
        [helper.make_tensor_value_info("output", TensorProto.FLOAT, [1, 6, 81 * 81])],
        [*tensors, numpy_helper.from_array(np.array([1, 2, -1]), "flat")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, {"names": "{0: 'cat', 1: 'block'}"})
    onnx.save(model, path)
    return path


def test_a_detector_alone_gives_its_boxes_and_classes_on_the_frames_asked_for(work, tmp_path):
    detector = {"method": "network", "detector": write_detector(tmp_path / "net.onnx")}
    summary = dsde.baseline(work, stride=2, **detector)
    assert (summary["scored"], summary["network"]["name"]) == (FRAMES // 2, "net.onnx")
    found = open_run(work, "network").detections()
    assert list(found.frame) == list(VISIT[::2])
    assert np.abs(found[["x0", "y0", "x1", "y1"]].to_numpy() - [BOXES[f] for f in found.frame]).max() <= 1
    assert set(found.object) == {"block"}
    assert dsde.baseline(work, objects=["Cat"], **detector)["detections"] == 0
    with pytest.raises(dsde.InputError, match="did you mean 'block'"):
        dsde.baseline(work, objects=["blok"], **detector)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "b-sssr", "end": 0.05}, "needs 5 frames or more"),
        ({"method": "network"}, "detector: --method network needs one"),
        ({"method": "knn", "window_frames": 50}, "window_frames: applies only to --method lrpca or b-sssr"),
        ({"method": "lrpca", "detector": "a/b"}, "detector: applies only to --method network"),
    ],
)
def test_options_must_suit_the_method(work, settings, message):
    with pytest.raises(dsde.InputError, match=message):
        dsde.baseline(work, **settings)
