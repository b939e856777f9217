"""Settings of export."""

from typing import Literal

from pydantic import Field

from dsde.errors import InputError
from dsde.settings.base import Settings

_SELECTIVE = ("csv", "json", "coco", "mot", "crops", "clips")
_SUITED_FORMATS = {"table": ("csv",), "label": _SELECTIVE, "event": _SELECTIVE, "boxes": ("clips", "video")}


class ExportSettings(Settings):
    table: Literal["detections", "events"] = Field("detections", description="csv: which table to write.")
    label: list[str] = Field([], description="Only this class; may be repeated.")
    event: list[int] = Field([], description="Only this event, by its number; may be repeated.")
    boxes: bool = Field(True, description="clips, video: draw the boxes and the time.")
    overwrite: bool = Field(False, description="Replace files that an earlier export did not make.")

    def check_suits(self, format: str) -> None:
        """Refuse a setting that this format would ignore."""
        for name, formats in _SUITED_FORMATS.items():
            if format not in formats and getattr(self, name) != type(self).model_fields[name].default:
                raise InputError(f"{name}: applies to {', '.join(formats)}, not to {format}")
