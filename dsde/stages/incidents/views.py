"""The views of a camera that turns, numbered from 1 in the order in which they first appear.

The model has a background for each state of the scene. States whose backgrounds have the same edges are one
view in different light. The workspace keeps a small picture of each view, so its number outlives a refit.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import cv2
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from dsde.errors import DamagedStoreError
from dsde.frames import Frame
from dsde.methods.robust.method import state_backgrounds
from dsde.methods.robust.states import MOST_STATES
from dsde.store.models import Model
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

KNOWN = "views.json"
UNSURE = 0  # every rule applies in such a frame, since silence would read as safety

_SIZE = (48, 36)
_SAME_EDGES = 0.3  # correlation
_LEAST_DETAIL = 1.0  # mean gradient, in grey levels
_SAME_LIGHT = 2.0  # ratio of brightness
_LEAST_COLOUR = 1.0  # mean chroma, in levels


class _Look(BaseModel):
    """One view in one light."""

    view: int
    luma: list[int]
    coloured: bool

    @classmethod
    def of(cls, background: Frame) -> Self:
        luma = cv2.resize(background.luma, _SIZE, interpolation=cv2.INTER_AREA)
        chroma = background.chroma
        coloured = chroma is not None and bool(chroma.std(axis=(1, 2)).sum() > _LEAST_COLOUR)
        return cls(view=UNSURE, luma=luma.ravel().tolist(), coloured=coloured)

    def gradient(self) -> NDArray[np.float32]:
        luma = np.array(self.luma, np.float32).reshape(_SIZE[::-1])
        return np.asarray(np.hypot(*np.gradient(luma)))

    def likeness(self, other: "_Look") -> float:
        edges = [np.sqrt(each.gradient()) for each in (self, other)]
        a, b = ((each - cv2.blur(each, (7, 7))).ravel() for each in edges)
        return float(a @ b / max(float(np.linalg.norm(a) * np.linalg.norm(b)), 1e-9))

    def is_lit_like(self, other: "_Look") -> bool:
        darker, brighter = sorted(float(np.mean(each.luma)) + 10 for each in (self, other))
        return self.coloured == other.coloured and brighter < _SAME_LIGHT * darker


class _Known(BaseModel):
    looks: list[_Look] = []
    model: str = ""
    labels: dict[int, int] = {}  # the view of each of that model's labels of states

    def place(self, look: _Look) -> int:
        """Its view. A new one must differ from a known one in like light: by night the edges differ too."""
        if look.gradient().mean() < _LEAST_DETAIL:
            return UNSURE
        best = max(self.looks, key=look.likeness, default=None)
        if best is not None and look.likeness(best) >= _SAME_EDGES:
            if look.is_lit_like(best):
                return best.view
            look.view = best.view
        elif best is None or any(map(look.is_lit_like, self.looks)):
            look.view = 1 + max((each.view for each in self.looks), default=0)
        else:
            return UNSURE
        self.looks.append(look)
        return look.view


@dataclass
class Views:
    run: Run
    _known: _Known = field(default_factory=_Known)
    _model: Model | None = None
    _changed: bool = False

    @classmethod
    def open(cls, run: Run) -> Self:
        """It writes nothing."""
        views, home = cls(run), run.record.model_home
        model = None
        with suppress(DamagedStoreError):
            if run.record.method == "robust":
                model = Model.find(Workspace(home) if home else run.workspace, run.record.method)
        if model is not None:
            views._model = model
            with suppress(DamagedStoreError, ValidationError):
                views._known = _Known.model_validate(run.workspace.read_json(KNOWN))
            if views._known.model != model.id:
                views._learn(model)
        return views

    def _learn(self, model: Model) -> None:
        states = state_backgrounds(model)
        labels = list(dict.fromkeys(label for label, _ in states))
        if len(labels) > 1 and not self._known.looks:
            labels = self._by_first_appearance(labels)
        found: dict[int, int] = {}
        for label in labels:
            found[label] = self._known.place(_Look.of(next(each for own, each in states if own == label)))
        self._known.model, self._known.labels, self._changed = model.id, found, True

    def _by_first_appearance(self, labels: list[int]) -> list[int]:
        seen: dict[int, None] = {}
        for period in self.run.periods:
            if not set(labels) <= seen.keys():
                states = self.run.findings(period).states
                seen |= dict.fromkeys((states[states >= 0] % MOST_STATES).tolist())
        return [label for label in seen | dict.fromkeys(labels) if label in labels]

    def save(self) -> None:
        if self._changed:
            self.run.workspace.write_json(KNOWN, self._known.model_dump(mode="json"))
            self._changed = False

    @property
    def numbers(self) -> list[int]:
        """Those that the run's model has."""
        return sorted(set(self._known.labels.values()) - {UNSURE}) or [1]

    def background(self, view: int) -> Frame | None:
        """The empty scene."""
        states = state_backgrounds(self._model) if self._model else []
        return next((picture for label, picture in states if self._known.labels[label] == view), None)

    def key(self) -> list[tuple[int, int]]:
        """What decides each frame's view; nothing while there has only been one."""
        return [] if self.numbers == [1] else sorted(self._known.labels.items())

    def scored(self, start: int, stop: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The scored frames in [start, stop), and the view of each."""
        found = [
            self.run.findings(each).between(start, stop) for each in self.run.periods_between(start, stop)
        ]
        frames, states = (
            np.concatenate([np.empty(0, np.int64), *(getattr(each, name) for each in found)])
            for name in ("frames", "states")
        )
        table = np.array([self._known.labels.get(label, UNSURE) for label in range(MOST_STATES)])
        return frames, np.where(states >= 0, table[states % MOST_STATES], UNSURE)

    def shows(self, view: int, frames: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether each of these frames may be of that view."""
        if self.numbers == [view] or not len(frames):
            return np.ones(len(frames), bool)
        scored, views = self.scored(int(frames.min()), int(frames.max()) + 1)
        return ~np.isin(frames, scored[(views != view) & (views != UNSURE)])
