import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dsde.methods.paper.detector import PaperDetector
from dsde.settings.detect import ScoringSettings


def plain_extraction(table, luma, options, watched=None):
    """The paper's steps, one line each, over the whole frame."""
    watched = np.ones(luma.shape, bool) if watched is None else watched
    density = np.take_along_axis(table, luma[..., None], 2)[..., 0].astype(float)
    rescaled = density / (density[watched].max() or 1)
    removed = np.where((rescaled > options.alpha1) | ~watched, 1, rescaled)
    padded = np.pad(removed, options.window // 2, constant_values=np.nan)
    pooled = np.nanmean(sliding_window_view(padded, (options.window, options.window)), axis=(2, 3))
    labels, _ = ndimage.label((pooled < options.alpha2) & watched, np.ones((3, 3)))
    regions = []
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        mask = labels[rows, columns] == label
        if mask.sum() >= options.min_area:
            score = 1 - pooled[rows, columns][mask].mean()
            regions.append((columns.start, rows.start, columns.stop, rows.stop, mask.sum(), score, mask))
    return regions


def random_scene(random, height, width):
    """A table with two modes and uneven peaks, and a frame with several objects and stray pixels."""
    levels = np.arange(256)
    modes = random.integers(20, 235, (2, height, width, 1))
    spread = random.uniform(2, 12, (height, width, 1))
    table = (np.exp(-0.5 * ((levels - modes) / spread) ** 2) * [[[[1]]], [[[0.3]]]]).sum(0) / spread
    table[table < 1e-9] = 0
    luma = modes[0, ..., 0] + random.normal(0, 4, (height, width))
    for _ in range(random.integers(5)):
        y, x = random.integers(-5, height), random.integers(-5, width)
        luma[max(y, 0) : y + random.integers(6, 40), max(x, 0) : x + random.integers(6, 40)] = (
            random.integers(256)
        )
    stray = random.random((height, width)) < 0.1
    luma[stray] = random.integers(256, size=stray.sum())
    return table.astype(np.float32), luma.clip(0, 255).astype(np.uint8)


def assert_same_regions(fast, plain):
    fast, plain = (sorted(regions, key=lambda region: region[:5]) for regions in (fast, plain))
    assert [region[:5] for region in fast] == [region[:5] for region in plain]
    for ours, theirs in zip(fast, plain, strict=True):
        assert ours.score == pytest.approx(theirs[5], abs=1e-8)
        np.testing.assert_array_equal(ours.mask, theirs[6])


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    size=st.tuples(st.integers(8, 70), st.integers(8, 70)),
    reach=st.integers(0, 18),
    alpha1=st.sampled_from([0, 0.01, 0.06, 0.5, 1]),
    alpha2=st.sampled_from([0.1, 0.42, 0.9, 1]),
    min_area=st.sampled_from([1, 20, 200]),
    zoned=st.booleans(),
)
def test_the_fast_path_equals_the_plain_one(seed, size, reach, alpha1, alpha2, min_area, zoned):
    table, luma = random_scene(np.random.default_rng(seed), *size)
    options = ScoringSettings(window=2 * reach + 1, alpha1=alpha1, alpha2=alpha2, min_area=min_area)
    watched = np.tri(*size, 3, dtype=bool) if zoned else None
    found = PaperDetector(table, options, watched).regions(luma)
    assert_same_regions(found, plain_extraction(table, luma, options, watched))


def test_the_default_constants_are_the_papers():
    table = np.zeros((150, 330, 256), np.float32)
    table[..., 100] = 1
    luma = np.full((150, 330), 100, np.uint8)
    luma[20:120, 10:100] = luma[20:130, 130:230] = luma[40:110, 255:325] = 200
    found = PaperDetector(table, ScoringSettings()).regions(luma)
    papers = ScoringSettings(alpha1=0.06, window=33, alpha2=0.42, min_area=5500)
    assert len(found) == 2
    assert_same_regions(found, plain_extraction(table, luma, papers))


def test_a_frame_with_no_density_anywhere_is_all_foreground():
    table = np.zeros((20, 30, 256), np.float32)
    table[..., 0] = 1
    (region,) = PaperDetector(table, ScoringSettings(min_area=1)).regions(np.full((20, 30), 9, np.uint8))
    assert region[:6] == (0, 0, 30, 20, 600, 1)
