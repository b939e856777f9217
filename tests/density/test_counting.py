import numpy as np
import pytest

from dsde.density.binning import Binning
from dsde.density.counting import add_frames


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32])
def test_counts_add_up_and_leave_out_what_is_not_kept(dtype):
    random = np.random.default_rng(0)
    frames = random.integers(256, size=(9, 3, 70), dtype=np.uint8)
    keep = random.random(frames.shape) < 0.6
    counts = np.zeros((3, 70, 256), dtype)
    add_frames(counts, frames[:4])
    add_frames(counts, frames, keep)
    hits = frames[..., None] == np.arange(256)
    np.testing.assert_array_equal(counts, hits[:4].sum(axis=0) + (hits & keep[..., None]).sum(axis=0))


def test_frames_that_would_write_out_of_bounds_are_refused():
    counts = np.zeros((2, 2, 256), np.uint16)
    for frames in (np.zeros((1, 2, 3), np.uint8), np.full((1, 2, 2), 300, np.uint16)):
        with pytest.raises(ValueError, match="cannot add"):
            add_frames(counts, frames)


def test_linear_binning_keeps_the_count_and_the_mean():
    values = np.random.default_rng(0).uniform(-5, 20, (40, 2, 3))
    values[:3, 0, 0] = -5, 20, np.nan
    counts = Binning(-5, 20, 32).count(values)
    np.testing.assert_allclose(counts.sum(axis=2), np.isfinite(values).sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(counts @ np.linspace(-5, 20, 32), np.nansum(values, axis=0), rtol=1e-5)
