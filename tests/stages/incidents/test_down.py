import numpy as np
import pandas as pd
import pytest

from dsde.stages.incidents.down import is_down
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.perspective import Perspective

FPS = 10
# People are 100 pixels tall with their feet in row 150 of 240, and taller further down.
VIEW = Perspective(row=150 / 240, size=100 / 240, slope=0.8, aspect=4 / 3, width=0.3)
STANDING = (145, 50, 175, 150)


def down_from(*moments, view=VIEW):
    """Each moment is a time in seconds and a box. Gives the times from which the rule holds, and until."""
    times, boxes = zip(*moments, strict=True)
    time = np.arange(times[-1] * FPS) / FPS
    edges = {
        name: np.interp(time, times, edge)
        for name, edge in zip(("x0", "y0", "x1", "y1"), np.array(boxes).T, strict=True)
    }
    down = is_down(
        Paths(pd.DataFrame({"track": 0, "subject": 0, "time": time, **edges}), size=(320, 240)), view
    )
    return time[np.diff(down, prepend=False)].tolist()


def going_to(box, seconds):
    return (0, STANDING), (2, STANDING), (2 + seconds, box), (8, box)


@pytest.mark.parametrize("view", [VIEW, None])
def test_a_fall_to_the_side_holds_until_they_stand_again(view):
    lying = (150, 122, 245, 152)
    start, end = down_from(*going_to(lying, 0.8), (9, STANDING), (12, STANDING), view=view)
    assert 2.3 <= start <= 2.9
    assert 8.5 <= end <= 9.1


def test_a_fall_towards_the_camera_is_found_though_the_box_stays_narrow():
    (start,) = down_from(*going_to((138, 140, 184, 205), 0.8))
    assert 2.3 <= start <= 2.9


def test_lying_down_slowly_is_found():
    assert len(down_from(*going_to((150, 122, 245, 152), 3.5))) == 1


def test_a_fall_from_a_chair_is_found():
    seated, lying = (140, 80, 180, 150), (150, 128, 240, 155)
    assert len(down_from((0, seated), (2, seated), (2.6, lying), (5, lying))) == 1


@pytest.mark.parametrize(
    ("box", "seconds"),
    [
        pytest.param((135, 80, 180, 150), 1, id="sits"),
        pytest.param((140, 96, 182, 150), 0.8, id="crouches"),
        pytest.param((145, 100, 175, 150), 0.2, id="only the legs are seen"),
        pytest.param((145, 50, 175, 95), 0.5, id="goes behind a wall"),
        pytest.param((100, 50, 230, 150), 0.5, id="meets others"),
    ],
)
def test_what_is_no_fall(box, seconds):
    assert down_from(*going_to(box, seconds)) == []


def test_someone_who_walks_out_under_the_camera_and_waits_there_has_not_fallen():
    head = (110, 170, 210, 240)
    assert down_from((0, STANDING), (2, (135, 68, 185, 240)), (3.6, head), (8, head)) == []


def test_a_box_too_small_to_judge_has_not_fallen():
    standing, lying = (150, 130, 156, 150), (150, 144, 170, 150)
    assert down_from((0, standing), (2, standing), (2.8, lying), (8, lying), view=None) == []
