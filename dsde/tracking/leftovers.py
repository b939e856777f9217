"""The foreground that a detector's boxes leave over. The detector never vetoes it."""

import numpy as np
import pandas as pd

from dsde.boxes import areas, same_frame, shared_areas, sides
from dsde.frames import BOX, UNKNOWN_OBJECT
from dsde.tracking.contract import Flags, Floats, Scene
from dsde.tracking.parameters import Parameters

_CELLS = 24  # a box is searched for what is left over on a grid of this many a side


def left_over(
    regions: pd.DataFrame, boxed: pd.DataFrame, scene: Scene, parameters: Parameters
) -> pd.DataFrame:
    """What remains of the foreground's tracks, `regions`, beside the detector's, `boxed`.

    A region that the detector's boxes hardly touch stays whole. Of one that holds them, the rest stays if it
    has the pixels of another body. Someone whom the detector loses goes on as the track that they were.
    """
    outer, inner = regions[BOX].to_numpy(float, copy=True), boxed[BOX].to_numpy(float)
    row, other = same_frame(regions.frame.to_numpy(), boxed.frame.to_numpy())
    shared = shared_areas(outer[row], inner[other])
    row, other, shared = row[shared > 0], other[shared > 0], shared[shared > 0]
    covered = np.bincount(row, shared, len(outer))
    holds = np.bincount(row, 2 * shared > areas(inner[other]), len(outer)) > 0
    untouched = ~holds & (covered < parameters.explained * areas(outer))
    # The largest share of each region, since of repeated indices the last one is kept.
    main, order = np.zeros(len(outer), np.int64), np.argsort(shared, kind="stable")
    main[row[order]] = other[order]
    owner = pd.Series(boxed.track.to_numpy()[main]).mask(untouched)

    pixels = regions.area.to_numpy(float)
    spare = pixels - parameters.body_fill * covered
    # A camera that was knocked leaves a thin web of foreground over the picture, which is no object.
    is_web = (2 * areas(outer) > scene.size[0] * scene.size[1]) & (2 * pixels < areas(outer))
    least = parameters.least_left * parameters.body_fill * areas(inner[main])
    remains = np.zeros(len(outer), bool)
    for each in np.flatnonzero(~untouched & ~is_web & (spare > least)):
        within = inner[other[slice(*np.searchsorted(row, [each, each + 1]))]]
        rest = _remainder(outer[each], within, spare[each] / parameters.body_fill)
        if rest is not None and areas(rest) * parameters.body_fill > least[each]:
            outer[each], remains[each] = rest, True
    rows = regions.assign(**dict(zip(BOX, outer.T, strict=True)), area=np.where(remains, spare, pixels))
    rows["area"] = np.minimum(rows.area, areas(outer))
    rows = _handed_over(rows, owner, boxed, untouched)
    # What shows only for a moment is a gap between the detector's boxes and the bodies in them.
    kept = pd.Series(untouched | remains)
    spell = (kept != kept.groupby(regions.track).shift()).groupby(regions.track).cumsum()
    lasted = pd.Series(scene.steps[scene.positions(regions)]).groupby([regions.track, spell]).transform("sum")
    mostly_apart = pd.Series(untouched).groupby(regions.track).transform("mean") > 0.5
    lasts = (lasted >= parameters.shortest_left) | mostly_apart | (rows.track != regions.track)
    return rows[kept & lasts].sort_values("area", ascending=False).drop_duplicates(["frame", "track"])


def _remainder(box: Floats, within: Floats, area: float) -> Floats | None:
    """The box round what `within` leave of `box`, lowered to about `area` unless it reaches above them."""
    from scipy.ndimage import binary_opening

    cell = sides(box) / _CELLS
    x, y = (box[:2] + (np.arange(_CELLS)[:, None] + 0.5) * cell).T
    across, down = (x >= within[:, :1]) & (x < within[:, 2:3]), (y >= within[:, 1:2]) & (y < within[:, 3:])
    free = ~(down[:, :, None] & across[:, None]).any(axis=0)
    thinnest = np.ceil(sides(within).min() / 2 / cell[::-1]).astype(int)  # rows and columns
    rows, columns = np.nonzero(binary_opening(free, np.ones(thinnest.clip(1, _CELLS), bool)))
    if not len(rows):
        return None
    cells = np.array([[columns.min(), rows.min()], [columns.max() + 1, rows.max() + 1]])
    rest = (box[:2] + cells * cell).ravel()
    if within[:, 1].min() < box[1] + thinnest[0] * cell[1]:
        rest[1] = max(rest[1], rest[3] - area / (rest[2] - rest[0]))
    return np.asarray(rest)


def _handed_over(rows: pd.DataFrame, owner: pd.Series, boxed: pd.DataFrame, untouched: Flags) -> pd.DataFrame:
    """Beyond the ends of a detector's track, the foreground that it explained takes its id and class.

    `owner` is the detector's track that explains each row.
    """
    lives = boxed.groupby("track").agg(
        first=("frame", "min"), last=("frame", "max"), object=("object", "first")
    )
    owners = owner.groupby(rows.track)
    earlier, later = owners.ffill(), owners.bfill()
    heir = earlier.where(rows.frame > earlier.map(lives["last"]))
    heir = heir.fillna(later.where(rows.frame < later.map(lives["first"]))).where(untouched)
    return rows.assign(track=heir.fillna(rows.track), object=heir.map(lives.object).fillna(UNKNOWN_OBJECT))
