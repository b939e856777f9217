import numpy as np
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
