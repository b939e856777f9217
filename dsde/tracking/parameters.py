"""The tuned numbers of the default tracker."""

from pydantic import Field

from dsde.settings.base import Settings


class Parameters(Settings):
    longest_gap: float = Field(3.0, ge=0, description="Seconds for which an object may be out of sight.")
    link_cost: float = Field(2.0, gt=0, description="Tracklets are joined below this. Higher joins more.")
    link_colour: float = Field(
        30.0, gt=0, description="Levels of colour difference that cost as much as a miss by a body's size."
    )
    smoothing: float = Field(0.25, ge=0, description="Seconds on each side over which boxes are averaged.")
