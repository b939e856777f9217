"""Settings of the density estimators."""

from typing import Literal

from pydantic import Field

from dsde.settings.base import Settings

Estimator = Literal["cd", "ds", "gpa-cd", "gpa-ds", "tuned"]


class EstimatorSettings(Settings):
    estimator: Estimator = Field("gpa-ds", description="The density estimator.")
    bandwidth: float | None = Field(
        None, ge=1e-5, le=1, description="h, on values in [0, 1]. Default: from the data."
    )
    gpa_bandwidth: float | None = Field(
        None, ge=1e-12, le=1, description="h*, of the grid average. Default: 5 h²."
    )
    grid_points: int = Field(500, ge=2, le=10_000, description="G*, the number of grid points.")
    grid: Literal["random", "even"] = Field("random", description="How the grid points are placed.")
    radius: int = Field(1, ge=0, description="Reach of DS's spatial smoothing in pixels; 1 is 3×3.")
    borders: Literal["renormalise", "zero"] = Field("renormalise", description="DS's rule at image borders.")
    seed: int = Field(0, ge=0, description="Seed of every random choice.")


class CubeSettings(EstimatorSettings):
    """For data that need not be 8-bit."""

    bins: int = Field(
        1024, ge=16, le=16_384, description="Histogram bins for data with more values than this."
    )
