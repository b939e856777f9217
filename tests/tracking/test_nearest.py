import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from dsde.frames import BOX
from dsde.tracking import nearest
from dsde.tracking.contract import Scene, as_observations


def link(rows, fps=10):
    boxes = pd.DataFrame([(k, x, y, x + 20, y + 50) for k, x, y in rows], columns=["frame", *BOX])
    timeline = pd.DataFrame({"frame": range(50), "time": np.arange(50) / fps, "stretch": 0})
    observations = as_observations(boxes.assign(area=1000, score=1.0))
    return nearest.follow(observations, Scene(timeline, (240, 320)), nearest.Parameters()).track.tolist()


def test_no_boxes_give_no_ids():
    assert link([]) == []


def test_people_who_cross_keep_their_ids():
    rows = [row for k in range(30) for row in ((k, 8 * k, 10), (k, 236 - 8 * k, 12))]
    assert link(rows) == [0, 1] * 30


def test_a_track_survives_a_short_gap_but_not_a_long_one():
    assert link([(k, 5, 5) for k in (0, 1, 2, 8, 9, 40, 41)]) == [0, 0, 0, 0, 0, 1, 1]


def test_a_distant_box_starts_a_track():
    assert link([(0, 0, 0), (1, 200, 0)]) == [0, 1]


def test_time_lapse_frames_are_linked():
    assert link([(k, 3 * k, 0) for k in range(5)], fps=0.1) == [0] * 5


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 60), st.integers(0, 60)), min_size=1))
def test_ids_are_dense_and_used_once_a_frame(rows):
    rows.sort()
    ids = link(rows)
    assert list(dict.fromkeys(ids)) == list(range(max(ids) + 1))
    assert len({(row[0], track) for row, track in zip(rows, ids, strict=True)}) == len(rows)
