"""The detector is a real ONNX graph that boxes pure colours; it cannot see what is white."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsde
from dsde.boxes import overlaps
from dsde.errors import InputError
from dsde.footage.writing import write_video
from dsde.frames import BOX
from dsde.networks.detectors import Found
from dsde.networks.yolo import YoloDetector
from dsde.settings.detect import TrackSettings
from dsde.settings.detector import DetectorSettings
from dsde.stages.detect import pretrained
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from dsde.tracking.contract import Scene, as_observations
from dsde.tracking.follow import follow
from dsde.tracking.table import Choice
from tests.support.networks import write_yolo

HEIGHT, WIDTH, FRAMES = 96, 160, 200
RED, GREEN, BLUE, WHITE = (240, 10, 10), (10, 240, 10), (10, 10, 240), (240, 240, 240)


def walk(name, colour, frames, left, speed, top, size):
    lefts = [left + round(speed * step) for step in range(len(frames))]
    rows = [(frame, x, top, x + size[0], top + size[1]) for frame, x in zip(frames, lefts, strict=True)]
    return pd.DataFrame(rows, columns=["frame", *BOX]).assign(name=name, colour=[colour] * len(rows))


TRUTH = pd.concat(
    [
        walk("left", RED, range(20, 70), 10, 2, 10, (12, 34)),
        walk("right", GREEN, range(20, 70), 22, 2, 12, (12, 34)),
        walk("truck", BLUE, range(90, 130), 10, 2, 20, (40, 24)),
        walk("lying", WHITE, range(150, 180), 30, 1, 70, (34, 12)),
    ],
    ignore_index=True,
)
PAIR = TRUTH[TRUTH.name.isin(["left", "right"])]


@pytest.fixture(scope="module")
def site(tmp_path_factory, shared_cluster):
    def pictures():
        random = np.random.default_rng(0)
        for frame in range(FRAMES):
            picture = random.normal(90, 2, (HEIGHT, WIDTH, 3))
            for row in TRUTH[TRUTH.frame == frame].itertuples():
                picture[row.y0 : row.y1, row.x0 : row.x1] = row.colour
            yield picture.astype(np.uint8)

    folder = tmp_path_factory.mktemp("site")
    write_video(folder / "clip.mp4", pictures(), 10)
    write_yolo(folder / "yolo.onnx", (HEIGHT, WIDTH))
    dsde.ingest(folder / "clip.mp4", folder / "work")
    return folder


@pytest.fixture
def work(site, tmp_path):
    return shutil.copytree(site / "work", tmp_path / "work")


@pytest.fixture
def refine(site, work):
    def call(boxes, watched=None, **settings):
        cube = Cube.open(Workspace(work))
        boxes = boxes.sort_values("frame", ignore_index=True)
        area = (boxes.x1 - boxes.x0) * (boxes.y1 - boxes.y0) // boxes.get("sparseness", 1)
        found = boxes[["frame", *BOX]].assign(area=area, score=0.8)
        options = DetectorSettings(detector=site / "yolo.onnx", **settings)
        scene = Scene(cube.index().assign(stretch=0), (HEIGHT, WIDTH))

        def track(observations, scene):
            return follow(observations, scene, Choice.of(TrackSettings()))

        return pretrained.refine(cube, as_observations(found), scene, track, options, watched)

    return call


def foreground():
    """As the densities would find it: the two who walk together are one box."""
    both = PAIR.groupby("frame").agg({"x0": "min", "y0": "min", "x1": "max", "y1": "max"}).reset_index()
    return pd.concat([both.assign(name="both"), TRUTH.drop(PAIR.index)])


def matches(found, name):
    """The detection that fits this figure in each frame that has one."""
    pairs = TRUTH[TRUTH.name == name].merge(found, on="frame", suffixes=("_true", ""))
    return pairs[overlaps(pairs[[f"{each}_true" for each in BOX]].to_numpy(), pairs[BOX].to_numpy()) > 0.6]


def test_it_parts_a_pair_names_each_track_and_vetoes_nothing(refine):
    found, calls = refine(foreground())
    for name, kind in {"left": "person", "right": "person", "truck": "truck", "lying": "unknown"}.items():
        own = matches(found, name)
        assert (len(own), own.track.nunique(), set(own.object)) == ((TRUTH.name == name).sum(), 1, {kind})
    assert found.frame.is_monotonic_increasing
    assert len(found) == len(TRUTH)
    assert 0 < calls <= FRAMES / 8


@pytest.mark.parametrize(("sparseness", "objects"), [(4, {"person"}), (1, {"person", "unknown"})])
def test_the_web_that_a_knocked_camera_leaves_is_dropped_and_a_lorry_is_not(refine, sparseness, objects):
    whole = TRUTH[TRUTH.name == "left"].assign(x0=0, y0=0, x1=WIDTH, y1=HEIGHT, sparseness=sparseness)
    assert set(refine(whole)[0].object) == objects


def test_objects_drops_only_what_is_named_as_something_else(refine):
    found, _ = refine(foreground(), objects="Person")
    assert found.object.value_counts().to_dict() == {"person": 100, "unknown": 30}
    with pytest.raises(InputError, match="no class 'persons'; did you mean 'person'"):
        refine(foreground(), objects=["truck,persons"])


def test_it_completes_a_box_and_finds_whom_the_densities_missed_where_it_may_look(refine):
    torso = TRUTH[TRUTH.name == "left"].assign(y1=30)
    found, _ = refine(torso)
    assert min(len(matches(found, "left")), len(matches(found, "right"))) >= 45
    watched = np.zeros((HEIGHT, WIDTH), bool)
    watched[:20] = True
    assert refine(torso, watched)[0][BOX].to_numpy().tolist() == torso[BOX].to_numpy().tolist()


def test_it_sees_no_empty_frame_and_is_never_asked_twice(refine, monkeypatch):
    seen, detect = [], YoloDetector.detect
    monkeypatch.setattr(YoloDetector, "detect", lambda self, each: seen.extend(each) or detect(self, each))
    found, calls = refine(foreground())
    assert len(seen) == calls
    assert all(picture.max() > 200 for picture in seen)
    again, calls_again = refine(foreground())
    assert (calls_again, len(seen)) == (0, calls)
    assert again.equals(found)


def test_what_does_not_move_is_seldom_looked_at(refine):
    _, calls = refine(walk("parked", WHITE, range(FRAMES), 100, 0, 50, (20, 40)))
    assert calls == 2


def test_a_detector_that_fails_halfway_keeps_its_answers(refine, monkeypatch):
    answered, detect = [], YoloDetector.detect

    def failing(self, pictures):
        if answered:
            raise MemoryError
        answered.extend(pictures)
        return detect(self, pictures)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(YoloDetector, "detect", failing)
        refine(foreground())
    found, rest = refine(foreground())
    assert len(found) == len(TRUTH)
    monkeypatch.setattr(pretrained, "_ANSWER_VERSION", -1)
    assert refine(foreground())[1] == rest + len(answered)


def test_small_figures_are_zoomed_in_on():
    timeline = pd.DataFrame({"frame": range(9), "time": np.arange(9) / 10})
    [[_, *view, _]] = pretrained._first_looks(
        walk("far", RED, range(9), 700, 1, 60, (8, 20)), timeline, (540, 960)
    )
    assert view[0] < 700 < 716 < view[2] <= view[0] + 240
    assert view[1] < 60 < 80 < view[3]


@given(st.sampled_from([0, 1, 3]), st.integers(12, 50), st.integers(7, 30))
def test_a_box_in_a_zoomed_and_turned_view_is_put_back(turns, x, y):
    rgb = np.zeros((HEIGHT, WIDTH, 3), np.uint8)
    rgb[y : y + 9, x : x + 20] = 255
    rows, columns, _ = np.nonzero(np.rot90(rgb[5:50, 10:80], turns))
    seen = np.array([[columns.min(), rows.min(), columns.max() + 1, rows.max() + 1], [0, 0, 5, 5]])
    answer = pretrained._as_answer(
        Found(seen, np.ones(2), np.zeros(2)), rgb, np.array([0, 10, 5, 80, 50, turns])
    )
    assert answer[:, :4].tolist() == [[x, y, x + 20, y + 9]]  # and not the one that the view cuts


def test_detect_checks_the_detector_first_and_reports_its_calls(site, work):
    dsde.fit(work)
    with pytest.raises(InputError, match=r"absent\.onnx: no such file"):
        dsde.detect(work, detector=site / "absent.onnx")
    assert not (work / "runs").exists()
    assert 0 < dsde.detect(work, detector=site / "yolo.onnx")["detector_calls"] <= FRAMES / 8
    tracks = Run.open(Workspace(work), "default").tracks()
    assert sorted(tracks.object) == ["person", "person", "truck", "unknown"]
    assert dsde.detect(work, run="again", detector=site / "yolo.onnx")["detector_calls"] == 0
