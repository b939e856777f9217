"""A detector's boxes, from one frame in ten, joined with drawn foreground."""

import numpy as np
import pandas as pd
import pytest

from dsde.boxes import overlaps
from dsde.frames import BOX
from dsde.settings.detect import TrackSettings
from dsde.tracking.contract import DETECTOR, Looks, Scene, as_observations
from dsde.tracking.follow import follow
from dsde.tracking.table import Choice

FRAMES, LOOKS = range(90), np.arange(4, 90, 10)
STANDING = (100, 60, 130, 150)


def fused(regions, people):
    """`regions` are (frame, box, pixels). Each of `people` gives their box in a frame, or None."""
    foreground = pd.DataFrame([(k, *box, area, 0.8) for k, box, area in regions])
    boxed = pd.DataFrame([(k, *box, 1, 0.99) for k in LOOKS for each in people if (box := each(k))])
    foreground.columns = boxed.columns = ["frame", *BOX, "area", "score"]
    boxed = boxed.assign(origin=DETECTOR, object="person", cues=[np.zeros(12)] * len(boxed))
    observations = pd.concat(map(as_observations, (foreground, boxed)))
    timeline = pd.DataFrame({"frame": FRAMES, "time": np.array(FRAMES) / 25, "stretch": 0})
    scene = Scene(timeline, (240, 320), looks=Looks(LOOKS, 0.9))
    return follow(observations.sort_values("frame", ignore_index=True), scene, Choice.of(TrackSettings()))


@pytest.mark.parametrize(
    "lying",
    [
        pytest.param((130, 125, 220, 150), id="beside"),
        pytest.param((70, 150, 160, 175), id="in front"),
        pytest.param((60, 128, 170, 155), id="on both sides"),
    ],
)
def test_someone_who_lies_at_the_feet_of_one_who_is_boxed_keeps_a_box(lying):
    both = (min(100, lying[0]), 60, max(130, lying[2]), max(150, lying[3]))
    found = fused([(k, both, 1500 + 1400) for k in FRAMES], [lambda k: STANDING])
    person, rest = found[found.object == "person"], found[found.object == "unknown"]
    assert person[BOX].to_numpy().tolist() == [list(STANDING)] * 90
    assert (len(rest), rest.track.nunique()) == (90, 1)
    assert overlaps(rest[BOX].to_numpy(), np.array(lying)).min() > 0.6


def test_a_thin_shadow_is_nobody():
    found = fused([(k, (100, 60, 220, 150), 1500 + 500) for k in FRAMES], [lambda k: STANDING])
    assert set(found.object) == {"person"}


def test_two_in_the_same_clothes_who_cross_in_one_region_keep_their_tracks():
    people = [lambda k: (20 + 2 * k, 60, 50 + 2 * k, 150), lambda k: (200 - 2 * k, 62, 230 - 2 * k, 150)]
    found = fused([(k, (20, 60, 230, 150), 3000) for k in FRAMES], people)
    assert sorted(found.groupby("track").x0.agg(lambda x: x.iloc[-1] - x.iloc[0])) == [-178, 178]
