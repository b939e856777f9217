"""Settings of fit."""

from pydantic import Field

from dsde.settings.estimator import EstimatorSettings
from dsde.settings.methods import MethodSettings

FEWEST_FRAMES = 10


class FitSettings(EstimatorSettings, MethodSettings):
    sample_frames: int = Field(
        2000, ge=FEWEST_FRAMES, le=65_535, description="How many frames, spread over the archive, to fit on."
    )
