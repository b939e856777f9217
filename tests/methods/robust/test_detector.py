import numpy as np
import pytest

import dsde
from dsde.footage.writing import write_video
from dsde.methods.robust.method import load_robust
from dsde.regions import NOVELTY, UNSEEN, WEAK
from dsde.settings.detect import ScoringSettings
from dsde.store.models import Model
from dsde.store.workspace import Workspace
from tests.support.yard import as_frame, filmed, overlap, with_figure, yard

YARD = yard()
BOX = (40, 30, 54, 66)


def fitted(folder, scene):
    write_video(folder / "empty.mp4", filmed([scene] * 20), 10)
    dsde.ingest(folder / "empty.mp4", folder / "work", size="source")
    dsde.fit(folder / "work")
    return Model.open(Workspace(folder / "work"), "robust")


@pytest.fixture(scope="module")
def model(tmp_path_factory, shared_cluster):
    return fitted(tmp_path_factory.mktemp("yard"), YARD)


def look(model, picture, **settings):
    detector = load_robust(model, ScoringSettings(**settings), None)
    return next(detector.scan([as_frame(next(filmed([picture], seed=1)))]))


def boxes(model, picture, **settings):
    return [region[:4] for region in look(model, picture, **settings).regions if region.cues[NOVELTY] > WEAK]


def test_a_shadow_is_left_out_of_the_box(model):
    shaded = YARD.copy()
    shaded[60:80, 40:90] *= 0.6
    assert boxes(model, shaded) == []
    (box,) = boxes(model, with_figure(shaded, BOX))
    assert overlap(box, BOX) > 0.85


def test_a_grey_figure_as_dark_as_a_shadow_is_found(model):
    (box,) = boxes(model, with_figure(YARD, BOX, 0.5 * YARD[30:66, 40:54].mean()))
    assert overlap(box, BOX) > 0.7


def test_background_that_sways_is_no_object(model):
    swayed = YARD.copy()
    swayed[10:50, 20:70] = YARD[14:54, 24:74]
    assert boxes(model, swayed, sensitivity=0.7) == []


def test_boxes_are_where_a_shaken_frame_shows_them(model):
    assert boxes(model, with_figure(np.roll(YARD, (6, -8), (0, 1)), BOX)) == [BOX]


def test_sensitivity_decides_about_a_faint_figure(model):
    faint = YARD.copy()
    faint[30:66, 40:54] = YARD[30:66, 40:54].mean(axis=(0, 1)) + np.array([-4, 0, 4])
    assert boxes(model, faint, sensitivity=0.1) == []
    assert len(boxes(model, faint, sensitivity=0.9)) == 1


def test_a_large_frame_loses_neither_a_large_figures_outline_nor_a_small_figure(tmp_path, shared_cluster):
    wide = yard(height=420, width=600)
    figures = [(0, 0, 41, 90), (300, 20, 307, 37), (201, 131, 246, 236), (555, 331, 600, 420)]
    picture = wide
    for box in figures:
        picture = with_figure(picture, box, 250)
    misses = np.abs(np.subtract(boxes(fitted(tmp_path, wide), picture), figures))
    assert misses.max() <= 2
    assert np.count_nonzero(misses) <= 1


@pytest.mark.parametrize("gain", [(-0.6, -0.6, -0.6), (1.2, 1.2, 1.2), (1.2, 0.9, 0.6)])
def test_a_pool_of_light_is_no_object_and_hides_none(model, gain):
    rows, columns = np.indices(YARD.shape[:2])
    light = 1 + np.exp(-((rows - 45) ** 2 + (columns - 75) ** 2) / 30**2)[..., None] * gain
    assert boxes(model, YARD * light) == []
    (box,) = boxes(model, with_figure(YARD, BOX) * light)
    assert overlap(box, BOX) > 0.8


def test_mains_flicker_is_no_object(model):
    bands = 1 + 0.2 * np.sin(np.arange(len(YARD)) / 8)
    assert boxes(model, YARD * bands[:, None, None]) == []


def test_the_place_that_something_left_is_no_object(tmp_path, shared_cluster):
    assert boxes(fitted(tmp_path, with_figure(YARD, BOX)), YARD) == []


def test_two_people_shoulder_to_shoulder_are_two_boxes(model):
    picture = YARD
    for left in (40, 58):
        picture = with_figure(with_figure(picture, (left + 5, 10, left + 13, 22)), (left, 22, left + 18, 70))
    left, right = sorted(boxes(model, picture))
    assert 52 <= left[2] == right[0] <= 64


def test_a_lying_figure_with_raised_knees_is_not_parted(model):
    picture = YARD
    for box in [(10, 50, 80, 70), (10, 35, 25, 50), (55, 30, 70, 50)]:
        picture = with_figure(picture, box)
    (box,) = boxes(model, picture)
    assert overlap(box, (10, 30, 80, 70)) > 0.9


def test_min_area_drops_small_regions(model):
    assert boxes(model, with_figure(YARD, BOX), min_area=600) == []


def test_a_clearer_figure_scores_higher(model):
    dull, vivid = (look(model, with_figure(YARD, BOX, c)).regions[0] for c in ((160, 90, 90), (255, 0, 0)))
    assert 0 < dull.score < vivid.score < 1


def test_a_frame_that_has_lost_its_colour_shows_only_the_figure(model):
    grey = (YARD @ (0.299, 0.587, 0.114))[..., None].repeat(3, axis=2)
    assert boxes(model, with_figure(grey, BOX, 240)) == [BOX]


@pytest.mark.parametrize("colour", [(200, 50, 40), (25, 25, 25), (240, 240, 240)])
@pytest.mark.parametrize("exposure", [1, 1.15])
def test_something_that_fills_most_of_the_frame_is_an_object(model, colour, exposure):
    lorry = (0, 0, 88, 96)
    result = look(model, with_figure(exposure * YARD, lorry, colour))
    assert result.state != UNSEEN
    (region,) = result.regions
    assert overlap(region[:4], lorry) > 0.95


def test_another_view_is_unseen_and_has_no_objects(model):
    assert look(model, yard(5)) == ([], UNSEEN)
