"""The short cuts in scoring against the plain definitions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dsde.methods.robust.differences import quantile
from dsde.methods.robust.morphology import components
from dsde.methods.robust.segmentation import surprise_map
from dsde.methods.robust.tables import CERTAIN_NATS, ORDINARY, Channel, surprise_table

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS, st.integers(1, 20), st.integers(1, 20), st.sampled_from([1.0, 2.0, 4.0]))
def test_evidence_is_the_log_density_ratio_even_between_two_modes(seed, height, width, gain):
    random = np.random.default_rng(seed)
    modes = random.integers(256, size=(2, height, width, 1))
    bumps = np.exp(-0.5 * ((np.arange(256) - modes) / 7) ** 2)
    density = (bumps[0] + 0.3 * bumps[1] + 1e-30).astype(np.float32)
    channel = Channel.of(modes[0, ..., 0].astype(np.uint8), surprise_table(density, 0.0), gain)
    frame = random.integers(256, size=(height, width), dtype=np.uint8)

    found = surprise_map([frame], [channel], gain) / gain

    surprise = -np.log(np.take_along_axis(density, frame[..., None], 2)[..., 0] / density.max(axis=2))
    ordinary = (found == 0) & (surprise < ORDINARY + 0.3)
    expected = np.minimum(surprise, CERTAIN_NATS / gain)
    assert (ordinary | (np.abs(found - expected) < 0.3 + 0.2 * expected)).all()


@given(SEEDS, st.integers(1, 30), st.integers(1, 4), st.floats(0.05, 0.95), st.integers(0, 1))
def test_components_are_scipys(seed, height, words, share, value):
    mask = (np.random.default_rng(seed).random((height, 8 * words)) < share).view(np.uint8)
    runs, count = components(mask, value)
    labels = np.zeros(mask.shape, int)
    for y, first, stop, label in runs:
        labels[y, first:stop] = label + 1
    expected, number = ndimage.label(mask == value, np.ones((3, 3)) if value else None)
    assert count == number
    np.testing.assert_array_equal(labels, expected)


@given(SEEDS, st.integers(1, 30), st.floats(0, 0.99))
def test_quantile_is_an_order_statistic_of_the_kept_values(seed, depth, share):
    random = np.random.default_rng(seed)
    stack, keep = random.integers(256, size=(depth, 9), dtype=np.uint8), random.random((depth, 9)) < 0.5
    for values, kept, found in zip(stack.T, keep.T, quantile(stack, share, keep), strict=True):
        values = np.sort(values[kept] if kept.any() else values)
        assert found == values[int(len(values) * share)]
