import cv2
import numpy as np
import pytest

from dsde.methods.robust.objects import find_objects
from dsde.methods.robust.segmentation import Blob


def boxes(*rectangles):
    mask = np.zeros((200, 200), np.uint8)
    for x0, y0, x1, y1 in rectangles:
        mask[y0:y1, x0:x1] = 1
    _, labels, stats, _ = cv2.connectedComponentsWithStats(mask)
    blobs = [
        Blob(y, x, (labels[y : y + h, x : x + w] == label).view(np.uint8), 50.0)
        for label, (x, y, w, h, _) in enumerate(stats[1:].tolist(), 1)
    ]
    regions = find_objects(blobs, min_area=10)
    assert sum(region.area for region in regions) == mask.sum()
    return sorted(region[:4] for region in regions)


def person(left):
    return (left + 6, 10, left + 14, 22), (left, 22, left + 20, 70)


def test_a_figure_cut_by_a_rail_is_one_box():
    assert boxes((10, 10, 30, 40), (11, 45, 29, 72)) == [(10, 10, 30, 72)]


def test_two_people_shoulder_to_shoulder_are_two_boxes():
    left, right = boxes(*person(10), *person(30))
    assert (left[0], right[2]) == (10, 50)
    assert 24 <= left[2] == right[0] <= 36


@pytest.mark.parametrize(
    "rectangles",
    [
        pytest.param([(10, 10, 30, 70), (34, 10, 54, 70)], id="side by side"),
        pytest.param([(10, 10, 30, 70), (10, 74, 30, 134)], id="one behind the other"),
        pytest.param([(10, 10, 50, 45), (12, 52, 56, 92)], id="cars in a lane"),
    ],
)
def test_neighbours_stay_apart(rectangles):
    assert boxes(*rectangles) == rectangles


def test_a_lying_figure_with_raised_knees_is_not_parted():
    assert boxes((10, 50, 80, 70), (10, 35, 25, 50), (55, 30, 70, 50)) == [(10, 30, 80, 70)]
