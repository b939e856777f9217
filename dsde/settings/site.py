"""`dsde.toml`: a site's cameras, and how each is scanned."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from dsde.errors import InputError
from dsde.locations import Location
from dsde.settings.base import Settings, nearest_name, shortened
from dsde.settings.classify import ClassifySettings, names_a_file
from dsde.settings.fit import FEWEST_FRAMES
from dsde.settings.incidents import read_toml
from dsde.settings.ingest import MOST_ALTERNATIVES
from dsde.settings.notifiers import notifier
from dsde.settings.retention import RetentionSettings
from dsde.settings.review import ReviewSettings
from dsde.settings.run import RunSettings

Fault = Literal["stopped", "frozen", "covered", "turned", "failed", "unreadable", "rules"]

_MOST_CAMERAS, _MOST_ADDRESSES, _MOST_NAMES, _LONGEST_PATH = 1024, 32, 256, 4096
_LONGEST_REGION = 2**16
_PLACES = ("footage", "workspace", "model", "classifier")


class ScanSettings(RetentionSettings):
    """What a scan does around the stages. None of it changes a result."""

    footage: str = Field(
        min_length=1, max_length=_LONGEST_PATH, description="The folder into which the camera records."
    )
    workspace: str = Field(min_length=1, description="Default: the camera's name under `workspaces`.")
    settle_seconds: float = Field(60, ge=0, description="How long a file must be unchanged to be taken.")
    relist_hours: float = Field(24, ge=0, description="How often to look for old files rewritten in place.")
    min_frames: int = Field(100, ge=FEWEST_FRAMES, description="Wait for this many before the first fit.")
    webhook: SecretStr | None = Field(None, description="POST alerts to this URL, or to the one in $NAME.")
    notify: list[SecretStr] = Field([], description="Send alerts to these Apprise URLs, or those in $NAME.")
    notify_pictures: bool = Field(True, description="Attach the incident's picture, where one is taken.")
    announce: list[str] = Field(
        ["unsafe"], max_length=_MOST_NAMES, description="The reasons or kinds to announce; unsafe is all."
    )
    faults: list[Fault] = Field(list(get_args(Fault)), description="The faults to announce.")
    silence_hours: float = Field(
        2, gt=0, allow_inf_nan=True, description="No footage for this long is a fault."
    )
    fault_seconds: float = Field(
        120, gt=0, allow_inf_nan=True, description="A frozen, covered or turned picture must last this long."
    )

    @field_validator("footage")
    @classmethod
    def _few_alternatives(cls, footage: str) -> str:
        if math.prod(each.count(",") + 1 for each in re.findall(r"\{[^{}]*\}", footage)) > MOST_ALTERNATIVES:
            raise ValueError(f"its braces give over {MOST_ALTERNATIVES:,} patterns")
        return footage

    @field_validator("announce", "faults", mode="before")
    @classmethod
    def _one_or_several_names(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("webhook", mode="before")
    @classmethod
    def _web_address(cls, address: Any) -> Any:
        """No message here may quote the address, which often holds a token."""
        if address is None or address == "":
            return None
        address = _from_environment(address)
        if not (isinstance(address, str) and _is_web_address(address.strip())):
            raise ValueError("must be an http:// or https:// address, in ASCII and with no spaces")
        return address.strip()

    @field_validator("notify", mode="before")
    @classmethod
    def _service_addresses(cls, given: Any) -> Any:
        addresses = [
            _from_environment(each) for each in (given if isinstance(given, list) else [given]) if each
        ]
        if len(addresses) > _MOST_ADDRESSES:
            raise ValueError(f"has {len(addresses):,} addresses; the limit is {_MOST_ADDRESSES}")
        for number, address in enumerate(addresses, 1):
            if not isinstance(address, str) or len(address) > _LONGEST_PATH or len(notifier(address)) != 1:
                raise ValueError(
                    f"address {number} is not one Apprise URL, such as mailto://... or slack://..."
                )
        return addresses


class CameraSettings(ScanSettings, ClassifySettings, RunSettings):
    run: str = Field("default", max_length=80, description="The run that scans extend.")
    model: str | None = Field(None, min_length=1, description="Use this workspace's model, and fit none.")
    classifier: str | None = Field(None, min_length=1, description="Use this workspace's classifier.")
    refresh_hours: float = Field(24, ge=0, allow_inf_nan=True, description="Refresh a model this old.")

    @field_validator("include", "exclude", "alert", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


def _from_environment(address: Any) -> Any:
    if isinstance(address, str) and (variable := re.fullmatch(r"\$\{?(\w+)\}?", address)):
        if not os.environ.get(variable[1]):
            raise ValueError(f"the environment variable {variable[1]} is not set")
        return os.environ[variable[1]]
    return address


def _is_web_address(address: str) -> bool:
    try:
        parts = urlsplit(address)
        has_place = bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_place and parts.scheme in ("http", "https") and re.fullmatch(r"[!-~]+", address) is not None


class SiteSettings(Settings):
    workspaces: str = Field(
        "workspaces",
        min_length=1,
        max_length=_LONGEST_PATH,
        description="The folder or URL of the workspaces.",
    )
    every_seconds: float = Field(300, ge=1, le=366 * 86_400, description="How often `dsde serve` scans.")
    workers: int | None = Field(None, ge=1, description="Local workers. Default: one a core.")
    scheduler: str | None = Field(None, min_length=1, description="Use this Dask scheduler.")
    cameras_at_once: int = Field(4, ge=1, description="How many cameras are scanned side by side.")
    review: ReviewSettings = Field(
        ReviewSettings.parse({}), description="How `dsde review` serves this site."
    )


@dataclass(frozen=True)
class Site:
    path: Path
    settings: SiteSettings
    cameras: dict[str, CameraSettings]
    placed_by_hand: frozenset[str] = frozenset()  # the cameras that name their own workspace

    @property
    def workspaces(self) -> str:
        return _placed(self.settings.workspaces, self.path, str(self.path))

    def workspace_of(self, folder: str) -> str:
        return _placed(f"{self.workspaces.rstrip('/')}/{folder}", self.path, str(self.path))

    def chosen(self, names: Iterable[str] | None) -> dict[str, CameraSettings]:
        """The cameras with these names; all if there are none."""
        names = list(names or self.cameras)
        for name in names:
            if name not in self.cameras:
                nearest = nearest_name(name, self.cameras)
                raise InputError(f"{self.path}: has no camera '{shortened(name)}'; did you mean '{nearest}'?")
        return {name: self.cameras[name] for name in names}


def read_site(path: Location, *, only: str | None = None) -> Site:
    """Read and check the whole file, or `only` one camera. Paths in it are relative to its folder.

    A camera that was renamed has another workspace than this gives; `site.config.open_site` finds it.
    """
    file = Path(os.path.normpath(Path(path).expanduser().absolute()))
    values = read_toml(file)
    _check_top_level(values, file)
    defaults, tables = _table(values, "defaults", file), _table(values, "cameras", file)
    settings = SiteSettings.parse(SiteSettings.pick(values), str(file))
    if settings.workers and settings.scheduler:
        raise InputError(f"{file}: give workers or a scheduler, not both")
    if not tables:
        raise InputError(f'{file}: names no camera; add a table [cameras.NAME] with footage = "FOLDER"')
    if len(tables) > _MOST_CAMERAS:
        raise InputError(f"{file}: names {len(tables):,} cameras; the limit is {_MOST_CAMERAS:,}")
    _check_defaults(defaults, file)
    cameras = {
        name: _camera(name, defaults | _table(tables, name, file), settings, file)
        for name in tables
        if only in (None, name)
    }
    _check_workspaces_differ(cameras, file)
    return Site(file, settings, cameras, frozenset(name for name in cameras if "workspace" in tables[name]))


def _check_top_level(values: Mapping[str, Any], file: Path) -> None:
    valid = [*SiteSettings.model_fields, "defaults", "cameras"]
    for name in values:
        if name in CameraSettings.model_fields:
            raise InputError(f"{file}: '{name}' belongs under [defaults] or [cameras.NAME]")
        if name not in valid:
            nearest = nearest_name(name, [*valid, *CameraSettings.model_fields])
            raise InputError(f"{file}: unknown setting '{shortened(name)}'; did you mean '{nearest}'?")


def _table(values: Mapping[str, Any], name: str, file: Path) -> dict[str, Any]:
    table = values.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{file}: '{shortened(name)}' must be a table, such as [defaults] or [cameras.NAME]")
    for misplaced in SiteSettings.pick(table) if name != "cameras" else ():
        raise InputError(
            f"{file}: {shortened(name)}: '{misplaced}' belongs at the top of the file, above every table"
        )
    return table


def _check_defaults(defaults: Mapping[str, Any], file: Path) -> None:
    """Alone, so that a mistake in them is not blamed on the first camera."""
    for name in ("footage", "workspace"):
        if name in defaults:
            raise InputError(f"{file}: defaults: each camera needs its own '{name}'")
    values = {"footage": ".", "workspace": ".", **defaults}
    CameraSettings.parse(_with_rules_placed(values, file), f"{file}: defaults")


def _with_rules_placed(values: dict[str, Any], file: Path) -> dict[str, Any]:
    """A rules file is read as the settings are checked."""
    rules = values.get("rules")
    if isinstance(rules, str):
        _placed(rules, file, f"{file}: rules")
    return values | {"rules": file.parent / Path(rules).expanduser()} if isinstance(rules, str) else values


def _camera(name: str, values: dict[str, Any], site: SiteSettings, file: Path) -> CameraSettings:
    if not re.fullmatch(r"\w([\w .-]{0,78}\w)?", name):
        raise InputError(
            f"{file}: {shortened(name)!r} cannot name a camera; use 1 to 80 letters, digits, - and spaces"
        )
    origin = f"{file}: cameras.{name}"
    values = {"workspace": f"{site.workspaces.rstrip('/')}/{name}", **values}
    camera = CameraSettings.parse(_with_rules_placed(values, file), origin)
    placed = partial(_placed, file=file, origin=origin)
    for region in (*camera.include, *camera.exclude):
        if len(region) > _LONGEST_REGION:
            raise InputError(f"{origin}: a region is over {_LONGEST_REGION:,} characters; put it in a file")
    located: dict[str, Any] = {key: placed(getattr(camera, key)) for key in _PLACES if getattr(camera, key)}
    for key in ("backbone", "detector", "describer"):
        if (network := getattr(camera, key, None)) and placed(network) and names_a_file(network, file.parent):
            located[key] = placed(network)
    return camera.model_copy(update=located)


def _placed(location: str, file: Path, origin: str) -> str:
    shown = shortened(location, 200)
    if len(location) > _LONGEST_PATH:
        raise InputError(f"{origin}: {shown!r} is over the limit of {_LONGEST_PATH:,} characters for a path")
    if not location.isprintable():
        raise InputError(f"{origin}: {shown!r} is no path; put a Windows path in 'single quotes'")
    try:
        os.fsencode(location)
    except UnicodeEncodeError:
        raise InputError(f"{origin}: {shown!a} needs a UTF-8 locale; set PYTHONUTF8=1") from None
    return location if "://" in location else os.path.normpath(file.parent / Path(location).expanduser())


def _check_workspaces_differ(cameras: Mapping[str, CameraSettings], file: Path) -> None:
    owners: dict[str, str] = {}
    for name, camera in cameras.items():
        place = (
            camera.workspace.rstrip("/") if "://" in camera.workspace else os.path.realpath(camera.workspace)
        )
        if (owner := owners.setdefault(place, name)) != name:
            raise InputError(f"{file}: cameras {owner} and {name} share a workspace; each needs its own")
