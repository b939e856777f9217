import shutil

import pandas as pd
import pytest

import dsde
from dsde.errors import InputError
from dsde.settings.incidents import parse_rules
from dsde.stages.describe.vocabulary import caption
from dsde.stages.incidents.looks import best_matches
from dsde.stages.incidents.phrases import READY, sides
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.describers import BLUE, CYAN, GREEN, GREY, RED, painted, painted_workspace, write_describer
from tests.support.judging import judge
from tests.support.paths import listed, path

pytestmark = pytest.mark.usefixtures("shared_cluster")

RIDING = {"name": "riding", "kind": "looks", "like": "a person riding a bicycle"}
MINT = (30, 220, 62)
# Tracks 0 and 1 ride, 2 and 3 are mistaken for riders, 4 and 5 walk, 6 has a helmet, 7 is an empty box.
COLOURS = [CYAN, CYAN, MINT, MINT, BLUE, BLUE, GREEN, GREY]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_describer(tmp_path_factory.mktemp("models") / "tiny")


@pytest.fixture(scope="module")
def described(tmp_path_factory, model):
    paths = [
        painted(path(n, 20 * n, 38, (30, 100 + n % 2 * 110), (290, 100 + n % 2 * 110), (30, 60)), colour)
        for n, colour in enumerate(COLOURS)
    ]
    work = painted_workspace(tmp_path_factory.mktemp("street"), 180, *paths, size="60x80")
    dsde.describe(work, describer=model, optical_flow=False)
    return work


@pytest.fixture
def work(described, tmp_path):
    return shutil.copytree(described, tmp_path / "work")


def test_one_phrase_lists_what_looks_like_it_with_zones_and_durations(work):
    upper = RIDING | {"name": "upper", "zone": "0,0 320,120"}
    rows = listed(
        work,
        RIDING,
        upper,
        RIDING | {"name": "long", "seconds": 5},
        RIDING | {"name": "strict", "strictness": 1},
    )
    by_rule = rows.groupby("reason").track.agg(list).to_dict()
    assert by_rule == {"riding": [0, 1, 2, 3], "upper": [0, 2], "strict": [0, 1]}
    assert rows.description[0] == "looks like a person riding a bicycle for 3.8 s"


def test_a_negative_phrase_is_given_its_opposite_and_an_empty_box_is_nobody(work):
    tracks = set(listed(work, {"name": "bare", "kind": "looks", "like": "No helmet"}).track)
    assert {4, 5} <= tracks
    assert not tracks & {6, 7}


def test_a_dismissal_quiets_its_look_alikes_and_not_the_rest(work):
    listed(work, RIDING)
    judge(work, 2, "dismissed")
    assert listed(work, RIDING).track.tolist() == [0, 1]


def test_a_confirmation_raises_its_look_alikes(work):
    strict = RIDING | {"strictness": 0.85}
    assert listed(work, strict).track.tolist() == [0, 1]
    listed(work, RIDING)
    judge(work, 2, "confirmed")
    assert listed(work, strict).track.tolist() == [0, 1, 2, 3]


def test_the_best_matches_say_which_pass(work):
    workspace, [rule] = Workspace(work), parse_rules([RIDING | {"strictness": 1}])
    best = best_matches(Cube.open(workspace), Run.open(workspace, "default"), rule, count=4)
    assert best.sort_values("track").listed.tolist() == [True, True, False, False]
    assert best.score.is_monotonic_decreasing


def test_a_phrase_that_cannot_be_read_is_refused_before_any_work(work, model, tmp_path):
    for like, describer, message in [
        ("a person riding", None, "rule 'riding': needs a describer"),
        ("a b " * 20, model, "rule 'riding': .* is too long"),
        ("nobody at the gate", model, "add its opposite"),
    ]:
        with pytest.raises(InputError, match=message):
            dsde.run("absent.mp4", tmp_path / "new", rules=[RIDING | {"like": like}], describer=describer)
        assert not (tmp_path / "new").exists()
    with pytest.raises(InputError, match="is too long"):
        listed(work, RIDING | {"like": "a b " * 20})


def test_a_rule_says_so_when_its_describer_is_taken_away(work):
    listed(work, RIDING)
    dsde.describe(work, describer="none", optical_flow=False)
    summary = dsde.incidents(work, optical_flow=False)
    assert summary["incidents"] == 0
    assert any("needs a describer" in note for note in summary["notes"])


@pytest.mark.parametrize(
    ("phrase", "like", "unlike"),
    [
        ("a worker without gloves", "a worker without gloves", "a worker wearing gloves"),
        ("no goggles", "a person without goggles", "a person wearing goggles"),
        ("a truck with no lights", "a truck without lights", "a truck with lights"),
        (
            "a man who isn't holding the rail",
            "a man who isn't holding the rail",
            "a man who is holding the rail",
        ),
        ("not wearing a mask", "a person not wearing a mask", "a person wearing a mask"),
    ],
)
def test_opposites(phrase, like, unlike):
    assert sides([phrase]) == ((caption(like),), (caption(unlike),), 0)


def test_a_users_own_opposite_stands_and_ready_phrases_have_theirs():
    assert sides(["no goggles"], ["A diver."]).unlike == ("a photo of a diver.",)
    assert sides(["a notebook"]) == (("a photo of a notebook.",), (), 0)
    assert sides(["worker with no hard hat"]) == sides([READY[0].like], [READY[0].unlike])
    for ready in READY:
        assert bool(sides([ready.like]).unlike) == bool(ready.unlike)


def falls(track, first, x, lying=RED, frames=25, size=(60, 26)):
    """Two seconds of walking, and then on the ground."""
    walk = painted(path(track, first, 20, (x - 40, 150), (x, 150), (22, 66)), BLUE)
    return pd.concat([walk, painted(path(track, first + 20, frames, (x, 150), size=size), lying)])


def test_down_weighs_the_crops_with_the_motion(tmp_path, model):
    paths = [
        falls(0, 0, 80),
        falls(1, 0, 260, size=(30, 58)),  # towards the camera, which no box shows
        painted(path(2, 24, 20, (116, 150), size=(20, 20)), RED),  # the mat under them
        falls(3, 70, 80, lying=BLUE),  # the boxes fall, and the crops show someone upright
        painted(path(4, 70, 30, (260, 60), size=(66, 26)), GREY),  # wide, and nobody
        falls(5, 120, 160, frames=3),  # the footage ends
    ]
    work = painted_workspace(tmp_path, 143, *paths, size="60x80")
    dsde.describe(work, describer=model, optical_flow=False)
    assert sorted(listed(work, {"name": "down", "kind": "down"}).track) == [0, 1, 5]
