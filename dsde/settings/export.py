"""Settings of export."""

import os
from typing import Any, Literal

from pydantic import Field, field_validator

from dsde.settings.base import Settings


class ExportSettings(Settings):
    """Which formats take which of these is in the table of formats, and the help adds it from there."""

    table: Literal["detections", "events", "tracks", "incidents"] = Field(
        "detections", description="Which table to write. Clips are of events, unless this is incidents."
    )
    label: list[str] = Field([], description="Only this class, or incidents of this reason; may be repeated.")
    event: list[int] = Field([], description="Only this event, by its number; may be repeated.")
    incident: list[str] = Field([], description="Only this incident, by its id; may be repeated.")
    boxes: bool = Field(True, description="Draw the boxes and the time.")
    blur: bool = Field(False, description="Hide the heads of the people who were detected.")
    labels: str | None = Field(
        None, description="Take the boxes from this label file or folder. Default: the run's tracks."
    )
    verdicts: bool = Field(
        False, description="Take only the tracks that were reviewed, as they were labelled."
    )
    every: float | None = Field(
        None, ge=0, description="Seconds between pictures. Default: 0.5, or every frame of --labels."
    )
    validation: float = Field(
        0.2, gt=0, lt=1, description="The share of pictures, the latest, to validate on."
    )
    overwrite: bool = Field(False, description="Replace files that an earlier export did not make.")

    @field_validator("labels", mode="before")
    @classmethod
    def _take_paths(cls, labels: Any) -> Any:
        return os.fspath(labels) if isinstance(labels, os.PathLike) else labels
