"""What a page can play and judge: an incident, a stretch of a track, or what a verdict keeps."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.web.review.site import SAFE, SAID, UNSAFE, Camera, GoneError, Snapshot, as_rows

_SHOWN = [
    "camera",
    "key",
    "reason",
    "kind",
    "description",
    "object",
    "duration",
    "source",
    "source_time",
    "clock",
]
GONE = "this is no longer in the run, which has been scored again; reload the page"


@dataclass(frozen=True)
class Subject:
    """An incident or a stretch of a track. `row` has the columns of the queue."""

    camera: Camera
    now: Snapshot
    row: pd.Series

    @property
    def frames(self) -> range:
        return range(int(self.row.start_frame), int(self.row.end_frame) + 1)

    def path(self, start: int, stop: int) -> pd.DataFrame:
        """Its box in each of these frames that has one. Where several tracks cover it, the main one's."""
        if self.row.key.startswith("v-"):
            return self.now.standing.only([self.row.id]).anchors(self.now.results.cube)
        seen = self.now.results.detections(start, stop)
        seen = seen[seen.track.isin([self.row.track, *map(int, self.row.tracks.split())])]
        seen = seen.assign(other=seen.track != self.row.track).sort_values(["frame", "other"])
        return seen.drop_duplicates("frame")


def is_relabelled(rows: pd.DataFrame) -> pd.Series:
    """Whether the label says more than the verdict does."""
    return rows.label.notna() & ~rows.label.isin([SAFE, UNSAFE]) & (rows.label != rows.reason)


def as_json(rows: pd.DataFrame) -> list[dict[str, Any]]:
    rows = rows.reindex(columns=[*_SHOWN, *SAID])
    rows = rows.assign(relabelled=is_relabelled(rows) | ((rows.kind == "track") & rows.label.notna()))
    return list(json.loads(rows.to_json(orient="records", date_format="iso")))


def stretch_key(start: int, end: int, frame: int, box: Any) -> str:
    """Names a stretch by frames and a place, since a scan or a re-score may renumber its track."""
    x0, y0, x1, y1 = (max(0, int(each)) for each in box)
    return f"t-{start}-{end}-{frame}-{(x0 + x1) // 2}-{(y0 + y1) // 2}"


def find(camera: Camera, key: str, *, fresh: bool = False) -> Subject:
    now = camera.now(fresh=fresh)
    if place := re.fullmatch("t" + r"-(\d{1,12})" * 5, key):
        return Subject(camera, now, stretch_row(camera, now, *map(int, place.groups())))
    if key.startswith("v-"):
        said = now.standing.table
        spans = now.standing.only(said.id[said.subject == key[2:]]).spans(now.results.cube)
        rows = as_rows(spans).assign(camera=camera.name)
    else:
        rows = now.rows[now.rows.key == key]
    if rows.empty:
        raise GoneError(GONE)
    return Subject(camera, now, rows.iloc[0])


def stretch_row(camera: Camera, now: Snapshot, start: int, end: int, frame: int, x: int, y: int) -> pd.Series:
    seen = now.results.detections(start, end + 1)
    here = seen[(seen.frame == frame) & seen.x0.le(x) & seen.x1.ge(x) & seen.y0.le(y) & seen.y1.ge(y)]
    if here.empty:
        raise GoneError(GONE)
    peak = here.iloc[np.hypot(here.x0 + here.x1 - 2 * x, here.y0 + here.y1 - 2 * y).argmin()]
    own = seen[seen.track == peak.track]
    row = {
        **own.iloc[0][["source", "source_time", "clock"]],
        **peak[["track", *BOX]],
        **{"camera": camera.name, "key": stretch_key(start, end, frame, peak[BOX]), "tracks": ""},
        **{"reason": f"Track {peak.track}", "kind": "track", "rule": False, "description": ""},
        **{"start_frame": own.frame.iloc[0], "end_frame": own.frame.iloc[-1], "peak_frame": frame},
        **{"duration": own.time.iloc[-1] - own.time.iloc[0], "object": peak.get("object")},
    }
    said = now.standing.on_incidents(now.results.cube, pd.DataFrame([row]), seen).iloc[0]
    return pd.Series(row | dict(said[SAID]))
