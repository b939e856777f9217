"""One camera's tracks by time, class, place and colour.

Each filter gives a table with a row for each `track`, and the `frame` that shows it best.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dsde.errors import InputError
from dsde.settings.base import shortened
from dsde.settings.find import COLOURS, FindSettings
from dsde.settings.points import Points, read_points
from dsde.site.query.cameras import StoredCamera
from dsde.site.query.sql import joined, kept_columns, select
from dsde.stages.describe.colour import Colour
from dsde.stages.describe.tables import STAGE as DESCRIBE
from dsde.stages.incidents.classes import ANIMAL, NOTHING, PERSON, THING, VEHICLE, members
from dsde.store.cube import Cube
from dsde.store.dated_frames import meet_spans
from dsde.store.run_record import RunRecord
from dsde.store.tables import DETECTIONS, TRACKS, UNKNOWN_OBJECT

LEAST_COLOUR_SHARE = 0.08  # a top is a quarter of a box, and its shaded part has another name

_HUELESS = {"black", "grey", "white"}
_GROUPS = (PERSON, VEHICLE, ANIMAL, THING, NOTHING)
_UNSET = {"first": 0, "last": 2**62, "score": 1.0, "clock": pd.NaT}
_OF_TRACKS = ("track", "start_frame", "end_frame", "clock", "object")
_OF_COLOURS = ("frame", "track", *COLOURS)
_FEET = {"foot_x": "DOUBLE", "foot_y": "DOUBLE"}


@dataclass(frozen=True)
class Filters:
    camera: StoredCamera
    settings: FindSettings

    def tracks(self) -> pd.DataFrame:
        """Those that pass every filter, with their `first` and `last` frame, `score` and `clock`."""
        settings = self.settings
        found = [self._in_zone()] if settings.zone else []
        found += [self._coloured()] if settings.colour else []
        found += [self._of_class()] if settings.object or not settings.colour else []
        rows = found[0]
        for other in found[1:]:
            rows = rows.join(other[[name for name in other if name not in rows]], how="inner")
        return rows.assign(
            **{name: value for name, value in _UNSET.items() if name not in rows}
        ).reset_index()

    def _of_class(self) -> pd.DataFrame:
        camera, names = self.camera, self.settings.object
        if (kept := kept_columns(camera.run, TRACKS, camera.frames_and_after, _OF_TRACKS)) is None:
            return _no_rows(["first", "last", "frame", "clock"])
        chosen = meet_spans(camera.frames, kept["start_frame"], kept["end_frame"])
        if names and chosen.any():
            _check_classes(camera.run.record, names, set(kept["object"].unique().drop_null().to_pylist()))
            chosen &= pc.is_in(kept["object"], pa.array(members(names), kept["object"].type)).to_numpy()
        track, first, last, clock = (kept[name].to_numpy()[chosen] for name in _OF_TRACKS[:4])
        if len(track):
            first, last = first.clip(min=camera.frames[0].start), last.clip(max=camera.frames[-1].stop - 1)
        columns = {"first": first, "last": last, "frame": (first + last) // 2, "clock": clock}
        return pd.DataFrame(columns, pd.Index(track, name="track"))

    def _in_zone(self) -> pd.DataFrame:
        """By the feet, as a rule's zone is."""
        cube, corners = self.camera.cube, read_points(self.settings.zone)
        drawn_on = cube.recordings[0]
        xs, ys = zip(*corners, strict=True)
        if min(xs) >= drawn_on.width or min(ys) >= drawn_on.height or min(max(xs), max(ys)) <= 1:
            raise InputError(
                f"the zone lies outside its picture of {drawn_on.width} by {drawn_on.height} pixels"
            )
        by_size: dict[tuple[int, int], list[range]] = {}
        for span in self.camera.frames:
            for size, part in _by_picture_size(cube, span):
                by_size.setdefault(size, []).append(part)
        found = []
        for (width, height), spans in by_size.items():
            scaled = [(x * width / drawn_on.width, y * height / drawn_on.height) for x, y in corners]
            query = (
                'SELECT track, min(frame) AS "first", max(frame) AS "last", '
                f"quantile_disc(frame, 0.5) AS frame FROM rows WHERE {_inside(scaled)} GROUP BY track"
            )
            if answer := select(self.camera.run, DETECTIONS, spans, query, optional=_FEET):
                found.append(answer.to_pandas().set_index("track"))
        rows = pd.concat(found or [_no_rows(["first", "last", "frame"])])
        return rows[~rows.index.duplicated()]

    def _coloured(self) -> pd.DataFrame:
        """A track that was seen only once or twice scores less."""
        camera, names = self.camera, self.settings.colour
        if not camera.run.has_done(DESCRIBE):
            raise InputError("its colours have not been measured; run `dsde describe`")
        if not camera.cube.colour and not set(names) <= _HUELESS:
            raise InputError("its footage has no colour")
        spans = described_frames(camera)
        if not (kept := kept_columns(camera.run, Colour.table, spans, _OF_COLOURS)):
            return _no_rows(["score", "frame"])
        chosen = meet_spans(spans, kept["frame"], kept["frame"])
        frame, track, *shares = (kept[name].to_numpy()[chosen] for name in ("frame", "track", *names))
        which, tracks = pd.factorize(track)
        samples, each_has = np.bincount(which), np.min(shares, axis=0)
        mean = np.min([np.bincount(which, share) for share in shares], axis=0) / samples
        most, best_frame = np.zeros(len(tracks), each_has.dtype), np.zeros(len(tracks), np.int64)
        np.maximum.at(most, which, each_has)
        is_best = each_has == most[which]
        best_frame[which[is_best]] = frame[is_best]
        rows = pd.DataFrame(
            {"score": mean * samples / (samples + 1), "frame": best_frame}, pd.Index(tracks, name="track")
        )
        return rows[mean >= LEAST_COLOUR_SHARE]


