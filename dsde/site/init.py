"""Setting up a site: what a recorder's folder holds, and a `dsde.toml` that scans it."""

import os
import re
from datetime import datetime
from pathlib import Path
from statistics import median
from typing import Any

import tomlkit

from dsde.errors import InputError
from dsde.footage.archive import Archive
from dsde.footage.cameras import Camera, find_cameras
from dsde.footage.discovery import Selection, printable, search
from dsde.footage.sizing import USUAL_PIXELS, working_size
from dsde.footage.skimming import LOOK_SECONDS, plan_skim
from dsde.locations import Location
from dsde.settings.describe import DescribeSettings
from dsde.settings.ingest import DESCRIBER_ADDS, EXAMPLE_DESCRIBER, FIRST_RULE, IngestSettings, InitSettings
from dsde.settings.signatures import takes
from dsde.settings.timezones import machine_zone_name
from dsde.stages.ingest.plan import NothingUsableError, skip_entry
from dsde.stages.ingest.space import frame_cost
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace

_FILES_OPENED = 64  # of each camera; the rest are judged by them
_SHORTEST_GAP = 2.0
# Measured at 540x960, and scaled by the pixels.
_MODEL_BYTES = 3e8
_FIT_SECONDS = 20.0
_STORE_AND_SCORE_SECONDS = 0.005
_KEY_FRAME_DECODINGS = 7  # a key frame costs as much as this many others


@takes(InitSettings)
def init(folder: Location, config: Location = "dsde.toml", **settings: Any) -> dict[str, Any]:
    """Survey a recorder's folder, and write a `dsde.toml` with an entry for each camera in it.

    Each camera gets a rule that lists a person who is down. Only a few files of each are opened, so lengths
    and gaps are estimates on a large archive.

    Args:
        folder: The recorder's folder, searched to any depth.
        config: The file to write. One that exists is never overwritten.

    Returns:
        The plan. Each of `cameras` has its `footage`, `files`, `first` and `last` clock times, `seconds`,
        `gaps`, and the `disk_bytes` and `cpu_seconds` of a first scan if it is quiet and if it is busy.
        `skipped` and `passed_over` list the other files, and `notes` any doubt about the times.

    Example:
        >>> plan = dsde.init("clip.mp4", "site.toml")
        >>> [camera["files"] for camera in plan["cameras"].values()]
        [1]
    """
    options, file = InitSettings.parse(settings), Path(config).expanduser().absolute()
    if os.path.lexists(file):
        raise InputError(f"{config}: exists, and is left alone; move it, or name another file with -o")
    if not file.parent.is_dir():
        raise InputError(f"{file.parent}: no such folder")
    plan, options = plan_site(folder, options), _with_describer_checked(options)
    text = _site_file(plan["cameras"], options, file)
    with file.open("x", encoding="utf-8") as out:
        out.write(text)
    return plan | {"config": str(file), "describer": options.describer}


def _with_describer_checked(options: InitSettings) -> InitSettings:
    """It is downloaded now, and not by the first scan. A folder is named by its whole path."""
    if options.describer is None:
        return options
    from dsde.stages.describe.describe import open_describer

    name, folder = options.describer, Path(options.describer).expanduser()
    if open_describer(DescribeSettings(describer=name)) is None:
        return options.model_copy(update={"describer": None})
    return options.model_copy(update={"describer": str(folder.absolute()) if folder.is_dir() else name})


def plan_site(folder: Location, options: InitSettings) -> dict[str, Any]:
    found = search([folder])
    if not found.sources:
        raise InputError(f"{folder}: holds no video or stills")
    archive = Archive(found, IngestSettings.parse(IngestSettings.pick(options.model_dump())))
    cameras = find_cameras(archive, archive.sources)
    described: dict[str, dict[str, Any]] = {}
    for camera in cameras:
        if (facts := _describe(camera, archive)) is None:
            continue
        if len(cameras) == 1:  # all of the folder, so that what is recorded later is found too
            given = Path(os.path.normpath(Path(folder).expanduser().absolute()))
            root = Selection.of(folder).root
            facts["footage"], name = str(given), given.stem if given == root else given.name
        else:
            name = camera.name
        described[_unused_name(name, described)] = facts
    skipped = [skip_entry(*each) for each in found.skipped]
    if not described:
        raise NothingUsableError(skipped)
    passed_over = [skip_entry(*each) for each in found.passed_over]
    return {"cameras": described, "skipped": skipped, "passed_over": passed_over, "notes": archive.notes}


