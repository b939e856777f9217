import numpy as np

from dsde.synthetic.laneway import Laneway


def test_truth_boxes_are_where_the_picture_changes():
    laneway = Laneway(seed=3, frames=330, height=91, width=161)
    frames = np.stack(list(laneway.frames())).astype(np.int16)
    changed = np.abs(frames - frames[:10].mean(axis=0, dtype=np.float32)).max(axis=3) > 22
    assert frames.shape == (330, 91, 161, 3)
    for box in laneway.truth.itertuples():
        if box.x1 - box.x0 > 8:
            assert changed[box.frame, box.y0 : box.y1, box.x0 : box.x1].mean() > 0.1
            changed[box.frame, box.y0 - 3 : box.y1 + 3, box.x0 - 3 : box.x1 + 3] = False
    assert changed.sum(axis=(1, 2)).mean() < 5


def test_default_has_separate_episodes_of_both_classes():
    episodes = Laneway(height=54, width=96).truth.groupby("track")
    assert episodes.label.max().tolist() == ["safe", "unsafe"] * 4
    assert (episodes.frame.min().shift(-1) - episodes.frame.max()).min() > 31


def test_seed_decides_the_pixels():
    first, again, other = (np.stack(list(Laneway(seed, 30, 36, 64).frames())) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_head_lamp_and_dust_only_add_light():
    clean, dusty = (np.stack(list(Laneway(1, 60, 90, 160, dusty=each).frames())) for each in (False, True))
    lit = (dusty.astype(int) - clean > 15).any(axis=3).mean(axis=(1, 2))
    assert 0 < lit[:15].max() < 0.01 < lit[30:50].mean()
    assert (dusty >= np.minimum(clean, 220)).all()
