"""The verdicts that stand, and the tracks and incidents of a run on which they fall."""

import copy
from collections.abc import Iterable, Mapping
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dsde.boxes import areas, overlaps, shared_areas
from dsde.frames import BOX
from dsde.labels.harmless import is_harmless
from dsde.settings.incidents import id_of_name
from dsde.store.cube import Cube
from dsde.store.recordings import Recording
from dsde.store.verdict_entries import DISMISSED
from dsde.store.versions import digest

_NEAR_SECONDS = 0.5  # a run with another stride has no detection in the anchor's own frame
_LEAST_OVERLAP = 0.3
_INSIDE_WEIGHT = 0.6  # of the share of the smaller box, for a run that sees only part of the person
_WELL_FOUND = 0.75  # the share of a verdict's boxes that a run must have, for a swap of tracks to be believed
_BRIEFEST_SECONDS = 2.0  # a shorter act under a rule, such as a crossing, is matched as if it were this long


class CurrentVerdicts:
    """The verdicts that stand, and where they fall in a run.

    `table` has a row for each, oldest first, with the fields of `Entry` but for `undoes`, `replaces` and
    `path`. Its `notes` are each reviewer's latest note on the subject, and `note` is all of them as text.
    """

    def __init__(self, log: pa.Table) -> None:
        rows = log.drop_columns("path").to_pandas()
        rows = rows[rows.undoes.isna() & ~rows.id.isin(rows.undoes.dropna())]
        rows = rows.sort_values(["at", "id"])
        notes = _notes_by_subject(rows)
        rows = rows[rows.verdict.notna() & ~rows.id.isin(rows.replaces.dropna())]
        rows = rows.drop_duplicates("subject", keep="last")
        self.table = rows.drop(columns=["undoes", "replaces"]).reset_index(drop=True)
        own = [notes.get(subject, []) for subject in self.table.subject.tolist()]
        self.table["notes"] = pd.Series(own, dtype=object)
        self.table["note"] = pd.Series(list(map(_as_text, own)), dtype="str")
        paths = log["path"].take(pa.array(rows.index, pa.int64())).combine_chunks()
        self._sightings = pa.Table.from_struct_array(paths.flatten())
        self._owners = pc.list_parent_indices(paths).to_numpy()
        self._labelled = log.select(["label", "at"])
        self.version = digest(self.table.id.tolist(), notes)  # unlike the fingerprint, it covers notes

    def __len__(self) -> int:
        return len(self.table)

    def only(self, ids: Iterable[str]) -> "CurrentVerdicts":
        some = copy.copy(self)
        kept = self.table.id.isin(list(ids)).to_numpy()
        some.table = self.table[kept].reset_index(drop=True)
        some._sightings = self._sightings.filter(pa.array(kept[self._owners]))
        some._owners = (np.cumsum(kept) - 1)[self._owners[kept[self._owners]]]
        return some

    def with_rule_names(self, names: Mapping[str, str]) -> "CurrentVerdicts":
        """Each verdict on a rule, under the name that the rule has now. `names` are by id."""
        said, some = self.table, copy.copy(self)
        if not names or not said.rule.any():
            return self
        ids = said.rule_id.fillna(
            said.reason[said.rule].map(id_of_name, na_action="ignore")
        )  # format 2 has none
        reasons = ids.map(names).fillna(said.reason)
        name_taken = said.rule_id.notna() & ~ids.isin(list(names)) & said.reason.isin(list(names.values()))
        reasons = reasons.mask(name_taken, said.reason + " (removed rule)")
        some.table = said.assign(reason=reasons.astype("str"), rule_id=ids.astype("str"))
        return some

    def labels_in_use(self) -> dict[str, datetime]:
        """When each was first given, even if that verdict no longer stands."""
        first = self._labelled.drop_null().group_by("label").aggregate([("at", "min")]).to_pylist()
        standing = set(self.table.label.dropna())
        return {each["label"]: each["at_min"] for each in first if each["label"] in standing}

    def harmless_labels(self) -> set[str]:
        """The labels in use that are known to be harmless, or that reviewers mostly gave when dismissing."""
        dismissed = (self.table.verdict == DISMISSED).groupby(self.table.label).mean()
        return {str(label) for label, share in dismissed.items() if share > 0.5 or is_harmless(str(label))}

    def fingerprint(self) -> str:
        return digest(self.table.id.tolist())

    def feet(self) -> pd.DataFrame:
        """For each verdict, where the subject stands half way through, as shares of the picture."""
        boxes = self._boxes(np.arange(len(self._owners)))
        sizes = self._sightings.select(["width", "height"]).to_pandas().iloc[boxes.sighting]
        x, y = (boxes.x0 + boxes.x1) / 2 / sizes.width.to_numpy(), boxes.y1 / sizes.height.to_numpy()
        return pd.DataFrame({"x": x, "y": y}).groupby(boxes.row).median()

    def anchors(self, cube: Cube, start: int = 0, stop: int | None = None) -> pd.DataFrame:
        """The verdicts' boxes in the recordings that hold the cube frames [start, stop).

        The columns are row (of `table`), frame (of the cube), fps and the box.
        """
        stop = cube.frames if stop is None else stop
        positions = cube.positions_between(start, stop) if len(self) and start < stop else range(0)
        found = None
        if len(positions) > len(self._owners):  # a long archive: look first where they were
            hinted = np.unique(cube.locate(self._sightings["offset"].to_numpy().clip(0, cube.frames - 1)))
            found = self._recordings_of(
                cube.recordings[each] for each in hinted.tolist() if each in positions
            )
        if found is None or len(found) < len(self._owners):
            found = self._recordings_of(cube.recordings[position] for position in positions)
        boxes = self._boxes(found.sighting.to_numpy()).merge(found, on="sighting")
        boxes = boxes[boxes.frame < boxes.frames]
        boxes = boxes.assign(frame=boxes.frame + boxes.offset).sort_values(["row", "frame"])
        return boxes[["row", "frame", "fps", *BOX]].reset_index(drop=True)

    def spans(self, cube: Cube, start: int = 0, stop: int | None = None) -> pd.DataFrame:
        """The rows of `table` that lie in those recordings, with start_frame and end_frame (inclusive)."""
        frames = self.anchors(cube, start, stop).groupby("row").frame
        return self.table.join(frames.agg(start_frame="min", end_frame="max"), how="inner")

    def stretches(self, cube: Cube, detections: pd.DataFrame) -> pd.DataFrame:
        """The stretches of these detections' tracks that verdicts are about.

        The columns are row (of `table`), track, start_frame and end_frame (inclusive). Where a run breaks a
        person's track, or swaps it with another's, a verdict has a stretch of each.
        """
        return _stretches(self._anchors_near(cube, detections), detections)

    def _anchors_near(self, cube: Cube, detections: pd.DataFrame) -> pd.DataFrame:
        first, last = (detections.frame.min(), detections.frame.max()) if len(detections) else (0, -1)
        return self.anchors(cube, int(first), int(last) + 1)

    def labels(self, cube: Cube, detections: pd.DataFrame) -> pd.DataFrame:
        """For each detection, the `label` that a reviewer gave it and that verdict's `id`; else nulls."""
        stretches = self.stretches(cube, detections)
        rows = np.full(len(detections), -1)
        members, frames = detections.groupby("track").indices, detections.frame.to_numpy()
        labelled = stretches[self.table.label.notna().to_numpy()[stretches.row]]
        for row, track, start, end in labelled.itertuples(index=False):  # oldest first
            own = members[track]
            rows[own[(frames[own] >= start) & (frames[own] <= end)]] = row
        return self.table[["label", "id"]].reindex(rows).set_axis(detections.index)

    def on_incidents(self, cube: Cube, incidents: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
        """For each incident, the row of `table` that stands on it, the latest of its `pairs`; else nulls."""
        rows = self.pairs(cube, incidents.reset_index(drop=True), detections).groupby("position").row.max()
        return self.table.reindex(rows.reindex(range(len(incidents)), fill_value=-1)).set_axis(
            incidents.index
        )

    def pairs(self, cube: Cube, incidents: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
        """The `position` of an incident and the `row` of a verdict, wherever they share half of the shorter.

        `incidents` needs track, start_frame, end_frame and reason, and a bool `rule`; one with several tracks
        has a row for each, under one index. A verdict on a rule answers only that rule. Any other says
        whether the act is unsafe, and so holds when a new classifier gives the act another reason. Calling a
        moment of a track harmless does not dismiss a longer incident around it.
        """
        anchors = self._anchors_near(cube, detections)
        said = anchors.groupby("row").agg(first=("frame", "min"), last=("frame", "max"), fps=("fps", "first"))
        said = said.join(self.table[["reason", "rule", "verdict"]])
        wanted = incidents[["track", "start_frame", "end_frame", "reason", "rule"]]
        stretches = _stretches(anchors, detections).join(said, on="row")
        pairs = wanted.assign(position=pd.factorize(wanted.index)[0])
        pairs = pairs.merge(stretches, on="track", suffixes=("", "_said"))
        same_rule = pairs.rule & pairs.reason.eq(pairs.reason_said).fillna(False)
        pairs = pairs[same_rule | ~(pairs.rule | pairs.rule_said)]
        briefest = pairs.fps * _BRIEFEST_SECONDS * pairs.rule
        start, end = _widened(pairs.start_frame, pairs.end_frame, briefest)
        first, last = _widened(pairs["first"], pairs["last"], briefest)
        margin = pairs["first"] - first
        shared = np.minimum(end, pairs.end_frame_said + margin) - np.maximum(
            start, pairs.start_frame_said - margin
        )
        harmless_moment = pairs.reason_said.isna() & (pairs.verdict == DISMISSED)
        needed = np.where(harmless_moment, end - start, np.minimum(end - start, last - first)) + 1
        pairs = pairs.assign(shared=(shared + 1).clip(lower=0), needed=needed)
        totals = pairs.groupby(["position", "row"]).agg({"shared": "sum", "needed": "first"})
        return totals[2 * totals.shared >= totals.needed].reset_index()[["position", "row"]]

    def _recordings_of(self, recordings: Iterable[Recording]) -> pd.DataFrame:
        """The sightings in these recordings: by content, or by name in a file that has grown since."""
        kinds = {"content": str, "name": str, "clock": str, "size": int, "offset": int, "frames": int}
        kinds |= {"fps": float}
        here = pd.DataFrame(
            [[getattr(each, name) for name in kinds] for each in recordings], columns=[*kinds]
        )
        here = here.fillna({"clock": ""}).astype(kinds)
        said = self._sightings.select(["content", "name", "clock", "size"]).to_pandas().fillna({"clock": ""})
        said = said.astype({name: kinds[name] for name in said}).reset_index(names="sighting")
        same = said.merge(here, on="content", suffixes=("_said", ""))
        grown = said.merge(here, on=["name", "clock"], suffixes=("_said", ""))
        found = pd.concat([same[same.name == same.name_said], same, grown[grown["size"] > grown.size_said]])
        return found.drop_duplicates("sighting")[["sighting", "offset", "frames", "fps"]]

    def _boxes(self, sightings: NDArray[np.intp]) -> pd.DataFrame:
        chosen = self._sightings.take(pa.array(sightings, pa.int64()))
        frames = chosen["frames"].combine_chunks()
        of = sightings[pc.list_parent_indices(frames).to_numpy()]
        boxes = chosen["boxes"].combine_chunks().flatten().flatten().to_numpy().reshape(-1, 4)
        table = pd.DataFrame(boxes.astype(np.int64), columns=BOX)
        return table.assign(sighting=of, row=self._owners[of], frame=frames.flatten().to_numpy())


def _notes_by_subject(entries: pd.DataFrame) -> dict[str, list[dict[str, str]]]:
    """Each reviewer's latest note. A verdict that copied another's note does not make it theirs."""
    noted = entries[entries.subject.isin(entries.subject[entries.note != ""])]
    noted = noted.drop_duplicates(["subject", "by"], keep="last").drop_duplicates(["subject", "note"])
    notes: dict[str, list[dict[str, str]]] = {}
    for subject, by, note in noted.loc[noted.note != "", ["subject", "by", "note"]].itertuples(index=False):
        notes.setdefault(subject, []).append({"by": by, "note": note})
    return notes


def _as_text(notes: list[dict[str, str]]) -> str:
    if len(notes) == 1:
        return notes[0]["note"]
    return " | ".join(f"{each['by']}: {each['note']}" for each in notes)


def _widened(start: pd.Series, end: pd.Series, frames: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The spans, made at least so many frames long about their middles."""
    lacking = (frames - (end - start + 1)).clip(lower=0) / 2
    return start - lacking, end + lacking


def _stretches(anchors: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
    anchors = anchors.copy()
    frames = anchors.groupby("row").frame
    # Each anchor covers the frames that are nearer to it than to its neighbours.
    anchors["start_frame"] = ((frames.shift(1) + anchors.frame) // 2 + 1).fillna(anchors.frame)
    anchors["end_frame"] = ((frames.shift(-1) + anchors.frame) // 2).fillna(anchors.frame)
    anchors["track"] = _tracks_at(anchors, detections)
    runs = (anchors.row.diff().ne(0) | anchors.track.diff().ne(0)).cumsum()
    ends = {"row": "first", "track": "first", "start_frame": "min", "end_frame": "max"}
    stretches = anchors.groupby(runs).agg(ends).astype(np.int64)
    return stretches[stretches.track >= 0].reset_index(drop=True)


def _tracks_at(anchors: pd.DataFrame, detections: pd.DataFrame) -> NDArray[np.int64]:
    """For each anchor, the track whose box nearest in time overlaps it best; -1 if none does."""
    detections = detections.sort_values("frame", kind="stable")
    frames, wanted = detections.frame.to_numpy(), anchors.frame.to_numpy()
    reach = np.ceil(anchors.fps.to_numpy() * _NEAR_SECONDS)
    first = np.searchsorted(frames, wanted - reach)
    counts = np.searchsorted(frames, wanted + reach, side="right") - first
    anchor = np.repeat(np.arange(len(anchors)), counts)
    near = first[anchor] + np.arange(len(anchor)) - (np.cumsum(counts) - counts)[anchor]
    pairs = pd.DataFrame({"anchor": anchor, "near": near, "track": detections.track.to_numpy()[near]})
    pairs = pairs.assign(apart=np.abs(frames[near] - wanted[anchor])).sort_values("apart", kind="stable")
    pairs = pairs.drop_duplicates(["anchor", "track"])
    said, seen = anchors[BOX].to_numpy(float)[pairs.anchor], detections[BOX].to_numpy(float)[pairs.near]
    smaller = np.minimum(areas(said), areas(seen)).clip(1)
    overlap = np.maximum(overlaps(said, seen), _INSIDE_WEIGHT * shared_areas(said, seen) / smaller)
    best = pairs.assign(overlap=overlap)[overlap >= _LEAST_OVERLAP]
    best = best.sort_values("overlap", ascending=False, kind="stable").drop_duplicates("anchor")
    tracks = np.full(len(anchors), -1)
    tracks[best.anchor] = best.track

    # Where the run lacks the subject, a neighbour overlaps it in passing and is elsewhere most of the time.
    row = anchors.row.to_numpy()
    in_range = (wanted >= frames[0]) & (wanted <= frames[-1]) if len(frames) else wanted < 0
    found = pd.Series(np.where(in_range, tracks >= 0, np.nan)).groupby(row).transform("mean").to_numpy()
    on_subject = (
        pd.Series(overlap >= _LEAST_OVERLAP).groupby([row[pairs.anchor], pairs.track.to_numpy()]).mean()
    )
    share = on_subject.reindex(pd.MultiIndex.from_arrays([row, tracks])).to_numpy()
    return np.where((share < 0.5) & (found < _WELL_FOUND), -1, tracks)
