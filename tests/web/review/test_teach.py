import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from dsde.web.review.teach import choose
from tests.support.depot import address, box_of, is_lower, rows, served


@given(st.integers(0, 1000))
def test_each_kind_of_track_is_asked_about_before_any_twice(seed):
    random = np.random.default_rng(seed)
    kinds = random.permutation(np.repeat(range(4), [60, 25, 10, 5]))
    vectors = np.eye(16)[kinds] + random.normal(0, 0.02, (100, 16))
    labels = pd.Series([None] * 100, dtype=str)
    labels[np.flatnonzero(kinds == 1)[0]] = "safe"
    assert sorted(
        kinds[position] for position, _ in choose(vectors, labels, pd.Series(range(100)), None, 3)
    ) == [0, 2, 3]


def test_what_has_a_label_is_not_asked_about_again():
    labels = pd.Series(["safe", None, "unsafe"])
    assert [position for position, _ in choose(np.eye(3), labels, pd.Series(range(3)), None, 5)] == [1]


def test_a_class_with_one_track_is_next_asked_about_in_another():
    vectors, tracks = np.eye(4)[[0, 0, 1, 1, 1, 2, 2, 2, 3]], pd.Series([0, 1, 2, 2, 3, 4, 5, 6, 7])
    labels = pd.Series(["safe", "safe", "unsafe", *[None] * 6])
    assert choose(vectors, labels, tracks, None, 1)[0][0] == 4


def test_more_like_someone_lying_is_someone_lying(depot):
    with served(depot) as client:
        lying = next(row for row in rows(client, day="2026-03-11") if is_lower(client, row))
        found = client.get(address(lying, "/similar")).raise_for_status().json()
        widths = [x1 - x0 > y1 - y0 for x0, y0, x1, y1 in (box_of(client, row) for row in found)]
    assert widths == [True] + [False] * 6
    assert found[0]["clock"].startswith("2026-03-09T14")
