import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dsde.settings.detect import EventSettings
from dsde.stages.detect.events import Timeline, group_events


def events(occupied, breaks=(), **settings):
    stretch = np.searchsorted(breaks, np.arange(100), side="right")
    timeline = Timeline(np.arange(100) / 10, stretch, np.full(100, 0.1))
    options = EventSettings(**{"min_event": 0, "merge_gap": 0, "padding": 0, **settings})
    spans = group_events(timeline, np.array(sorted(occupied), int), options)
    return list(zip(spans.padded_first[spans.long_enough], spans.padded_last[spans.long_enough], strict=True))


def test_a_gap_of_exactly_the_merge_gap_joins():
    assert events([10, 11, 15, 20], merge_gap=0.3) == [(10, 15), (20, 20)]


def test_short_events_are_dropped_before_padding():
    assert events([10, 11, 50, 51, 52], min_event=0.3, padding=1) == [(40, 62)]


def test_neither_events_nor_padding_cross_a_break_in_the_footage():
    assert events([1, 48, 49, 50, 99], breaks=[50], merge_gap=1, padding=0.5) == [
        (0, 6),
        (43, 49),
        (50, 55),
        (94, 99),
    ]


@given(st.sets(st.integers(0, 99)))
def test_with_no_gap_allowed_the_events_are_the_runs_of_occupied_frames(occupied):
    found = events(occupied)
    assert {frame for first, last in found for frame in range(first, last + 1)} == occupied
    assert len(found) == sum(frame - 1 not in occupied for frame in occupied)
