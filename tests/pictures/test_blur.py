import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from dsde.pictures.blur import blur_heads, boxes_to_hide


def detail_after_blurring(box):
    rgb = np.random.default_rng(0).integers(0, 256, (100, 100, 3), np.uint8)
    blur_heads(rgb, [box])
    return np.abs(np.diff(rgb[..., 0].astype(int), axis=1, append=0))


def test_someone_upright_loses_the_head_and_someone_lying_both_ends():
    upright, lying = detail_after_blurring((40, 10, 60, 90)), detail_after_blurring((10, 40, 90, 60))
    assert max(upright[10:30, 40:60].max(), lying[40:60, 10:90].max()) < 15
    assert min(upright[50:90, 40:60].mean(), lying[:30].mean()) > 60


@given(st.lists(st.floats(-150, 250), min_size=4, max_size=4))
def test_a_box_may_lie_anywhere(values):
    (x0, x1), (y0, y1) = sorted(values[:2]), sorted(values[2:])
    detail = detail_after_blurring((x0, y0, x1, y1))
    if y1 + 0.1 * (y1 - y0) < -1 and y0 + x1 - x0 < -1:
        assert detail.mean(axis=1).min() > 60


def test_frames_between_detections_are_covered_and_animals_are_not():
    rows = [(0, 1, "unknown", 0), (0, 2, "dog", 50), (10, 1, "unknown", 20), (20, 1, "unknown", 20)]
    table = pd.DataFrame(rows, columns=["frame", "track", "object", "x0"])
    table = table.assign(x1=table.x0 + 10, y0=0, y1=30)
    assert [boxes_to_hide(table, frame)[:, 0].tolist() for frame in (0, 5, 29, 40)] == [[0], [10], [20], []]
