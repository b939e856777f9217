import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.stages.classify.acts import find_acts, roll_up, vote
from dsde.stages.classify.classifier import alert_classes

NAMES = {"s": "safe", "u": "unsafe", "v": "vacant", "h": "no helmet"}


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 20), st.floats(0, 1)), min_size=1, max_size=30))
def test_the_vote_is_the_mean_of_a_window_along_the_track(rows):
    track, tenths, chance = (np.array(column) for column in zip(*rows, strict=True))
    near = (track[:, None] == track) & (np.abs(tenths[:, None] - tenths) <= 3)
    voted = vote(np.c_[chance, 1 - chance], track, tenths / 10 + 86_400, 0.6)
    np.testing.assert_allclose(voted[:, 0], near @ chance / near.sum(axis=1), atol=1e-9)


def event(*tracks, step=0.1):
    rows = [(number, i, NAMES[c]) for number, track in enumerate(tracks) for i, c in enumerate(track)]
    table = pd.DataFrame(rows, columns=["track", "frame", "label"]).sort_values("frame", ignore_index=True)
    return table.assign(event=4, seconds=step, area=900, confidence=0.8, detection=table.index)


@pytest.mark.parametrize(
    ("detections", "label"),
    [
        (event("s" * 600 + "u" * 5 + "s" * 600), "unsafe"),
        (event("s" * 100, "u" * 6), "unsafe"),
        (event("ssssssssssuu" * 10), "safe"),
        (event("s" * 50, *["u"] * 9), "safe"),
        (event("uuus"), "unsafe"),
        (event("v" * 90 + "s" * 10), "safe"),
        (event("v" * 90 + "s"), "vacant"),
        (event("ssuss" * 4), "safe"),
        (event("ssssussss", step=5), "unsafe"),
        (event("u" * 6 + "h" * 30), "no helmet"),
    ],
)
def test_an_act_names_its_event_and_a_flicker_does_not(detections, label):
    assert roll_up(
        find_acts(detections), "event", ["unsafe", "no helmet"], 0.5, ranked=False
    ).label.to_dict() == {4: label}


def test_the_users_ranking_wins_and_the_act_gives_the_confidence():
    detections = event("h" * 30 + "u" * 5)
    detections.loc[30:, "confidence"] = [0.6, 0.6, 0.9, 0.7, 0.7]
    result = roll_up(find_acts(detections), "event", ["unsafe", "no helmet"], 0.5, ranked=True).loc[4]
    assert result.tolist() == ["unsafe", pytest.approx(0.7), 32]


def test_a_glimpse_does_not_stand_for_an_act():
    detections = event("u" * 5).assign(area=[40, 900, 950, 900, 300], confidence=[0.99, 0.8, 0.7, 0.9, 0.95])
    assert roll_up(find_acts(detections), "event", ["unsafe"], 0.5, ranked=False).label_detection[4] == 3


@pytest.mark.parametrize(
    ("counts", "alert"),
    [
        ({"safe": 1, "unsafe": 9, "vacant": 20}, ["unsafe"]),
        ({"walking": 9, "fallen": 2, "smoking": 1}, ["fallen", "smoking"]),
        ({"unsafe": 9, "vacant": 2}, ["unsafe"]),
    ],
)
def test_default_alerts(counts, alert):
    assert alert_classes(counts) == alert


@given(st.lists(st.text("suv", min_size=1, max_size=25), min_size=1, max_size=3), st.integers(1, 24))
def test_a_period_may_end_anywhere(tracks, edge):
    rows = event(*tracks)
    pieces = pd.concat([find_acts(rows[rows.frame < edge]), find_acts(rows[rows.frame >= edge])])
    for unit in ("event", "track"):
        whole, cut = (
            roll_up(each, unit, ["unsafe"], 0.5, ranked=False) for each in (find_acts(rows), pieces)
        )
        assert whole.label.to_dict() == cut.label.to_dict()
