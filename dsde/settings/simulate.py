"""Settings of the simulation study."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from dsde.settings.base import OddSide, Settings

DEFAULT_OUTPUT = "dsde-simulation"

SampleSize = Annotated[int, Field(ge=2, le=65_535)]


class SimulationSettings(Settings):
    mean: str | None = Field(None, description="The mean image: a .npy file or a picture. Default: our own.")
    mean_window: OddSide = Field(
        5, ge=1, le=99, description="Side of the average taken over the mean image; odd."
    )
    sigma: float = Field(0.16, ge=0.01, le=1, description="Standard deviation before truncation to [0, 1].")
    n: list[SampleSize] = Field(
        [100, 500, 1000], min_length=1, description="N, the frames; repeat for several."
    )
    replications: int = Field(10, ge=1, le=10_000, description="T, the replications at each N.")
    test_points: int = Field(100, ge=1, le=1000, description="Random values at which the error is measured.")
    radius: int = Field(1, ge=0, description="Reach of DS's spatial smoothing in pixels; 1 is 3×3.")
    borders: Literal["renormalise", "zero"] = Field("renormalise", description="DS's rule at image borders.")
    seed: int = Field(0, ge=0, description="Seed of every random choice.")

    @field_validator("mean", mode="before")
    @classmethod
    def _path_as_text(cls, mean: Any) -> Any:
        return str(mean) if isinstance(mean, Path) else mean

    @field_validator("n", mode="before")
    @classmethod
    def _one_size_or_several(cls, n: Any) -> Any:
        return [n] if isinstance(n, int) else n
