import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.stages.classify.recipes import RECIPES, embed, posture
from dsde.stages.describe.encoded import CROPS_PER_SECOND, EncodedCrops, representatives


def track(heights, number=0, width=20):
    rows = pd.DataFrame({"time": np.arange(len(heights)) / 20, "y1": heights})
    return rows.assign(track=number, x0=0, y0=0, x1=width)


def test_a_crop_keeps_its_proportions():
    picture = np.zeros((10, 40, 3), np.uint8)
    picture[:, :20] = 200
    fitted = EncodedCrops({"size": [80, 80]}, pooled=True, stretched=RECIPES["tuned"].stretched).fit(picture)[
        ..., 0
    ]
    assert np.flatnonzero(fitted[:, 0] == 200).tolist() == list(range(30, 50))


def test_posture_knows_a_drop_but_not_size_nor_other_tracks():
    fall = track([60] * 20 + [15] * 20)
    together = pd.concat([fall, track([400] * 40, 1)], ignore_index=True).sort_values("time", kind="stable")
    found = posture(together).sort_index()[:40]
    assert found.log_height.tolist() == pytest.approx([0] * 20 + [np.log(0.25)] * 20)
    np.testing.assert_allclose(found, posture(fall.assign(x1=fall.x1 * 3, y1=fall.y1 * 3)), atol=1e-6)


@given(st.lists(st.integers(5, 90), min_size=2, max_size=60), st.integers(1, 59))
def test_later_footage_changes_no_posture(heights, kept):
    assert posture(track(heights))[:kept].equals(posture(track(heights[:kept])))


def test_a_few_crops_a_second_stand_for_the_rest_but_not_across_an_abrupt_change():
    rows = track([60] * 42 + [15] * 38)
    chosen = representatives(rows, np.zeros(len(rows)))
    assert len(set(chosen)) == 4 * CROPS_PER_SECOND + 1
    assert rows.y1[chosen].tolist() == rows.y1.tolist()


def test_embeddings_nearly_keep_angles():
    features = np.random.default_rng(0).normal(0.5, 1, (20, 1000))
    units = features / np.linalg.norm(features, axis=1, keepdims=True)
    assert np.abs(embed(features) @ embed(features).T - units @ units.T).mean() < 0.1
