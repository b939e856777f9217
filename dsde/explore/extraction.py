"""The paper's sub-image extraction for one frame, with every stage kept."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import ndimage

from dsde.methods.paper.detector import PAPER_MIN_AREA
from dsde.settings.detect import ScoringSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "image": "Frame",
    "rescaled": "Density, rescaled",
    "removed": "Background removed (α₁ = {alpha1})",
    "blurred": "Averaged over {window}×{window}",
    "binary": "Below α₂ = {alpha2}",
    "largest": "Largest region of {min_area} pixels or more",
}


def extraction_stages(image: xr.DataArray, density: xr.DataArray, settings: ScoringSettings) -> xr.Dataset:
    """`density` is that of each pixel of `image` (y, x)."""
    rescaled = density.values.astype(float)
    rescaled /= rescaled.max() or 1
    removed = np.where(rescaled > settings.alpha1, 1, rescaled)
    sums, inside = (
        ndimage.uniform_filter(each, settings.window, mode="constant")
        for each in (removed, np.ones_like(removed))
    )
    blurred = sums / inside
    binary = blurred < settings.alpha2
    regions, _ = ndimage.label(binary, np.ones((3, 3)))
    areas, min_area = np.bincount(regions[binary], minlength=1), settings.min_area or PAPER_MIN_AREA
    largest = (regions == areas.argmax()) & (areas.max() >= min_area)
    stages = zip(_TITLES, (image.values, rescaled, removed, blurred, binary, largest), strict=True)
    attrs = settings.model_dump(include={"alpha1", "alpha2", "window"}) | {"min_area": min_area}
    return xr.Dataset({name: (image.dims, values) for name, values in stages}, image.coords, attrs)


def draw_stages(stages: xr.Dataset) -> "Figure":
    from matplotlib import pyplot
    from matplotlib.patches import Rectangle

    height, width = stages.image.shape
    size = (10, min(6.6 * height / width + 0.8, 12))
    figure, panels = pyplot.subplots(2, 3, figsize=size, layout="constrained")
    for axes, (name, title) in zip(panels.flat, _TITLES.items(), strict=True):
        axes.imshow(stages[name], cmap="gray", vmin=0, vmax=255 if name == "image" else 1)
        axes.set_title(title.format(**stages.attrs), fontsize=10)
        axes.set(xticks=[], yticks=[])
    for rows, columns in ndimage.find_objects(stages.largest.values.astype(np.uint8)):
        corner = (columns.start - 0.5, rows.start - 0.5)
        box = Rectangle(
            corner, columns.stop - columns.start, rows.stop - rows.start, fill=False, color="orange"
        )
        panels[0, 0].add_patch(box)
    return figure
