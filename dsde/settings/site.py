"""`dsde.toml`: a site's cameras, and how each is scanned."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from dsde.errors import InputError
from dsde.locations import Location
from dsde.settings.base import Settings, nearest_name
from dsde.settings.classify import ClassifySettings
from dsde.settings.fit import FEWEST_FRAMES
from dsde.settings.run import RunSettings
from dsde.text import read_text

_MAX_BYTES = 4 * 2**20
_NAMED_BACKBONES = ("shape", "mobilenet")
_PLACES = ("footage", "workspace", "model", "classifier")


class CameraSettings(ClassifySettings, RunSettings):
    footage: str = Field(min_length=1, description="The folder into which the camera records.")
    workspace: str = Field(min_length=1, description="Default: the camera's name under `workspaces`.")
    run: str = Field("default", description="The run that scans extend.")
    model: str | None = Field(None, min_length=1, description="Use this workspace's model, and fit none.")
    classifier: str | None = Field(None, min_length=1, description="Use this workspace's classifier.")
    settle_seconds: float = Field(60, ge=0, description="How long a file must be unchanged to be taken.")
    min_frames: int = Field(100, ge=FEWEST_FRAMES, description="Wait for this many before the first fit.")
    refresh_hours: float = Field(24, ge=0, allow_inf_nan=True, description="Refresh a model this old.")
    keep_days: float | None = Field(None, ge=0, le=365_000, description="Drop older frames.")
    webhook: SecretStr | None = Field(None, description="POST events to this URL, or to the one in $NAME.")
    announce: list[str] = Field(["unsafe"], description="The classes or kinds of event to POST.")

    @field_validator("include", "exclude", "alert", "announce", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("webhook", mode="before")
    @classmethod
    def _web_address(cls, address: Any) -> Any:
        """No message here may quote the address, which often holds a token."""
        if address is None or address == "":
            return None
        if isinstance(address, str) and (variable := re.fullmatch(r"\$\{?(\w+)\}?", address)):
            address = os.environ.get(variable[1])
            if not address:
                raise ValueError(f"the environment variable {variable[1]} is not set")
        if not (isinstance(address, str) and _is_web_address(address.strip())):
            raise ValueError("must be an http:// or https:// address, in ASCII and with no spaces")
        return address.strip()


def _is_web_address(address: str) -> bool:
    try:
        parts = urlsplit(address)
        has_place = bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_place and parts.scheme in ("http", "https") and re.fullmatch(r"[!-~]+", address) is not None


class SiteSettings(Settings):
    workspaces: str = Field("workspaces", min_length=1, description="The folder or URL of the workspaces.")
    every_seconds: float = Field(300, ge=1, le=366 * 86_400, description="How often `dsde serve` scans.")
    workers: int | None = Field(None, ge=1, description="Local workers. Default: one a core.")
    scheduler: str | None = Field(None, min_length=1, description="Use this Dask scheduler.")


@dataclass(frozen=True)
class Site:
    path: Path
    settings: SiteSettings
    cameras: dict[str, CameraSettings]

    def chosen(self, names: Iterable[str] | None) -> dict[str, CameraSettings]:
        """The cameras with these names; all if there are none."""
        names = list(names or self.cameras)
        for name in names:
            if name not in self.cameras:
                nearest = nearest_name(name, self.cameras)
                raise InputError(f"{self.path}: has no camera '{name}'; did you mean '{nearest}'?")
        return {name: self.cameras[name] for name in names}


def read_site(path: Location) -> Site:
    """Read and check the whole file. Paths in it are relative to its folder."""
    file = Path(os.path.normpath(Path(path).expanduser().absolute()))
    values = _read_toml(file)
    _check_top_level(values, file)
    defaults, tables = _table(values, "defaults", file), _table(values, "cameras", file)
    settings = SiteSettings.parse(SiteSettings.pick(values), str(file))
    if settings.workers and settings.scheduler:
        raise InputError(f"{file}: give workers or a scheduler, not both")
    if not tables:
        raise InputError(f'{file}: names no camera; add a table [cameras.NAME] with footage = "FOLDER"')
    _check_defaults(defaults, file)
    cameras = {name: _camera(name, defaults | _table(tables, name, file), settings, file) for name in tables}
    _check_workspaces_differ(cameras, file)
    return Site(file, settings, cameras)


def _read_toml(file: Path) -> dict[str, Any]:
    text = read_text(file, max_bytes=_MAX_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{file}: not valid TOML: nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = "; put a Windows path in 'single quotes'" if "\\" in line else ""
        hint = "; use straight quotes" if re.search("[“”‘’]", line) else hint
        hint = "; it has a no-break space" if "\xa0" in line else hint
        raise InputError(f"{file}: not valid TOML: {error}{hint}") from None


def _check_top_level(values: Mapping[str, Any], file: Path) -> None:
    valid = [*SiteSettings.model_fields, "defaults", "cameras"]
    for name in values:
        if name in CameraSettings.model_fields:
            raise InputError(f"{file}: '{name}' belongs under [defaults] or [cameras.NAME]")
        if name not in valid:
            nearest = nearest_name(name, [*valid, *CameraSettings.model_fields])
            raise InputError(f"{file}: unknown setting '{name}'; did you mean '{nearest}'?")


def _table(values: Mapping[str, Any], name: str, file: Path) -> dict[str, Any]:
    table = values.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{file}: '{name}' must be a table, such as [defaults] or [cameras.NAME]")
    for misplaced in SiteSettings.pick(table) if name != "cameras" else ():
        raise InputError(f"{file}: {name}: '{misplaced}' belongs at the top of the file, above every table")
    return table


def _check_defaults(defaults: Mapping[str, Any], file: Path) -> None:
    """Alone, so that a mistake in them is not blamed on the first camera."""
    for name in ("footage", "workspace"):
        if name in defaults:
            raise InputError(f"{file}: defaults: each camera needs its own '{name}'")
    CameraSettings.parse({"footage": ".", "workspace": ".", **defaults}, f"{file}: defaults")


def _camera(name: str, values: dict[str, Any], site: SiteSettings, file: Path) -> CameraSettings:
    if not re.fullmatch(r"\w([\w .-]{0,78}\w)?", name):
        raise InputError(f"{file}: {name!r} cannot name a camera; use letters, digits, dashes and spaces")
    origin = f"{file}: cameras.{name}"
    camera = CameraSettings.parse({"workspace": f"{site.workspaces.rstrip('/')}/{name}", **values}, origin)

    def placed(location: str) -> str:
        if not location.isprintable():
            raise InputError(f"{origin}: {location!r} is no path; put a Windows path in 'single quotes'")
        try:
            os.fsencode(location)
        except UnicodeEncodeError:
            raise InputError(f"{origin}: {location!a} needs a UTF-8 locale; set PYTHONUTF8=1") from None
        return location if "://" in location else os.path.normpath(file.parent / Path(location).expanduser())

    located: dict[str, Any] = {key: placed(getattr(camera, key)) for key in _PLACES if getattr(camera, key)}
    if camera.backbone and camera.backbone not in _NAMED_BACKBONES:
        located["backbone"] = placed(camera.backbone)
    return camera.model_copy(update=located)


def _check_workspaces_differ(cameras: Mapping[str, CameraSettings], file: Path) -> None:
    owners: dict[str, str] = {}
    for name, camera in cameras.items():
        place = (
            camera.workspace.rstrip("/") if "://" in camera.workspace else os.path.realpath(camera.workspace)
        )
        if (owner := owners.setdefault(place, name)) != name:
            raise InputError(f"{file}: cameras {owner} and {name} share a workspace; each needs its own")
