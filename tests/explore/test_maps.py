import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dsde import InputError


@pytest.fixture
def density():
    levels = np.linspace(100, 300, 201)
    curves = stats.norm.pdf(levels, np.array([[[170], [220], [np.nan]]]), np.array([[[5], [12], [1]]])) * 200
    coords = {"level": levels, "value": ("level", (levels - 100) / 200)}
    return xr.DataArray(curves, coords, ("lat", "lon", "level"))


@pytest.mark.parametrize("chunks", [None, {"lon": 1, "level": 50}])
def test_summaries_of_normal_curves(density, chunks):
    maps = (density.chunk(chunks) if chunks else density).dsde
    np.testing.assert_allclose(maps.background(), [[170, 220, np.nan]])
    np.testing.assert_allclose(maps.spread(), [[5, 12, np.nan]], rtol=1e-4)
    np.testing.assert_allclose(maps.entropy()[0, :2], stats.norm.entropy(0, [5 / 200, 12 / 200]), rtol=1e-4)


def test_a_density_map_interpolates(density):
    found = density.dsde.density_map([[172.5, 999, np.nan]])
    np.testing.assert_allclose(found, [[200 * stats.norm.pdf(172.5, 170, 5), 0, np.nan]], rtol=0.01)
    with pytest.raises(InputError, match="must have the dimensions"):
        density.dsde.density_map(np.zeros((2, 2)))
