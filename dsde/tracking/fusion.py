"""Joins a detector's boxes, from a few frames, with the foreground's tracks, which have every frame."""

from itertools import pairwise

import numpy as np
import pandas as pd

from dsde.boxes import areas, centres, hull, is_flat, overlaps, same_frame, shared_areas
from dsde.frames import BOX
from dsde.tracking.answers import Foreground, plausible
from dsde.tracking.bodies import cut_by_picture
from dsde.tracking.chains import link
from dsde.tracking.contract import Flags, Floats, Scene
from dsde.tracking.leftovers import left_over
from dsde.tracking.parameters import Parameters
from dsde.tracking.paths import in_picture


def fuse(rows: pd.DataFrame, answers: pd.DataFrame, scene: Scene, parameters: Parameters) -> pd.DataFrame:
    """The detector's tracks take the place of the foreground that they explain. The rest stays."""
    assert scene.looks is not None
    foreground = Foreground(rows, scene)
    boxed = plausible(answers, foreground, scene.looks, parameters)
    if boxed.empty:
        return rows
    # A weak box with no foreground of its own is more often a second box on someone than someone new.
    boxed = boxed[boxed.sure | boxed.turned | (boxed.track >= 0)]
    if boxed.empty:
        return rows
    boxed = boxed.assign(chain=link(boxed, scene.size, parameters))
    boxed = boxed[_is_believed(boxed, parameters)]
    if boxed.empty:
        return rows
    carrier = _Carrier(foreground, np.isin(scene.frames, scene.looks.frames), parameters)
    carried = pd.concat(carrier.track(chain) for _, chain in boxed.groupby("chain"))
    carried = _without_doubles(carried.sort_values("frame", kind="stable", ignore_index=True), parameters)
    carried["track"] += rows.track.max() + 1
    rest = left_over(rows, carried, scene, parameters)
    rest[BOX] = in_picture(rest[BOX].to_numpy(), scene.size)
    return pd.concat([carried.drop(columns="guessed"), rest], ignore_index=True)


def _is_believed(boxed: pd.DataFrame, parameters: Parameters) -> pd.Series:
    """Keep chains with two confident or foreground-backed boxes. One alone is often a coat."""
    agreed = (boxed.track >= 0) | (boxed.sure & ~boxed.covered & (boxed.backing >= parameters.inside))
    weight = boxed.sure * np.where(boxed.covered, 0.5, 1) + agreed + 2 * boxed.turned
    enough = weight.groupby(boxed.chain).transform("sum") >= 2
    return enough & (boxed.person | boxed.sure.groupby(boxed.chain).transform("any"))


def _without_doubles(carried: pd.DataFrame, parameters: Parameters) -> pd.DataFrame:
    """Without the boxes beyond a chain's ends that fall on another chain."""
    own, other = same_frame(carried.frame.to_numpy(), carried.frame.to_numpy())
    boxes, guessed = carried[BOX].to_numpy(), carried.guessed.to_numpy()
    double = guessed[own] & (~guessed[other] | (other < own))
    double &= overlaps(boxes[own], boxes[other]) > parameters.backed
    return carried.drop(np.unique(own[double])).reset_index(drop=True)


