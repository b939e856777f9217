"""Settings of the pretrained detector."""

import os
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from dsde.settings.base import Settings


class DetectorSettings(Settings):
    detector: str | None = Field(
        None,
        min_length=1,
        description="A pretrained detector that parts crowds, completes boxes and names objects: a Hugging "
        "Face model such as facebook/detr-resnet-50, a folder that holds one, or a YOLO model as ONNX.",
    )
    objects: list[str] = Field(
        [], description="Drop the tracks that the detector names as anything but these, such as person,truck."
    )
    detector_confidence: float | None = Field(
        None,
        gt=0,
        le=1,
        description="The score at which the detector is believed by itself. Default: 0.9 for a model that "
        "chooses among its classes, as DETR does, and 0.5 for one that scores each, as YOLO does.",
    )

    @field_validator("detector", mode="before")
    @classmethod
    def _take_paths(cls, detector: Any) -> Any:
        return os.fspath(detector) if isinstance(detector, os.PathLike) else detector

    @field_validator("objects", mode="before")
    @classmethod
    def _split_at_commas(cls, objects: Any) -> Any:
        given = [objects] if isinstance(objects, str) else objects
        if not isinstance(given, list | tuple) or not all(isinstance(each, str) for each in given):
            return objects
        return [name.strip() for each in given for name in each.split(",") if name.strip()]

    @model_validator(mode="after")
    def _options_need_a_detector(self) -> Self:
        for name in ("objects", "detector_confidence"):
            if getattr(self, name) and self.detector is None:
                raise ValueError(f"{name}: needs a detector; name one with --detector")
        return self
