"""One camera's tracks by time, class, place and colour.

Each filter gives a table with a row for each `track`, and the `frame` that shows it best.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from dsde.errors import InputError
from dsde.settings.find import FindSettings
from dsde.settings.points import Points, read_points
from dsde.site.query.cameras import StoredCamera
from dsde.site.query.sql import joined, select
from dsde.stages.describe.colour import Colour
from dsde.stages.describe.tables import STAGE as DESCRIBE
from dsde.stages.incidents.classes import members
from dsde.store.cube import Cube
from dsde.store.dated_frames import meet_spans
from dsde.store.tables import DETECTIONS, TRACKS, UNKNOWN_OBJECT

LEAST_COLOUR_SHARE = 0.15

_HUELESS = {"black", "grey", "white"}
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
            rows = rows.join(other[other.columns.difference(rows.columns)], how="inner")
        return rows.assign(**{name: rows.get(name, value) for name, value in _UNSET.items()}).reset_index()

    def _of_class(self) -> pd.DataFrame:
        camera, names = self.camera, self.settings.object
        rows = self._rows(
            TRACKS,
            camera.frames_and_after,
            {"first": "start_frame", "last": "end_frame", "clock": "clock", "object": "object"},
        )
        rows = rows[meet_spans(camera.frames, rows["first"], rows["last"])]
        if names and len(rows) and (rows.object == UNKNOWN_OBJECT).all() and UNKNOWN_OBJECT not in names:
            raise InputError("its tracks have no class; that needs a --describer or a --detector")
        rows = rows[rows.object.isin(members(names))] if names else rows
        if len(camera.frames) and not camera.dates.is_open:
            rows = rows.assign(
                first=rows["first"].clip(lower=camera.frames[0].start),
                last=rows["last"].clip(upper=camera.frames[-1].stop - 1),
            )
        return rows.assign(frame=(rows["first"] + rows["last"]) // 2).drop(columns="object")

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
        for (width, height), spans in by_size.items() or [((1, 1), [])]:
            scaled = [(x * width / drawn_on.width, y * height / drawn_on.height) for x, y in corners]
            columns = {"first": "min(frame)", "last": "max(frame)", "frame": "quantile_disc(frame, 0.5)"}
            found.append(self._rows(DETECTIONS, spans, columns, f"WHERE {_inside(scaled)} GROUP BY track"))
        rows = pd.concat(found)
        return rows[~rows.index.duplicated()]

    def _coloured(self) -> pd.DataFrame:
        """A track that was seen only once or twice scores less."""
        camera, names = self.camera, self.settings.colour
        if not camera.run.has_done(DESCRIBE):
            raise InputError("its colours have not been measured; run `dsde describe`")
        if not camera.cube.colour and not set(names) <= _HUELESS:
            raise InputError("its footage has no colour")
        least = f"least({', '.join(f'avg({name})' for name in names)})"  # the settings allow only known names
        share = f"least({', '.join(names)})"
        columns = {"score": f"{least} * count(*) / (count(*) + 1)", "frame": f"arg_max(frame, {share})"}
        ending = f"GROUP BY track HAVING {least} >= {LEAST_COLOUR_SHARE}"
        return self._rows(Colour.table, described_frames(camera), columns, ending)

    def _rows(
        self, table: str, frames: Sequence[range], columns: dict[str, str], ending: str = ""
    ) -> pd.DataFrame:
        chosen = ", ".join(f'{expression} AS "{name}"' for name, expression in columns.items())
        query, optional = f"SELECT track, {chosen} FROM rows {ending}", _FEET if table == DETECTIONS else None
        answer = select(self.camera.run, table, frames, query, optional=optional)
        if answer is None:
            return pd.DataFrame(columns=["track", *columns], dtype="int64").set_index("track")
        return answer.to_pandas().set_index("track")


_UNSET = {"first": 0, "last": 2**62, "score": 1.0, "clock": pd.NaT}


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
