import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dsde.frames import Frame
from dsde.pictures.drawing import THUMBNAIL_SIZE, heat_counts, heat_map, thumbnail


def read(picture):
    return cv2.imdecode(np.frombuffer(picture, np.uint8), cv2.IMREAD_UNCHANGED)


def test_heat_follows_how_often_a_place_is_covered():
    boxes = np.array([[0.0, 0.0, 0.25, 0.5]] * 9 + [[0.75, 0.5, 1.0, 1.0]])
    opacity = read(heat_map(heat_counts(boxes, 100, 200)))[..., 3]
    assert opacity[30, 30] > opacity[90, 210] > opacity[30, 210] == 0
    assert not read(heat_map(heat_counts(np.empty((0, 4)), 100, 200)))[..., 3].any()


@given(st.integers(40, 300), st.integers(40, 300), st.floats(0, 0.8), st.floats(0, 0.8))
def test_thumbnail_shows_its_box_wherever_that_is(height, width, x, y):
    luma = np.zeros((height, width), np.uint8)
    luma[round(y * height) : round((y + 0.2) * height), round(x * width) : round((x + 0.2) * width)] = 255
    picture = read(thumbnail(Frame(luma).to_rgb(), (x, y, x + 0.2, y + 0.2)))
    assert (np.array(picture.shape[:2]) <= np.add(THUMBNAIL_SIZE, 8)).all()
    assert picture.mean() > 1.5 * luma.mean()
