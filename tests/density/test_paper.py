import numpy as np
import pytest

from dsde import estimate_density
from dsde.density import weights
from tests.support import equations

FRAMES = np.random.default_rng(0).integers(256, size=(12, 7, 9), dtype=np.uint8)
VALUES, POINTS, H = FRAMES / 255, np.arange(256) / 255, 0.15


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize("h", [0.002, 0.013, 0.3])
def test_cd_is_its_equation(h):
    assert_same(estimate_density(FRAMES, "cd", bandwidth=h), equations.cd(VALUES, POINTS, h))


@pytest.mark.parametrize("borders", ["renormalise", "zero"])
@pytest.mark.parametrize("radius", [0, 1, 3, None])
def test_ds_is_its_equation(radius, borders):
    expected = equations.ds(VALUES, POINTS, H, 9 if radius is None else radius, borders)
    assert_same(estimate_density(FRAMES, "ds", bandwidth=H, radius=radius, borders=borders), expected)


@pytest.mark.parametrize("placing", ["random", "even"])
@pytest.mark.parametrize(("estimator", "radius"), [("gpa-cd", 0), ("gpa-ds", 1)])
@pytest.mark.parametrize("h_star", [None, 0.02])
def test_gpa_is_its_equation(estimator, radius, placing, h_star):
    grid = np.linspace(0, 1, 40) if placing == "even" else np.random.default_rng(3).random(40)
    expected = equations.gpa(equations.ds(VALUES, grid, H, radius), grid, POINTS, h_star or 5 * H**2)
    options = {"bandwidth": H, "gpa_bandwidth": h_star, "grid_points": 40, "grid": placing, "seed": 3}
    assert_same(estimate_density(FRAMES, estimator, **options), expected)


def test_a_query_far_from_every_grid_point_takes_the_nearest():
    found = estimate_density(FRAMES, "gpa-cd", bandwidth=H, gpa_bandwidth=1e-6, grid_points=2, grid="even")
    assert_same(found[..., [100, 200]], equations.cd(VALUES, np.array([0.0, 1.0]), H))


def test_the_default_bandwidth_is_the_rule_of_thumb():
    assert weights.rule_of_thumb(0.16, 1000 * 540 * 960) == pytest.approx(0.013, abs=1e-4)
    h = np.pi ** (-1 / 7) * VALUES.std() ** (5 / 7) * VALUES.size ** (-1 / 7)
    assert_same(estimate_density(FRAMES, "cd"), equations.cd(VALUES, POINTS, h))


def test_missing_values_are_left_out():
    values = np.where(np.random.default_rng(1).random(VALUES.shape) < 0.3, np.nan, VALUES)
    values[:, :3, :3] = np.nan
    for estimator, radius, empty in (("cd", 0, 9), ("ds", 1, 4)):
        found = estimate_density(values, estimator, bandwidth=H, bins=256)
        assert_same(found, equations.ds(values, POINTS, H, radius))
        assert np.isnan(found).all(axis=2).sum() == empty


@pytest.mark.parametrize("bins", [256, 1024])
def test_binning_error_is_within_the_stated_bound(bins):
    values, h = np.random.default_rng(2).random((1, 20, 20)), 0.013
    error = np.abs(estimate_density(values, "cd", bandwidth=h, bins=bins) - equations.cd(values, POINTS, h))
    bound = (1 / (bins - 1) / h) ** 2 / 8 * equations.gaussian(0) / h
    assert 0.5 * bound < error.max() < 1.01 * bound
