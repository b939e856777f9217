"""The tracker on drawn boxes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.frames import BOX
from dsde.settings.detect import TrackSettings
from dsde.tracking.contract import TRACKED, Scene, as_observations
from dsde.tracking.follow import follow, is_tracked
from dsde.tracking.table import Choice

RED, BLUE = (90, 100, 200) * 3, (90, 200, 100) * 3


def table(sightings):
    """From (frame, box, colours) or (frame, box, colours, novelty)."""
    rows = [
        (frame, *box, (box[2] - box[0]) * (box[3] - box[1]), 0.8, np.array([*(novelty or [1]), *colours]))
        for frame, box, colours, *novelty in sorted(sightings, key=lambda each: each[0])
    ]
    return pd.DataFrame(rows, columns=["frame", *BOX, "area", "score", "cues"])


def track(regions, frames=100, fps=10, stretch=0, **known):
    timeline = pd.DataFrame({"frame": range(frames), "time": np.arange(frames) / fps, "stretch": stretch})
    found = follow(as_observations(regions), Scene(timeline, (240, 320), **known), Choice.of(TrackSettings()))
    return found[TRACKED], is_tracked(regions, found)


def figure(x, y=100):
    return x, y, x + 20, y + 50


def test_nothing_gives_an_empty_table():
    found, kept = track(table([]))
    assert list(found) == ["frame", *BOX, "area", "score", "track"]
    assert len(found) == len(kept) == 0


def test_regions_without_cues_keep_their_boxes():
    regions = table([(k, figure(10 + 3 * k + k % 2), RED) for k in (0, 1, 2, 5, 60)]).assign(cues=None)
    found, kept = track(regions)
    pd.testing.assert_frame_equal(found.drop(columns="track"), regions.drop(columns="cues"))
    assert found.track.tolist() == [0, 0, 0, 0, 1]
    assert kept.all()


def test_a_gap_is_filled_and_a_speck_is_dropped():
    walk = [(k, figure(10 + 3 * k), RED) for k in range(60) if not 20 <= k < 32]
    regions = table([*walk, (40, (300, 10, 310, 20), BLUE)])
    found, kept = track(regions)
    assert found[BOX].to_numpy().tolist() == [list(figure(10 + 3 * k)) for k in range(60)]
    assert set(found.track) == {0}
    assert regions.x0[~kept].tolist() == [300]


def test_people_who_cross_keep_their_ids_and_their_own_boxes():
    sightings = []
    for k in range(80):
        left, right = 20 + 3 * k, 260 - 3 * k
        if abs(left - right) > 20:
            sightings += [(k, figure(left), RED), (k, figure(right), BLUE)]
        else:
            sightings.append((k, (min(left, right), 100, max(left, right) + 20, 150), (90, 150, 150) * 3))
    found, kept = track(table(sightings))
    assert found.query("track == 0").x0.tolist() == list(range(20, 260, 3))
    assert found.query("track == 1").x0.tolist() == list(range(260, 20, -3))
    assert kept.all()


def test_no_track_crosses_a_break_in_the_footage():
    found, _ = track(table([(k, figure(50), RED) for k in range(100)]), stretch=np.arange(100) // 50)
    assert found.track.tolist() == [0] * 50 + [1] * 50


def standing(*boxes, frames=20):
    found, _ = track(table([(k, box, RED) for k in range(frames) for box in boxes]))
    return sorted(map(tuple, found[found.frame == 10][BOX].to_numpy().tolist()))


def test_a_figure_cut_by_a_rail_is_one_box():
    assert standing((10, 10, 30, 40), (11, 45, 29, 72)) == [(10, 10, 30, 72)]


@pytest.mark.parametrize(
    "boxes",
    [
        pytest.param([(10, 10, 30, 70), (34, 10, 54, 70)], id="side by side"),
        pytest.param([(10, 10, 30, 70), (10, 74, 30, 134)], id="one behind the other"),
        pytest.param([(10, 10, 50, 45), (12, 52, 56, 92)], id="cars in a lane"),
    ],
)
def test_neighbours_stay_apart(boxes):
    assert standing(*boxes) == boxes


def test_a_body_that_was_first_seen_as_two_pieces_gets_one_box():
    pieces = [(k, (x, 100, x + 20, 150), RED) for k in range(20) for x in (20, 140)]
    found, _ = track(table(pieces + [(k, (20, 100, 160, 150), RED) for k in range(20, 60)]))
    assert found[found.frame == 50][BOX].to_numpy().tolist() == [[20, 100, 160, 150]]


def test_a_small_figure_must_go_somewhere():
    walks = [(k, (10 + k, 20, 15 + k, 32), RED) for k in range(50)]
    flutters = [(k, (200 + k % 2, 20, 205 + k % 2, 32), RED) for k in range(50)]
    found, _ = track(table(walks + flutters))
    assert found.x0.tolist() == list(range(10, 60))


def test_what_is_established_stays_an_object():
    regions = table([(k, (200, 20, 205, 32), RED) for k in range(100)])
    assert track(regions)[0].empty
    assert len(track(regions, established=regions[:30][["frame", *BOX]].assign(track=7))[0]) == 100


def test_a_weak_box_continues_a_track_and_starts_none():
    faint = [(k, figure(10 + 2 * k), RED, 0.9 if k < 40 else 0.2) for k in range(60)]
    alone = [(k, figure(10 + 2 * k, 180), BLUE, 0.2) for k in range(60)]
    found, _ = track(table(faint + alone))
    assert (found.frame.tolist(), set(found.y0), set(found.track)) == (list(range(60)), {100}, {0})


def test_one_sighting_is_enough_in_a_time_lapse():
    assert len(track(table([(5, figure(50), RED)]), fps=0.2)[0]) == 1


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.5, 5, 25]))
def test_any_crowd_gives_whole_tracks_inside_the_frame(seed, fps):
    random, sightings = np.random.default_rng(seed), []
    for _ in range(random.integers(1, 8)):
        corner, speed, size = random.uniform(0, 120, 2), random.normal(0, 2, 2), random.integers(3, 60, 2)
        for frame in np.flatnonzero(random.random(40) < 0.8):
            low = (corner + speed * frame).clip(0, 170).astype(int)
            sightings.append(
                (frame, (*low, *(low + size + random.integers(9, size=2))), RED, random.random() ** 0.3)
            )
    found, kept = track(table(sightings), 40, fps)
    assert len(kept) == len(sightings)
    assert found.frame.is_monotonic_increasing
    assert (found.groupby("track").frame.diff().dropna() == 1).all()
    assert found.eval("(0 <= x0 < x1 <= 320) & (0 <= y0 < y1 <= 240) & (area > 0)").all()
