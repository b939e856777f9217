from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.methods import spans
from dsde.methods.spans import scan_in_spans, spans_of

LENGTH = 16


class Seen(NamedTuple):
    nbytes: int


class Echo:
    """Its result for a frame is the first and last number of the frames that were judged with it."""

    observe = Seen

    def resolve(self, span, fps):
        return [(span[0][0], span[-1][0]) for _ in span]


def scanned(sizes, numbers):
    return list(scan_in_spans(Echo(), (sizes[n] for n in numbers), numbers, 25, LENGTH))


@given(st.integers(1, 100))
def test_frames_that_come_one_by_one_fall_into_the_spans_of_the_whole(frames):
    expected = [((span[0], span[-1]), number) for span in spans_of(frames, LENGTH) for number in span]
    assert scanned([0] * frames, range(frames)) == expected


@given(st.lists(st.integers(0, 30), min_size=1, max_size=100))
def test_spans_that_fill_the_memory_are_cut_alike_whether_scored_apart_or_together(sizes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spans, "MOST_BYTES", 100)
        together = scanned(sizes, range(len(sizes)))
        apart = [each for span in spans_of(len(sizes), LENGTH) for each in scanned(sizes, span)]
    assert together == apart
    assert [number for _, number in together] == list(range(len(sizes)))
    assert max(sum(sizes[first : last + 1]) for (first, last), _ in together) <= 400
