import motrics
import numpy as np
import pandas as pd
import pytest

from dsde.frames import BOX
from dsde.stages.evaluate.measures import score_boxes

FRAMES = 40


def walk(track, frames, y=0):
    return pd.DataFrame({"frame": frames, "track": track, "x0": 0, "y0": y, "x1": 10, "y1": y + 10})


def crowd(seed, steady=False):
    """People who cross, and a tracker that jitters, misses, invents, swaps and renumbers."""
    random = np.random.default_rng(seed)
    people = int(random.integers(1, 7))
    places, sizes = random.uniform(0, 50, (people, 2)), random.uniform(15, 30, (people, 2))
    ids, true, found = np.arange(people), [], []
    for frame in range(FRAMES):
        places += random.normal(0, 2, places.shape)
        if random.random() < 0.15:
            ids = random.permutation(ids + random.choice([0, 10]))
        for person, box in enumerate(np.hstack([places, places + sizes])):
            if steady or random.random() < 0.9:
                true.append((frame, person, *box))
            if steady or random.random() < 0.8:
                found.append((frame, ids[person], *(box + random.normal(0, 0.7 if steady else 2, 4))))
        if random.random() < 0.2:
            found.append((frame, 999, 20, 20, 45, 45))
    return [pd.DataFrame(rows, columns=["frame", "track", *BOX]) for rows in (true, found)]


def by_frame(tables):
    for table in tables:
        frames = [table[table.frame == frame] for frame in range(FRAMES)]
        yield [each.track.tolist() for each in frames]
        yield [list(map(tuple, each[BOX].to_numpy())) for each in frames]


@pytest.mark.parametrize("seed", range(8))
def test_idf1_and_hota_are_those_of_a_public_implementation(seed):
    ours, theirs = score_boxes(*crowd(seed)), list(by_frame(crowd(seed)))
    hota = motrics.compute_hota(*theirs)
    assert ours["idf1"] == pytest.approx(motrics.compute_identity(*theirs).idf1)
    assert [ours["hota"], ours["detection_accuracy"], ours["association_accuracy"]] == pytest.approx(
        [hota.hota, hota.deta, hota.assa]
    )


@pytest.mark.parametrize("seed", range(4))
def test_id_switches_are_those_of_a_public_implementation(seed):
    # With no misses, since implementations differ on whether a pair is still preferred after one.
    tables = crowd(seed, steady=True)
    assert score_boxes(*tables)["id_switches"] == motrics.compute_clear(*by_frame(tables)).num_switches > 0


def test_a_pair_is_preferred_only_while_it_lasts_as_in_motchallenge():
    closer = walk(6, [2])
    assert score_boxes(walk(1, range(3)), pd.concat([walk(5, range(3), 2), closer]))["id_switches"] == 0
    interrupted = pd.concat([walk(5, [0, 2], 2), walk(5, [1], 50), closer])
    assert score_boxes(walk(1, range(3)), interrupted)["id_switches"] == 1


def test_a_track_that_breaks_in_half_worked_by_hand():
    scores = score_boxes(walk(1, range(10)), pd.concat([walk(5, range(5)), walk(6, range(5, 10))]))
    assert [scores[name] for name in ("box_f1", "idf1", "id_switches", "tracks")] == [1, 0.5, 1, 2]
    assert scores["hota"] == pytest.approx(0.5**0.5)


def test_a_track_in_an_ignored_region_counts_for_nothing():
    true = pd.concat([walk(1, range(4)).assign(ignore=False), walk(2, range(4), 50).assign(ignore=True)])
    scores = score_boxes(true, pd.concat([walk(7, range(4)), walk(8, range(4), 51)]))
    assert [scores[name] for name in ("idf1", "hota", "tracks")] == [1, 1, 1]


def test_finding_nothing_scores_zero():
    scores = score_boxes(walk(1, range(4)), walk(1, range(0)))
    assert [scores[name] for name in ("idf1", "hota", "id_switches")] == [0, 0, 0]
