"""The commands that look after a workspace."""

from typing import Any

import typer

import dsde
from dsde.cli.options import AsJson, Scheduler, Work, Workers, print_json, print_table, say, with_settings
from dsde.settings.retention import RetentionSettings
from dsde.wording import counted, format_bytes

_RECORDINGS_SHOWN = 20


def info(work: Work, as_json: AsJson = False) -> None:
    """Show a workspace's footage, models and runs."""
    found = dsde.info(work)
    if as_json:
        print_json(found)
        return
    say(
        f"{found['workspace']}: {counted(found['frames'], 'frame')} at {found['height']}x{found['width']}, "
        f"{'colour' if found['colour'] else 'grey'}, {found['duration']:,.1f} s\n"
    )
    recordings = found["recordings"]
    print_table(
        "Recordings"
        if len(recordings) <= _RECORDINGS_SHOWN
        else f"The latest of {len(recordings):,} recordings",
        ["Source", "Frames", "Lost", "Size", "Rate", "Starts", "Frames kept"],
        [
            (
                each["path"] if each["name"] == "." else each["name"],
                f"{each['frames']:,}",
                each["lost_frames"],
                f"{each['height']}x{each['width']}",
                f"{each['fps']:g}",
                each["clock"] or "",
                "yes" if each["stored"] else "no",
            )
            for each in recordings[-_RECORDINGS_SHOWN:]
        ],
    )
    tables = {
        "skipped": ["path", "reason"],
        "models": ["method", "estimator", "frames_sampled", "fitted_at"],
        "runs": ["run", "method", "scored", "detections", "events", "scene_changes"],
    }
    for name, keys in tables.items():
        if found[name]:
            headings = [key.replace("_", " ").capitalize() for key in keys]
            print_table(name.capitalize(), headings, [[each[key] for key in keys] for each in found[name]])


def verify(work: Work, workers: Workers = None, scheduler: Scheduler = None, as_json: AsJson = False) -> None:
    """Check every stored chunk and table. Exits 1 if any is damaged; the next run repairs it."""
    result = dsde.verify(work, workers=workers, scheduler=scheduler)
    if as_json:
        print_json(result)
    else:
        for entry in result["damaged"]:
            say(f"{entry['cause']}: {entry['path']}")
        outcome = (
            f"{len(result['damaged'])} damaged; the next run repairs them"
            if result["damaged"]
            else "all sound"
        )
        say(f"Checked {counted(result['checked'], 'file')}: {outcome}.")
    if result["damaged"]:
        raise typer.Exit(1)


@with_settings(RetentionSettings)
def prune(work: Work, as_json: AsJson = False, **settings: Any) -> None:
    """Drop old frames, pictures or results. Verdicts, confirmed clips and source files are never touched."""
    result = dsde.prune(work, **settings)
    if as_json:
        print_json(result)
        return
    dropped = counted(result["dropped_frames"], "frame"), counted(result["dropped_recordings"], "recording")
    say("Dropped {} of {}.".format(*dropped))
    for kind in ("picture", "result"):
        if size := result[f"dropped_{kind}_bytes"]:
            say(f"Dropped {format_bytes(size)} of {kind}s.")
