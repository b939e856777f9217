import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsde
from dsde.store import cube
from tests.support.clips import PAPER, snapshot, write_clip


def model(work, method="paper"):
    return xr.open_zarr(work / f"models/{method}.zarr").load()


def histograms(luma):
    return (np.asarray(luma)[..., None] == np.arange(256)).sum(axis=0)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_clip(tmp_path_factory.mktemp("clip") / "clip.mp4", 150, [range(100, 130)])


@pytest.mark.parametrize("method", ["paper", "robust"])
def test_results_depend_on_neither_chunking_nor_workers(clip, tmp_path, monkeypatch, method):
    settings = {**PAPER, "method": method, "sample_frames": 60, "radius": 3}
    dsde.run(clip, tmp_path / "a", workers=1, **settings)
    monkeypatch.setattr(cube, "BLOCK_FRAMES", 7)
    monkeypatch.setattr(cube, "_FEWEST_STRIPS", 30)  # strips of 2 rows, less than the radius
    dsde.run(clip, tmp_path / "b", workers=3, **settings)
    assert xr.open_zarr(tmp_path / "b/frames.zarr").luma.data.chunksize == (7, 2, 96)
    xr.testing.assert_equal(model(tmp_path / "a", method), model(tmp_path / "b", method))
    found = [pd.read_parquet(tmp_path / name / "runs/default/detections.parquet") for name in "ab"]
    assert len(found[0]) >= 25
    pd.testing.assert_frame_equal(*found)


@pytest.mark.usefixtures("shared_cluster")
class TestStoredCounts:
    def test_they_are_the_histograms_and_the_density_integrates_to_one(self, clip, tmp_path):
        dsde.ingest(clip, tmp_path)
        dsde.fit(tmp_path, method="paper")
        np.testing.assert_array_equal(
            model(tmp_path).counts, histograms(xr.open_zarr(tmp_path / "frames.zarr").luma)
        )
        np.testing.assert_allclose(model(tmp_path).density.sum("level") / 255, 1, atol=0.05)

    def test_fitting_again_does_nothing(self, clip, tmp_path):
        dsde.ingest(clip, tmp_path)
        assert dsde.fit(tmp_path, method="paper")["fitted"]
        before = snapshot(tmp_path)
        assert not dsde.fit(tmp_path, method="paper")["fitted"]
        assert snapshot(tmp_path) == before

    def test_a_new_bandwidth_needs_no_frames(self, clip, tmp_path):
        dsde.ingest(clip, tmp_path)
        dsde.fit(tmp_path, method="paper", bandwidth=0.01)
        narrow = model(tmp_path)
        shutil.rmtree(tmp_path / "frames.zarr/luma/c")
        dsde.fit(tmp_path, method="paper", bandwidth=0.04)
        assert model(tmp_path).density.max() < narrow.density.max() / 2
        xr.testing.assert_equal(model(tmp_path).counts, narrow.counts)

    def test_a_refresh_adds_new_footage_without_reading_the_old(self, clip, tmp_path):
        work = tmp_path / "work"
        dsde.ingest(clip, work)
        dsde.fit(work, method="paper", radius=2)
        dsde.ingest(write_clip(tmp_path / "later.mp4", 30, seed=1), work)
        expected = histograms(xr.open_zarr(work / "frames.zarr").luma)
        shutil.rmtree(work / "frames.zarr/luma/c/0")
        assert dsde.fit(work, method="paper", refresh=True)["frames_sampled"] == 180
        np.testing.assert_array_equal(model(work).counts, expected)
        assert model(work).attrs["radius"] == 2

    def test_a_failed_fit_leaves_the_old_model(self, clip, tmp_path):
        dsde.ingest(clip, tmp_path)
        dsde.fit(tmp_path, method="paper")
        before = snapshot(tmp_path / "models")
        shutil.rmtree(tmp_path / "frames.zarr/luma/c/4")
        with pytest.raises(dsde.DamagedStoreError, match="luma/c/4/"):
            dsde.fit(tmp_path, method="paper", sample_frames=100)
        assert snapshot(tmp_path / "models") == before
