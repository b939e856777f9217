"""The table of export formats. A new one is a writer and a line here; the help and the checks follow."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from pydantic import Field, create_model

from dsde.errors import InputError
from dsde.settings.base import nearest_name
from dsde.settings.export import ExportSettings


class Format(NamedTuple):
    """`writer` is "module:function", which takes a Selection and a Destination.

    It is named, not imported, so that `dsde --help` loads no numerical library.
    """

    writer: str
    is_folder: bool
    settings: tuple[str, ...] = ()

    def load(self) -> Callable[[Any, Any], None]:
        module, _, name = self.writer.partition(":")
        writer: Callable[[Any, Any], None] = getattr(import_module(module, __package__), name)
        return writer


_ROWS = ("label", "event", "incident")

FORMATS = {
    "csv": Format(".tables:write_csv", False, ("table", *_ROWS)),
    "json": Format(".tables:write_json", False, _ROWS),
    "coco": Format(".tables:write_coco", False, _ROWS),
    "mot": Format(".tables:write_mot", False, _ROWS),
    "label-studio": Format(".tables:write_label_studio", False, _ROWS),
    "cvat": Format(".tables:write_cvat", True, _ROWS),
    "yolo": Format(
        ".training_set:write_training_set", True, (*_ROWS, "labels", "verdicts", "every", "validation")
    ),
    "masks": Format(".pictures:write_masks", True),
    "crops": Format(".pictures:write_crops", True, _ROWS),
    "clips": Format(".clips:write_clips", True, ("table", *_ROWS, "boxes", "blur")),
    "evidence": Format(".evidence:write_evidence", False, ("incident", "blur")),
    "video": Format(".clips:write_whole_video", False, ("boxes", "blur")),
}


def find_format(name: str, options: ExportSettings) -> Format:
    """Refuse a setting that the format would ignore."""
    if name not in FORMATS:
        raise InputError(f"unknown format '{name}'; did you mean '{nearest_name(name, FORMATS)}'?")
    for setting, field in ExportSettings.model_fields.items():
        takers = formats_that_take(setting)
        if takers and name not in takers and getattr(options, setting) != field.default:
            raise InputError(f"{setting}: applies to {', '.join(takers)}, not to {name}")
    return FORMATS[name]


def formats_that_take(setting: str) -> list[str]:
    """None for a setting that all take."""
    return [name for name, each in FORMATS.items() if setting in each.settings]


def formats_in_words() -> str:
    files, folders = (
        [name for name, each in FORMATS.items() if each.is_folder == kind] for kind in (False, True)
    )
    return f"{', '.join(files)} (a file); {', '.join(folders)} (a folder)."


def described_settings() -> type[ExportSettings]:
    """The settings, with each one's formats in its description."""
    fields: dict[str, Any] = {}
    for name, field in ExportSettings.model_fields.items():
        if takers := formats_that_take(name):
            fields[name] = (
                field.annotation,
                Field(field.default, description=f"{field.description} For {', '.join(takers)}."),
            )
    return create_model("ExportSettings", __base__=ExportSettings, **fields)
