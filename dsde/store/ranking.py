"""The order of a camera's incidents: by severity, and then by how likely a reviewer is to confirm.

An incident's `prior` is that chance before any verdict. Verdicts on its like multiply the odds. Every
camera's `priority` is made the same way, so one sort orders a whole site.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.settings.incidents import UNUSUAL
from dsde.store.cube import Cube
from dsde.store.mutes import Mute
from dsde.store.tables import UNKNOWN_OBJECT
from dsde.store.verdicts import CONFIRMED, DISMISSED

Floats = NDArray[np.float64]

VERDICT_PRIORITY = {CONFIRMED: 2.0, DISMISSED: -2.0}
HIGH = "high"

_BANDS = {"low": 1.0, "medium": 4 / 3, HIGH: 5 / 3}  # where each severity's third of [1, 2) starts
_MARGIN = 1e-3  # keeps a chance inside its band
_LATEST_VERDICTS = 300  # of each reason
_ROWS_AT_ONCE = 4096


class Learning(NamedTuple):
    """How much one verdict says about another incident with the same reason."""

    reach: float = 1.0  # the spread over places, in sizes of the box
    least_reach: float = 0.08  # in picture heights
    size_spread: float = 0.6  # in the logarithm of the size
    shape_spread: float = 0.5  # in that of the width over the height
    elsewhere: float = 0.15  # its weight for the same sort of thing far away
    other_sort: float = 0.3  # its weight for another cause or class in the same place
    strength: float = 2.0  # n verdicts on the very same thing multiply the odds by (1 + n) ** strength
    mute_reach: float = 1.5  # a mute covers this many spreads of each


LEARNING = Learning()


class _Traits(NamedTuple):
    """What makes incidents alike. The place of the feet and the box's longer side are in picture heights."""

    x: Any
    y: Any
    size: Any
    shape: Any
    cause: Any
    object: Any

    def take(self, rows: Any) -> "_Traits":
        return _Traits(*(each[rows] for each in self))

    def distances(self, other: "_Traits") -> tuple[Floats, Floats]:
        """In place, and in size and shape, as numbers of spreads."""
        reach = np.maximum(LEARNING.reach * np.sqrt(self.size * other.size), LEARNING.least_reach)
        apart = np.hypot(self.x - other.x, self.y - other.y) / reach
        in_size, in_shape = np.log(self.size / other.size), np.log(self.shape / other.shape)
        return apart, np.hypot(in_size / LEARNING.size_spread, in_shape / LEARNING.shape_spread)


