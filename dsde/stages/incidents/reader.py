"""Making acts from rows of a window's paths."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.frames import BOX
from dsde.settings.incidents import UNUSUAL, Rule
from dsde.stages.incidents.act import Act, Box, Peak, iso
from dsde.stages.incidents.behaviour import SCORING
from dsde.stages.incidents.causes import cause_of
from dsde.stages.incidents.kinds.contract import LONGEST_PROOF, Match
from dsde.stages.incidents.subjects import SLACK, Floats, Rows, Window, changes
from dsde.stages.incidents.table import ACT

BLIP_SECONDS = 0.25  # a test that fails for no longer than this has not ended

_FEWEST_RUSHING = 3
_PARTLY_HIDDEN = 0.9  # such a row shows an unusual act best only if it scores well above the others


class Reader:
    def __init__(self, window: Window) -> None:
        self._window, paths = window, window.paths
        numbers = ["frame", "time", "step", "track", "detection", "event", "area"]
        self._of = {
            name: paths[name].to_numpy() for name in [*numbers, "source_frame", "source_time", "clock"]
        }
        for name in ("unusual", "confidence"):
            self._of[name] = paths[name].to_numpy(float) if name in paths else np.full(len(paths), np.nan)
        self._boxes = paths[BOX].to_numpy()
        self._text = {
            name: paths[name].array for name in ("source", "object", "unusual_reason") if name in paths
        }

    def acts_of(self, rule: Rule, match: Match) -> Iterator[Act]:
        figures = None if match.figures is None else pd.DataFrame(match.figures, match.rows)
        for rows in self.stretches(
            match.rows, min(rule.least_seconds, LONGEST_PROOF), together=match.together
        ):
            own = None if figures is None else figures.loc[rows].to_numpy(np.float64)
            act = self.act(rows, rule.name, rule.kind, match.partner, own, together=match.together)
            act.rule, act.tracks = rule.id, sorted({*act.tracks, *match.also})
            yield act

    def stretches(
        self,
        rows: Rows,
        least: float,
        blip: float = BLIP_SECONDS,
        *,
        together: bool = False,
        proof: Floats | None = None,
    ) -> Iterator[Rows]:
        """The unbroken stretches of `rows` that last `least` seconds, cut at the window's end.

        Each is one track's. With `together` it has the rows of all tracks, in order of time. If given,
        `proof` has the seconds that each row of the paths counts towards `least`.
        """
        if not len(rows):
            return
        if together:
            rows = rows[np.argsort(self._of["frame"][rows], kind="stable")]
        frame, time, step, track = (self._of[name][rows] for name in ("frame", "time", "step", "track"))
        if together:
            begins = np.r_[True, np.diff(time) > blip + step[1:] + SLACK]
        else:
            allowed = np.where(np.diff(rows) == 1, self._window.gap, blip + step[1:] if blip else 0)
            begins = changes(track) | np.r_[False, np.diff(time) > allowed + SLACK]
        first = np.flatnonzero(begins)
        last = np.r_[first[1:], len(rows)] - 1
        lasted = (
            time[last] + step[last] - time[first] if proof is None else np.add.reduceat(proof[rows], first)
        )
        wanted = lasted + SLACK >= least
        wanted &= (frame[last] >= self._window.start) & (frame[first] < self._window.stop)
        for start, end in zip(first[wanted], last[wanted] + 1, strict=True):
            yield rows[start:end][frame[start:end] < self._window.stop]

    def act(
        self,
        rows: Rows,
        reason: str,
        kind: str,
        partner: int = -1,
        figures: Floats | None = None,
        *,
        together: bool = False,
    ) -> Act:
        """`rows` are in order of time, and `figures` are what a rule measured in each."""
        of, first, last = self._of, int(rows[0]), int(rows[-1])
        merit = np.nan_to_num(self._merit(rows, kind, figures))
        best = int(merit.argmax())
        peak = int(rows[best])
        frames = int(of["frame"][first]), int(of["frame"][last])
        partners_row = int(np.searchsorted(of["track"], partner))
        why = self._text["unusual_reason"][peak] if kind == UNUSUAL else ""
        return Act(
            reason=reason,
            kind=kind,
            rule=None,
            tracks=sorted({*of["track"][rows].tolist(), partner} - {-1}),
            start_frame=frames[0],
            start_time=float(of["time"][first]),
            source=self._text["source"][first],
            source_frame=int(of["source_frame"][first]),
            source_time=float(of["source_time"][first]),
            clock=iso(of["clock"][first]),
            end_frame=frames[1],
            end_time=round(float(of["time"][last] + of["step"][last]), 6),
            end_source=self._text["source"][last],
            last_track=int(of["track"][last]),
            extent=self._box_round(rows),
            unusual=float(np.nan_to_num(of["unusual"][rows]).max()),
            together=together,
            rushing=int(self.rushing[rows].max()) if kind == UNUSUAL else 0,
            peak=Peak(
                merit=float(merit[best]),
                frame=int(of["frame"][peak]),
                detection=int(of["detection"][peak]),
                track=int(of["track"][peak]),
                event=int(of["event"][peak]),
                box=self._box_round(rows[of["frame"][rows] == of["frame"][peak]]),
                object=self._text["object"][peak],
                confidence=float(of["confidence"][peak]) if kind == ACT else None,
                figures=() if figures is None else tuple(figures[best].tolist()),
                why=why,
                cause=cause_of(why),
                partner=partner,
                partner_object=self._text["object"][partners_row] if partner >= 0 else "",
            ),
        )

    def _merit(self, rows: Rows, kind: str, figures: Floats | None) -> NDArray[Any]:
        """How well each row shows the act."""
        of = self._of
        if kind == ACT:
            return np.asarray(of["confidence"][rows] * np.sqrt(of["area"][rows]))
        in_view = of["area"][rows] >= np.median(of["area"][rows])  # not half behind a wall
        if kind == UNUSUAL:
            return np.asarray(of["unusual"][rows] * np.where(in_view, 1, _PARTLY_HIDDEN))
        time = of["time"][rows]
        middle = (np.minimum(time - time[0], time[-1] - time) + 1) * in_view
        # A rule's highest figure comes first, and the middle of the longest stretch breaks ties.
        return np.asarray(middle if figures is None else figures[:, 0] + 1e-9 * middle)

    @cached_property
    def rushing(self) -> Rows:
        """For each row that is in a rush, how many tracks are too fast in its frame; else 0."""
        counts, rows = (
            np.zeros(len(self._boxes), np.intp),
            np.flatnonzero(self._of["unusual"] >= SCORING.held_from),
        )
        rows = rows[
            np.array([cause_of(each) == "speed" for each in self._text["unusual_reason"][rows]], bool)
        ]
        _, frame, at_once = np.unique(self._of["frame"][rows], return_inverse=True, return_counts=True)
        counts[rows] = np.where(at_once >= _FEWEST_RUSHING, at_once, 0)[frame]
        return counts

    def _box_round(self, rows: Rows) -> Box:
        (x0, y0), (x1, y1) = self._boxes[rows, :2].min(axis=0), self._boxes[rows, 2:].max(axis=0)
        return int(x0), int(y0), int(x1), int(y1)
