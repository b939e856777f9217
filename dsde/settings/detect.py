"""Settings of detect."""

from typing import Self

from pydantic import Field, model_validator

from dsde.settings.base import OddSide, Settings
from dsde.settings.detector import DetectorSettings
from dsde.settings.methods import MethodSettings


class EventSettings(Settings):
    min_event: float = Field(0.4, ge=0, description="Drop events shorter than this, in seconds.")
    merge_gap: float = Field(2.0, ge=0, description="Join detections this many seconds apart or less.")
    padding: float = Field(1.0, ge=0, description="Seconds added before and after each event.")


class TrackSettings(Settings):
    tracker: str = Field(
        "offline", description="offline follows whole bodies; nearest keeps each region and only gives ids."
    )
    tracking: dict[str, float] = Field({}, description="The tracker's parameters, by name.")


class ScoringSettings(MethodSettings):
    """Everything that changes what is found in a frame."""

    sensitivity: float = Field(0.5, ge=0, le=1, description="robust: higher finds fainter, smaller objects.")
    alpha1: float = Field(0.06, ge=0, le=1, description="paper: rescaled densities above it are background.")
    alpha2: float = Field(0.42, gt=0, le=1, description="paper: averages below it are foreground.")
    window: OddSide = Field(
        33, ge=1, le=4095, description="paper: side of the average, in working pixels; odd."
    )
    min_area: int | None = Field(
        None,
        ge=1,
        description="Smallest region, in working pixels. Default: 5500 (paper), or from the frame's size.",
    )
    include: list[str] = Field([], description="Watch only here: a polygon 'x,y x,y x,y', or a region file.")
    exclude: list[str] = Field([], description="Ignore this part: a polygon 'x,y x,y x,y', or a region file.")
    start: float | None = Field(None, ge=0, description="Score from this many seconds into the archive.")
    end: float | None = Field(None, gt=0, description="Score up to this many seconds into the archive.")
    stride: int = Field(1, ge=1, description="Score every n-th frame of each recording.")
    skim: bool = Field(
        False, description="Of skimmed footage, score the key frames, and the rest only around activity."
    )
    masks: bool = Field(False, description="Keep pixel masks, for export and pixel measures.")

    @model_validator(mode="after")
    def _range_runs_forwards(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end}) must come after start ({self.start})")
        return self


class DetectSettings(DetectorSettings, TrackSettings, EventSettings, ScoringSettings):
    pass
