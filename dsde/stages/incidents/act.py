"""An act: a stretch of a track that has a reason. It becomes one row of the table of incidents."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import pandas as pd

from dsde.stages.incidents.behaviour import SCORING

Box = tuple[int, int, int, int]


@dataclass(frozen=True)
class Peak:
    """The detection that shows an act best. Of two peaks, the one with more `merit` does."""

    merit: float
    frame: int
    detection: int
    track: int
    event: int
    box: Box
    object: str
    confidence: float | None = None  # the classifier's, of a class
    figures: tuple[float, ...] = ()  # what a rule measured, such as a speed
    why: str = ""  # what is unusual, in words
    cause: str | None = None  # the feature that makes it so
    partner: int = -1  # the other track of a rule about two
    partner_object: str = ""


@dataclass
class Act:
    """Frames and times are the cube's. `source` to `clock` say where it starts."""

    reason: str
    kind: str
    rule: str | None  # the rule's id
    tracks: list[int]
    start_frame: int
    start_time: float
    source: str
    source_frame: int
    source_time: float
    clock: str | None
    end_frame: int
    end_time: float
    end_source: str
    last_track: int
    extent: Box  # round all its boxes
    unusual: float
    peak: Peak
    together: bool = False  # it belongs to whoever is there, as a crowd does, and to no one track
    rushing: int = 0  # the most tracks that are too fast at once, if they are several
    explained: bool = False  # it is unusual, and a rule or a class lists it already
    moment: str | None = None
    moment_reasons: list[str] = field(default_factory=list)

    @property
    def duration(self) -> float:
        return round(self.end_time - self.start_time, 6)

    @property
    def rarity(self) -> float:
        """Its score. Several who rush at once bear each other out."""
        return self.unusual + SCORING.rush * bool(self.rushing)

    @property
    def day(self) -> str:
        return day_of(self.clock, self.start_time)

    def absorb(self, later: "Act") -> None:
        """Take in an act that starts no earlier."""
        if later.end_frame >= self.end_frame:
            self.end_frame, self.end_time, self.last_track = later.end_frame, later.end_time, later.last_track
            self.end_source = later.end_source
        if later.peak.merit > self.peak.merit:
            self.peak = later.peak
        a, b = self.extent, later.extent
        self.extent = (min(a[0], b[0]), min(a[1], b[1]), max(a[2], b[2]), max(a[3], b[3]))
        self.tracks = sorted({*self.tracks, *later.tracks})
        self.unusual = max(self.unusual, later.unusual)
        self.rushing = max(self.rushing, later.rushing)
        self.explained |= later.explained

    def as_json(self) -> dict[str, Any]:
        """For a checkpoint: acts that may yet go on are stored between scans."""
        peak = asdict(self.peak) | {"box": list(self.peak.box), "figures": list(self.peak.figures)}
        return asdict(self) | {"extent": list(self.extent), "peak": peak}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        peak = Peak(
            **{**stored["peak"], **{name: tuple(stored["peak"][name]) for name in ("box", "figures")}}
        )
        return cls(**{**stored, "extent": tuple(stored["extent"]), "peak": peak})


def day_of(clock: str | None, time: float) -> str:
    """The date, or with no clock, which 24 hours of footage."""
    return clock[:10] if clock else str(int(max(0, time) // 86_400))


def iso(clock: Any) -> str | None:
    return None if pd.isna(clock) else str(pd.Timestamp(clock).isoformat())
