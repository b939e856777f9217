import json
import logging

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import dsde
from dsde.density import tuned
from dsde.density.counting import add_frames
from dsde.density.smoothing import Box
from dsde.runtime.cluster import cluster
from dsde.runtime.halo import density_tables, smooth_chunks
from dsde.settings.estimator import EstimatorSettings
from tests.support.clips import PAPER, block_box, write_clip


def some_counts(height=13, width=11):
    random = np.random.default_rng(0)
    frames = (random.normal(100, 20, (30, height, width)) + np.arange(width)).astype(np.uint8)
    keep = random.random(frames.shape) < 0.8
    keep[:, :3, :3] = False
    counts = np.zeros((height, width, 256), np.uint16)
    add_frames(counts, frames, keep)
    return counts


def table(counts, chunks, **settings):
    lazy = da.from_array(counts, (*chunks, 256))
    density, parameters = density_tables(lazy, EstimatorSettings(**settings))
    assert density.chunks == lazy.chunks
    return density.compute(scheduler="sync"), json.loads(json.dumps(parameters))


@given(
    chunks=st.tuples(st.integers(2, 13), st.integers(4, 11)),
    estimator=st.sampled_from(["cd", "ds", "gpa-cd", "gpa-ds"]),
    radius=st.integers(0, 20),
    borders=st.sampled_from(["renormalise", "zero"]),
)
@example(chunks=(2, 5), estimator="ds", radius=7, borders="zero")
@example(chunks=(4, 5), estimator="tuned", radius=1, borders="renormalise")
def test_chunked_equals_unchunked_to_the_bit(chunks, **settings):
    (whole, chosen), (pieced, chosen_again) = (
        table(some_counts(), c, **settings) for c in ((-1, -1), chunks)
    )
    np.testing.assert_array_equal(pieced, whole)
    assert chosen == chosen_again and np.isfinite(whole).all()


@pytest.mark.parametrize("chunks", [(3, 110), (9, 17), (-1, -1)])
def test_tuned_is_exact_across_chunks_and_tiles_at_its_widest_reach(chunks):
    counts = some_counts(19, 110)
    smoother = tuned.TunedSmoother.of(tuned.Tuning(0.06, 2, (0.5, 0.3, 0.2)), 256, np.linspace(0, 1, 256))
    pieced = smooth_chunks(da.from_array(counts, (*chunks, 256)), smoother, smoother.halo, 256, 0.0)
    np.testing.assert_array_equal(pieced.compute(), smoother.smooth(counts, Box(0, 19, 0, 110), 0.0))


def test_a_saturated_pixel_does_not_make_noisy_ones_look_rare():
    frames = np.random.default_rng(0).normal(np.linspace(40, 200, 16), 2, (200, 16, 16)).astype(np.uint8)
    frames[:, 0] = 255
    counts = np.zeros((16, 16, 256), np.uint16)
    add_frames(counts, frames)
    density, _ = table(counts, (-1, -1), estimator="tuned")
    assert np.take_along_axis(density, frames[0, ..., None], 2).min() > 0.4 * density.max()


@pytest.mark.parametrize("estimator", ["cd", "ds", "gpa-cd", "gpa-ds", "tuned"])
def test_every_estimator_drives_detection(estimator, tmp_path, shared_cluster):
    write_clip(tmp_path / "clip.mp4", 120, [range(50, 55)])
    dsde.ingest([tmp_path / "clip.mp4"], tmp_path / "work")
    dsde.fit(tmp_path / "work", method="paper", estimator=estimator)
    dsde.detect(tmp_path / "work", **PAPER)
    work = dsde.open(tmp_path / "work")
    found = work["runs/default/detections"].to_dataset().to_dataframe()
    assert work["models/paper"].attrs["estimator"] == estimator
    assert list(found.frame) == list(range(50, 55))
    np.testing.assert_allclose(found[["x0", "y0", "x1", "y1"]], [block_box(i) for i in range(5)], atol=2)


def test_a_key_names_one_task_even_if_futures_are_released_late(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("distributed.scheduler"), "handlers", [caplog.handler])
    with cluster(1) as client:
        caplog.handler.setLevel(logging.WARNING)
        release = client._dec_ref
        monkeypatch.setattr(client, "_dec_ref", lambda key: client.loop.call_later(60, release, key))
        blocks = [dask.delayed(np.copy)(client.submit(some_counts)) for _ in range(2)]
        counts = da.concatenate([da.from_delayed(block, (13, 11, 256), np.uint16) for block in blocks])
        density, _ = density_tables(counts, EstimatorSettings())
        dask.compute(density.sum(), counts.sum())
    assert "run_spec" not in caplog.text
