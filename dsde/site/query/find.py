"""A search through all of a site's tracks."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.locations import Location
from dsde.settings.dates import DateRange, When
from dsde.settings.find import LONGEST_PHRASE, FindSettings
from dsde.settings.signatures import takes
from dsde.site.query.cameras import Cameras, StoredCamera
from dsde.site.query.filters import Filters
from dsde.site.query.likeness import Example, best_looking, target_of_example, target_of_phrase
from dsde.site.query.sql import joined, select
from dsde.site.query.unsearched import unsearched
from dsde.store.tables import DETECTIONS

_SHOWN = ["source", "source_frame", "source_time", "clock", "object", "frame"]
_COLUMNS = ["camera", "track", "score", *_SHOWN, "start_frame", "end_frame", "duration", *BOX]
_AROUND_A_CROP_SECONDS, _AROUND_A_TRACK_SECONDS = 3.0, 15.0


@dataclass(frozen=True)
class Found:
    """`notes` say what could not be searched."""

    rows: pd.DataFrame
    notes: list[str]


@takes(FindSettings)
def find(
    work: Location,
    phrase: str | None = None,
    *,
    camera: str | Sequence[str] | None = None,
    start: When = None,
    end: When = None,
    run: str | None = None,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Search the tracks of a camera or a whole site. What could not be searched is logged as a warning.

    Args:
        work: A workspace, or a site's dsde.toml.
        phrase: What is to be seen, such as "a person lying on the floor". It needs a describer.
        camera: Only this camera, or these.
        start: Only from this date, or date and time, in the site's zone.
        end: And before this one. A date alone includes that day.
        run: The run's name. Default: the one that scans extend.

    Returns:
        A row for each track, best first, or latest first if nothing ranks them. It has `camera`, `track`
        and `score`; the `source`, `source_frame`, `source_time`, `clock`, `frame`, `object` and box of the
        moment that matches best; and the `start_frame`, `end_frame` and `duration` of the stretch around it.

    Example:
        >>> [row["camera"] for row in dsde.find("work", limit=1)]
        ['work']
    """
    options, dates = FindSettings.parse(settings), DateRange.parse(start, end)
    cameras, example = Cameras.open(work, camera, run, dates), None
    if options.like is not None:
        name, _, track = options.like.rpartition(":")
        if not name and len(cameras.stored) > 1:
            raise InputError(f"like: say whose track it is, as in '{cameras.stored[0].name}:{track}'")
        example = Example((Cameras.open(work, name, run, dates) if name else cameras).stored[0], int(track))
    found = search(cameras, options, phrase, example)
    for note in found.notes:
        logging.getLogger("dsde").warning("%s", note)
    return list(json.loads(found.rows.to_json(orient="records", date_format="iso")))


def search(
    cameras: Cameras, settings: FindSettings, phrase: str | None = None, example: Example | None = None
) -> Found:
    if phrase is not None and not 0 < len(phrase.strip()) <= LONGEST_PHRASE:
        raise InputError(f"a phrase needs from 1 to {LONGEST_PHRASE} letters; say briefly what is to be seen")
    if phrase and example:
        raise InputError("give a phrase or an example, not both")
    target = target_of_phrase(phrase) if phrase else target_of_example(example) if example else None
    if target is None:
        best = cameras.each(lambda camera: _first(Filters(camera, settings).tracks(), settings.limit))
    else:
        narrowed = settings.zone or settings.object or settings.colour
        best = best_looking(
            cameras,
            target,
            lambda camera: Filters(camera, settings).tracks() if narrowed else None,
            settings.limit,
        )
    hits = pd.concat(best, names=["camera", None]).reset_index("camera")
    if example:
        hits = hits[(hits.camera != example.camera.name) | (hits.track != example.track)]
    hits = _first(hits, settings.limit).assign(rank=lambda rows: range(len(rows)))
    seconds = _AROUND_A_CROP_SECONDS if target else _AROUND_A_TRACK_SECONDS
    placed = cameras.each(lambda camera: _placed(camera, hits[hits.camera == camera.name], seconds))
    rows = pd.DataFrame([row for each in placed.values() for row in each], columns=[*_COLUMNS, "rank"])
    described = bool(target or settings.colour)
    gaps = cameras.each(lambda camera: unsearched(camera, described=described))
    notes = [f"{name}: was not searched: {error}" for name, error in cameras.left_out.items()]
    notes += [f"{name}: {gap}" for name, gap in gaps.items() if gap]
    return Found(rows.sort_values("rank", ignore_index=True)[_COLUMNS], notes)


def _first(hits: pd.DataFrame, limit: int) -> pd.DataFrame:
    if len(hits) > limit:
        hits = hits[hits.score >= np.partition(hits.score, -limit)[-limit]]
    order = [name for name in ("score", "clock", "frame") if name in hits]
    return hits.sort_values(order, ascending=False)[:limit]


def _placed(camera: StoredCamera, hits: pd.DataFrame, seconds: float) -> list[dict[str, Any]]:
    """Each hit's detection nearest its `frame`, and its track's stretch within so many seconds of that."""
    if hits.empty:
        return []
    reach = max(2, round(seconds * camera.cube.recordings[-1].fps))
    hits = hits.assign(first=hits.get("first", 0), last=hits.get("last", camera.cube.frames))
    seen = _detections_around(camera, hits, reach)
    if len(seen) < len(hits):  # the middle of a track may lie in a long gap
        seen = _detections_around(camera, hits.assign(frame=hits["first"]), reach) | seen
    rows = []
    for hit in (each for each in hits.itertuples() if each.track in seen):
        own = seen[hit.track]
        nearest = own.iloc[(own.frame - hit.frame).abs().argmin()]
        stretch = {"start_frame": own.frame.min(), "end_frame": own.frame.max()}
        stretch["duration"] = round(own.time.max() - own.time.min(), 3)
        rows.append(
            {**nearest, **stretch, "camera": camera.name, "rank": hit.rank, "score": round(hit.score, 4)}
        )
    return rows


def _detections_around(camera: StoredCamera, hits: pd.DataFrame, reach: int) -> dict[int, pd.DataFrame]:
    """By track."""
    spans = {
        hit.track: range(max(hit.first, hit.frame - reach), min(hit.last, hit.frame + reach) + 1)
        for hit in hits.itertuples()
    }
    wanted = [
        f"track = {track:d} AND frame BETWEEN {span.start:d} AND {span.stop - 1:d}"
        for track, span in spans.items()
    ]
    query = f"SELECT track, time, {', '.join([*_SHOWN, *BOX])} FROM rows WHERE {joined('OR', wanted)}"
    found = select(camera.run, DETECTIONS, [*spans.values()], query)
    return dict(list(found.to_pandas().groupby("track"))) if found else {}
