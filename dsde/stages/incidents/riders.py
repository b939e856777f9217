"""Who rides or drives a vehicle, and so is a part of it."""

import numpy as np
import pandas as pd

from dsde.boxes import areas, shared_areas
from dsde.stages.incidents.classes import PERSON, VEHICLE
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.subjects import GAP_SECONDS, Flags, Series, changes

_OVERLAP = 0.25  # of the smaller box
_INSIDE = 0.9  # of the person's box
_BELOW = 0.1  # of the person's height: feet that are this far below a vehicle stand in front of it
_SECONDS = 1.0  # on each side, over which the two must move as one
_LEAST_TRAVEL = 0.4  # of the person's height
_MOST_SLIP = 0.3  # of the vehicle's travel


def aboard(paths: Paths) -> Flags:
    """The rows of people who overlap a vehicle without a break, and who move with it for some of that time.

    Someone who is inside a vehicle's box for all of their path is aboard too, though it stands still.
    """
    riding = np.zeros(len(paths.time), bool)
    frame, track = paths.table.frame.to_numpy(), paths.table.track.to_numpy()
    people, vehicles = (
        pd.DataFrame({"frame": frame[rows], "row": rows})
        for rows in (np.flatnonzero(paths.of_class([name])) for name in (PERSON, VEHICLE))
    )
    person, vehicle = people.merge(vehicles, on="frame")[["row_x", "row_y"]].to_numpy().T
    own, other = paths.boxes[person], paths.boxes[vehicle]
    on = shared_areas(own, other) >= _OVERLAP * np.minimum(areas(own), areas(other))
    on &= own[:, 3] <= other[:, 3] + _BELOW * paths.height[person]
    if not on.any():
        return riding
    order = np.lexsort((person[on], track[vehicle[on]]))
    person, vehicle = person[on][order], vehicle[on][order]
    time, own, other = paths.time[person], paths.boxes[person], paths.boxes[vehicle]
    begins = changes(track[person]) | changes(track[vehicle])
    contact = np.cumsum(begins | (np.diff(time, prepend=time[0]) > GAP_SECONDS)) - 1

    first, last = Series(contact, time).reach(_SECONDS, _SECONDS)
    carried, driven = ((each[last] - each[first]).reshape(-1, 2, 2).mean(axis=1) for each in (own, other))
    travel = np.hypot(*driven.T)
    moving = travel >= _LEAST_TRAVEL * paths.height[person]
    as_one = moving & (np.hypot(*(carried - driven).T) <= _MOST_SLIP * travel)
    rides = np.bincount(contact, as_one) > 0.5 * np.bincount(contact, moving)

    inside = np.bincount(contact, shared_areas(own, other) >= _INSIDE * areas(own))
    path = np.cumsum(paths.series.begins) - 1
    whole_path = np.bincount(path)[path[person[changes(contact)]]]
    sits = (inside >= _INSIDE * whole_path) & (np.bincount(contact, moving) == 0)
    riding[person[(rides | sits)[contact]]] = True
    return riding
