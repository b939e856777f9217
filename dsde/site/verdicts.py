"""Counting verdicts, and copying them to and from a file, for one workspace or a whole site."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from dsde.errors import InputError
from dsde.locations import Location, names_a_site
from dsde.site.config import open_site
from dsde.store.cube import Cube
from dsde.store.verdict_entries import CONFIRMED, DISMISSED, Entry
from dsde.store.verdict_files import Imported, read_verdicts, write_verdicts
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace

_ALONE = ""  # stands for the camera's name, of a workspace that was named by itself


def verdicts(
    work: Location, *, export: Location | None = None, merge: Location | None = None
) -> dict[str, Any]:
    """Count the verdicts of a workspace or a site, and copy them to or from a file.

    Args:
        work: A workspace (a folder or an s3:// address), or a site's dsde.toml.
        export: Write to this file. A name that ends in .csv gets a row for each verdict that stands; any
            other gets every verdict and undoing, as JSON Lines.
        merge: Add those of an exported file, with any verdict, label or note that was changed in a
            spreadsheet. Nothing is added twice, and nothing is removed.

    Returns:
        How many verdicts stand as `confirmed` and `dismissed`, the count of each of their `labels`, how many
        are about footage that is `elsewhere`, and the entries `imported` and `exported`. For a site,
        `cameras` has the counts of each.

    Example:
        >>> dsde.verdicts("work", export="verdicts.csv")["imported"]
        0
    """
    cubes = _cubes(work)
    logs = {name: Verdicts(cube.workspace) for name, cube in cubes.items()}
    new = {} if merge is None else _by_camera(read_verdicts(merge), cubes, logs, merge)
    each: dict[str, dict[str, Any]] = {
        name: {"imported": log.merge(new.get(name, ()))} | _counts(cubes[name], log)
        for name, log in logs.items()
    }
    totals: dict[str, Any] = {
        key: sum(counts[key] for counts in each.values())
        for key in (CONFIRMED, DISMISSED, "elsewhere", "imported")
    }
    labels = sum((Counter(counts["labels"]) for counts in each.values()), Counter[str]())
    totals |= {
        "labels": dict(labels.most_common()),
        "exported": 0 if export is None else write_verdicts(export, logs),
    }
    return totals if _ALONE in cubes else totals | {"cameras": each}


def _cubes(work: Location) -> dict[str, Cube]:
    if not names_a_site(work):
        return {_ALONE: Cube.open(Workspace(work))}
    found = {name: Cube.find(Workspace(each.workspace)) for name, each in open_site(work).cameras.items()}
    if not any(found.values()):
        raise InputError(f"{work}: none of its cameras has been scanned yet; run `dsde scan`")
    return {name: cube for name, cube in found.items() if cube is not None}


def _counts(cube: Cube, log: Verdicts) -> dict[str, Any]:
    current = log.read()
    return {
        **{name: int((current.table.verdict == name).sum()) for name in (CONFIRMED, DISMISSED)},
        "labels": current.table.label.value_counts().to_dict(),
        "elsewhere": len(current) - len(current.spans(cube)),
    }


def _by_camera(
    lines: Sequence[Imported], cubes: Mapping[str, Cube], logs: Mapping[str, Verdicts], path: Location
) -> dict[str, list[Entry]]:
    """A verdict goes to the camera that holds its footage, since the camera may have been renamed.

    One workspace takes all of a file of one camera, and only its own part of a file of several.
    """
    if _ALONE in cubes and len({line.camera for line in lines}) < 2:
        return {_ALONE: [line.entry for line in lines]}
    holders: dict[str, list[str]] = {}
    for name, cube in cubes.items():
        for recording in cube.recordings:
            holders.setdefault(recording.content, []).append(name)
    # An undoing or a note has no footage, and follows the verdict that it is about.
    homes = {
        key: name
        for name, log in logs.items()
        for each in log.entries()
        for key in (each.id, each.subject)
        if key
    }
    found: dict[str, list[Entry]] = {}
    for line in sorted(lines, key=lambda line: (not line.entry.path, bool(line.entry.undoes))):
        entry = line.entry
        held = [name for sighting in entry.path for name in holders.get(sighting.content, ())]
        named = [line.camera] if line.camera and line.camera in (held or cubes) else []
        home = next(iter([*named, *held]), homes.get(entry.undoes or entry.subject or ""))
        if home is not None:
            homes |= {key: home for key in (entry.id, entry.subject) if key}
            found.setdefault(home, []).append(entry)
        elif _ALONE not in cubes:
            raise InputError(
                f"{path}: line {line.line}: no camera of this site holds that footage; "
                "import the file into one camera's workspace"
            )
    return found
