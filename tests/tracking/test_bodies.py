"""Where the feet are, when the box does not show them."""

import numpy as np
import pandas as pd
import pytest

from dsde.frames import BOX
from dsde.tracking.bodies import BOTTOM, LEFT, with_bodies

SIZE = np.array([320, 240])
NOTHING = pd.DataFrame(columns=["frame", "track", "cut", "body_height"], dtype=np.int64)


def bodies(boxes, stored=NOTHING, first=0):
    rows = pd.DataFrame(boxes, columns=BOX).assign(frame=first + np.arange(len(boxes)), track=7, cut=0)
    return with_bodies(rows, rows.frame.to_numpy() / 10, SIZE, stored)


def walk(frames, hidden=()):
    """70 pixels tall, with the feet at 170. A wall hides all below 138."""
    return [(10 + k % 200, 100, 34 + k % 200, 138 if k in hidden else 170) for k in range(frames)]


@pytest.mark.parametrize("hidden", [range(30, 60), range(40), range(50, 90)])
def test_the_feet_stay_on_the_ground_behind_a_low_wall(hidden):
    found = bodies(walk(90, hidden))
    assert (set(found.foot_y), set(found.body_height)) == ({170}, {70})
    assert found.frame[found.cut == BOTTOM].tolist() == list(hidden)


def test_a_long_stay_behind_it_goes_on_from_what_is_stored():
    boxes = walk(900, range(30, 900))
    whole = bodies(boxes)
    later = bodies(boxes[600:], whole[:700], first=600)
    assert set(whole.foot_y) == set(later.foot_y) == {170}


def test_the_feet_of_someone_who_walks_out_under_the_camera_are_below_the_picture():
    found = bodies([(100, 100 + 3 * k, 124, min(170 + 3 * k, 240)) for k in range(42)])
    assert found.foot_y.tolist() == [170 + 3 * k for k in range(42)]
    assert (found.cut == BOTTOM).tolist() == [k >= 23 for k in range(42)]


@pytest.mark.parametrize(
    "later",
    [
        pytest.param([(40, 135, 64, 170)] * 30, id="crouches"),
        pytest.param([(40, 150, 110, 168)] * 30, id="falls"),
        pytest.param([(40, 100 - k // 2, 64 - k // 3, 170 - 3 * k // 2) for k in range(30)], id="walks away"),
    ],
)
def test_a_box_that_shrinks_for_another_reason_is_the_whole_body(later):
    found = bodies(walk(30) + later)
    assert (found.foot_y == found.y1).all()
    assert not found.cut.any()


def test_the_pictures_side_cuts_a_box():
    assert bodies([(0, 100, 12, 170), (6, 100, 30, 170)]).cut.tolist() == [LEFT, 0]
