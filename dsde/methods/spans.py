"""Spans: the stretches of a recording whose frames are judged together.

Their edges are fixed by the frames' numbers, so results do not depend on how the work is split.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from dsde.frames import Frame
from dsde.methods.contract import KeepsHistory, Observation
from dsde.regions import FrameResult

SPAN_FRAMES = 1024
MOST_BYTES = 2**27  # of one span's observations. Where much of the picture changes, a span is cut into pieces


def spans_of(frames: int, length: int) -> list[range]:
    """A last span of under half the length joins the one before."""
    edges = [0, *range(length, frames - length // 2, length), frames]
    return [range(*pair) for pair in pairwise(edges)]


def scan_in_spans(
    detector: KeepsHistory, frames: Iterable[Frame], numbers: Iterable[int], fps: float, length: int | None
) -> Iterator[tuple[FrameResult, int]]:
    """Each frame's result and number, in the spans of `spans_of`. With no `length` they are one span.

    The recording's end need not be known, since a span waits until half of the next has come.
    """
    waiting: list[tuple[int, Observation]] = []
    start = held = 0  # of the newest span

    def resolve(stop: int) -> Iterator[tuple[FrameResult, int]]:
        due = [each for each in waiting if each[0] < stop]
        del waiting[: len(due)]
        return zip(detector.resolve(due, fps), (number for number, _ in due), strict=True)

    number = 0
    for frame, number in zip(frames, numbers, strict=False):
        if length and number >= start + length:
            yield from resolve(start)
            start, held = number - number % length, 0
        waiting.append((number, observed := detector.observe(frame)))
        held += observed.nbytes
        if waiting[0][0] < start and (held > MOST_BYTES or number - start >= (length or 0) // 2):
            yield from resolve(start)
        if held > MOST_BYTES:  # half waits, so that what is left of the span is never too short to judge
            yield from resolve(waiting[len(waiting) // 2][0])
            held = sum(each.nbytes for _, each in waiting)
    yield from resolve(number + 1)
