"""How much each stored crop looks like a rule's phrase, judged by what is usual on that camera.

A crop's margin is the log odds of the phrase against its contrasts. Its score is the margin less the
rule's threshold, moved by the verdicts on crops that resemble it. No frames are needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.networks.describer import EXAMPLE, Vectors, unit
from dsde.settings.describe import DescribeSettings
from dsde.settings.incidents import Rule
from dsde.stages.describe import vocabulary
from dsde.stages.describe.describe import open_describer
from dsde.stages.describe.vectors import (
    Described,
    phrase_vectors,
    read_vectors,
    required_describer,
    usual_vectors,
)
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.phrases import Sides, is_about_a_person, sides
from dsde.stages.incidents.subjects import Flags, Floats
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS
from dsde.store.verdict_entries import CONFIRMED
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace

_MOST_VERDICTS, _CROPS_OF_A_VERDICT = 100, 3
_FEWEST_USUAL = 30  # crops; with fewer, a camera's threshold lies nearer the middle of its range


@dataclass
class Range:
    """A threshold lies `deviations` above the camera's median margin, within these bounds.

    Without the upper one, a hazard that is common on a camera would never be listed.
    """

    least: float
    most: float
    deviations: float


@dataclass
class Tuning:
    """Margins and scores are in logits."""

    against_ordinary: Range = field(default_factory=lambda: Range(1.0, 4.0, 3.0))
    against_opposite: Range = field(default_factory=lambda: Range(0.5, 1.5, 2.0))
    strictness: float = 8.0  # from the laxest threshold to the strictest
    same_meaning: float = 0.9  # the cosine above which an ordinary phrase is no contrast
    absence: float = 2.0  # the weight of the log chance that the subject of an opposite is there at all
    holds_from: float = -2.0  # the score down to which an act goes on, once it has passed 0
    neighbour_share: float = 0.15  # of a neighbour's box: with more in a crop, the neighbour may explain it
    neighbour_lead: float = 0.5  # and does, if its own score is this much higher
    verdict_score: float = 3.0  # a judged crop is moved at least this far to its side of the threshold
    verdict_reach: float = 0.5  # in cosine distance: more lets a verdict move less similar crops


TUNING = Tuning()


class Contrast:
    """Two sides of captions, as margins on a run's crops."""

    def __init__(self, run: Run, like: Sequence[str], unlike: Sequence[str], lead: float = 0.0) -> None:
        vectors = phrase_vectors(run, [*like, *unlike]) * np.float32(required_describer(run)["scale"])
        self._like, self._unlike = np.split(vectors, [len(like)])
        self._lead = lead

    def margins(self, vectors: Vectors) -> Floats:
        like, unlike = (np.logaddexp.reduce(vectors @ each.T, axis=1) for each in (self._like, self._unlike))
        return np.asarray(like - unlike + self._lead, np.float64)

    def threshold(self, usual: Vectors, bounds: Range) -> float:
        """The spread is that of the lower half, which the hazard itself does not widen."""
        middle = (bounds.least + bounds.most) / 2
        if not len(usual):
            return middle
        low, median = np.quantile(self.margins(usual), [0.16, 0.5])
        own = np.clip(median + bounds.deviations * (median - low), bounds.least, bounds.most)
        return round(float(middle + (own - middle) * min(1, len(usual) / _FEWEST_USUAL)), 1)


