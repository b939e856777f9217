"""Settings of ingest, fit and detect."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from dsde.settings.base import Settings
from dsde.settings.estimator import EstimatorSettings

Method = Literal["paper", "robust"]

FEWEST_FRAMES = 10


class IngestSettings(Settings):
    size: str | None = Field(
        None,
        pattern=r"^(source|[1-9]\d*x[1-9]\d*)$",
        description="Working size: HEIGHTxWIDTH, or 'source'. Default: large footage goes to about 540x960.",
    )
    fps: float | None = Field(None, gt=0, description="Frame rate of stills and of video with no timestamps.")
    keep_frames: bool = Field(True, description="Store the frames. Without, stages decode the source again.")


class MethodSettings(Settings):
    method: Method = Field("robust", description="'robust' tunes itself; 'paper' is the paper's extraction.")


class FitSettings(EstimatorSettings, MethodSettings):
    sample_frames: int = Field(
        2000, ge=FEWEST_FRAMES, le=65_535, description="How many frames, spread over the archive, to fit on."
    )


class EventSettings(Settings):
    min_event: float = Field(0.4, ge=0, description="Drop events shorter than this, in seconds.")
    merge_gap: float = Field(2.0, ge=0, description="Join detections this many seconds apart or less.")
    padding: float = Field(1.0, ge=0, description="Seconds added before and after each event.")


class ScoringSettings(MethodSettings):
    """Everything that changes what is found in a frame."""

    sensitivity: float = Field(0.5, ge=0, le=1, description="robust: higher finds fainter, smaller objects.")
    alpha1: float = Field(0.06, ge=0, le=1, description="paper: rescaled densities above it are background.")
    alpha2: float = Field(0.42, gt=0, le=1, description="paper: averages below it are foreground.")
    window: int = Field(33, ge=1, le=4095, description="paper: side of the average, in working pixels; odd.")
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
    masks: bool = Field(False, description="Keep pixel masks, for export and pixel measures.")

    @field_validator("window")
    @classmethod
    def _window_has_a_centre(cls, window: int) -> int:
        if window % 2 == 0:
            raise ValueError(f"must be odd (got {window})")
        return window

    @model_validator(mode="after")
    def _range_runs_forwards(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end}) must come after start ({self.start})")
        return self


class DetectSettings(EventSettings, ScoringSettings):
    pass


class RunSettings(DetectSettings, FitSettings, IngestSettings):
    pass