def rerank(rows: pd.DataFrame, cube: Cube, mutes: Sequence[Mute] = ()) -> pd.DataFrame:
    """One camera's incidents with the `priority`, `rank_note` and `muted` that verdicts and `mutes` give.

    The result depends on no earlier ranking, so it can be ranked again.
    """
    prior = priors(rows)
    odds, notes = prior / (1 - prior), np.full(len(rows), None, object)
    muted = notes.copy()
    is_placed, is_open = (rows.peak_frame >= 0).to_numpy(), rows.verdict.isna().to_numpy()
    if is_placed.any() and (mutes or not is_open.all()):
        traits = _traits(rows, cube)
        for same in rows.reset_index().groupby("reason").indices.values():
            same = same[is_placed[same]]
            judged, waiting = same[~is_open[same]], same[is_open[same]]
            judged = judged[np.argsort(rows.start_frame.to_numpy()[judged])[-_LATEST_VERDICTS:]]
            confirmed = (rows.verdict.iloc[judged] == CONFIRMED).to_numpy(bool)
            for some in np.array_split(waiting, len(waiting) // _ROWS_AT_ONCE + 1) if len(judged) else ():
                factors, notes[some] = _learn(traits.take(some), traits.take(judged), confirmed)
                odds[some] *= factors
        may_hide = is_placed & is_open & (rows.severity != HIGH).to_numpy(bool)
        for mute in reversed(mutes):
            muted[may_hide & _covers(mute, rows, traits)] = mute.id
    chance = np.where(pd.isna(muted), (odds / (1 + odds)).clip(_MARGIN, 1 - _MARGIN), _MARGIN / 2)
    bands = rows.severity.map(_BANDS).astype(float).fillna(_BANDS["medium"]).to_numpy()
    priority = np.where(rows.reason == UNUSUAL, chance, bands + chance / len(_BANDS)) + _moved(rows)
    return rows.assign(
        priority=priority.round(6),
        prior=prior,
        rank_note=pd.array(notes, "str"),
        muted=pd.array(muted, "str"),
    )


def priors(rows: pd.DataFrame) -> Floats:
    """A row that was stored with no `prior` keeps its place in its range of `priority`."""
    prior = rows.prior.to_numpy(np.float64) if "prior" in rows else np.full(len(rows), np.nan)
    return np.where(np.isnan(prior), rows.priority.to_numpy(np.float64) % 1, prior).clip(_MARGIN, 1 - _MARGIN)


def mute_like(row: pd.Series, cube: Cube, by: str = "") -> Mute:
    """A mute for incidents like this one, at its place. `Mutes.add` stores it."""
    if row.severity == HIGH:
        raise InputError(
            f"'{row.reason}' has a high severity, so it is never hidden; change the rule instead"
        )
    if row.peak_frame < 0:
        raise InputError("this incident's footage is not in the workspace, so its place is unknown")
    own = _traits(row.to_frame().T, cube).take(0)
    picture = cube.recordings[int(cube.locate(int(row.peak_frame)))]
    across = ("left", "", "right")[int(np.clip(3 * own.x * picture.height / picture.width, 0, 2))]
    down = ("top", "", "bottom")[int(np.clip(3 * own.y, 0, 2))]
    sort = ", ".join(filter(None, [own.object, own.cause]))
    place = f"at the {down} {across}".replace("  ", " ").strip() if down or across else "in the middle"
    return Mute(
        by=by,
        incident=row.incident,
        reason=row.reason,
        rule=row.rule if isinstance(row.rule, str) else None,
        words=f"{row.reason}{f' ({sort})' if sort else ''}, {place} of the picture",
        **own._asdict(),
    )


def _moved(rows: pd.DataFrame) -> Floats:
    return np.asarray(rows.verdict.map(VERDICT_PRIORITY).astype(float).fillna(0))


def _traits(rows: pd.DataFrame, cube: Cube) -> _Traits:
    frames = rows.peak_frame.to_numpy(np.int64).clip(0, cube.frames - 1)
    positions, of = np.unique(cube.locate(frames), return_inverse=True)
    heights = np.array([cube.recordings[position].height for position in positions.tolist()])[of]
    x0, y0, x1, y1 = rows[BOX].to_numpy(np.float64).T / heights
    sort = rows.reindex(columns=["cause", "object"]).astype(object).fillna("").replace(UNKNOWN_OBJECT, "")
    width, height = (x1 - x0).clip(1e-3), (y1 - y0).clip(1e-3)
    return _Traits((x0 + x1) / 2, y1, np.maximum(width, height), width / height, *sort.to_numpy(object).T)


def _learn(
    waiting: _Traits, judged: _Traits, confirmed: NDArray[np.bool_]
) -> tuple[Floats, list[str | None]]:
    """For each waiting row, the factor on its odds, and why."""
    apart, unlike = waiting.take(np.s_[:, None]).distances(judged)
    here, alike = np.exp(-(apart**2) / 2), np.exp(-(unlike**2) / 2)
    same_sort = _equal(waiting.cause, judged.cause) & _equal(waiting.object, judged.object)
    elsewhere = LEARNING.elsewhere
    weights = alike * np.where(same_sort, elsewhere + (1 - elsewhere) * here, LEARNING.other_sort * here)
    factors = ((1 + weights @ confirmed) / (1 + weights @ ~confirmed)) ** LEARNING.strength
    agrees = confirmed == (factors > 1)[:, None]
    near, counted = ((agrees & (weights >= least)).sum(axis=1) for least in (0.4, elsewhere / 3))
    return factors, list(map(_note, factors, near, counted))


def _equal(some: NDArray[np.object_], others: NDArray[np.object_]) -> NDArray[np.bool_]:
    codes = pd.factorize(np.r_[some, others])[0]
    return np.asarray(codes[: len(some), None] == codes[len(some) :])


def _note(factor: float, near: int, counted: int) -> str | None:
    if 0.5 < factor < 2 or not counted:
        return None
    way, verdict = ("Higher", CONFIRMED) if factor > 1 else ("Lower", DISMISSED)
    number = near or counted
    return f"{way}: {number} like it{' here' if near else ''} {'was' if number == 1 else 'were'} {verdict}"


def _covers(mute: Mute, rows: pd.DataFrame, traits: _Traits) -> NDArray[np.bool_]:
    same = np.where(rows.rule.isna(), rows.reason == mute.reason, rows.rule == mute.rule)
    same |= (rows.reason == mute.reason).to_numpy(bool) & (mute.rule is None)
    same &= (traits.cause == mute.cause) & ((traits.object == mute.object) | (not mute.object))
    distances = traits.distances(_Traits(mute.x, mute.y, mute.size, mute.shape, mute.cause, mute.object))
    return np.asarray(same & (np.maximum(*distances) <= LEARNING.mute_reach))
