"""How tall a person looks at each place in the picture, estimated from the tracks.

On a flat floor the height in pixels is linear in the row of the feet. Taking people to be 1.7 m tall then
gives a scale across the picture. The scale in depth also needs the focal length, which is chosen so that
people walk equally fast in all directions.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.stages.incidents.classes import PERSON, members
from dsde.stages.incidents.subjects import Floats
from dsde.stages.incidents.views import Views
from dsde.store import run_record as record
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, UNKNOWN_OBJECT
from dsde.store.versions import digest
from dsde.tracking.bodies import with_body_columns

PERSON_METRES = 1.7

_VERSION = 1
_UPRIGHT = (1.5, 5.0)  # a standing person's height over their width
_FEWEST_BOXES = 10
_FIRST_BOXES, _FEWEST_EVENTS = 5, 3
_EXACT_SAMPLE, _LARGEST_SAMPLE = 2**12, 2**16  # detections
_CANDIDATES, _VOTERS = 300, 2000
_SAME_HEIGHT = 0.15  # in logarithms: people differ by about this much
_FOCAL, _FOCAL_SPREAD = 1.0, 0.6  # before any evidence: in picture widths, and its spread in logarithms
_FIRST_SECONDS = 2.0
_SLOWEST_WALK = 0.25  # heights a second


@dataclass(frozen=True)
class Perspective:
    """Lengths are in picture heights, so it holds at any resolution.

    Attributes:
        row: The median row of people's feet.
        size: A person's height at that row.
        slope: How much that grows for each row further down.
        aspect: The picture's width over its height.
        width: A walker's box's usual width over its height.
        focal: The focal length, in picture widths.
        people: How many tracks it was estimated from.
    """

    row: float
    size: float
    slope: float
    aspect: float
    width: float
    focal: float = _FOCAL
    people: int = 0

    @classmethod
    def fit(cls, detections: pd.DataFrame, sizes: Floats) -> Self | None:
        """None if too few people were seen whole. `sizes` has each row's picture width and height."""
        if not len(detections):
            return None
        rows = with_body_columns(detections, sizes)
        x0, y0, x1, y1 = (rows[BOX].to_numpy(np.float64) / sizes[:, 1:]).T
        height = y1 - y0
        whole = (rows.cut == 0).to_numpy() & ~rows.resting.to_numpy()
        whole &= (height >= _UPRIGHT[0] * (x1 - x0)) & (height <= _UPRIGHT[1] * (x1 - x0))
        if "object" in rows:
            named = rows.object.str.lower().isin(members([PERSON])).to_numpy()
            whole &= named if named.any() else (rows.object == UNKNOWN_OBJECT).to_numpy()
        if whole.sum() < _FEWEST_BOXES:
            return None
        seen = pd.DataFrame({"x": (x0 + x1) / 2, "y": y1, "height": height, "width": (x1 - x0) / height})
        seen = seen.assign(track=rows.track.to_numpy(), time=rows.time.to_numpy())[whole]
        row = float(seen.y.median())
        size, slope = _fit_line(seen.y.to_numpy() - row, seen.height.to_numpy())
        seen = seen[np.abs(seen.height / (size + slope * (seen.y - row)) - 1) < 2 * _SAME_HEIGHT]
        if seen.empty:
            return None
        aspect = float(np.median(sizes[:, 0] / sizes[:, 1]))
        found = cls(row, size, slope, aspect, float(seen.width.median()), people=seen.track.nunique())
        return replace(found, focal=_fit_focal_length(found, seen))

    @classmethod
    def of(cls, cube: Cube, run: Run) -> "Perspective | None":
        """From the run's first detections. It stays the same while footage is added, but for a few steps."""
        return estimate(cube, run, Views.open(run)).perspective

    def height(self, feet: Floats) -> Floats:
        """A person's height as a share of the picture's. `feet` are x, y as shares of its sides."""
        return np.asarray(np.maximum(self.size + self.slope * (feet[..., 1] - self.row), self.size / 10))

    def homography(self) -> Floats:
        """From x, y in picture heights to metres: rightwards, and away from the camera."""
        foreshortening = np.hypot(1, self.focal * self.aspect * self.slope / self.size)
        across = PERSON_METRES * np.array([1, 0, -self.aspect / 2])
        away = PERSON_METRES * foreshortening * np.array([0, -1, self.row])
        return np.array([across, away, [0, self.slope, self.size - self.slope * self.row]])


