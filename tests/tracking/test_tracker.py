"""The tracker on drawn boxes."""

import numpy as np
import pandas as pd

from dsde.frames import BOX
from dsde.tracking.tracker import follow

RED, BLUE = (90, 100, 200) * 3, (90, 200, 100) * 3


def table(sightings):
    """From (frame, box, colours) or (frame, box, colours, novelty)."""
    rows = [
        (frame, *box, (box[2] - box[0]) * (box[3] - box[1]), 0.8, np.array([*(novelty or [1]), *colours]))
        for frame, box, colours, *novelty in sorted(sightings, key=lambda each: each[0])
    ]
    return pd.DataFrame(rows, columns=["frame", *BOX, "area", "score", "cues"])


def track(regions, frames=100, fps=10, stretch=0, established=None):
    timeline = pd.DataFrame({"frame": range(frames), "time": np.arange(frames) / fps, "stretch": stretch})
    return follow(regions, timeline, (240, 320), established)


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
