"""A workspace or a site, opened for xarray."""

import xarray as xr

from dsde.errors import InputError
from dsde.explore.workspace import tree_nodes
from dsde.locations import Location, names_a_site
from dsde.site.config import open_site
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace


def open(work: Location) -> xr.DataTree:
    """Open a workspace or a site for reading, as a tree of labelled datasets with a `.dsde` accessor.

    Pixels and density tables are Dask arrays. Frames that the workspace does not keep are decoded from
    their source, and a missing or corrupt chunk raises DamagedStoreError when it is read.

    Args:
        work: A workspace, or a site's dsde.toml.

    Returns:
        A tree with the nodes `frames`, `models/<method>` and `runs/<name>`. A run has the tables
        `detections`, `tracks` and `events`. After the incidents stage it also has `incidents`, in order of
        priority, and `behaviour`, the maps of what is usual at each place. A site has such a tree for each
        scanned camera, under its name, in which coordinates and tables are Dask arrays too.

    Example:
        >>> tree = dsde.open("work")
        >>> tree["frames"].luma.dims
        ('time', 'y', 'x')
        >>> tree["runs/default/behaviour"].speed.dims
        ('y', 'x')
    """
    if not names_a_site(work):
        return xr.DataTree.from_dict(tree_nodes(Cube.open(Workspace(work)), lazy=False))
    site = open_site(work)
    nodes = {"/": xr.Dataset(attrs={"site": str(site.path)})}
    for name, camera in site.cameras.items():
        if cube := Cube.find(Workspace(camera.workspace)):
            nodes |= {
                f"{name}/{path}".rstrip("/"): each for path, each in tree_nodes(cube, lazy=True).items()
            }
            nodes[name].attrs["run"] = camera.run
    if len(nodes) == 1:
        raise InputError(f"{work}: none of its cameras has been scanned yet; run `dsde scan`")
    return xr.DataTree.from_dict(nodes)
