"""The one account of what was judged: a run's incidents with the verdicts that stand at this moment.

Whatever shows or counts incidents reads it, so that all agree. Each verdict is on at most one row.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dsde.boxes import overlaps
from dsde.frames import BOX
from dsde.labels.harmless import SAFE, UNSAFE
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.mutes import Mute, Mutes
from dsde.store.ranking import VERDICT_PRIORITY, rerank
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, INCIDENTS, PERIOD_FRAMES, UNKNOWN_OBJECT
from dsde.store.verdict_entries import CONFIRMED, DISMISSED
from dsde.store.verdicts import Verdicts

OPEN, HIDDEN = "open", "hidden"
REVIEWED = "reviewed"  # the kind of a row that only a verdict keeps
TRACK = "track"  # of a stretch of a track, which is no incident until it is confirmed
NOT_RULES = ("act", REVIEWED, "unusual", TRACK)
VERDICT_COLUMNS = ["verdict_id", "subject", "verdict", "label", "note", "notes", "by", "at"]

_SLACK_FRAMES = 64
_LONGEST_ACT_FRAMES = 2**18  # how far past a verdict its incident's end is looked for
_SAME_ACT_SECONDS = 5.0  # between two confirmed stretches of one person
_SAME_PLACE_SECONDS, _SAME_PLACE_OVERLAP = 120.0, 0.3  # or longer, if the person has not moved
_SEEN = ["frame", "track", "detection", "event", "object", *BOX]
_KINDS = {
    **dict.fromkeys(["incident", "reason", "kind", "description"], "str"),
    **{"priority": "float64", "verdict": "str", "track": "int64", "tracks": "str", "object": "str"},
    **dict.fromkeys(["start_frame", "end_frame"], "int64"),
    **dict.fromkeys(["start_time", "end_time", "duration"], "float64"),
    **{"source": "str", "source_frame": "int64", "source_time": "float64", "clock": "datetime64[us]"},
    **{"event": "int64", "unusual": "float64", "confidence": "float64"},
    **dict.fromkeys(["peak_frame", "peak_detection", *BOX], "int64"),
    **dict.fromkeys(["rule", "severity", "moment", "cause"], "str"),
    **{"prior": "float64", "rank_note": "str", "muted": "str"},
}

Row = dict[str, Any]
Detections = Callable[[int, int], pd.DataFrame]  # those of the frames [start, stop)


def judged_incidents(cube: Cube, run: Run, start: int | None = None, stop: int | None = None) -> pd.DataFrame:
    """The incidents that end in the cube frames [start, stop), in order of time, with today's verdicts.

    The table's columns are followed by `VERDICT_COLUMNS`, and `pieces`, the ids of other incidents that one
    verdict shows to be the same act. An act that only its verdict keeps has the kind `reviewed`. With no
    frames given, those on footage that is not in the workspace are listed too, with frames of -1.
    """
    verdicts, mutes = Verdicts(cube.workspace).read(), Mutes(cube.workspace).read()
    return Judged(cube, run, start, stop).rows(verdicts, mutes)


class Judged:
    """`judged_incidents` for repeated calls: it caches where each verdict falls in this run."""

    def __init__(
        self,
        cube: Cube,
        run: Run,
        start: int | None = None,
        stop: int | None = None,
        detections: Detections | None = None,
    ) -> None:
        self.cube, self.run = cube, run
        self._whole = start is None and stop is None
        self._frames = range(start or 0, cube.frames if stop is None else stop)
        self._detections = detections or partial(read_seen, run)
        self._positions: dict[str, list[int]] = {}  # by verdict, of the incidents that it is about
        self._kept: dict[str, Row] = {}  # by verdict, for those about no incident

    @cached_property
    def rules(self) -> list[Row]:
        return self.run.record.listing.rules

    def rows(self, verdicts: CurrentVerdicts, mutes: Sequence[Mute] = ()) -> pd.DataFrame:
        """A part of the run keeps the order that the stage last gave it, as it cannot see every verdict."""
        verdicts = with_rule_names(verdicts, self.rules)
        if not self._whole:
            verdicts = verdicts.only(
                verdicts.spans(self.cube, *self._frames_of_interest).id if len(verdicts) else ()
            )
        listed = self._listed_around if len(verdicts) and not self._whole else self._listed
        self._place(verdicts.only(set(verdicts.table.id) - self._positions.keys()), listed)
        said = verdicts.table.rename(columns={"id": "verdict_id"})
        ids = said.verdict_id.tolist()
        # The latest stands, but a label on a stretch of a track never overrules a verdict on the incident.
        in_order = np.argsort(said.reason.notna().to_numpy(), kind="stable")
        latest = {position: row for row in in_order for position in self._positions[ids[row]]}
        on_listed = pd.Series(latest, dtype=np.int64).reindex(listed.index, fill_value=-1)
        rows = listed.drop(columns="verdict").join(
            said[VERDICT_COLUMNS].reindex(on_listed).set_axis(listed.index)
        )
        rows = _with_pieces_joined(rows.assign(pieces=""), said)
        if len(alone := said[said.verdict_id.isin(list(self._kept))]):
            rows = _with_kept(rows, alone, [self._kept[each] for each in alone.verdict_id])
        if self._whole:
            rows = rerank(rows, self.cube, mutes)
        else:
            rows["muted"] = (
                rerank(rows, self.cube, mutes).muted if mutes else rows.muted.where(rows.muted.isna())
            )
            rows["priority"] = (rows.priority + _moved_by(rows.verdict)).round(6)
            rows = rows[rows.end_frame.between(self._frames.start, self._frames.stop - 1)]
        columns = [*dict.fromkeys([*listed.columns, *VERDICT_COLUMNS, "pieces"])]
        return rows[columns].sort_values("start_frame", kind="stable", ignore_index=True)

    @cached_property
    def _frames_of_interest(self) -> tuple[int, int]:
        first = min([self._frames.start, *self._listed.start_frame.nsmallest(1)])
        return max(0, first - PERIOD_FRAMES), min(self.cube.frames, self._frames.stop + PERIOD_FRAMES)

    @cached_property
    def _listed(self) -> pd.DataFrame:
        return self._read(self._frames.start, self._frames.stop)

    @cached_property
    def _listed_around(self) -> pd.DataFrame:
        start, stop = self._frames_of_interest
        return self._read(start, stop + _LONGEST_ACT_FRAMES)

    def _read(self, start: int, stop: int) -> pd.DataFrame:
        """What the run itself finds, as if nothing had been judged."""
        rows = self.run.read(INCIDENTS, start, stop) if self.run.has_done(INCIDENTS) else ()
        if not isinstance(rows, pd.DataFrame) or rows.empty:
            return no_rows()
        rows = rows[rows.kind != REVIEWED].drop_duplicates(
            "incident", keep="last"
        )  # a scan may be moving one
        lacking = {
            name: pd.Series(None, rows.index, kind) for name, kind in _KINDS.items() if name not in rows
        }
        rows = rows.assign(**lacking).reset_index(drop=True)
        usual = pd.Series(np.where(rows.kind == "down", "high", "medium"), dtype="str")
        return rows.assign(
            priority=rows.priority - _moved_by(rows.verdict),
            severity=rows.severity.fillna(usual),
            moment=rows.moment.fillna(rows.incident),
        )

    def _place(self, new: CurrentVerdicts, listed: pd.DataFrame) -> None:
        if len(new):
            positions = match_verdicts(self.cube, new, listed, self._detections)
            alone = new.only(each for each, found in positions.items() if not found)
            self._kept |= kept_rows(
                self.cube, alone, self.rules, self._detections, self.run.record.first_frame
            )
            self._positions |= positions


def no_rows() -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in _KINDS.items()})


def read_seen(run: Run, start: int, stop: int) -> pd.DataFrame:
    """The columns of the detections that placing a verdict needs."""
    return run.read(DETECTIONS, start, stop, _SEEN)


def with_rule_names(verdicts: CurrentVerdicts, rules: list[Row]) -> CurrentVerdicts:
    """Each verdict on a rule, under the name that the rule has now."""
    return verdicts.with_rule_names({rule["id"]: rule["name"] for rule in rules if rule.get("id")})


def match_verdicts(
    cube: Cube, verdicts: CurrentVerdicts, incidents: pd.DataFrame, detections: Detections
) -> dict[str, list[int]]:
    """For each verdict's id, the positions of the incidents that it is about."""
    said = verdicts.table
    found: dict[str, list[int]] = {each: [] for each in said.id}
    if incidents.empty or said.empty:
        return found
    named = ["incident", "reason", "source", "source_time"]
    incidents = incidents[[*named, "kind", "duration", "tracks", "start_frame", "end_frame"]]
    incidents = incidents.reset_index(drop=True)
    # Only a verdict whose incident has changed needs its boxes compared.
    same = said.merge(incidents.reset_index(names="position"), on=named)
    same = same[same.duration_y >= same.duration_x]
    found |= {each: [position] for each, position in zip(same.id, same.position, strict=True)}
    rest = verdicts.only(each for each, positions in found.items() if not positions)
    for some, start, stop in _in_batches(cube, rest, int(incidents.start_frame.min())):
        near = incidents[(incidents.start_frame < stop) & (incidents.end_frame >= start)]
        if len(near):
            wanted = near.assign(track=near.tracks.str.split(), rule=~near.kind.isin(NOT_RULES))
            wanted = wanted.explode("track").fillna({"track": -1}).astype({"track": np.int64})
            for position, row in some.pairs(cube, wanted, detections(start, stop)).itertuples(index=False):
                found[some.table.id[row]].append(int(near.index[position]))
    return found


