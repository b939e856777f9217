"""`dsde.open`."""

import xarray as xr

from dsde.exploration.workspace import workspace_tree
from dsde.locations import Location
from dsde.pipeline.frames import read_frames
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace


def open(work: Location) -> xr.DataTree:
    """Open a workspace for reading, as a tree of labelled datasets with a `.dsde` accessor.

    Its nodes are `frames`, `models/<method>`, `runs/<name>/detections` and `runs/<name>/events`. Pixels
    and density tables are Dask arrays. Frames that the workspace does not keep are decoded from their
    source, and a missing or corrupt chunk raises DamagedStoreError when it is read.
    """
    return workspace_tree(Cube.open(Workspace(work)), read_frames)
