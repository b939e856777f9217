"""Settings of evaluate and import."""

from typing import Any, Literal

from pydantic import Field, field_validator

from dsde.settings.base import Settings
from dsde.settings.detect import EventSettings

LabelFormat = Literal["masks", "mot", "coco", "yolo", "csv", "minelaneway", "cvat", "label-studio"]


class LabelSettings(Settings):
    format: LabelFormat | None = Field(None, description="The format. Default: found from the content.")
    first_frame: int | None = Field(
        None, ge=0, lt=2**53, description="The number that the labels give to the first frame."
    )
    frame_step: float | None = Field(
        None, gt=0, le=1e6, description="Frames from one numbered picture to the next, if they were sampled."
    )
    label_size: str | None = Field(
        None,
        pattern=r"^[1-9]\d{0,5}x[1-9]\d{0,5}$",
        description="HEIGHTxWIDTH of the pictures that boxes were drawn on. Default: the source's.",
    )
    classes: list[str] = Field([], description="Keep only boxes of this class, a name or number; repeat it.")
    encoding: str | None = Field(None, description="The file's code page, if it is not Unicode.")

    @field_validator("classes", mode="before")
    @classmethod
    def _take_numbers(cls, classes: Any) -> Any:
        return [str(each) for each in classes] if isinstance(classes, list | tuple) else classes


class EvaluateSettings(LabelSettings):
    unlisted: Literal["skip", "empty"] | None = Field(
        None, description="What a frame that the labels do not list is. Default: the format's custom."
    )
    acts: list[str] = Field(
        [], description="A label that incidents should find; repeat it. Default: all but safe and vacant."
    )
    iou: float = Field(0.5, gt=0, le=1, description="The overlap at which a box counts as found.")
    report: bool = Field(True, description="Write the HTML report.")
    worst: int = Field(12, ge=0, le=200, description="How many of the worst frames the report draws.")


class ImportSettings(EventSettings, LabelSettings):
    min_score: float | None = Field(None, description="Drop boxes that score less. Default: keep all.")
