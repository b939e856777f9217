"""The paper's MineLaneway CSV, whose X is vertical and whose Y is horizontal."""

import numpy as np
import pandas as pd

from dsde.labels.tables import numbers, refuse, require

CLASSES = {-1: "vacant", 0: "safe", 1: "unsafe"}
_CORNERS = {"x0": "left_y", "y0": "left_x", "x1": "right_y", "y1": "right_x"}


def is_minelaneway(table: pd.DataFrame) -> bool:
    return any(column in table for column in _CORNERS.values())


def read_minelaneway(table: pd.DataFrame) -> pd.DataFrame:
    """From `read_table`'s table to source, label (a class's name) and x0 y0 x1 y1 (NaN where vacant)."""
    require(table, "source", "label", *_CORNERS.values())
    codes = numbers(table, "label")
    refuse(
        table,
        ~np.isin(codes, list(CLASSES)),
        lambda row: f"label '{row.label}' is not -1 (vacant), 0 (safe) or 1 (unsafe)",
    )
    box = {ours: numbers(table, theirs, blank=True) for ours, theirs in _CORNERS.items()}
    present = codes != -1
    refuse(table, present & np.isnan(list(box.values())).any(axis=0), "is not vacant, but has no whole box")
    labels = table[["source"]].assign(label=[CLASSES[int(code)] for code in codes])
    return labels.assign(**{name: np.where(present, values, np.nan) for name, values in box.items()})
