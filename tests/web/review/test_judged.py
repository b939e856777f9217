"""The one account of what was judged, on a scanned site."""

import pandas as pd

import dsde
from dsde.store.cube import Cube
from dsde.store.judged import count_verdicts, judged_incidents, verdict_table
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.depot import judge, rows, served


def opened(work):
    return Cube.open(Workspace(work)), Run.open(Workspace(work), "default")


def test_verdicts_show_at_once_and_any_span_agrees_with_the_whole(work):
    with served(work) as client:
        *_, second, first = rows(client, order="newest")
        judge(client, first, verdict="confirmed", note="seen", by="Ann")
        judge(client, second, verdict="dismissed")
    for rules in (None, None, []):  # as judged, once a scan has stored the verdicts, and with the rule gone
        whole = judged_incidents(*opened(work))
        left = 0 if rules == [] else 6
        parts = [judged_incidents(*opened(work), start, start + 90) for start in range(0, 360, 90)]
        pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, check_dtype=False)
        dsde.incidents(work, rules=rules, unusual_per_day=0, workers=1)
        whole = judged_incidents(*opened(work))
        assert count_verdicts(whole) == {"open": left, "confirmed": 1, "dismissed": 1, "all": left + 2}
        assert whole.loc[whole.priority.idxmax(), ["by", "note"]].tolist() == ["Ann", "seen"]
    assert whole.kind.tolist() == ["reviewed"] * 2
    assert verdict_table(*opened(work)).start_frame.between(20, 30).all()
