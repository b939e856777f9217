"""The tracker on drawn boxes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.frames import BOX
from dsde.settings.detect import TrackSettings
from dsde.tracking.bodies import UNSEEN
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
    return found[[*TRACKED, "cut"]], is_tracked(regions, found)


def figure(x, y=100):
    return x, y, x + 20, y + 50


def test_nothing_gives_an_empty_table():
    found, kept = track(table([]))
    assert list(found) == ["frame", *BOX, "area", "score", "track", "cut"]
    assert len(found) == len(kept) == 0


def test_regions_without_cues_keep_their_boxes():
    regions = table([(k, figure(10 + 3 * k + k % 2), RED) for k in (0, 1, 2, 5, 60)]).assign(cues=None)
    found, kept = track(regions)
    pd.testing.assert_frame_equal(found.drop(columns=["track", "cut"]), regions.drop(columns="cues"))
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


def behind_a_pillar(seconds, comes_out=RED, turns_back=False, x=140, pillar=True):
    """Tracks of someone who walks right, is hidden at `x`, and comes out again."""
    goes_in = [(k, figure(x - 120 + 4 * k), RED) for k in range(30)]
    way = [x - 4 - 4 * k if turns_back else x + 44 + 4 * k for k in range(30)]
    later = [(30 + 10 * seconds + k, figure(left), comes_out) for k, left in enumerate(way)]
    if pillar:  # its edge covers them as they go in
        goes_in = [(k, (*box[:2], min(box[2], x + 4), box[3]), colours) for k, box, colours in goes_in]
    return track(table(goes_in + later), 400)[0]


@pytest.mark.parametrize("seconds", [4, 18])
def test_a_stay_behind_a_pillar_is_one_track_whose_hidden_rows_say_so(seconds):
    found = behind_a_pillar(seconds)
    assert (set(found.track), len(found)) == ({0}, 60 + 10 * seconds)
    assert found.frame[found.cut == UNSEEN].tolist() == list(range(30, 30 + 10 * seconds))


@pytest.mark.parametrize(
    ("case", "tracks"),
    [
        pytest.param({"seconds": 6, "turns_back": True}, 1, id="back the same way"),
        pytest.param({"seconds": 15, "turns_back": True}, 2, id="through a door and back"),
        pytest.param({"seconds": 6, "comes_out": BLUE}, 2, id="someone else"),
        pytest.param({"seconds": 2, "turns_back": True, "x": 304}, 2, id="out of the picture"),
        pytest.param({"seconds": 6, "turns_back": True, "pillar": False}, 2, id="nothing to hide behind"),
        pytest.param({"seconds": 25}, 2, id="too long"),
    ],
)
def test_who_comes_out_is_not_always_who_went_in(case, tracks):
    assert behind_a_pillar(**case).track.nunique() == tracks


WALK = [(k, figure(20 + 3 * k), RED) for k in range(30)]


@pytest.mark.parametrize("lost", [0, 5])
def test_a_fall_keeps_its_track_though_shape_and_colours_change(lost):
    found, _ = track(table(WALK + [(k, (110, 135, 165, 152), BLUE) for k in range(30 + lost, 80)]))
    assert (set(found.track), len(found)) == ({0}, 80)


def test_a_lying_body_in_two_regions_is_one_track_and_one_box():
    halves = [(k, (x, 132, x + 26, 150), RED) for k in range(30, 80) for x in (95, 125)]
    found, kept = track(table(WALK + halves))
    assert set(found.track) == {0}
    assert found[found.frame == 60][BOX].to_numpy().tolist() == [[95, 132, 151, 150]]
    assert kept.all()


def test_a_passer_by_neither_takes_nor_grows_the_track_of_someone_lying_still():
    lying = table([(k, (130, 135, 185, 152), RED) for k in range(80)]).assign(still=True)
    passing = table([(k, figure(20 + 3 * k), RED) for k in range(80)]).assign(still=False)
    found, _ = track(pd.concat([lying, passing]).sort_values("frame", kind="stable", ignore_index=True))
    paths = sorted(own[BOX].to_numpy().tolist() for _, own in found.groupby("track"))
    assert paths == [[list(figure(20 + 3 * k)) for k in range(80)], [[130, 135, 185, 152]] * 80]


def test_two_who_walk_together_stay_two_though_they_touch():
    apart = [(k, figure(20 + 2 * k + x), RED) for k in range(80) if not 30 <= k < 50 for x in (0, 23)]
    touching = [(k, (20 + 2 * k, 100, 63 + 2 * k, 150), RED) for k in range(30, 50)]
    found, _ = track(table(apart + touching))
    assert found.groupby("track").size().tolist() == [80, 80]


@pytest.mark.parametrize("fps", [1, 2])
def test_walkers_keep_their_tracks_at_a_low_frame_rate(fps):
    steps = range(7 * fps)  # each is about their height in 1.25 s
    right = [(k, figure(10 + 40 * k // fps), RED) for k in steps]
    left = [(k, figure(280 - 40 * k // fps, 130), BLUE) for k in steps]
    found, _ = track(table(right + left), len(steps), fps)
    assert found.groupby("track").y0.agg(["min", "max", "size"]).to_numpy().tolist() == [
        [100, 100, len(steps)],
        [130, 130, len(steps)],
    ]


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
