"""An incident's evidence, as one zip: its clip, the source's own bytes, the verdicts, and checksums."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import dsde
from dsde.errors import InputError
from dsde.footage.cutting import copy_stretch
from dsde.footage.decoding import stored_index
from dsde.frames import BOX
from dsde.runtime.frames import source_is_there
from dsde.stages.export.clips import Clip, frames_around, write_clip_or_kept
from dsde.stages.export.destination import Destination
from dsde.stages.export.selection import Selection, file_name
from dsde.store.cube import Cube
from dsde.store.judged import OPEN
from dsde.store.recordings import Recording
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.wording import format_time

_FACTS = [
    *("incident", "reason", "kind", "description", "severity", "object", "clock", "duration"),
    *("source", "source_frame", "source_time", *BOX, "verdict", "label", "note", "by", "at"),
]
_TEXT_SUFFIXES = ("", ".txt", ".json")

Json = dict[str, Any]


def write_evidence(selection: Selection, destination: Destination) -> None:
    if len(selection.options.incident) != 1:
        raise InputError("evidence is of one incident; give its id with --incident")
    view, incident = selection.view, selection.incidents.iloc[0]
    camera = Path(view.cube.workspace.location).name
    pack_evidence(view.cube, view.run, incident, camera, destination.file(), blur=selection.options.blur)


def pack_evidence(cube: Cube, run: Run, incident: pd.Series, camera: str, path: Path, *, blur: bool) -> None:
    """`incident` is a row of `judged_incidents`. With `blur`, the clip is the only picture in the file."""
    frames = frames_around(cube, run, incident)
    if blur and len(scored := run.scored_frames(frames.start, frames.stop)):
        frames = range(scored[0], scored[-1] + 1)  # nobody is hidden where nothing was looked for
    with TemporaryDirectory(dir=path.parent) as temporary:
        folder = Path(temporary)
        clip = Clip(cube, run, frames, incident, blur=blur, camera=camera, sharpest=True)
        was_kept = write_clip_or_kept(clip, folder / "clip.mp4")
        account = {
            "camera": camera,
            "timezone": cube.timezone,
            **json.loads(incident.reindex(_FACTS).to_json(date_format="iso")),
            "blurred": blur,
            "clip_was_kept": was_kept,
            "sources": list(_sources(cube, frames, None if blur else folder)),
            "verdicts": _history(cube, incident),
            "made": datetime.now(UTC).isoformat(timespec="seconds"),
            "dsde": dsde.__version__,
            "run": run.name,
        }
        (folder / "incident.json").write_text(json.dumps(account, indent=2) + "\n")
        (folder / "README.txt").write_text("\n".join(_in_words(account)) + "\n", "utf-8", "replace")
        names = sorted(each.relative_to(folder).as_posix() for each in folder.rglob("*") if each.is_file())
        sums = "".join(f"{_checksum(folder / name)}  {name}\n" for name in names)
        (folder / "SHA256SUMS").write_bytes(sums.encode())
        with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
            for name in [*names, "SHA256SUMS"]:
                is_text = Path(name).suffix in _TEXT_SUFFIXES
                archive.write(folder / name, name, zipfile.ZIP_DEFLATED if is_text else zipfile.ZIP_STORED)


def _sources(cube: Cube, frames: range, folder: Path | None) -> Iterator[Json]:
    """The files that hold these frames. Their stretches are copied into `folder`, if there is one."""
    for position in cube.positions_between(frames.start, frames.stop):
        recording = cube.recordings[position]
        own = range(
            max(frames.start - recording.offset, 0), min(frames.stop - recording.offset, recording.frames)
        )
        timing, is_there = cube.timing(recording), source_is_there(cube, recording)
        names = timing["files"][own.start : own.stop] if recording.stills else [recording.name]
        for name in names:
            file = Path(recording.path, Path(name).name) if recording.stills else Path(recording.path)
            facts: Json = {"name": name, "sha256": _checksum(file) if is_there else None, "file": None}
            if folder is not None and is_there:
                target = folder / "source" / f"{file_name(str(Path(name).with_suffix('')))}{file.suffix}"
                target.parent.mkdir(exist_ok=True)
                facts |= _copy(recording, timing, own, file, target)
            yield facts


def _copy(recording: Recording, timing: Json, frames: range, source: Path, target: Path) -> Json:
    index = None if recording.stills else stored_index(timing)
    is_all = len(frames) == recording.frames and not recording.first_frame
    cut = index and not is_all and copy_stretch(str(source), index, frames, target)
    if not cut:
        shutil.copyfile(source, target)
        return {"file": f"source/{target.name}", "whole": True}
    starts_at = recording.first_time + timing["times"][frames.start] - cut.lead_seconds
    return {"file": f"source/{cut.path.name}", "whole": False, "starts_at": round(starts_at, 3)}


def _history(cube: Cube, incident: pd.Series) -> list[Json]:
    """Every verdict and note on it, oldest first."""
    entries = Verdicts(cube.workspace).entries() if pd.notna(incident.get("subject")) else []
    withdrawn = {entry.undoes for entry in entries}
    return [
        entry.model_dump(mode="json", include={"at", "by", "verdict", "label", "note"})
        | {"stands": entry.id == incident.verdict_id, "withdrawn": entry.id in withdrawn}
        for entry in entries
        if entry.subject == incident.subject and not entry.undoes
    ]


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _in_words(account: Json) -> Iterator[str]:
    clock, zone = account["clock"], account["timezone"] or "local time"
    yield f"{account['reason']}: {account['description']}"
    yield ""
    yield f"Camera    {account['camera']}"
    yield f"When      {f'{clock[:10]} {clock[11:19]} ({zone})' if clock else 'the footage has no clock'}"
    yield f"Where     {account['source']} at {format_time(account['source_time'])}"
    yield f"Lasted    {account['duration']:.1f} s"
    yield f"Incident  {account['incident']}"
    yield f"Verdict   {account['verdict'] or OPEN}"
    for each in account["verdicts"]:
        said = ", ".join(
            filter(None, [each["verdict"], each["label"], each["note"] and f'note "{each["note"]}"'])
        )
        state = (
            " (withdrawn)"
            if each["withdrawn"]
            else " (replaced)"
            if each["verdict"] and not each["stands"]
            else ""
        )
        yield f"  {each['at'][:10]} {each['at'][11:19]} UTC, {each['by']}: {' '.join(said.split())}{state}"
    yield ""
    if account["blurred"]:
        yield "clip.mp4 has the heads of detected people hidden. Someone who was not detected is not hidden."
        yield "The source is left out, since it is not blurred."
    else:
        yield "clip.mp4 was encoded again, with boxes and the time drawn on it."
    for each in account["sources"]:
        if each["sha256"] is None:
            yield f"{each['name']} is gone or has changed, so none of it is here."
        elif each["file"] and each["whole"]:
            yield f"{each['file']} is all of {each['name']}, unchanged."
        elif each["file"]:
            start = format_time(max(0, each["starts_at"]))
            yield f"{each['file']} has the video packets of {each['name']} from {start}, unchanged."
    yield "incident.json has these facts, and the SHA-256 of each whole source file."
    yield "To check this folder, run: sha256sum -c SHA256SUMS"
    yield ""
    yield f"Made by dsde {account['dsde']} at {account['made']}."
