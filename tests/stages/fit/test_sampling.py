import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dsde.stages.fit.sampling import spread_over
from dsde.store.cube import BLOCK_FRAMES


@given(edges=st.sets(st.integers(0, 5000), min_size=2, max_size=8), size=st.integers(10, 400))
def test_a_sample_is_as_large_as_asked_and_lies_in_the_footage(edges, size):
    edges = sorted(edges)
    spans = list(zip(edges[::2], edges[1::2], strict=False))
    available = {frame for span in spans for frame in range(*span)}
    sample = spread_over(spans, size, 0)
    assert len(sample) == min(size, len(available))
    assert set(sample) <= available
    assert (np.diff(sample) > 0).all()


def test_a_long_archive_is_covered_without_reading_most_of_it():
    sample = spread_over([(0, 90_549)], 2000, 0)
    assert len(set(sample // BLOCK_FRAMES)) * BLOCK_FRAMES <= 8000
    assert np.diff(sample, prepend=0, append=90_549).max() < 400
    np.testing.assert_array_equal(sample, spread_over([(0, 90_549)], 2000, 0))
    assert not np.array_equal(sample, spread_over([(0, 90_549)], 2000, 1))
