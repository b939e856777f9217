import cv2
import numpy as np
import pytest
from scipy import stats

from dsde import InputError
from dsde.density.weights import rule_of_thumb
from dsde.settings.simulate import SimulationSettings
from dsde.stages.simulate.replication import draw_counts, mean_image, replicate, true_density
from dsde.stages.simulate.timing import direct_sum
from tests.support import equations


def law(mean, sigma):
    return stats.truncnorm(-mean / sigma, (1 - mean) / sigma, mean, sigma)


def test_samples_and_truth_follow_the_truncated_normal():
    mean, counts = np.array([[0.05]]), np.zeros((1, 1, 256), np.uint16)
    draw_counts(np.random.default_rng(0), mean, 0.16, 60_000, counts)
    edges = (np.arange(256) + 0.5) / 255
    assert np.abs(counts.cumsum() / 60_000 - law(0.05, 0.16).cdf(edges)).max() < 0.007
    np.testing.assert_allclose(
        true_density(mean, 0.16, edges[:-1])[0, 0], law(0.05, 0.16).pdf(edges[:-1]), 1e-4
    )


def test_the_timed_direct_sum_is_cd():
    values = np.random.default_rng(0).random((30, 5), np.float32)
    np.testing.assert_allclose(
        direct_sum(values, 0.4, 0.1), equations.cd(values, np.array([0.4]), 0.1)[:, 0], 1e-5
    )


def test_the_errors_are_those_of_the_equations_on_unbinned_values():
    mean, n, settings = np.linspace(0.2, 0.8, 24) * np.ones((20, 1)), 50, SimulationSettings(borders="zero")
    errors = {row["estimator"]: row["mse"] for row in replicate(mean, settings, n, 0)}
    points = np.random.default_rng([0, n, 0]).random(100)
    values, h = law(mean, 0.16).rvs((n, *mean.shape), random_state=0), rule_of_thumb(0.16, n * mean.size)
    truth = true_density(mean, 0.16, points)
    assert errors["cd"] == pytest.approx(np.mean((equations.cd(values, points, h) - truth) ** 2), rel=0.1)
    assert errors["ds"] == pytest.approx(
        np.mean((equations.ds(values, points, h, 1, "zero") - truth) ** 2), rel=0.1
    )
    assert errors["tuned"] < errors["gpa-ds"] / 2


def test_counting_in_256_bins_moves_the_error_by_under_one_per_cent(monkeypatch):
    mean, settings = np.full((6, 10), 0.4), SimulationSettings(sigma=0.16)
    coarse = replicate(mean, settings, 1000, 0)
    monkeypatch.setattr("dsde.stages.simulate.replication.LEVELS", 1024)  # the same draws, rounded less
    fine = replicate(mean, settings, 1000, 0)
    for ours, finer in zip(coarse[:4], fine, strict=False):  # the paper's four estimators
        assert ours["mse"] == pytest.approx(finer["mse"], rel=0.01)
        assert ours["mse"] != finer["mse"]


def test_a_mean_image_may_be_a_picture_and_is_averaged_inside_its_borders(tmp_path):
    picture = np.full((8, 8), 51, np.uint8)
    picture[0, 0] = 255
    cv2.imwrite(str(tmp_path / "mean.png"), picture)
    mean = mean_image(str(tmp_path / "mean.png"), 5)
    assert (mean[0, 0], mean[7, 7]) == pytest.approx(((8 * 0.2 + 1) / 9, 0.2))


def test_our_own_mean_image_has_the_size_of_the_papers():
    mean = mean_image(None, 5)
    assert mean.shape == (540, 960) and mean.std() > 0.05


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "cannot be read"),
        (np.array([{}]), "cannot be read"),
        (np.zeros((4, 4, 3)), "one grey image"),
        (np.full((4, 4), np.nan), "missing"),
        (np.full((4, 4), 200.0), r"in \[0, 1\]"),
    ],
)
def test_a_bad_mean_image_is_explained(tmp_path, content, message):
    path = tmp_path / "mean.npy"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content is not None:
        np.save(path, content)
    with pytest.raises(InputError, match=f"mean.npy: .*{message}"):
        mean_image(str(path), 5)
