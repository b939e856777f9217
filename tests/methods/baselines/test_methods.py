import numpy as np
import pytest
from scipy.sparse.csgraph import laplacian

from dsde.methods.baselines import bsssr, lrpca
from dsde.methods.baselines.patchcore import choose_coreset, load_patch_encoder
from dsde.methods.baselines.rpca import Pursuit, pursue
from dsde.methods.baselines.subtractors import clean_regions
from dsde.settings.classify import EncoderSettings


def test_clean_up_drops_specks_joins_parts_and_fills_holes():
    mask = np.zeros((240, 320), bool)
    mask[50:120, 100:140] = True
    mask[60:80, 110:130] = mask[100:103] = False
    mask[200:205, 10:15] = mask[::17, ::19] = True
    (region,) = clean_regions(mask)
    assert np.allclose(region[:4], (100, 50, 140, 120), atol=1)
    assert region.area == region.mask.sum() > 0.98 * 70 * 40


def test_pursuit_recovers_a_planted_sparse_part():
    random = np.random.default_rng(0)
    low_rank = random.uniform(0, 10, (60, 2)) @ random.uniform(0, 10, (2, 900))
    sparse = random.choice([0, 80, -80], low_rank.shape, p=[0.94, 0.03, 0.03])
    assert np.abs(pursue((low_rank + sparse).astype(np.float32)) - sparse).max() < 4


def test_pursuit_of_black_frames_finds_nothing():
    assert not pursue(np.zeros((3, 20), np.float32)).any()


def test_pursuit_reads_one_batch_at_a_time():
    picture = np.full((8, 8, 3), 90, np.uint8)
    feed = iter([picture] * 1000)
    assert not next(Pursuit([picture]).masks(feed)).any()
    assert len(list(feed)) > 800


def test_the_coreset_keeps_rare_patches():
    patches = np.random.default_rng(0).normal(0, 0.1, (500, 8)).astype(np.float32)
    patches[[7, 300], [0, 1]] = 5
    assert (choose_coreset(patches, 4, seed=0).max(axis=0)[:2] == 5).all()


def test_patchcore_takes_a_middle_layer_of_mobilenet(shared):
    encoder = load_patch_encoder(EncoderSettings(backbone=shared / "models/mobilenet_v1_classifier.onnx"))
    assert encoder.feature_maps(np.zeros((1, 64, 96, 3), np.uint8)).shape == (1, 256, 8, 12)


def planted(seed, frames=60, pixels=900):
    """A background of rank 2 in levels, and a dark object that covers 30 pixels and moves on."""
    random = np.random.default_rng(seed)
    background = random.uniform(0.5, 1, (frames, 2)) @ random.uniform(40, 120, (2, pixels))
    covered = (np.arange(pixels) - 13 * np.arange(frames)[:, None]) % pixels < 30
    return (background - 60 * covered).astype(np.float32), background, covered


def test_lrpca_learns_on_one_problem_to_recover_another(monkeypatch):
    monkeypatch.setattr(lrpca, "_BLOCK_PIXELS", 500)
    matrix, background, covered = planted(1)

    def error(schedule):
        return np.abs(np.matmul(*lrpca.factorise(matrix, 2, schedule)) - background)

    learned = lrpca.learn_schedule([planted(0)[0]], 2)
    assert error(learned).mean() < error(lrpca.Schedule()).mean()
    assert error(learned).max() < 15
    assert np.array_equal(np.matmul(*lrpca.factorise(matrix, 2, learned)) - matrix > 25, covered)


def test_bsssr_recovers_a_planted_sparse_part():
    matrix, _, covered = planted(0)
    foreground = 255 * bsssr.decompose(matrix.T / 255).T
    assert np.abs(foreground + 60 * covered).max() < 10


def test_bsssr_without_graphs_sets_a_dark_object_apart():
    matrix, _, covered = planted(0)
    foreground = 255 * bsssr.decompose_without_graphs(matrix.T / 255).T
    assert np.mean((foreground < -bsssr.BSSSR_THRESHOLD) == covered) > 0.99


def test_each_of_bsssrs_graphs_draws_neighbours_together(monkeypatch):
    features = planted(0, 30, 200)[0].T / 255
    graphs = {
        "space": laplacian(bsssr._space_graph(features, 1)),
        "time": laplacian(bsssr._similarities(features.T)),
    }

    def roughness(weight):
        monkeypatch.setattr(bsssr, "_GRAPH_WEIGHT", weight)
        found = bsssr.decompose(features)
        return np.array(
            [np.sum(found * (graphs["space"] @ found)), np.sum(found.T * (graphs["time"] @ found.T))]
        )

    assert (roughness(1.0) < 0.7 * roughness(0.0)).all()


@pytest.mark.slow
def test_patchcore_joins_the_middle_layers_of_a_resnet():
    pytest.importorskip("transformers")
    encoder = load_patch_encoder(EncoderSettings(backbone="microsoft/resnet-50"))
    assert encoder.feature_maps(np.zeros((1, 64, 96, 3), np.uint8)).shape == (1, 512 + 1024, 8, 12)