def kept_rows(
    cube: Cube, verdicts: CurrentVerdicts, rules: list[Row], detections: Detections, since: int = 0
) -> dict[str, Row]:
    """For each verdict's id, a row of the table that has the verdict's own frames and box.

    Before the frame `since` results were dropped, so nothing is read for the verdicts there.
    """
    severities = {
        rule["name"]: rule.get("severity") or ("high" if rule["kind"] == "down" else None) for rule in rules
    }
    rows = {said.id: _described(said, severities) for said in verdicts.table.itertuples()}
    if not rows:
        return rows
    anchors = verdicts.anchors(cube)
    paths = anchors.groupby("row").frame
    peaks = anchors[paths.cumcount() == paths.transform("size") // 2].set_index("row")
    places = peaks.assign(start_frame=paths.min(), end_frame=paths.max(), peak_frame=peaks.frame)
    for position, place in places[["start_frame", "end_frame", "peak_frame", *BOX]].to_dict("index").items():
        row = rows[verdicts.table.id[position]]
        row |= place
        recording = cube.recordings[int(cube.locate(row["start_frame"]))]
        row["start_time"] = recording.start_time + (row["start_frame"] - recording.offset) / recording.fps
        row["end_time"] = row["start_time"] + row["duration"]
    for some, start, stop in _in_batches(cube, verdicts, since):
        seen, index = detections(start, stop), cube.index_between(start, stop).set_index("frame")
        stretches = some.stretches(cube, seen) if len(seen) else None
        for position, row in enumerate(rows[each] for each in some.table.id):
            first, fps = (
                index.loc[row["start_frame"]],
                cube.recordings[int(cube.locate(row["end_frame"]))].fps,
            )
            end_time = round(index.time[row["end_frame"]] + 1 / fps, 6)
            row |= {name: first[name] for name in ("source", "source_frame", "source_time", "clock")}
            row |= {
                "start_time": first.time,
                "end_time": end_time,
                "duration": round(end_time - first.time, 6),
            }
            if stretches is not None and len(own := stretches[stretches.row == position]):
                row |= _tracked(own, seen, row["peak_frame"])
    return rows


def _in_batches(
    cube: Cube, verdicts: CurrentVerdicts, since: int
) -> Iterator[tuple[CurrentVerdicts, int, int]]:
    """Verdicts that lie close together, and the frames around them. None that ends before `since`."""
    if len(verdicts):
        spans = verdicts.spans(cube)
        spans = spans[spans.end_frame >= since]
        for _, group in spans.groupby(spans.start_frame // (4 * PERIOD_FRAMES)):
            start = max(0, int(group.start_frame.min()) - _SLACK_FRAMES)
            yield (
                verdicts.only(group.id),
                start,
                min(cube.frames, int(group.end_frame.max()) + 1 + _SLACK_FRAMES),
            )


def _described(said: Any, severities: dict[str, str | None]) -> Row:
    """As far as the verdict itself tells, which is all there is when its footage is elsewhere."""
    of_incident = pd.notna(said.reason)
    reason = said.reason if of_incident else said.label if pd.notna(said.label) else UNSAFE
    name = said.incident if pd.notna(said.incident) else f"v{said.subject[:11]}"
    words = "confirmed by a reviewer" if said.verdict == CONFIRMED else "dismissed, and no longer found"
    clock = pd.to_datetime(said.clock, format="ISO8601", errors="coerce")
    return {
        **{name: -1 if kind == "int64" else None for name, kind in _KINDS.items()},
        **{"incident": name, "moment": name, "reason": reason, "kind": REVIEWED, "description": words},
        **{"priority": 0.5 + (reason != "unusual"), "tracks": "", "object": UNKNOWN_OBJECT, "unusual": 0.0},
        **{"source": said.source, "source_time": said.source_time, "duration": said.duration},
        "clock": clock if pd.isna(clock) else clock.tz_localize(None),
        "rule": said.rule_id if pd.notna(said.rule_id) else None,
        "severity": (said.rule and severities.get(reason)) or "medium",
    }


def _tracked(stretches: pd.DataFrame, seen: pd.DataFrame, peak_frame: int) -> Row:
    track = int((stretches.end_frame - stretches.start_frame).groupby(stretches.track).sum().idxmax())
    own = seen[seen.track == track]
    peak = own.iloc[(own.frame - peak_frame).abs().argmin()]
    tracks = " ".join(map(str, sorted(set(stretches.track))))
    found = {
        "track": track,
        "tracks": tracks,
        "event": int(peak.event),
        "peak_detection": int(peak.detection),
    }
    return found | {"object": peak.get("object", UNKNOWN_OBJECT)}


def _moved_by(verdicts: pd.Series) -> pd.Series:
    return verdicts.map(VERDICT_PRIORITY).astype(float).fillna(0)


def _with_pieces_joined(rows: pd.DataFrame, said: pd.DataFrame) -> pd.DataFrame:
    """One row for incidents that share a verdict. It keeps the id that was judged, if that is among them."""
    split = rows[rows.verdict_id.notna() & rows.verdict_id.duplicated(keep=False)]
    if split.empty:
        return rows
    judged_as = dict(zip(said.verdict_id, said.incident, strict=True))
    spare = []
    for verdict, pieces in split.groupby("verdict_id"):
        host = (pieces.priority + 10 * (pieces.incident == judged_as[verdict])).idxmax()
        first = pieces.start_frame.idxmin()
        for name in ("start_frame", "start_time", "source", "source_frame", "source_time", "clock"):
            rows.loc[host, name] = pieces[name][first]
        rows.loc[host, ["end_frame", "end_time"]] = pieces.end_frame.max(), pieces.end_time.max()
        rows.loc[host, "duration"] = round(pieces.end_time.max() - pieces.start_time.min(), 6)
        rows.loc[host, "tracks"] = " ".join(sorted(set(" ".join(pieces.tracks).split()), key=int))
        rows.loc[host, "pieces"] = " ".join(pieces.incident.drop(host))
        spare += list(pieces.index.drop(host))
    return rows.drop(index=spare)


def _with_kept(rows: pd.DataFrame, said: pd.DataFrame, kept: list[Row]) -> pd.DataFrame:
    """Add the acts that only verdicts keep. A harmless moment of a track is no incident."""
    added = pd.DataFrame(kept, index=said.index).astype(_KINDS).drop(columns="verdict")
    added = added.join(said[VERDICT_COLUMNS]).assign(pieces="", of_track=said.reason.isna())
    is_harmless = added.of_track & (added.verdict == DISMISSED)
    harmless, added = added[is_harmless], added[~is_harmless]
    taken = added.incident.isin(rows.incident) | added.incident.duplicated()
    names = added.incident.mask(taken, "v" + added.subject.str[:11])
    added = added.assign(incident=names, moment=names).sort_values(["of_track", "start_frame"])
    rows = pd.concat([rows.assign(of_track=False), added], ignore_index=True)
    return _without_repeats(rows, harmless)


def _without_repeats(rows: pd.DataFrame, harmless: pd.DataFrame) -> pd.DataFrame:
    """A confirmed stretch of a track that shows an act which is already confirmed does not count again.

    Where it says something else about that act, it keeps its row and shares the act's moment.
    """
    confirmed = rows[(rows.verdict == CONFIRMED) & (rows.start_frame >= 0)]
    start, end, track = (confirmed[name].to_numpy() for name in ("start_time", "end_time", "track"))
    boxes, hosts = confirmed[BOX].to_numpy(float), np.arange(len(confirmed))
    for at in np.flatnonzero(confirmed.of_track):  # sorted last, so each has its host before it
        gap = np.maximum(start[:at] - end[at], start[at] - end[:at])
        near = np.flatnonzero(gap <= _SAME_PLACE_SECONDS)
        tracked, soon = (track[near] == track[at]) & (track[at] >= 0), gap[near] <= _SAME_ACT_SECONDS
        in_place = overlaps(boxes[near], boxes[at]) >= _SAME_PLACE_OVERLAP
        same = near[(tracked & (soon | in_place)) | (soon & in_place)]
        if not len(same):
            continue
        other, own = same[gap[same].argmin()], harmless[harmless.track == track[at]]
        between = (own.start_time >= min(end[at], end[other])) & (
            own.end_time <= max(start[at], start[other])
        )
        if between.any():
            continue
        this, host = confirmed.index[at], confirmed.index[hosts[other]]
        labels = {rows.label[this], rows.label[host]}
        if pd.notna(rows.label[host]) and len(labels - {UNSAFE}) < 2:
            hosts[at] = hosts[other]
            rows.loc[host, "pieces"] = f"{rows.pieces[host]} {rows.incident[this]}".strip()
        else:
            rows.loc[this, "moment"] = rows.moment[host]
    return rows.drop(index=confirmed.index[hosts != np.arange(len(hosts))])


def by_moment(rows: pd.DataFrame) -> pd.DataFrame:
    """What is listed and counted: one row for each moment, in the order given.

    The row of the highest priority leads, and its `also` has the others' ids, reasons and words. Only rows
    with the same verdict share one, and a hidden row stays apart.
    """
    keys = rows.reindex(columns=["camera", "moment", "verdict", "muted"]).reset_index(drop=True)
    keys["moment"] = keys.moment.astype(object).fillna(pd.Series(keys.index))
    keys = keys.iloc[np.argsort(-rows.priority.to_numpy(), kind="stable")]
    shared = keys[keys.moment.duplicated(keep=False)]
    first = shared.assign(first=shared.index).groupby(list(keys), dropna=False)["first"].transform("first")
    followers = first[first != first.index]
    also: list[list[dict[str, str]]] = [[] for _ in range(len(rows))]
    shown = rows[["incident", "reason", "description"]].iloc[followers.index].to_dict("records")
    for leader, follower in zip(followers, shown, strict=True):
        also[leader].append(follower)
    leads = ~np.isin(np.arange(len(rows)), followers.index)
    return rows.assign(also=pd.Series(also, rows.index, object))[leads]


def states(rows: pd.DataFrame) -> pd.Series:
    """Each row's verdict; without one, whether it is open or hidden by "Stop showing this"."""
    return rows.verdict.fillna(pd.Series(np.where(rows.muted.isna(), OPEN, HIDDEN), rows.index))


def count_verdicts(rows: pd.DataFrame) -> dict[str, int]:
    """An act that has several reasons counts once, and a hidden one does not count."""
    state = states(by_moment(rows))
    counts = {name: int((state == name).sum()) for name in (OPEN, CONFIRMED, DISMISSED)}
    return counts | {"all": sum(counts.values())}


def what_happened(rows: pd.DataFrame) -> pd.Series:
    """The label, where it says more than the verdict does, and otherwise the reason."""
    return rows.label.where(rows.label.notna() & ~rows.label.isin([SAFE, UNSAFE]), rows.reason)


def verdict_table(cube: Cube, run: Run | None = None) -> pd.DataFrame:
    """The verdicts that stand, oldest first, with rules under their names in `run`.

    Frames are the cube's, and -1 where the footage is not in the workspace.
    """
    verdicts = Verdicts(cube.workspace).read()
    verdicts = with_rule_names(verdicts, Judged(cube, run).rules if run else [])
    said, frames = verdicts.table, ["start_frame", "end_frame"]
    spans = verdicts.spans(cube)[frames].reindex(said.index, fill_value=-1).astype(np.int64)
    without_zone = said.clock.str.replace(r"(Z|[+-]\d\d:\d\d)$", "", regex=True)
    clocks = pd.to_datetime(without_zone, format="ISO8601", errors="coerce").astype("datetime64[us]")
    columns = [
        "id",
        "verdict",
        "label",
        "note",
        "by",
        "at",
        "reason",
        "incident",
        "source",
        "source_time",
        "duration",
    ]
    return said[columns].assign(clock=clocks, rule=said.rule_id).join(spans)