class _Carrier:
    """Carries a chain's boxes through the frames that the detector was not shown."""

    def __init__(self, foreground: Foreground, looked: Flags, parameters: Parameters) -> None:
        self._foreground, self._scene = foreground, foreground.scene
        self._looked, self._parameters = looked, parameters

    def track(self, chain: pd.DataFrame) -> pd.DataFrame:
        """A row in every frame from a little before the chain's first box to a little after its last."""
        positions, boxes, tracks = (
            chain.position.to_numpy(),
            chain[BOX].to_numpy(float),
            chain.track.to_numpy(),
        )
        pieces = [self._beyond(chain.iloc[::-1], -1)[::-1], boxes[:1]]
        for one, other in pairwise(range(len(chain))):
            times = self._scene.times[positions[one] : positions[other] + 1]
            share = ((times - times[0]) / (times[-1] - times[0]))[:, None]
            between = boxes[one] + share * (boxes[other] - boxes[one])
            if tracks[one] == tracks[other] >= 0:  # the foreground shows how it strayed from a straight line
                path = self._foreground.path(tracks[one], times)
                between += np.tile(_common_shift(path - (path[0] + share * (path[-1] - path[0]))), 2)
            pieces.append(between[1:])
        corners = in_picture(np.concatenate([*pieces, self._beyond(chain, 1)]), self._scene.size)
        where = positions[0] - len(pieces[0]) + np.arange(len(corners))
        rows = pd.DataFrame(corners, columns=BOX).assign(
            frame=self._scene.frames[where],
            guessed=(where < positions[0]) | (where > positions[-1]),
            area=areas(corners),
            score=np.interp(where, positions, chain.score),
            track=chain.chain.iloc[0],
            object=chain.groupby("object").score.sum().idxmax(),
        )
        # Someone who is missed at the picture's edge, where there is no foreground now, has stepped out.
        missed = 1 + np.flatnonzero(np.diff(np.cumsum(self._looked)[positions]) > 1)
        doubtful = cut_by_picture(corners.astype(float), np.array(self._scene.size[::-1])) > 0
        doubtful &= np.interp(where, positions, chain.backing) >= self._parameters.backed
        doubtful &= np.isin(np.searchsorted(positions, where), missed)
        return rows.drop(
            [row for row in np.flatnonzero(doubtful) if not self._is_backed(where[row], corners[row])]
        )

    def _is_backed(self, position: int, box: Floats) -> bool:
        return bool(self._foreground.backing(position, box[None])[0] >= self._parameters.backed)

    def _beyond(self, chain: pd.DataFrame, direction: int) -> Floats:
        """Boxes going away from the chain's last row, until the foreground ends or a look misses it."""
        last, before = chain.iloc[-1], chain.iloc[max(len(chain) - 2, 0)]
        box, velocity = last[BOX].to_numpy(float), last[["vx", "vy"]].to_numpy(float)
        if np.isnan(velocity).any():
            velocity = (centres(box) - centres(before[BOX].to_numpy(float))) / (
                (last.time - before.time) or 1
            )
        stretch = self._scene.timeline.stretch.to_numpy()
        ahead = np.flatnonzero(stretch == stretch[last.position])[::direction]
        ahead = ahead[direction * ahead > direction * last.position].tolist()
        if last.person and is_flat(box):  # looks miss those who lie, so the foreground alone decides
            held = next((k for k, each in enumerate(ahead) if not self._holds_still(last, each)), len(ahead))
            if held:
                return np.tile(box, (held, 1))
        picture, longest, boxes = (
            np.array([0, 0, *self._scene.size[::-1]]),
            self._parameters.longest_carry,
            [],
        )
        for position in ahead:
            elapsed = self._scene.times[position] - last.time
            moved = box + np.tile(velocity * np.clip(elapsed, -longest, longest), 2)
            was_backed = last.backing >= self._parameters.backed
            goes_on = self._is_backed(position, moved) if was_backed else abs(elapsed) <= longest
            if self._looked[position] or not goes_on or 2 * shared_areas(moved, picture) < areas(moved):
                break
            boxes.append(moved)
        return np.reshape(boxes, (-1, 4))

    def _holds_still(self, seen: pd.Series, position: int) -> bool:
        """Whether the foreground in and round a box is as it was when the detector saw it."""
        box, foreground = seen[BOX].to_numpy(float), self._foreground
        regions = (foreground.boxes[foreground.at(each)] for each in (seen.position, position))
        then, now = (each[shared_areas(each, box) > 0] for each in regions)
        if not len(then) or not len(now):
            waited = abs(self._scene.times[position] - seen.time)
            return bool(len(then) == len(now) and waited <= self._parameters.longest_hidden / 2)
        unchanged = (
            overlaps(*(hull(np.vstack([each, box])) for each in (then, now))) >= self._parameters.unchanged
        )
        return bool(unchanged and 2 * foreground.backing(position, box[None])[0] >= seen.backing)


def _common_shift(moves: Floats) -> Floats:
    """How far both of a box's opposite sides moved. One side moves alone when it meets or loses a part."""
    low, high = moves[:, :2], moves[:, 2:]
    return np.where(low * high > 0, np.where(np.abs(low) < np.abs(high), low, high), 0)
