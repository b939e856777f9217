import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app

pytestmark = pytest.mark.usefixtures("shared_cluster")


@pytest.fixture
def mean(tmp_path):
    np.save(tmp_path / "mean.npy", np.linspace(0.2, 0.8, 12) * np.ones((10, 1)))
    return tmp_path / "mean.npy"


def test_the_command_prints_medians_and_writes_tables_and_plots(mean, tmp_path):
    flags = ["--mean", mean, "--n", 20, "--n", 200, "--replications", 3, "-o", tmp_path / "out", "--json"]
    medians = json.loads(CliRunner().invoke(build_app(), ["simulate", *map(str, flags)]).stdout)
    rows = pd.read_csv(tmp_path / "out/replications.csv")
    assert [row["estimator"] for row in medians] == ["cd", "ds", "gpa-cd", "gpa-ds", "tuned"] * 2
    assert set(medians[0]) == {"n", "estimator", "mse", "seconds_per_frame"}
    assert medians[0]["mse"] == pytest.approx(rows.query("n == 20 and estimator == 'cd'").mse.median())
    assert medians[5]["mse"] < medians[0]["mse"] and rows.mse.nunique() == 30
    assert (tmp_path / "out/boxplots.png").read_bytes().startswith(b"\x89PNG")


def test_only_missing_or_corrupt_replications_are_run_again(mean, tmp_path):
    dsde.simulate(tmp_path / "out", mean=mean, n=20, replications=2)
    first, second = sorted((tmp_path / "out").glob("replications/*/*"))
    written = first.stat().st_mtime_ns
    second.write_text("{")
    resumed = dsde.simulate(tmp_path / "out", mean=mean, n=20, replications=3)
    fresh = dsde.simulate(tmp_path / "fresh", mean=mean, n=20, replications=3)
    assert first.stat().st_mtime_ns == written
    assert [row["mse"] for row in resumed] == [row["mse"] for row in fresh]


def test_results_of_other_settings_or_another_image_are_not_reused(mean, tmp_path):
    def error(**settings):
        return dsde.simulate(tmp_path / "out", mean=mean, n=20, replications=1, **settings)[1]["mse"]

    errors = [error(), error(borders="zero"), error(sigma=0.1)]
    np.save(mean, np.full((10, 12), 0.5))
    assert len({*errors, error()}) == 4


def test_refused_settings_leave_nothing_behind(tmp_path):
    with pytest.raises(dsde.InputError, match="sigma"):
        dsde.simulate(tmp_path / "out", sigma=0)
    assert not (tmp_path / "out").exists()
