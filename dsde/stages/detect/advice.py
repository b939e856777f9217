"""What to try when a run finds nothing, or finds the same things in one place all the time."""

import numpy as np
import pandas as pd

from dsde.methods.scoring import Scoring
from dsde.settings.detect import DetectSettings
from dsde.store.cube import Cube
from dsde.store.runs import Run

_FEWEST_TRACKS = 10
_BUSY = 0.6  # share of the frames
_CONFINED = 0.2  # share of the picture
_UPRIGHT = 1.5  # height over width: such a track may be a person
_MUCH_SMALLER = 2.0  # times, in area


def advise(cube: Cube, run: Run, scoring: Scoring, options: DetectSettings, *, afresh: bool) -> str:
    """Empty if all seems well. Only a run that was made `afresh` is searched for a restless place."""
    if run.record.events:
        return _restless_place(cube, run) if afresh else ""
    if run.record.detections:
        return (
            f"Nothing stayed in view for {options.min_event:g} s; try --min-event 0, or for "
            "pictures taken seconds apart, their real --fps."
        )
    narrowed = " Only part of the picture is watched; check --include and --exclude." * bool(scoring.watched)
    return f"{scoring.method.advice}{narrowed}".strip()


def _restless_place(cube: Cube, run: Run) -> str:
    """Judged by the first period: many tracks that are not upright, all in a small part of the picture."""
    period, source = run.periods[0], cube.recordings[0]
    rows = run.read("detections", period.start, period.stop)
    if rows.empty:
        return ""
    rows = rows[~rows.resting]
    shape = ((rows.y1 - rows.y0) / (rows.x1 - rows.x0)).groupby(rows.track).transform("median")
    things, people = rows[shape < _UPRIGHT], rows[shape >= _UPRIGHT]
    scored = len(run.scored_frames(period.start, period.stop))
    if things.track.nunique() < _FEWEST_TRACKS or things.frame.nunique() < _BUSY * scored:
        return ""
    left, top = things[["x0", "y0"]].quantile(0.02).astype(int)
    right, bottom = np.ceil(things[["x1", "y1"]].quantile(0.98)).astype(int)
    if (right - left) * (bottom - top) > _CONFINED * source.width * source.height:
        return ""
    place = f"{left},{top} {right},{bottom}"
    least = _least_area(things, people, cube.width * cube.height / (source.width * source.height))
    by_size = f", or --min-area {least} to keep watching for people there" if least else ""
    return f'If a belt or a screen is what moves all the time in "{place}", try --exclude "{place}"{by_size}.'


def _least_area(things: pd.DataFrame, people: pd.DataFrame, scale: float) -> int | None:
    """In working pixels, between the things and the people, if they differ enough."""
    largest, person = things.area.quantile(0.99), people.area.quantile(0.9)
    if not person > _MUCH_SMALLER * largest:
        return None
    return int(float(f"{scale * np.sqrt(largest * person):.2g}"))
