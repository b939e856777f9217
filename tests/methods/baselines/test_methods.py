import numpy as np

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
