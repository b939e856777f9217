import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from dsde.site.event_spans import overlapping

spans = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)).map(sorted), max_size=6)


@given(spans, spans)
def test_overlaps_are_those_that_a_full_search_finds(events, others):
    found = overlapping(pd.DataFrame(events, columns=["first", "last"], dtype=int), others)
    for (first, last), position in zip(events, found, strict=True):
        meeting = [number for number, (a, b) in enumerate(others) if a <= last and b >= first]
        assert position in (meeting or [-1])
