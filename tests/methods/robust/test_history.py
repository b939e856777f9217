"""Things that are moved, from frames to stored tracks."""

import numpy as np
import pytest

import dsde
from dsde.footage.writing import write_video
from dsde.methods import scoring
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.yard import FPS, filmed, overlap, with_figure, yard

YARD = yard()
MAT, BAG = (50, 58, 96, 72), (40, 54, 50, 66)
GREEN, BLUE = (40, 190, 60), (30, 40, 210)
STONES = np.random.default_rng(0).uniform(40, 190, (4, 400, 1)).repeat(4, axis=0).repeat(4, axis=1)


def man(left):
    return left, 30, left + 14, 66


def scene(*things):
    picture = YARD
    for box, colour in things:
        picture = with_figure(picture, box, colour)
    return picture


def walk(background, lefts):
    return [with_figure(background, man(left)) for left in lefts]


CLIPS = {
    "empty": [YARD] * 200,
    # The mat came while nobody recorded. He walks over it.
    "mat": walk(scene((MAT, GREEN)), range(2, 112, 2)),
    # He puts down a bag and leaves.
    "bag": [
        *(
            with_figure(each, (left - 8, 54, left + 2, 66), BLUE)
            for left in range(10, 48, 2)
            for each in walk(YARD, [left])
        ),
        *walk(scene((BAG, BLUE)), range(48, 114, 2)),
        *[scene((BAG, BLUE))] * 50,
    ],
    # He stands for 15 seconds, over the edge of a span, and goes on.
    "wait": walk(YARD, [*range(2, 50, 2), *[50] * 150, *range(50, 112, 2)]),
}


@pytest.fixture(scope="module")
def work(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("moved")
    for hour, pictures in enumerate(CLIPS.values()):
        write_video(folder / f"20260314-{hour + 10}0000.mp4", filmed(pictures), FPS)
    dsde.ingest(folder, folder / "work", size="source")
    dsde.fit(folder / "work")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "SPAN_FRAMES", 96)
        dsde.detect(folder / "work")
    return folder / "work"


def detections(work, clip):
    rows = Run.open(Workspace(work), "default").detections()
    return rows[rows.source.str.contains(f"-{list(CLIPS).index(clip) + 10}0000")]


def boxes(rows):
    return rows[["x0", "y0", "x1", "y1"]].to_numpy()


def test_someone_who_walks_over_a_moved_thing_has_a_box_of_their_own(work):
    rows = detections(work, "mat")
    walker, mat = rows[~rows.resting], rows[rows.resting]
    assert walker.track.nunique() == mat.track.nunique() == 1
    assert len(walker) == len(CLIPS["mat"])
    assert min(overlap(boxes(walker)[k], man(2 + 2 * k)) for k in range(15, 50)) > 0.8
    assert min(overlap(box, MAT) for box in boxes(mat)) > 0.7


def test_a_thing_that_is_put_down_rests_and_names_who_left_it(work):
    rows = detections(work, "bag")
    (walker,), bag = rows.track[~rows.resting].unique(), rows[rows.resting]
    assert bag.track.nunique() == 1
    assert set(bag.left_by) == {walker}
    assert abs(bag.source_frame.min() - 19) <= 6
    assert bag.source_frame.max() == len(CLIPS["bag"]) - 1
    assert len(bag) < 14
    assert (bag.event == -1).all()
    assert min(overlap(box, BAG) for box in boxes(bag)) > 0.6


def test_someone_who_keeps_still_stays_the_person_that_they_were(work):
    rows = detections(work, "wait")
    assert rows.track.nunique() == 1
    assert not rows.resting.any()
    assert np.array_equal(rows.source_frame, range(len(CLIPS["wait"])))


def belt(step):
    picture = YARD.copy()
    picture[60:76] = np.roll(STONES, 5 * step, axis=1)[:, :128]
    return picture


def chair_lift(step):
    left = 6 * (step % 19)
    return with_figure(YARD, (left, 8, left + 12, 22), BLUE)


@pytest.mark.parametrize("machine", [belt, chair_lift])
def test_what_always_moves_is_learnt_and_someone_in_front_of_it_is_found(tmp_path, shared_cluster, machine):
    pictures = [machine(step) for step in range(240)]
    for step in range(100, 130):
        pictures[step] = with_figure(pictures[step], (4 * step - 400, 16, 4 * step - 386, 72))
    write_video(tmp_path / "clip.mp4", filmed(pictures), FPS)
    dsde.ingest(tmp_path / "clip.mp4", tmp_path / "work")
    dsde.fit(tmp_path / "work")
    assert dsde.detect(tmp_path / "work")["tracks"] == 1
    frames = Run.open(Workspace(tmp_path / "work"), "default").detections().frame
    assert (frames.min(), frames.max()) == (pytest.approx(100, abs=2), pytest.approx(129, abs=2))