def _no_rows(columns: Iterable[str]) -> pd.DataFrame:
    rows = pd.DataFrame(columns=["track", *columns], dtype="int64").set_index("track")
    return rows.astype({"clock": "datetime64[us]"}) if "clock" in rows else rows


def _check_classes(record: RunRecord, names: Sequence[str], seen: set[str]) -> None:
    """Finding nothing must not pass for an answer where the run could never give the class."""
    if seen <= {UNKNOWN_OBJECT} and UNKNOWN_OBJECT not in names:
        raise InputError("its tracks have no class; that needs a --describer or a --detector")
    own = record.all_settings().get("object_classes") or []
    known = {UNKNOWN_OBJECT, *seen, *own, *(members(_GROUPS) if record.detector else _GROUPS)}
    for name in sorted(set(names) - known):
        raise InputError(f"it has no class {shortened(name)!r}; its tracks are: {', '.join(sorted(seen))}")


def described_frames(camera: StoredCamera) -> list[range]:
    done = camera.run.record.stages.get(DESCRIBE)
    until = done.until if done else 0
    return [range(span.start, min(span.stop, until)) for span in camera.frames if span.start < until]


def _inside(corners: Points) -> str:
    """SQL for whether the middle of the feet's pixel is in the polygon, by the even-odd rule."""
    x, y = "coalesce(foot_x, (x0 + x1) / 2)", "(coalesce(foot_y, y1) - 0.5)"
    crossings = [
        f"({y} >= {min(y0, y1):e} AND {y} < {max(y0, y1):e} "
        f"AND {x} < {x0:e} + ({y} - {y0:e}) * {(x1 - x0) / (y1 - y0):e})::INT"
        for (x0, y0), (x1, y1) in zip(corners, [*corners[1:], corners[0]], strict=True)
        if y0 != y1
    ]
    return f"{joined('+', crossings)} % 2 = 1"


def _by_picture_size(cube: Cube, span: range) -> Iterator[tuple[tuple[int, int], range]]:
    """By halving, so a size that comes and goes between two recordings of another may be passed over."""
    positions = cube.positions_between(span.start, span.stop)
    first, last = cube.recordings[positions[0]], cube.recordings[positions[-1]]
    if (first.width, first.height) == (last.width, last.height):
        yield (first.width, first.height), span
    else:
        middle = cube.recordings[positions[len(positions) // 2]].offset
        yield from _by_picture_size(cube, range(span.start, middle))
        yield from _by_picture_size(cube, range(middle, span.stop))