def _describe(camera: Camera, archive: Archive) -> dict[str, Any] | None:
    """None if no file of it that was tried can be read."""
    opened = archive.probe_all(camera.sources[:: -(-len(camera.sources) // _FILES_OPENED)])
    if not opened:
        return None
    lengths = {source.path: facts.duration for source, facts in opened}
    usual, longest = median(lengths.values()), max(lengths.values())
    unreadable = {each.path for each in archive.found.skipped}
    sources = [source for source in camera.sources if source.path not in unreadable]
    timed = [(clock, source) for source in sources if (clock := archive.clock(source))]
    timed.sort(key=lambda pair: pair[0].instant)
    seconds = sum(lengths.get(source.path, usual) for source in sources if not archive.clock(source))
    gaps, reached = [], None
    for place, (clock, source) in enumerate(timed):
        room = timed[place + 1][0].instant - clock.instant if place + 1 < len(timed) else float("inf")
        guess = source.times[-1] if source.times else room if room <= longest + _SHORTEST_GAP else usual
        end = clock.plus(lengths.get(source.path, guess))
        if reached and clock.instant - reached.instant > _SHORTEST_GAP:
            gaps.append({"start": _text(reached.local), "seconds": round(clock.instant - reached.instant)})
        seconds += max(0, end.instant - max(clock.instant, reached.instant if reached else 0))
        reached = end if reached is None or end.instant > reached.instant else reached

    first = opened[0][1]
    cube = Cube.empty(Workspace("."), *working_size(first.height, first.width))
    cost, scale = frame_cost([source for source, _ in opened], cube), cube.height * cube.width / USUAL_PIXELS
    frames = (
        seconds * sum(facts.expected_frames for _, facts in opened) / sum(each.duration for _, each in opened)
    )
    looks, rest = min(frames, seconds / LOOK_SECONDS), _STORE_AND_SCORE_SECONDS * scale
    if first.index is None:
        looks, decodings = frames, frames
    else:
        dense = plan_skim(first.index, first.fps, timed=first.timed, fewest_looks=0).dense.mean()
        decodings = min(frames, dense * frames + looks * _KEY_FRAME_DECODINGS)
    disk = min(looks * cost.alone, frames * cost.in_a_run), frames * cost.in_a_run
    work = decodings * cost.seconds + looks * rest, frames * (cost.seconds + rest)
    return {
        "footage": camera.footage,
        "files": sum(len(source.stills) or 1 for source in sources),
        "height": first.height,
        "width": first.width,
        "fps": first.fps,
        "seconds": round(seconds, 1),
        "first": _text(timed[0][0].local) if timed else None,
        "last": _text(reached.local) if reached else None,
        "gaps": gaps,
        "disk_bytes": [round(_MODEL_BYTES * scale + each) for each in disk],
        "cpu_seconds": [round(_FIT_SECONDS * scale + each) for each in work],
    }


def _text(clock: datetime) -> str:
    return clock.isoformat(timespec="seconds")


def _unused_name(wish: str, taken: dict[str, Any]) -> str:
    """One that can name a workspace on any file system."""
    name = stem = re.sub(r"[^\w-]+", "-", printable(wish))[:60].strip("-_") or "camera"
    lower, number = {each.casefold() for each in taken}, 1
    while name.casefold() in lower:
        number += 1
        name = f"{stem}-{number}"
    return name


def _site_file(cameras: dict[str, dict[str, Any]], options: InitSettings, file: Path) -> str:
    hints = {
        "keep_days": "30  # drop stored frames after this long; results stay",
        "sensitivity": "0.5  # higher finds fainter and smaller objects",
        "webhook": '"https://example.com/hook"  # where to announce incidents and faults',
        "site_timezone": f'"{machine_zone_name() or "Europe/Berlin"}"  # where the cameras are',
        "timezone": '"UTC"  # if the recorder names its files in another zone',
        "describer": f'"{EXAMPLE_DESCRIBER}"  # {DESCRIBER_ADDS}',
    }
    document = tomlkit.parse(
        "# `dsde scan` processes what is new of each camera; `dsde serve` does so every few minutes.\n"
        "# Paths are relative to this file.\n\n"
        'workspaces = "workspaces"  # a folder, or an s3:// address\n\n'
        "[defaults]  # for every camera; a camera's own table overrides them\n"
        "skim = true  # decode in full only around activity; false scores every frame\n"
        + "".join(f"# {name} = {hint}\n" for name, hint in hints.items() if not getattr(options, name, None))
    )
    defaults: Any = document["defaults"]
    defaults.update(options.model_dump(exclude_defaults=True))
    tables = tomlkit.table(is_super_table=True)
    for name, camera in cameras.items():
        footage = Path(camera["footage"])
        if printable(str(footage)) != str(footage):
            raise InputError(f"{printable(str(footage))}: its name is not UTF-8, so dsde.toml cannot hold it")
        period = f", {camera['first']} to {camera['last']}" if camera["first"] else ""
        table = tomlkit.table()
        table.add(tomlkit.comment(f"{camera['height']}x{camera['width']} at {camera['fps']:g} fps{period}"))
        table["footage"] = (
            footage.relative_to(file.parent) if footage.is_relative_to(file.parent) else footage
        ).as_posix()
        table.add(
            tomlkit.comment('exclude = ["0,0 420,48"]  # a region to ignore, such as a burned-in clock')
        )
        table["rules"] = [FIRST_RULE]
        tables[name] = table
    document["cameras"] = tables
    return tomlkit.dumps(document)