class Looks:
    """One `looks` rule on one run. `usual` are crops to judge it by, in place of the run's own."""

    def __init__(self, cube: Cube, run: Run, rule: Rule, usual: Vectors | None = None) -> None:
        self._cube, self._run, self._usual = cube, run, usual_vectors(run) if usual is None else usual
        self._sides = asked = sides(rule.like, rule.unlike)
        self._contrast = Contrast(run, asked.like, asked.unlike or _ordinary(run, asked.like), asked.lead)
        self._presence = _presence(run, asked)
        bounds = TUNING.against_opposite if asked.unlike else TUNING.against_ordinary
        self.threshold = (
            self._contrast.threshold(self._usual, bounds) + (rule.strictness - 0.5) * TUNING.strictness
        )
        verdicts = Verdicts(cube.workspace).read()
        said = verdicts.with_rule_names(
            {rule.id: rule.name}
        ).table  # which gives older verdicts their rule's id
        self._verdicts = verdicts.only(said.id[said.rule_id == rule.id][-_MOST_VERDICTS:])

    def key(self) -> list[Any]:
        """All that decides the scores, besides the vectors and the rule."""
        return [*self._sides, self.threshold, self._verdicts.fingerprint(), repr(TUNING)]

    def scores(self, vectors: Vectors) -> Floats:
        """Above 0 where the rule holds."""
        scores, (judged, weights) = self._by_words(vectors), self._lessons
        return scores + self._likeness(vectors, judged) @ weights if len(judged) else scores

    def _by_words(self, vectors: Vectors) -> Floats:
        absence = 0.0 if self._presence is None else np.logaddexp(0, -self._presence.margins(vectors))
        return self._contrast.margins(vectors) - self.threshold - TUNING.absence * absence

    @cached_property
    def _lessons(self) -> tuple[Vectors, Floats]:
        """The judged crops, and the weights of a kernel regression that moves each to its side."""
        crops, moves = [], []
        for vectors, confirmed in _judged_crops(self._cube, self._run, self._verdicts):
            scores = self._by_words(vectors)
            best, far = np.argsort(-scores)[:_CROPS_OF_A_VERDICT], TUNING.verdict_score
            crops.append(vectors[best])
            moves.append(
                (far - scores[best]).clip(far / 2, far) if confirmed else (-far - scores[best]).clip(None, 0)
            )
        if not crops:
            return self._usual[:0], np.empty(0)
        judged = np.concatenate(crops)
        kernel = self._likeness(judged, judged) + 0.1 * np.eye(len(judged))
        return judged, np.linalg.solve(kernel, np.concatenate(moves))

    def _likeness(self, one: Vectors, other: Vectors) -> Floats:
        """From 0 to 1. What all of this camera's crops share is taken out first."""
        centre = self._usual.mean(axis=0) if len(self._usual) >= _FEWEST_USUAL else 0
        distances = 1 - unit(one - centre) @ unit(other - centre).T
        return np.asarray(np.exp(-((distances / TUNING.verdict_reach) ** 2)), np.float64)


def _captions(*classes: str) -> list[str]:
    return [vocabulary.caption(phrase) for name in classes for phrase in vocabulary.CLASSES[name]]


def _ordinary(run: Run, like: Sequence[str]) -> list[str]:
    """The contrasts that dsde supplies: what a camera ordinarily sees, but for what was asked for."""
    captions = _captions(*vocabulary.CLASSES)
    wanted, ordinary = np.split(phrase_vectors(run, [*like, *captions]), [len(like)])
    differs = (ordinary @ wanted.T).max(axis=1) < TUNING.same_meaning
    return [caption for caption, keep in zip(captions, differs, strict=True) if keep]


def _presence(run: Run, asked: Sides) -> Contrast | None:
    """An empty floor has no helmet either, so of two opposites it is also asked whether anyone is there."""
    if not asked.unlike:
        return None
    either, others = [*asked.like, *asked.unlike], set(vocabulary.CLASSES) - {vocabulary.PERSON}
    if all(map(is_about_a_person, asked.like)):
        return Contrast(run, either + _captions(vocabulary.PERSON), _captions(*sorted(others)))
    return Contrast(run, either, _captions(vocabulary.NOTHING))


