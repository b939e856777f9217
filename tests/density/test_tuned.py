import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dsde import estimate_density
from dsde.density import tuned
from dsde.density.smoothing import smooth_block

POINTS = np.linspace(0, 1, 256)


def sample(mean, sigma, n):
    law = stats.truncnorm(-mean / sigma, (1 - mean) / sigma, mean, sigma)
    values = law.rvs((n, *mean.shape), random_state=0)
    return np.rint(values * 255).astype(np.uint8), np.moveaxis(law.pdf(POINTS[:, None, None]), 0, 2)


def squared_error(frames, truth, estimator):
    return (estimate_density(frames, estimator) - truth) ** 2


@pytest.mark.parametrize("degree", [1, 2])
def test_the_kernel_has_no_bias_for_polynomials_even_at_the_ends(degree):
    density = np.polynomial.Polynomial([0.2, 1.0, 0.9][: degree + 1])(POINTS)
    matrix = tuned.local_polynomial_matrix(256, POINTS, 0.1, degree)
    np.testing.assert_allclose(density * tuned.cell_widths(256) @ matrix, density, rtol=1e-8)


def test_an_edge_is_kept_while_each_side_is_pooled():
    frames, truth = sample(np.where(np.arange(20) < 10, 0.3, 0.7) * np.ones((20, 1)), 0.08, 100)
    error = squared_error(frames, truth, "tuned")
    assert error.mean() < squared_error(frames, truth, "cd").mean() / 8
    assert error[:, 9:11].mean() < squared_error(frames, truth, "ds")[:, 9:11].mean() / 10


def test_unlike_neighbours_are_not_pooled():
    frames, truth = sample(np.random.default_rng(0).uniform(0.1, 0.9, (16, 16)), 0.03, 200)
    assert squared_error(frames, truth, "tuned").mean() < squared_error(frames, truth, "cd").mean() / 3


def test_the_bandwidth_follows_the_data():
    narrow, wide = (
        estimate_density(xr.DataArray(sample(np.full((12, 12), 0.5), sigma, 60)[0]), "tuned").bandwidth
        for sigma in (0.03, 0.15)
    )
    assert wide > 2.5 * narrow


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 30), (40, 6, 5)])
@pytest.mark.parametrize("level", [0, 100, 255])
def test_constant_footage_gives_a_proper_density_peaked_at_its_level(shape, level):
    density = estimate_density(np.full(shape, level, np.uint8), "tuned")
    assert density.min() >= 0 and (density.argmax(axis=2) == level).all()
    np.testing.assert_allclose(np.trapezoid(density, POINTS), 1, rtol=1e-3)


def test_only_next_neighbours_stand_in_for_an_unobserved_pixel():
    counts = np.zeros((1, 12, 256), np.uint16)
    counts[0, :4, 100] = 5
    density = smooth_block(tuned.TunedSmoother.of(tuned.Tuning(0.05, 1, (1, 1, 1)), 256, POINTS), counts)
    np.testing.assert_allclose(density[0, 4], density[0, 0], atol=1e-5)
    assert np.isnan(density[0, 5:]).all()
