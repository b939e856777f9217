"""A rule's frame of reference: its identity, its picture's size, and its view."""

import numpy as np
import pytest

import dsde
from dsde.footage.writing import write_video
from dsde.settings.incidents import parse_rules
from dsde.stages.incidents.rule_ids import identify
from dsde.stages.incidents.rules import Rulebook
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.paths import FPS, listed, path, publish, spans

BAY = {"name": "bay", "kind": "zone", "zone": "100,100 200,200"}
RAMP = {"name": "ramp", "kind": "zone", "zone": "0,0 60,60"}
FALL = {"name": "fall", "kind": "down"}


@pytest.mark.parametrize(
    ("edited", "was"),
    [
        ([FALL, RAMP, BAY], ["fall", "ramp", "bay"]),
        ([BAY | {"name": "dock"}, FALL | {"name": "man down"}], ["bay", "fall"]),
        ([BAY | {"name": "ramp"}, RAMP | {"name": "bay"}], ["bay", "ramp"]),
        ([BAY | {"zone": "250,0 300,50"}], ["bay"]),
        ([BAY | {"name": "dock", "zone": "105,100 200,210", "seconds": 2}], ["bay"]),
        ([BAY | {"name": "copy"}, BAY], [None, "bay"]),
        ([{"name": "door", "kind": "zone", "zone": "250,0 300,50"}], [None]),
    ],
)
def test_a_rule_keeps_its_id_through_edits_by_hand(edited, was):
    before = identify(parse_rules([BAY, RAMP, FALL]), [])
    names = {rule.id: rule.name for rule in before}
    assert [names.get(rule.id) for rule in identify(parse_rules(edited), before)] == was


def test_a_renamed_rule_that_was_removed_for_a_while_is_the_same_rule(work):
    publish(work, path(1, 0, 101, (50, 150), (250, 150)))
    first = listed(work, BAY)
    listed(work)
    again = listed(work, BAY | {"name": "dock"})
    assert (list(again.rule), list(again.incident)) == (list(first.rule), list(first.incident))


def test_a_rule_scales_to_another_resolution(tmp_path):
    for day, (height, width) in {14: (240, 320), 15: (120, 160)}.items():
        frames = [np.full((height, width, 3), day, np.uint8)] * 110
        write_video(tmp_path / f"202603{day}_080000.mp4", frames, FPS)
    dsde.ingest(sorted(tmp_path.glob("*.mp4")), work := tmp_path / "work", size="24x32")
    publish(work, path(1, 0, 101, (50, 150), (250, 150)), path(2, 110, 101, (25, 75), (125, 75), (6, 15)))
    assert spans(listed(work, BAY)) == [(25, 74), (135, 184)]
    small = BAY | {"zone": "50,50 100,100", "picture": "160,120"}
    assert spans(listed(work, small)) == [(25, 74), (135, 184)]


def visit(seed, light=1.0):
    """Someone crosses the view that this seed draws."""
    random, noise = np.random.default_rng(seed), np.random.default_rng([seed, round(100 * light)])
    scene = np.full((96, 128), 120.0)
    for x, y, width, height, shade in random.integers([0, 0, 8, 8, 50], [120, 90, 40, 40, 190], (30, 5)):
        scene[y : y + height, x : x + width] = shade
    for frame in range(50):
        picture = scene.copy()
        if 15 <= frame < 40:
            picture[40:70, 4 * frame - 50 : 4 * frame - 38] = 250
        yield (light * picture + noise.normal(0, 1.5, picture.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.slow
def test_a_rule_holds_in_its_own_view_however_that_is_lit(tmp_path):
    for hour, view in enumerate([visit(1), visit(2), visit(1, light=0.35), visit(2, light=0.95)], 10):
        write_video(tmp_path / f"20260314_{hour}0000.mp4", (np.dstack([each] * 3) for each in view), FPS)
    dsde.ingest(sorted(tmp_path.glob("*.mp4")), work := tmp_path / "work")
    dsde.fit(work)
    dsde.detect(work)
    middle = {"name": "middle", "kind": "zone", "zone": "40,50 90,90"}
    assert list(listed(work, middle).clock.dt.hour) == [10, 12]
    assert list(listed(work, middle | {"view": 2}).clock.dt.hour) == [11, 13]
    cube, run = Cube.open(Workspace(work)), Run.open(Workspace(work), "default")
    assert Rulebook.open(cube, run).notes() == ["rule 'middle' applies only in view 2 of this camera's 2"]
    (gone,) = Rulebook.open(cube, run, parse_rules([middle | {"view": 3}])).obstacles().values()
    assert "now looks elsewhere" in gone