def _judged_crops(cube: Cube, run: Run, verdicts: CurrentVerdicts) -> list[tuple[Vectors, bool]]:
    """For each verdict that falls on a track with crops, their vectors and whether it confirmed."""
    found = []
    spans = verdicts.spans(cube) if len(verdicts) else verdicts.table.assign(start_frame=0, end_frame=0)
    for _, near in spans.groupby(spans.start_frame // 4096):
        start, stop = max(0, int(near.start_frame.min()) - 64), int(near.end_frame.max()) + 65
        seen, described = (
            run.read(DETECTIONS, start, stop, ["frame", "track", *BOX]),
            read_vectors(run, start, stop),
        )
        some = verdicts.only(near.id)
        for row, stretches in some.stretches(cube, seen).groupby("row") if len(described.rows) else ():
            own = seen.merge(stretches, on="track").query("start_frame <= frame <= end_frame")
            if len(crops := np.setdiff1d(described.nearest(own), -1)):
                found.append((described.vectors[crops], bool(some.table.verdict[row] == CONFIRMED)))
    return found


def crops_of(run: Run, paths: Paths) -> Described:
    return read_vectors(run, int(paths.table.frame.min()), int(paths.table.frame.max()) + 1)


def along(paths: Paths, crops: Described, values: Floats) -> Floats:
    """The crops' values at each row, interpolated along its track; NaN for a track with no crop."""
    found, frames, cropped = np.full(len(paths.time), np.nan), paths.table.frame.to_numpy(), crops.rows.frame
    of_track = crops.rows.groupby("track").indices
    for track, rows in paths.table.groupby("track").indices.items():
        if (own := of_track.get(track)) is not None:
            found[rows] = np.interp(frames[rows], cropped.to_numpy()[own], values[own])
    return found


def lasting(paths: Paths, begins: Flags, goes_on: Flags) -> Flags:
    """The unbroken stretches of `goes_on` that hold a row of `begins`."""
    stretch = np.cumsum(paths.series.begins | ~goes_on)
    return goes_on & np.isin(stretch, stretch[begins & goes_on])


def best_matches(
    cube: Cube,
    run: Run,
    rule: Rule,
    start: int = 0,
    stop: int | None = None,
    count: int = 24,
    allowed: Callable[[pd.DataFrame], Flags] | None = None,
) -> pd.DataFrame:
    """The best crop of each of the best tracks in the frames [start, stop), best first. It writes no table.

    The columns are frame, detection, track, the box, `score`, and `listed`: whether the crop passes at the
    rule's strictness. `allowed` chooses among the crops, by those first columns.
    """
    looks, stop = Looks(cube, run, rule), run.record.frames if stop is None else stop
    best = read_vectors(run, 0, 0).rows.assign(score=0.0)
    for period in run.periods_between(start, stop):
        rows, vectors = read_vectors(run, max(start, period.start), min(stop, period.stop))
        if len(rows):
            rows = rows.assign(score=looks.scores(vectors))
            best = pd.concat([best, rows[allowed(rows)] if allowed else rows])
            best = best.sort_values("score", ascending=False, kind="stable").drop_duplicates("track")[:count]
    return best.drop(columns="repeat").assign(listed=best.score > 0).reset_index(drop=True)


def check_phrases(
    rules: Sequence[Rule], workspace: Workspace, run: str, settings: DescribeSettings | None = None
) -> None:
    """Refuse, before any work, a model that is no describer, and a phrase that it cannot read.

    The describer is the one that `settings` name, or else the run's.
    """
    files = open_describer(settings) if settings else None
    rules = [rule for rule in rules if rule.kind == "looks"]
    stored = Run.find(workspace, run) if rules and not (settings and settings.describer) else None
    for rule in rules:
        try:
            asked = sides(rule.like, rule.unlike)
            if files is not None:
                for phrase in (*asked.like, *asked.unlike):
                    files.reader.tokens(phrase)
            elif stored and stored.record.describer:
                phrase_vectors(stored, [*asked.like, *asked.unlike])
            else:
                raise InputError(f"needs a describer; add --describer {EXAMPLE}, or set it in dsde.toml")
        except InputError as error:
            raise InputError(f"rule {rule.name!r}: {error}") from None
