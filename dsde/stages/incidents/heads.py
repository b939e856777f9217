"""How many people each box holds, judged by its size beside a person's at that place."""

import numpy as np

from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.perspective import Perspective
from dsde.stages.incidents.subjects import Floats
from dsde.store.tables import UNKNOWN_OBJECT
from dsde.tracking.bodies import at_picture_edge

_SMALLEST = 0.15  # of a person's box: less is a fragment
_IN_VIEW = 1 / 3  # likewise: less, at the picture's edge, has not come in
_TWO_FROM = 1.7  # times a person's box
_LEAST_FILL = 0.45  # of a box that holds only people
_STEADY_SECONDS = 1.0


def heads(paths: Paths, perspective: Perspective | None) -> Floats:
    """0 for a fragment, and 2 or more where people overlap."""
    if perspective is None:
        return np.ones(len(paths.time))
    tall = perspective.height(paths.feet / paths.size) * paths.size[1]
    wide = perspective.width * tall * paths.size[0] / paths.size[1] / perspective.aspect
    # Someone who carries a beam has a large box, most of which is empty.
    filled = np.minimum(paths.width * paths.body_height, paths.table.area.to_numpy() / _LEAST_FILL)
    size = paths.steady(filled / (tall * wide), _STEADY_SECONDS)
    number = np.where(size < _TWO_FROM, size >= _SMALLEST, np.floor(size + 2 - _TWO_FROM))
    number = np.where(paths.of_class([UNKNOWN_OBJECT]), number, 1)
    at_edge = at_picture_edge(paths.boxes, np.array([paths.size], float)).any(axis=1)
    return np.where(at_edge & (paths.width * paths.height < _IN_VIEW * tall * wide), 0, number)
