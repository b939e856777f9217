from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dsde.boxes import areas, overlaps
from dsde.labels.masks import Mask
from dsde.stages.evaluate.measures import Found, Truth, compare, pair_boxes, summarise
from dsde.stages.evaluate.page import choose_worst

A, HALF_OF_A, FAR = (0, 0, 10, 10), (0, 0, 10, 5), (50, 50, 70, 70)


def boxes(*corners):
    return np.array(corners, float).reshape(-1, 4)


def row(true, found, ignored=()):
    truth = Truth(bool(true), boxes(*true), boxes(*ignored))
    return compare(truth, Found(boxes(*found), areas(boxes(*found))), 0.5)


def test_measures_of_five_frames_worked_by_hand():
    frames = [row([A], [A]), row([A], [HALF_OF_A, (0, 0, 2, 2)]), row([A], []), row([], [FAR]), row([], [])]
    summary = summarise(pd.DataFrame(frames))
    assert summary["image_f1"] == pytest.approx(4 / 6)
    assert (summary["mean_iou"], summary["median_iou"]) == (0.5, 0.5)
    assert (summary["box_precision"], summary["box_recall"]) == pytest.approx((2 / 4, 2 / 3))
    assert (summary["pixel_f1"], summary["counts"]["pixel"]) == (None, None)


def test_the_papers_iou_takes_the_largest_detection_only():
    assert row([A], [A, FAR])["iou"] == 0


def test_a_second_box_on_one_object_is_false():
    assert row([A], [A, A])["box_false"] == 1


def test_a_box_in_an_ignored_region_counts_for_nothing():
    assert row([], [(55, 55, 60, 60)], [FAR]) == pytest.approx(row([], []), nan_ok=True)


def test_empty_footage_has_no_defined_measure():
    summary = summarise(pd.DataFrame([row([], [])]))
    assert [summary[name] for name in ("image_f1", "box_precision", "mean_iou")] == [None] * 3


def test_unscored_pixels_count_for_nothing():
    true, scored, found = np.array([[[1, 1, 0, 0, 0]], [[1, 1, 1, 0, 0]], [[0, 1, 1, 1, 1]]], bool)
    truth = Truth(True, boxes((0, 0, 2, 1)), boxes(), Mask(true, scored, ~scored))
    counts = compare(truth, Found(boxes((3, 0, 5, 1)), np.array([2]), found), 0.5)
    assert [counts[f"pixel_{name}"] for name in ("found", "false", "missed")] == [1, 1, 1]
    assert counts["box_false"] == 0


@given(arrays(int, (2, 2, 2), elements=st.integers(0, 8)))
def test_overlap_is_that_of_the_pixels(points):
    corners = np.sort(points, axis=1).reshape(2, 4)
    pixels = np.zeros((2, 8, 8), bool)
    for plane, (x0, y0, x1, y1) in zip(pixels, corners, strict=True):
        plane[y0:y1, x0:x1] = True
    expected = pixels.all(axis=0).sum() / max(1, pixels.any(axis=0).sum())
    assert overlaps(boxes(corners[0]), boxes(corners[1]))[0] == pytest.approx(expected)


@given(arrays(float, (3, 4), elements=st.sampled_from([0, 0.4, 0.5, 1])))
def test_pairing_finds_as_many_pairs_as_there_can_be(iou):
    most = max((iou[range(3), columns] >= 0.5).sum() for columns in permutations(range(4), 3))
    assert len(pair_boxes(iou, 0.5)[0]) == most


def test_worst_frames_are_apart_and_every_run_has_its_turn():
    def table(errors):
        false = pd.Series(errors).reindex(range(100), fill_value=0)
        return pd.DataFrame({"pixel_found": 0, "pixel_missed": 0, "pixel_false": false})

    tables = {"a": table({10: 90, 11: 99, 60: 50}), "b": table({30: 1}), "perfect": table({0: 0})}
    assert list(choose_worst(tables, 4).items()) == [(11, "a"), (30, "b"), (60, "a")]
