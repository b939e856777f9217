"""Keeps the clip of each confirmed incident, and makes it again while the act goes on."""

import logging
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from dsde.errors import DamagedStoreError
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.records import read_compressed_json, write_compressed_json
from dsde.store.runs import Run, run_names
from dsde.store.tables import INCIDENTS
from dsde.store.versions import digest

if TYPE_CHECKING:
    import pandas as pd

_KEY = "scan/clips.zst"  # how far the clips are up to date; if it is lost, all are looked at again
_MARGIN_FRAMES = 256
_LOOK_BACK_FRAMES = 1024  # new footage can lengthen an act that seemed to have ended this long ago
_GOING_ON_SECONDS = 1.0  # an act that was seen this near the end of the footage may go on
_LONGEST_CLIP_SECONDS = 3600.0


def save_confirmed_clips(cube: Cube) -> None:
    """Call it before frames are dropped. The caller holds the workspace's lock."""
    if not (files := cube.workspace.names("verdicts")):
        return
    runs = [Run.open(cube.workspace, name) for name in run_names(cube.workspace)]
    done, now = _progress(cube), {"verdicts": digest(files), "runs": {run.name: run.state for run in runs}}
    if all(done.get(name) == value for name, value in now.items()):
        return
    from dsde.stages.export.clips import keep_clips
    from dsde.store.judged import judged_incidents
    from dsde.store.verdicts import CONFIRMED

    unsaved = [start for start, _ in unsaved_spans(cube)] if done.get("verdicts") != now["verdicts"] else []
    for run in runs:
        start = min([done.get("frames", {}).get(run.name, 0) - _LOOK_BACK_FRAMES, *unsaved])
        rows = judged_incidents(cube, run, max(start, 0))
        rows = rows[(rows.verdict == CONFIRMED) & (rows.start_frame >= 0)]
        for error in keep_clips(cube, run, _shortened(rows)):
            logging.getLogger("dsde").warning("a confirmed incident's clip cannot be saved: %s", error)
    write_compressed_json(
        cube.workspace, _KEY, now | {"frames": {run.name: run.record.frames for run in runs}}
    )


def without_growing(cube: Cube, recordings: list[Recording]) -> list[Recording]:
    """Less those that hold an incident which is still going on, since its clip may have to be made again."""
    first = start_of_what_goes_on(cube) if recordings else cube.frames
    return [each for each in recordings if each.stop <= first]


def start_of_what_goes_on(cube: Cube) -> int:
    """The first frame of the incidents that reach the end of the footage; the cube's length if none does."""
    first = cube.frames
    for name in run_names(cube.workspace):
        rows = Run.open(cube.workspace, name).read(INCIDENTS, max(0, cube.frames - _LOOK_BACK_FRAMES))
        if len(rows):
            is_going_on = rows.end_time >= cube.duration - _GOING_ON_SECONDS
            first = min([first, *rows.start_frame[is_going_on & (rows.duration < _LONGEST_CLIP_SECONDS)]])
    return first


def unsaved_spans(cube: Cube) -> list[tuple[int, int]]:
    """The frames around each confirmed verdict that has no clip yet."""
    if not cube.workspace.names("verdicts"):
        return []
    from dsde.store.verdicts import CONFIRMED, Verdicts

    verdicts = Verdicts(cube.workspace).read()
    saved = [name.removesuffix(".mp4") for name in cube.workspace.names("clips")]
    said = verdicts.table
    wanted = said[(said.verdict == CONFIRMED) & ~said.incident.isin(saved)]
    if wanted.empty:
        return []
    frames = verdicts.only(wanted.id).spans(cube)[["start_frame", "end_frame"]].to_numpy().tolist()
    return [(first - _MARGIN_FRAMES, last + _MARGIN_FRAMES) for first, last in frames]


def _progress(cube: Cube) -> dict[str, Any]:
    with suppress(DamagedStoreError):
        return read_compressed_json(cube.workspace, _KEY)
    return {}


def _shortened(rows: "pd.DataFrame") -> "pd.DataFrame":
    """A van that stays for a month must not have its clip made again at every scan."""
    rate = ((rows.end_frame - rows.start_frame + 1) / rows.duration).round().clip(lower=1)
    longest = (rows.start_frame + rate * _LONGEST_CLIP_SECONDS).clip(upper=rows.end_frame)
    return rows.assign(end_frame=longest.astype(int))
