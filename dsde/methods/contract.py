"""What a method provides: its fitting, and a detector."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame
from dsde.regions import FrameResult
from dsde.settings.methods import METHODS

if TYPE_CHECKING:
    from distributed import Client

    from dsde.settings.detect import ScoringSettings
    from dsde.settings.fit import FitSettings
    from dsde.store.cube import Cube
    from dsde.store.models import Draft, Model


class Detector(Protocol):
    """Scores frames. One instance serves several threads, so `scan` keeps its scratch space to itself."""

    context: int
    """A frame's result depends on at most this many frames on each side of it."""

    def scan(self, frames: Iterable[Frame]) -> Iterator[FrameResult]:
        """One result for each frame, in order."""
        ...


class Observation(Protocol):
    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        ...


@runtime_checkable
class KeepsHistory(Protocol):
    """A detector that allows for things that are moved, by judging a span of frames together."""

    def observe(self, frame: Frame) -> Observation:
        """All that `resolve` needs of one frame."""
        ...

    def resolve(self, span: Sequence[tuple[int, Any]], fps: float) -> list[FrameResult]:
        """A result for each observation, given with its frame's number, in order."""
        ...


class FitRequest(NamedTuple):
    """A method is to write to `draft` the tables of the frames in `sample`, added to those of `base`."""

    cube: "Cube"
    sample: NDArray[np.int64]
    settings: "FitSettings"
    draft: "Draft"
    client: "Client"
    base: "Model | None"
    same_sample: "Model | None"  # a stored model of just these frames, with other settings


class Stage(NamedTuple):
    """A picture of one step from a frame to its regions. Its values run from 0 to `highest`."""

    title: str
    values: NDArray[Any]
    highest: float = 1.0


@dataclass(frozen=True)
class Method:
    """A way of finding objects. To add one, make it in a file and name it in `METHODS`."""

    version: int
    """Raised whenever its results change. `load` must go on reading the models of earlier versions."""
    options: tuple[str, ...]
    """The scoring settings that are its own. Another method's never enter its cache keys."""
    fit: Callable[[FitRequest], dict[str, Any]]
    """Returns the parameters to store with the model."""
    load: Callable[["Model", "ScoringSettings", NDArray[np.bool_] | None], Detector]
    """The last argument marks the watched pixels."""
    uses_colour: bool = True
    holds_gil: bool = False
    advice: str = ""
    """What to try when it finds nothing."""
    explain: Callable[["Model", "ScoringSettings", Frame], dict[str, Stage]] | None = None
    """Its steps on one frame, by name. Without this, `.dsde.stages` shows the paper's extraction."""


def find_method(name: str) -> Method:
    method: Method = resolve_name(METHODS[name])
    return method
