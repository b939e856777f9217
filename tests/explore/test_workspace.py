import shutil

import dask
import numpy as np
import pytest
import xarray as xr

import dsde
from dsde.store.arrays import StoredArray
from tests.support import equations
from tests.support.clips import HEIGHT, PAPER, WIDTH, write_clip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from dsde.runtime.cluster import cluster

    root = tmp_path_factory.mktemp("explore")
    write_clip(root / "clips/1.mp4", 40, colour=False)
    write_clip(root / "clips/2.mp4", 80, [range(20, 26)], colour=False, seed=1, scale=2)
    with cluster(2):
        dsde.ingest([root / "clips"], root / "work")
        dsde.fit(root / "work", method="paper")
        dsde.detect(root / "work", masks=True, **PAPER)
    return root / "work"


@pytest.fixture
def reads(monkeypatch):
    keys, read_chunk = [], StoredArray.read_chunk

    def noting(self, index):
        keys.append(self.chunk_key(index))
        return read_chunk(self, index)

    monkeypatch.setattr(StoredArray, "read_chunk", noting)
    return keys


def test_the_tree_is_lazy_and_holds_what_plain_xarray_reads(folder):
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        work = dsde.open(folder)
        views = work.dsde.background(), work.dsde.spread(), work.dsde.entropy(), work.dsde.density_map(3)
    assert all(view.chunks and view.shape == (HEIGHT, WIDTH) for view in views)
    plain = xr.open_zarr(folder / "frames.zarr")
    for name in ("luma", "time", "source_frame"):
        np.testing.assert_array_equal(work.frames[name], plain[name])
    np.testing.assert_array_equal(views[0], np.quantile(plain.luma.values, 0.5, axis=0, method="lower"))


def test_a_curve_is_the_equations_and_reads_one_chunk(folder, reads):
    work = dsde.open(folder)
    reads.clear()
    curves = work.dsde.curve(5, 0)
    assert reads == ["models/paper.zarr/counts/c/0/0/0"]
    values = work.frames.luma.values / 255
    expected = equations.ds(values, curves["value"].values[60:62], curves.bandwidth, 1)[5, 0]
    np.testing.assert_allclose(curves.sel(estimator="ds")[60:62], expected, rtol=1e-4)
    expected = equations.cd(values[:, 5, 0], curves["value"].values, curves.bandwidth)
    np.testing.assert_allclose(curves.sel(estimator="cd"), expected, rtol=1e-4, atol=1e-6)


def test_a_frame_reads_one_block(folder, reads):
    dsde.open(folder).frames.luma[70].compute()
    assert {key.split("/")[3] for key in reads if "luma" in key} == {"4"}


def test_the_stages_end_in_what_the_detector_found(folder):
    work = dsde.open(folder)
    found = work["runs/default/detections"].to_dataset().to_dataframe().set_index("frame").loc[62]
    rows, columns = np.nonzero(work.dsde.stages(62, window=5, min_area=60).largest.values)
    box = columns.min(), rows.min(), columns.max() + 1, rows.max() + 1
    assert [2 * edge for edge in box] == list(found[["x0", "y0", "x1", "y1"]])
    assert not work.dsde.stages(3, window=5, min_area=60).largest.any()


def test_activity_counts_boxes_in_working_pixels(folder):
    work, expected = dsde.open(folder), np.zeros((HEIGHT, WIDTH))
    for box in work["runs/default/detections"].to_dataset().to_dataframe().itertuples():
        expected[box.y0 // 2 : box.y1 // 2, box.x0 // 2 : box.x1 // 2] += 1
    assert expected.max() > 1
    np.testing.assert_array_equal(work.dsde.activity(), expected)


@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(b"junk")])
def test_a_damaged_chunk_is_an_error_and_not_a_black_frame(folder, tmp_path, damage):
    shutil.copytree(folder, tmp_path / "work")
    damage(tmp_path / "work/frames.zarr/luma/c/1/0/0")
    luma = dsde.open(tmp_path / "work").frames.luma
    assert luma[0].values.any()
    with pytest.raises(dsde.DamagedStoreError, match="luma/c/1/0/0"):
        luma[20].compute()


def test_grey_and_colour_frames_read_the_same_once_pruned(tmp_path):
    write_clip(tmp_path / "clips/1.mp4", 20, colour=False)
    write_clip(tmp_path / "clips/2.mp4", 20)
    dsde.ingest([tmp_path / "clips"], tmp_path / "work", workers=1)
    before = dsde.open(tmp_path / "work").frames.to_dataset().compute()
    assert (before.chroma[:20] == 128).all() and (before.chroma[20:] != 128).any()
    dsde.prune(tmp_path / "work", keep_days=0)
    assert not list((tmp_path / "work/frames.zarr/luma").glob("c/*/*/*"))
    xr.testing.assert_equal(dsde.open(tmp_path / "work").frames.to_dataset().compute(), before)


@pytest.mark.parametrize(
    ("view", "message"),
    [
        (lambda views: views.curve(HEIGHT, 0), "y: must be"),
        (lambda views: views.density_map(120), "from 0 to 119"),
        (lambda views: views.background(model="robust"), "dsde fit --method robust"),
        (lambda views: views.activity("other"), "it has: default"),
        (lambda views: views.stages(0, stride=2), "unknown setting"),
    ],
)
def test_bad_requests_are_explained(folder, view, message):
    with pytest.raises(dsde.InputError, match=message):
        view(dsde.open(folder).dsde)
