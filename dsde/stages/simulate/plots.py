"""The simulation's box plots, after the paper's figure."""

from io import BytesIO

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dsde.stages.simulate.replication import ESTIMATORS

_PANELS = {"mse": "ln MSE", "seconds_per_frame": "ln seconds per frame"}
_COLOURS = ("#e69f00", "#56b4e9", "#d55e00", "#0072b2", "#009e73")
_SPACING = 0.17


def box_plots(rows: pd.DataFrame) -> bytes:
    """A PNG of log error and log time, from a row for each N, replication and estimator."""
    sizes = sorted(rows.n.unique())
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, (column, label) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
        for place, (name, colour) in enumerate(zip(ESTIMATORS, _COLOURS, strict=True)):
            own = rows[rows.estimator == name]
            axes.boxplot(
                [np.log(own[column][own.n == n]) for n in sizes],
                positions=np.arange(len(sizes)) + (place - 2) * _SPACING,
                widths=0.85 * _SPACING,
                patch_artist=True,
                boxprops={"facecolor": colour, "edgecolor": colour, "alpha": 0.6},
                medianprops={"color": colour, "linewidth": 2},
                flierprops={"markeredgecolor": colour, "markersize": 3},
                label=name if name == "tuned" else name.upper(),
                manage_ticks=False,
            )
        axes.set_xticks(range(len(sizes)), [f"N = {n}" for n in sizes])
        axes.set(ylabel=label, xlim=(-0.5, len(sizes) - 0.5))
        axes.grid(axis="y", alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"T = {rows.replication.nunique()} replications")
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=90)
    return picture.getvalue()
