"""Keeps the run's table of each feature up to date with its detections."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsde.errors import DamagedStoreError
from dsde.frames import BOX
from dsde.runtime.cluster import LazyCluster
from dsde.stages.describe.feature import Feature
from dsde.stages.describe.measuring import Request, measure
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS

STAGE = "describe"
PLACE = ["frame", *BOX]
IDENTITY = ["frame", "detection", "track", *BOX]
KEY = "key"  # a column: the digest of what made the row's values

_BATCH_ROWS = 20_000


class _Wanted(NamedTuple):
    """The rows of one period and feature: those that its table has, and those to measure."""

    period: range
    stored: pd.DataFrame
    kept: pd.DataFrame
    new: pd.DataFrame
    request: Request


def update_tables(
    cube: Cube, run: Run, features: Sequence[Feature], periods: Sequence[range], shared: LazyCluster
) -> tuple[Counter[str], list[int]]:
    """Returns how many boxes had to be measured, by table, and a frame of each recording that is gone."""
    batch: list[_Wanted] = []
    fresh, gone, lacking = Counter[str](), None, dict[int, int]()
    for period in periods if features else ():
        detections = run.read(DETECTIONS, period.start, period.stop)
        batch += [_wanted(run, feature, period, detections) for feature in features]
        if period == periods[-1] or sum(len(each.stored) + len(each.new) for each in batch) >= _BATCH_ROWS:
            measure(cube, [each.request for each in batch], shared, "Describing tracks")
            for each in batch:
                if each.request.feature.columns:
                    _write(run, each)
                fresh[each.request.feature.table] += each.request.fresh
                gone = gone or each.request.gone
                frames = each.request.places[[value is None for value in each.request.values], 0]
                for position, frame in zip(cube.locate(frames).tolist(), frames.tolist(), strict=True):
                    lacking.setdefault(position, frame)
            batch = []
    if gone:
        tables = " and ".join(feature.table for feature in features if feature.columns)
        logging.getLogger("dsde").warning("%s; its tracks have no %s", gone.partition(";")[0], tables)
    return fresh, sorted(lacking.values())


def read_described(run: Run, feature: Feature, start: int = 0, stop: int | None = None) -> pd.DataFrame:
    """A feature's rows in the frames [start, stop), as far as describe has caught up with the tracks."""
    done = run.record.stages.get(STAGE)
    until = 0 if done is None else done.until
    return current_rows(run, feature, start, until if stop is None else min(stop, until))


def current_rows(run: Run, feature: Feature, start: int, stop: int) -> pd.DataFrame:
    """Without those that another version or another model made."""
    columns = [*IDENTITY, *feature.columns]
    if stop > start and len(rows := run.read(feature.table, max(start, 0), stop)):
        return rows.loc[rows[KEY] == feature.key, columns].reset_index(drop=True)
    return pd.DataFrame(columns=columns, dtype=np.int64)


def _wanted(run: Run, feature: Feature, period: range, detections: pd.DataFrame) -> _Wanted:
    chosen = (feature.choose(detections) if len(detections) else detections)[IDENTITY]
    chosen = chosen.sort_values(["frame", "detection"], ignore_index=True)
    stored = pd.DataFrame()
    with suppress(DamagedStoreError):  # it is made again
        stored = run.read(feature.table, period.start, period.stop)
    kept = chosen[:0]
    if len(stored):
        current = stored[stored[KEY] == feature.key] if KEY in stored else stored  # format 2 has no key
        current = current.reindex(columns=[*PLACE, *feature.columns])
        kept = chosen.merge(current.drop_duplicates(PLACE), on=PLACE)
    new = chosen[~chosen.detection.isin(kept.detection)]
    request = Request(feature, new[PLACE].to_numpy(np.int64), new.track.to_numpy(np.int64))
    return _Wanted(period, stored, kept, new, request)


def _write(run: Run, wanted: _Wanted) -> None:
    period, stored, kept, new, request = wanted
    feature, parts = request.feature, [kept] if len(kept) else []
    known = np.array([each is not None and not np.isnan(each).all() for each in request.values], bool)
    if known.any():
        values = np.array([request.values[row] for row in np.flatnonzero(known)])
        parts.append(new[known].assign(**feature.as_columns(values)))
    if parts:
        rows = pd.concat(parts).sort_values(["frame", "detection"], ignore_index=True)
        if not (rows := rows.assign(**{KEY: feature.key})).equals(stored):
            run.write(feature.table, period, rows)
    elif len(stored):
        run.write(feature.table, period, stored[:0])
