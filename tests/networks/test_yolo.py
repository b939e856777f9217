import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import InputError
from dsde.networks.detectors import load_detector, restore_detector
from tests.support.networks import write_network, write_yolo


def picture(height, width, *things):
    rgb = np.full((height, width, 3), 90, np.uint8)
    for channel, (x0, y0, x1, y1) in things:
        rgb[y0:y1, x0:x1] = np.eye(3)[channel] * 255
    return rgb


@pytest.fixture(scope="module", params=["raw", "rows", "final"])
def detector(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("yolo") / "yolo.onnx"
    return load_detector(str(write_yolo(path, (64, 96), layout=request.param)))


@given(st.integers(40, 300), st.integers(40, 300), st.floats(0, 0.6), st.floats(0, 0.6))
def test_a_box_comes_back_through_the_letterbox_once(detector, height, width, left, top):
    box = np.array([left * width, top * height, (left + 0.4) * width, (top + 0.4) * height]).astype(int)
    [found] = detector.detect([picture(height, width, (2, box))])
    assert [detector.classes[code] for code in found.codes[:1]] == ["truck"]
    assert found.scores[0] == pytest.approx(0.9)
    np.testing.assert_allclose(found.boxes[0], box, atol=1.5 * max(height / 64, width / 96, 1))
    if 0.4 * width * min(64 / height, 96 / width) > 8:  # or its twin, a pixel aside, overlaps it too little
        assert len(found.boxes) == 1


def test_suppression_spares_neighbours_and_other_classes(detector):
    things = (2, (10, 10, 50, 50)), (0, (11, 11, 49, 49)), (1, (60, 10, 80, 50))
    [found, nothing] = detector.detect([picture(64, 96, *things), picture(64, 96)])
    assert sorted(found.codes) == [0, 0, 1]
    assert nothing.boxes.shape == (0, 4)


def test_a_worker_needs_only_the_identity_and_the_weights(detector):
    [found] = restore_detector(detector.identity, detector.weights).detect(
        [picture(64, 96, (0, (9, 8, 30, 40)))]
    )
    assert found.boxes.tolist() == [[9, 8, 30, 40]]


def test_a_file_with_no_names_has_people_first(tmp_path):
    assert load_detector(str(write_yolo(tmp_path / "y.onnx", names=None))).classes == ["person", "class 1"]


def test_what_is_no_detector_is_refused(tmp_path):
    (tmp_path / "yolo.pt").write_bytes(b"0")
    for path, message in [
        (write_network(tmp_path / "encoder.onnx"), "which is not YOLO's"),
        (write_yolo(tmp_path / "turned.onnx", task="obb"), "the task 'obb'"),
        (write_yolo(tmp_path / "names.onnx", names=dict(enumerate("abc"))), "names 3 classes"),
        (tmp_path / "yolo.pt", "PyTorch pickle"),
        (tmp_path / "absent.onnx", "no such file"),
    ]:
        with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
            load_detector(str(path))


def with_output(path, rows, **metadata):
    """A graph for a picture of 64 by 96 that always gives these rows."""
    helper = onnx.helper
    constants = {"rows": np.float32(rows)[None], "zero": np.float32(0)}
    nodes = [
        helper.make_node("ReduceMax", ["images"], ["most"], keepdims=0),
        helper.make_node("Mul", ["most", "zero"], ["none"]),
        helper.make_node("Add", ["rows", "none"], ["output0"]),
    ]
    graph = helper.make_graph(
        nodes,
        "fixed",
        [helper.make_tensor_value_info("images", onnx.TensorProto.FLOAT, [1, 3, 64, 96])],
        [helper.make_tensor_value_info("output0", onnx.TensorProto.FLOAT, None)],
        [onnx.numpy_helper.from_array(np.asarray(each), name) for name, each in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, metadata)
    onnx.save(model, path)
    return str(path)


@pytest.mark.parametrize("scores", [[0.01, 0.01, 0.9], [0.9, 2]], ids=["for each class", "with its class"])
def test_rt_detr_gives_shares_of_a_stretched_picture(tmp_path, scores):
    rows = np.tile([0.5, 0.5, 0.1, 0.1, *[0] * len(scores)], (300, 1))
    rows[7] = [0.25, 0.75, 0.1, 0.2, *scores]
    detector = load_detector(with_output(tmp_path / "r.onnx", rows, names=str(dict(enumerate("abc")))))
    [found] = detector.detect([picture(400, 200)])
    np.testing.assert_allclose(found.boxes, [[40, 260, 60, 340]], atol=0.01)
    assert found.codes.tolist() == [2]


@pytest.mark.parametrize(
    ("row", "metadata", "message"),
    [
        ([40, 30, 9, 9, 1, *[0] * 80], {}, "objectness"),
        ([40, 30, 9, 9, 1, 0, 0], {"names": "{0: 'a', 1: 'b'}"}, "objectness"),
        ([0.4, -0.2, 2, -1, 0.1, 0.1, 0.1], {}, "to be decoded"),
    ],
)
def test_other_families_of_yolo_are_refused(tmp_path, row, metadata, message):
    anchors = 8 * 12 + 4 * 6 + 2 * 3
    with pytest.raises(InputError, match=f"x.onnx: .*{message}"):
        load_detector(with_output(tmp_path / "x.onnx", np.tile(row, (anchors, 1)), **metadata))
