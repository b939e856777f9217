"""Settings of describe."""

from typing import Any

from pydantic import Field, field_validator

from dsde.settings.base import Settings

NO_DESCRIBER = "none"


class DescribeSettings(Settings):
    describer: str | None = Field(
        None,
        min_length=1,
        description="An image-text model that names objects, and lets rules say in words what to look for: "
        "a Hugging Face model such as google/siglip-base-patch16-224, or a folder that holds one. "
        f"Default: the one that the run has; '{NO_DESCRIBER}' does without.",
    )
    object_classes: list[str] | None = Field(
        None,
        max_length=100,
        description="Classes for the describer to name, such as forklift,pallet, besides person, vehicle, "
        "animal, thing and nothing. Default: those that the run has.",
    )
    optical_flow: bool = Field(True, description="Measure motion inside the boxes, for unusual acts.")

    @field_validator("object_classes", mode="before")
    @classmethod
    def _split_at_commas(cls, classes: Any) -> Any:
        given = [classes] if isinstance(classes, str) else classes
        if not isinstance(given, list | tuple) or not all(isinstance(each, str) for each in given):
            return classes
        names = (" ".join(name.lower().split()) for each in given for name in each.split(","))
        return list(dict.fromkeys(filter(None, names)))
