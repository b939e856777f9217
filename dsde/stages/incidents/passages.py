"""Rules with `list = false`: what they find is counted in the table of passages, and is no incident."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsde.settings.incidents import HEADINGS, Rule
from dsde.stages.incidents.kinds.contract import Match
from dsde.stages.incidents.scene import Scene
from dsde.stages.incidents.subjects import CONTEXT_SECONDS, SLACK, Window, changes, windows
from dsde.store.versions import digest

PASSAGES = "passages"
STEP = "incidents:passages"

_VERSION = 1
_TEXT, _WHOLE, _REAL = pa.large_string(), pa.int64(), pa.float64()
_OF_THE_TRACK = {
    **{"track": _WHOLE, "object": _TEXT, "frame": _WHOLE, "time": _REAL, "clock": pa.timestamp("us")},
    **{"source": _TEXT, "source_frame": _WHOLE, "source_time": _REAL},
}
_SCHEMA = pa.schema({**dict.fromkeys(["rule", "reason", "kind", "direction"], _TEXT), **_OF_THE_TRACK})

Finder = Callable[[Rule, Window], Iterator[Match]]


def write_passages(scene: Scene, rules: Sequence[Rule], key: Any, find: Finder) -> None:
    run = scene.run
    if not rules and PASSAGES not in run.record.tables:
        return
    with run.stage(STEP, digest(_VERSION, key)) as due:
        # What began just before the former end of the footage may only now have lasted long enough.
        reach = round(_context(rules) * scene.cube.recordings[-1].fps)
        periods = run.periods_between(max(0, due[0].start - reach), run.record.frames) if due else []
        for window, rows in find_passages(scene, rules, periods, find):
            for period in window.periods:
                own = pa.Table.from_pandas(rows[rows.frame.between(period[0], period[-1])], _SCHEMA, False)
                stored, own = run.stored_rows(PASSAGES, period), own.replace_schema_metadata()
                # A reader takes the columns from the last period.
                if (
                    (len(own) or period.stop == run.record.frames)
                    if stored is None
                    else not own.equals(stored)
                ):
                    run.write_arrow(PASSAGES, period, own)


def find_passages(
    scene: Scene, rules: Sequence[Rule], periods: Sequence[range], find: Finder
) -> Iterator[tuple[Window, pd.DataFrame]]:
    """Each window of the periods, with the passages that begin in it."""
    for window in windows(scene.cube, scene.run, periods, (), _context(rules)):
        found = [
            _beginnings(rule, match, window)
            for rule in (rules if len(window.detections) else ())
            for match in find(rule, window)
            if len(match.rows)
        ]
        rows = pd.concat(found) if found else _SCHEMA.empty_table().to_pandas()
        rows = rows[(rows.frame >= window.start) & (rows.frame < window.stop)]
        yield window, rows.sort_values(["frame", "reason", "track"], ignore_index=True)


def _context(rules: Sequence[Rule]) -> float:
    return CONTEXT_SECONDS + max((rule.least_seconds for rule in rules), default=0)


def _beginnings(rule: Rule, match: Match, window: Window) -> pd.DataFrame:
    """The first row of each stretch that lasts long enough. A crossing back is a stretch of its own."""
    rows = window.paths.iloc[match.rows].assign(direction=None)
    begins = np.zeros(len(rows), bool) if match.together else changes(rows.track.to_numpy())
    if rule.kind == "line" and match.figures is not None:
        rows["direction"] = np.array(list(HEADINGS))[match.figures[:, 1].astype(int)]
        begins |= changes(match.figures[:, 1])
    if match.together:
        rows = rows.sort_values("frame", kind="stable")
    time = rows.time.to_numpy()
    first = np.flatnonzero(begins | (np.diff(time, prepend=-np.inf) > window.gap + SLACK))
    last = np.r_[first[1:], len(rows)] - 1
    lasted = time[last] + rows.step.to_numpy()[last] - time[first]
    rows = rows.iloc[first[lasted + SLACK >= rule.least_seconds]]
    return rows.assign(rule=rule.id, reason=rule.name, kind=rule.kind)[_SCHEMA.names]
