"""Writes places and speeds in metres into a run's detections and tracks."""

import numpy as np
import pandas as pd

from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.scene import Scene
from dsde.stages.incidents.subjects import Window, windows
from dsde.store.run_record import Facts
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, TRACKS
from dsde.store.versions import digest

STEP = "incidents:metres"
COLUMNS = {DETECTIONS: ["floor_x", "floor_y", "speed"], TRACKS: ["mean_speed", "top_speed"]}

_VERSION = 1
_CONTEXT_SECONDS = 4.0


class Metres(Facts):
    """Whether the tables have metres, and whether those come from people's heights in place of a floor."""

    KEY = "floor"
    known: bool = False
    estimated: bool = False


def write_metres(scene: Scene, *, wanted: bool) -> None:
    """If they are not `wanted`, or there is no scale, the tables lose those that they had."""
    run, ground = scene.run, scene.ground if wanted else None
    if ground is None and not run.record.facts(Metres).known:
        return
    key = digest(_VERSION, ground and [ground.key(), scene.ground_view, scene.views.key()])
    with run.updating() as record:  # first, so that they are removed later even if this is cut short
        record.note(Metres(known=True, estimated=bool(ground and ground.estimated)))
    with run.stage(STEP, key) as due:
        if due:  # speeds near the former end of the footage change with what follows it
            start = min(due[0].start, run.record.settled or 0) if due[0].start else 0
            periods = run.periods_between(start, run.record.frames)
            for window in windows(scene.cube, run, periods, (), _CONTEXT_SECONDS):
                measured = _measure(scene, window) if ground else None
                for period in window.periods:
                    _write_period(run, period, measured)
        run.record.note(Metres(known=ground is not None, estimated=bool(ground and ground.estimated)))


def _measure(scene: Scene, window: Window) -> pd.DataFrame:
    """By detection."""
    if not len(window.detections):
        return pd.DataFrame(columns=COLUMNS[DETECTIONS], dtype=float)
    first = scene.cube.recordings[0]
    paths = Paths.of(window, (first.width, first.height))
    motion = scene.motion(paths)
    values = np.column_stack([motion.places, motion.speed]).round(3)
    values[~scene.views.shows(scene.ground_view, paths.table.frame.to_numpy())] = np.nan
    return pd.DataFrame(values, paths.table.detection.to_numpy(), COLUMNS[DETECTIONS])


def _write_period(run: Run, period: range, measured: pd.DataFrame | None) -> None:
    rows = run.read(DETECTIONS, period.start, period.stop)
    _replace_columns(
        run, DETECTIONS, period, rows, None if measured is None else measured.reindex(rows.detection)
    )
    tracks, speeds = run.read(TRACKS, period.start, period.stop), None
    if measured is not None:
        moving = tracks[tracks.resting.ne(True)] if "resting" in tracks else tracks
        start = int(np.min(moving.start_frame.to_numpy(), initial=period.start))
        seen = run.read(DETECTIONS, start, period.stop, ["track", "speed"])
        speeds = seen.groupby("track").speed.agg(mean_speed="mean", top_speed="max")
        speeds = speeds.reindex(tracks.track).round(3)
    _replace_columns(run, TRACKS, period, tracks, speeds)


def _replace_columns(
    run: Run, table: str, period: range, rows: pd.DataFrame, new: pd.DataFrame | None
) -> None:
    if new is None:
        changed = rows.drop(columns=COLUMNS[table], errors="ignore")
    else:
        changed = rows.assign(**{name: new[name].to_numpy(np.float64) for name in COLUMNS[table]})
    if not changed.equals(rows):
        run.write(table, period, changed)
