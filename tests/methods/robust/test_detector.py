import numpy as np
import pytest

from dsde.methods.robust.detector import RobustDetector, State
from dsde.methods.robust.pilot import fit_pilot
from dsde.regions import UNSEEN
from tests.support.yard import as_frame, filmed, overlap, with_figure, yard

YARD = yard()
BOX = (40, 30, 54, 66)


@pytest.fixture(scope="module")
def state():
    pilot = fit_pilot([as_frame(picture) for picture in filmed([YARD] * 20)], radius=1)
    return State(pilot.scene, np.zeros((20, 3), np.float32))


def look(state, picture, **settings):
    return next(RobustDetector([state], **settings).scan([as_frame(next(filmed([picture], seed=1)))]))


def boxes(state, picture, **settings):
    return [region[:4] for region in look(state, picture, **settings).regions]


def test_a_shadow_is_left_out_of_the_box(state):
    shaded = YARD.copy()
    shaded[60:80, 40:90] *= 0.6
    assert boxes(state, shaded) == []
    (box,) = boxes(state, with_figure(shaded, BOX))
    assert overlap(box, BOX) > 0.85


def test_a_grey_figure_as_dark_as_a_shadow_is_found(state):
    (box,) = boxes(state, with_figure(YARD, BOX, 0.5 * YARD[30:66, 40:54].mean()))
    assert overlap(box, BOX) > 0.7


def test_background_that_sways_is_no_object(state):
    swayed = YARD.copy()
    swayed[10:50, 20:70] = YARD[14:54, 24:74]
    assert boxes(state, swayed, sensitivity=0.7) == []


def test_boxes_are_where_a_shaken_frame_shows_them(state):
    assert boxes(state, with_figure(np.roll(YARD, (6, -8), (0, 1)), BOX)) == [BOX]


def test_sensitivity_decides_about_a_faint_figure(state):
    faint = YARD.copy()
    faint[30:66, 40:54] = YARD[30:66, 40:54] + (-15, 2, 15)
    assert boxes(state, faint, sensitivity=0.1) == []
    assert len(boxes(state, faint, sensitivity=0.9)) == 1


@pytest.mark.parametrize("box", [(41, 31, 56, 66), (0, 0, 21, 40), (105, 51, 128, 96)])
def test_the_lattice_for_large_objects_loses_no_precision(state, box):
    (region,) = look(state, with_figure(YARD, box, 250), min_area=150).regions
    assert region[:4] == box
    assert region.mask.mean() > 0.95


def test_min_area_drops_small_regions(state):
    assert boxes(state, with_figure(YARD, BOX), min_area=600) == []


def test_a_clearer_figure_scores_higher(state):
    dull, vivid = (look(state, with_figure(YARD, BOX, c)).regions[0] for c in ((160, 90, 90), (255, 0, 0)))
    assert 0 < dull.score < vivid.score < 1


def test_a_frame_that_has_lost_its_colour_shows_only_the_figure(state):
    grey = (YARD @ (0.299, 0.587, 0.114))[..., None].repeat(3, axis=2)
    assert boxes(state, with_figure(grey, BOX, 240)) == [BOX]


@pytest.mark.parametrize("colour", [(200, 50, 40), (25, 25, 25), (240, 240, 240)])
@pytest.mark.parametrize("exposure", [1, 1.15])
def test_something_that_fills_most_of_the_frame_is_an_object(state, colour, exposure):
    lorry = (0, 0, 88, 96)
    result = look(state, with_figure(exposure * YARD, lorry, colour))
    assert result.state != UNSEEN
    (region,) = result.regions
    assert overlap(region[:4], lorry) > 0.95


def test_another_view_is_unseen_and_has_no_objects(state):
    assert look(state, yard(5)) == ([], UNSEEN)