def _fit_line(rows: Floats, heights: Floats) -> tuple[float, float]:
    """The height at row 0, and its slope. Fragments and merged boxes are outvoted."""
    voters = np.linspace(0, len(rows) - 1, min(len(rows), _VOTERS)).astype(int)
    rows, heights = rows[voters], heights[voters]
    a, b = np.random.default_rng(0).integers(len(rows), size=(2, _CANDIDATES))
    slopes = np.where(np.abs(rows[a] - rows[b]) > 0.02, heights[a] - heights[b], 0)
    slopes = (slopes / np.where(slopes == 0, 1, rows[a] - rows[b])).clip(0)
    sizes = heights[a] - slopes * rows[a]

    def agreement(expected: Floats) -> Floats:
        return np.asarray(np.exp(-0.5 * (np.log(heights / expected.clip(1e-6)) / _SAME_HEIGHT) ** 2))

    # Small boxes count for less, as they may be specks. The largest count for no more, as they may be groups.
    votes = np.sqrt(np.minimum(heights, np.quantile(heights, 0.7)))
    best = (agreement(sizes[:, None] + slopes[:, None] * rows) @ votes).argmax()
    size, slope = float(sizes[best]), float(slopes[best])
    for _ in range(5):
        expected = (size + slope * rows).clip(1e-3)
        weights = agreement(expected) / expected**2
        row, height = (np.average(each, weights=weights) for each in (rows, heights))
        spread = np.average((rows - row) ** 2, weights=weights) + 1e-5  # level, if all keep to one row
        slope = max(0.0, float(np.average((rows - row) * (heights - height), weights=weights) / spread))
        size = float(height - slope * row)
    return max(size, 1e-3), slope


def _fit_focal_length(model: Perspective, seen: pd.DataFrame) -> float:
    """The one at which walking speeds vary least. With few people it stays near a common lens's."""
    seconds = seen.groupby(["track", np.floor(seen.time)])[["x", "y", "time"]].median()
    before = seconds.groupby(level="track").shift()
    elapsed = (seconds.time - before.time).to_numpy()
    ends = np.stack([each[["x", "y"]].assign(one=1.0).to_numpy() for each in (before, seconds)])
    focals = _FOCAL * np.geomspace(1 / 3, 5, 33)

    def speeds(focal: float) -> Floats:
        mapped = ends @ replace(model, focal=focal).homography().T
        places = mapped[..., :2] / mapped[..., 2:].clip(1e-3)
        return np.asarray(np.hypot(*(places[1] - places[0]).T) / elapsed)

    walking = (elapsed > 0.5) & (elapsed < 2.5) & (speeds(_FOCAL) > _SLOWEST_WALK * PERSON_METRES)
    if walking.sum() < _FEWEST_BOXES:
        return _FOCAL
    logs = np.log([speeds(focal)[walking] for focal in focals])
    spread = np.abs(logs - np.median(logs, axis=1, keepdims=True)).mean(axis=1).clip(0.02)
    evidence = min(walking.sum() / 3, 100)  # a walker's steps are not independent
    cost = evidence * np.log(spread) + 0.5 * (np.log(focals / _FOCAL) / _FOCAL_SPREAD) ** 2
    return float(focals[cost.argmin()])


class Estimate(record.Facts):
    """A run's perspective, kept so that a scan need not read the first detections again."""

    KEY = "perspective"
    key: str = ""
    model: dict[str, Any] | None = None
    sideways: bool = False  # nearly all figures are wider than they are tall

    @property
    def perspective(self) -> Perspective | None:
        return Perspective(**self.model) if self.model else None


def estimate(cube: Cube, run: Run, views: Views) -> Estimate:
    """Of the first view: the recorded one, if it still holds. It writes nothing."""
    made, count = run.record, _sample_size(run.record.detections)
    key = digest(_VERSION, count, made.settings, made.detector, made.tracker, made.describer, views.key())
    if (known := made.facts(Estimate)).key == key:
        return known
    tables, total = [], 0
    for period in run.periods:
        if total < count:
            tables.append(run.read(DETECTIONS, period.start, period.stop)[: count - total])
            total += len(tables[-1])
    if not total:
        return Estimate(key=key)
    rows = pd.concat([each for each in tables if len(each)], ignore_index=True)
    rows = rows[views.shows(1, rows.frame.to_numpy())]
    if rows.empty:
        return Estimate(key=key)
    positions, of = np.unique(cube.locate(rows.frame), return_inverse=True)
    recordings = [cube.recordings[position] for position in positions.tolist()]
    found = Perspective.fit(rows, np.array([(each.width, each.height) for each in recordings], float)[of])
    return Estimate(key=key, model=asdict(found) if found else None, sideways=_is_sideways(rows))


def _is_sideways(rows: pd.DataFrame) -> bool:
    """Judged by how each track begins, since someone who has fallen lies for longer than they stood."""
    early = rows[rows.time < rows.groupby("track").time.transform("min") + _FIRST_SECONDS]
    width, height = (early.x1 - early.x0).to_numpy(), (early.y1 - early.y0).to_numpy()
    lying, upright = width > _UPRIGHT[0] * height, height > _UPRIGHT[0] * width
    if lying.sum() >= _FEWEST_BOXES and early.area[lying].sum() > 2 * early.area[upright].sum():
        return True
    # Where people lie a lot, tracks begin lying too, but each event still begins with someone on foot.
    first = rows[~rows.resting].groupby("event").head(_FIRST_BOXES)
    shapes = ((first.x1 - first.x0) / (first.y1 - first.y0)).groupby(first.event).median()
    wide, tall = (shapes > _UPRIGHT[0]).sum(), (shapes < 1 / _UPRIGHT[0]).sum()
    return bool(wide >= _FEWEST_EVENTS and wide > 2 * tall)


def _sample_size(detections: int) -> int:
    """It grows in steps of about a fifth, so that few scans change the estimate."""
    if detections <= _EXACT_SAMPLE:
        return detections
    return min(int(2 ** (np.floor(4 * np.log2(detections)) / 4)), _LARGEST_SAMPLE)
