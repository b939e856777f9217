"""The short cuts in scoring against the plain definitions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dsde.methods.robust.background import quantile
from dsde.methods.robust.evidence_kernels import BLOCK, STEPS_PER_NAT, weigh_luma
from dsde.methods.robust.scene import CERTAIN_NATS, Channel
from dsde.methods.robust.table_kernels import ORDINARY, surprise_table

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS, st.integers(1, 20), st.integers(1, 20), st.sampled_from([1.0, 2.0, 4.0]))
def test_evidence_is_the_log_density_ratio_even_between_two_modes(seed, height, width, gain):
    random = np.random.default_rng(seed)
    modes = random.integers(256, size=(2, height, width, 1))
    bumps = np.exp(-0.5 * ((np.arange(256) - modes) / 7) ** 2)
    density = (bumps[0] + 0.3 * bumps[1] + 1e-30).astype(np.float32)
    channel = Channel.of(modes[0, ..., 0].astype(np.uint8), surprise_table(density, 0.0), gain)
    frame = random.integers(256, size=(height, width), dtype=np.uint8)
    evidence, contrast = np.zeros((2, height, width), np.uint8)
    everywhere = np.ones((-(-height // BLOCK), -(-width // BLOCK)), bool)

    weigh_luma(frame, channel, (0, 0, everywhere), gain, evidence, contrast)

    surprise = -np.log(np.take_along_axis(density, frame[..., None], 2)[..., 0] / density.max(axis=2))
    found = evidence / STEPS_PER_NAT / gain
    ordinary = (found == 0) & (surprise < ORDINARY + 0.3)
    expected = np.minimum(surprise, CERTAIN_NATS / gain)
    assert (ordinary | (np.abs(found - expected) < 0.3 + 0.2 * expected)).all()


@given(SEEDS, st.integers(1, 30), st.floats(0, 0.99))
def test_quantile_is_an_order_statistic_of_the_kept_values(seed, depth, share):
    random = np.random.default_rng(seed)
    stack, keep = random.integers(256, size=(depth, 9), dtype=np.uint8), random.random((depth, 9)) < 0.5
    for values, kept, found in zip(stack.T, keep.T, quantile(stack, share, keep), strict=True):
        values = np.sort(values[kept] if kept.any() else values)
        assert found == values[int(len(values) * share)]
