"""What a page can play and judge: an incident, a stretch of a track, or what a verdict keeps."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.store.judged import NOT_RULES, REVIEWED, TRACK, VERDICT_COLUMNS, kept_rows, what_happened
from dsde.web.review.site import OF_RUN, Camera, GoneError, Snapshot

GONE = "this is no longer in the run, which has been scored again; reload the page"

_SHOWN = [
    *(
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
    ),
    *("severity", "priority", "rank_note", "muted", "also", "within", "inherited"),
]


@dataclass(frozen=True)
class Subject:
    """An incident or a stretch of a track. `row` has the columns of the queue."""

    camera: Camera
    now: Snapshot
    row: pd.Series

    @property
    def frames(self) -> range:
        if self.row.start_frame < 0:
            raise GoneError("its footage is not in this workspace")
        return range(int(self.row.start_frame), int(self.row.end_frame) + 1)

    @property
    def is_of_rule(self) -> bool:
        return self.row.kind not in NOT_RULES

    @cached_property
    def moment(self) -> list["Subject"]:
        """Itself, and the other incidents that share its row of the queue."""
        others, rows = self.row.get("also"), self.now.rows
        ids = [each["incident"] for each in others] if isinstance(others, list) else []
        return [
            self,
            *(Subject(self.camera, self.now, row) for _, row in rows[rows.incident.isin(ids)].iterrows()),
        ]

    def path(self, start: int, stop: int) -> pd.DataFrame:
        """Its box in each of these frames that has one. Where several tracks cover it, the main one's."""
        if self.row.kind == REVIEWED:  # the run may have no track of this person
            return self.now.verdicts.only([self.row.verdict_id]).anchors(self.now.results.cube)
        seen = self.now.results.detections(start, stop)
        seen = seen[seen.track.isin(self.tracks)]
        seen = seen.assign(other=seen.track != self.row.track).sort_values(["frame", "other"])
        return seen.drop_duplicates("frame")

    @property
    def tracks(self) -> list[int]:
        return [int(self.row.track), *map(int, self.row.tracks.split())]


def as_json(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows as pages take them. `id` is the verdict's, and `relabelled` says that its label adds to it."""
    rows = rows.reindex(columns=[*_SHOWN, *VERDICT_COLUMNS]).rename(columns={"verdict_id": "id"})
    rows = rows.astype({"label": object, "reason": object})
    relabelled = rows.label.notna() & ((what_happened(rows) != rows.reason) | (rows.kind == TRACK))
    return list(json.loads(rows.assign(relabelled=relabelled).to_json(orient="records", date_format="iso")))


def row_json(row: pd.Series) -> dict[str, Any]:
    return as_json(pd.DataFrame([row]))[0]


def stretch_key(start: int, end: int, frame: int, box: Any) -> str:
    """Names a stretch by frames and a place, since a scan or a re-score may renumber its track."""
    x0, y0, x1, y1 = (max(0, int(each)) for each in box)
    return f"t-{start}-{end}-{frame}-{(x0 + x1) // 2}-{(y0 + y1) // 2}"


def find(camera: Camera, key: str, *, fresh: bool = False) -> Subject:
    name, _, run = key.partition(OF_RUN)
    camera = camera.with_run(run) if run else camera
    now = camera.now(fresh=fresh)
    if place := re.fullmatch("t" + r"-(\d{1,12})" * 5, name):
        return Subject(camera, now, stretch_row(camera, now, *map(int, place.groups())))
    wanted = name[2:]
    if (row := _row_of(now, wanted, "subject" if name.startswith("v-") else "incident")) is not None:
        return Subject(camera, now, row)
    said = now.verdicts.table[now.verdicts.table.subject == wanted]
    if said.empty or not now.results.exist:
        raise GoneError(GONE)
    # A verdict that has no row: a harmless stretch of a track, or one more on an act that has a verdict.
    results, own = now.results, said.rename(columns={"id": "verdict_id"}).iloc[0]
    [row] = kept_rows(results.cube, now.verdicts.only(said.id), [], results.detections).values()
    return Subject(
        camera, now, pd.Series(row | dict(own[VERDICT_COLUMNS]) | {"camera": camera.name, "key": key})
    )


def _row_of(now: Snapshot, wanted: str, column: str) -> pd.Series | None:
    """The queue's row that shows it, which may since have been joined to another."""
    if len(found := now.queue[now.queue[column] == wanted]):
        return found.iloc[0]
    rows = now.rows
    found = rows[
        (rows[column] == wanted) | (" " + rows.pieces + " ").str.contains(f" {wanted} ", regex=False)
    ]
    if found.empty or not wanted:
        return None
    leaders = now.sharing.index[now.sharing.incident == found.incident.iloc[0]]
    return now.queue.loc[leaders[0] if len(leaders) else found.index[0]]


def stretch_row(camera: Camera, now: Snapshot, start: int, end: int, frame: int, x: int, y: int) -> pd.Series:
    """`within` is the reason of an open incident that a label on it may answer.

    Its verdict is `inherited` if that was given on an incident around it.
    """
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
        **{"reason": f"Track {peak.track}", "kind": TRACK, "description": ""},
        **{"start_frame": own.frame.iloc[0], "end_frame": own.frame.iloc[-1], "peak_frame": frame},
        **{"duration": own.time.iloc[-1] - own.time.iloc[0], "object": peak.get("object")},
    }
    said = now.verdicts.on_incidents(now.results.cube, pd.DataFrame([row | {"rule": False}]), seen).iloc[0]
    around = now.rows[(now.rows.start_frame <= frame) & (now.rows.end_frame >= frame)]
    around = around[around.verdict.isna() & around.kind.isin(NOT_RULES)]
    within = (each.reason for each in around.itertuples() if str(peak.track) in each.tracks.split())
    row |= {"within": next(within, None), "inherited": pd.notna(said.reason)}
    return pd.Series(row | dict(said.rename({"id": "verdict_id"})[VERDICT_COLUMNS]))
