"""The robust method from video file to events, on footage whose truth is known."""

import cv2
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsde
from dsde.footage.writing import write_video
from dsde.methods.robust import counting, method, sample
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.yard import FPS, HEIGHT, WIDTH, filmed, overlap, walker, with_figure, yard

pytestmark = pytest.mark.usefixtures("shared_cluster")

YARD = yard()
NIGHT = 0.3 * yard(3).mean(axis=2, keepdims=True).repeat(3, axis=2)
VISITS = {frame: walker(frame) for frame in [*range(25, 45), *range(100, 120)]}


def film(path, scene, frames=150, figures=VISITS, noise=2.5):
    pictures = (with_figure(scene(k), figures[k]) if k in figures else scene(k) for k in range(frames))
    write_video(path, filmed(pictures, noise), FPS)
    return path


def scan(clip, work, **settings):
    dsde.ingest(clip, work)
    dsde.fit(work, **settings)
    return detect(work)


def detect(work, **settings):
    dsde.detect(work, **settings)
    return Run.open(Workspace(work), "default")


def assert_finds(run, figures, least_overlap=0.7):
    boxes = run.detections()
    assert boxes.frame.tolist() == sorted(figures)
    overlaps = [overlap(figures[box.frame], (box.x0, box.y0, box.x1, box.y1)) for box in boxes.itertuples()]
    assert np.mean(np.array(overlaps) > least_overlap) >= 0.9
    assert boxes.score.between(0, 1).all()


def changes(run):
    return run.events().query("kind == 'scene_change'").peak_frame.tolist()


def tables(work):
    return xr.open_zarr(work / "models/robust.zarr")


@pytest.fixture(scope="module")
def walk(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("walk")
    scan(film(folder / "walk.mp4", lambda k: YARD), folder / "work")
    return folder


def test_each_visit_is_one_tight_box_a_frame_and_one_track(walk):
    run = detect(walk / "work")
    assert_finds(run, VISITS, 0.75)
    assert run.detections().track.nunique() == 2
    assert run.events().kind.tolist() == ["object", "object"]


def test_the_stored_tables_are_densities_with_the_figure_left_out(walk):
    model = tables(walk / "work")
    assert model.counts.dims == model.density.dims == ("y", "x", "level")
    counted = model.counts.sum("level").values
    assert counted[5, 60] == 150
    assert counted[50, 50] <= 150 - sum(x0 <= 50 < x1 for x0, _, x1, _ in VISITS.values())
    np.testing.assert_allclose(model.density.sum("level") / 255, 1, atol=0.05)


def test_the_model_does_not_depend_on_how_the_work_is_cut(walk, tmp_path, monkeypatch):
    monkeypatch.setattr(counting, "BAND_PIXELS", 22 * WIDTH)
    monkeypatch.setattr(sample, "BATCH_PIXELS", 13 * HEIGHT * WIDTH)
    monkeypatch.setattr(sample, "HELD_PIXELS", 60 * HEIGHT * WIDTH)
    run = scan(walk / "walk.mp4", tmp_path)
    assert len(tables(tmp_path).counts.chunks[0]) > 1
    xr.testing.assert_equal(tables(tmp_path), tables(walk / "work"))
    pd.testing.assert_frame_equal(run.detections(), detect(walk / "work").detections())


def test_a_large_frames_sample_is_thinned_evenly(walk, tmp_path, monkeypatch):
    monkeypatch.setattr(method, "LARGE_FRAME", HEIGHT * WIDTH)
    monkeypatch.setattr(method, "ENOUGH_FRAMES", 50)
    assert_finds(scan(walk / "walk.mp4", tmp_path), VISITS)
    assert tables(tmp_path).counts[5, 60].sum() == 52


def test_frames_that_are_not_kept_give_the_same_model(walk, tmp_path):
    dsde.ingest(walk / "walk.mp4", tmp_path, keep_frames=False)
    dsde.fit(tmp_path)
    xr.testing.assert_equal(tables(tmp_path), tables(walk / "work"))


@pytest.mark.parametrize("settings", [{"estimator": "cd"}, {"radius": 0}])
def test_spatial_smoothing_can_be_turned_off(walk, tmp_path, settings):
    assert_finds(scan(walk / "walk.mp4", tmp_path, bandwidth=0.02, **settings), VISITS)
    model = tables(tmp_path)
    levels = np.arange(256) / 255
    kernel = np.exp(-0.5 * ((levels[:, None] - levels) / 0.02) ** 2) / (0.02 * np.sqrt(2 * np.pi))
    counts = model.counts.values[:20].astype(float)
    own = counts @ kernel / counts.sum(axis=2, keepdims=True)
    assert np.abs(model.density.values[:20] - own).mean() < 0.1
    assert np.abs(tables(walk / "work").density.values[:20] - own).mean() > 0.2


def test_an_excluded_region_is_not_watched(walk):
    boxes = detect(walk / "work", exclude=["0,0 50,0 50,96 0,96"]).detections()
    assert len(boxes) > 10
    assert boxes.x0.min() >= 50


@pytest.mark.parametrize(
    ("after", "states"),
    [
        pytest.param(0.45 * YARD, 2, id="lights off"),
        pytest.param(NIGHT, 2, id="infrared"),
        pytest.param(1.3 * YARD, 1, id="jump in exposure"),
        pytest.param(np.roll(YARD, (2, 4), (0, 1)), 1, id="nudged camera"),
        pytest.param(yard(8), 2, id="turned camera"),
        pytest.param(YARD * np.interp(range(WIDTH), [30, 90], [1, 1.9])[:, None], 2, id="lamp at one side"),
    ],
)
def test_a_whole_frame_change_is_reported_once_and_both_sides_are_watched(tmp_path, after, states):
    run = scan(film(tmp_path / "a.mp4", lambda k: YARD if k < 75 else after), tmp_path / "work")
    assert changes(run) == [75]
    assert_finds(run, VISITS, 0.6)
    assert len(tables(tmp_path / "work").attrs["states"]) == states


def test_dusk_in_an_empty_noisy_scene_is_no_event(tmp_path):
    clip = film(tmp_path / "a.mp4", lambda k: YARD * (1.3 - k / 450), 400, {}, noise=6)
    run = scan(clip, tmp_path / "work")
    assert run.detections().empty
    assert run.events().empty


def test_someone_who_stays_for_most_of_the_clip_is_not_absorbed(tmp_path):
    figures = dict.fromkeys(range(105), walker(9))
    assert_finds(scan(film(tmp_path / "a.mp4", lambda k: YARD, figures=figures), tmp_path / "work"), figures)


def test_a_lorry_that_stops_before_the_camera_is_no_scene_change(tmp_path):
    figures = dict.fromkeys(range(50, 90), (0, 0, 84, HEIGHT))
    run = scan(film(tmp_path / "a.mp4", lambda k: YARD, figures=figures), tmp_path / "work")
    assert_finds(run, figures)
    assert changes(run) == []


def test_ten_grey_frames_of_an_odd_size_are_enough(tmp_path):
    figures = {frame: walker(2 * frame) for frame in range(10)}
    pictures = (with_figure(YARD[:95, :127], box, 230) for box in figures.values())
    for frame, picture in enumerate(filmed(pictures)):
        cv2.imwrite(str(tmp_path / f"{frame}.png"), picture[..., 1])
    assert_finds(scan(tmp_path, tmp_path / "work"), figures)
    assert "cb_counts" not in tables(tmp_path / "work")


def test_a_stored_model_reports_unseen_light_and_still_finds_the_figure(walk, tmp_path):
    dsde.ingest(film(tmp_path / "a.mp4", lambda k: YARD if k < 75 else 0.5 * YARD), tmp_path / "work")
    run = detect(tmp_path / "work", model=walk / "work")
    assert changes(run) == [75]
    assert_finds(run, VISITS, 0.6)


def test_a_refresh_adds_to_the_counts_and_learns_a_new_state(walk, tmp_path):
    work = tmp_path / "work"
    scan(walk / "walk.mp4", work)
    dsde.ingest(film(tmp_path / "x.mp4", lambda k: YARD if k < 75 else NIGHT), work)
    dsde.fit(work, refresh=True)
    assert tables(work).counts[5, 60].sum() == 150 + 75
    assert tables(work).state1_counts[5, 60].sum() == 75
    run = detect(work)
    assert changes(run) == [225]
    assert_finds(run, VISITS | {150 + frame: box for frame, box in VISITS.items()})


def test_accuracy_on_a_public_sequence_with_a_lingerer(shared, tmp_path):
    sequence = shared / "data/masks/CaVignal"
    dsde.ingest(sequence / "input", tmp_path)
    dsde.fit(tmp_path)
    found = np.array(list(detect(tmp_path, masks=True).masks(range(258))))
    truth = np.array([cv2.imread(str(path), 0) == 255 for path in sorted(sequence.glob("groundtruth/*"))])
    assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.9


def specks(kind):
    """The yard, with something before the lens that is seen in one frame only."""
    random = np.random.default_rng(1)

    def scene(frame):
        picture = YARD.copy()
        for _ in range({"rain": 2, "dust": frame % 4 == 0, "moth": frame % 15 == 0}[kind]):
            x, y = random.integers((WIDTH, HEIGHT)).tolist()
            across, down, thickness = {"rain": (2, 14, 1), "dust": (0, 0, 6), "moth": (12, 6, 3)}[kind]
            cv2.line(picture, (x, y), (x + across, y + down), (240, 240, 240), thickness)
        return picture

    return scene


def headlights(frame):
    rows, columns = np.indices((HEIGHT, WIDTH))
    beam = np.exp(-((columns + 60 - 8 * (frame % 50)) ** 2 + (rows - 40) ** 2) / 30**2)
    return 0.4 * YARD * (1 + 1.8 * beam[..., None])


def cloud(frame):
    shade = np.clip((5 * (frame - 50) - np.arange(WIDTH)) / 60, 0, 1) * np.clip((95 - frame) / 10, 0, 1)
    return YARD * (1 - 0.4 * shade[:, None])


@pytest.mark.parametrize(
    "scene",
    [specks("rain"), specks("dust"), specks("moth"), headlights, cloud],
    ids=["rain", "dust", "moth", "headlights", "cloud"],
)
def test_weather_insects_and_light_leave_only_the_visits(tmp_path, scene):
    boxes = scan(film(tmp_path / "a.mp4", scene), tmp_path / "work").detections()
    assert boxes.track.nunique() == 2
    assert set(VISITS) <= set(boxes.frame)
    assert len(boxes) <= len(VISITS) + 2


def test_a_path_that_is_always_busy_is_not_learnt_as_restless(tmp_path):
    def scene(frame):
        picture = YARD
        for left in range(3 * frame % 29 - 29, WIDTH, 29):
            picture = with_figure(
                picture, (max(left, 0), 40, max(left + 7, 0), 58), 20 + 3 * (left - 3 * frame) % 40
            )
        return picture

    boxes = scan(film(tmp_path / "a.mp4", scene, figures={}), tmp_path / "work").detections()
    assert boxes.groupby("frame").size().reindex(range(150), fill_value=0).quantile(0.1) >= 4


def test_a_van_that_parks_for_most_of_the_time_is_an_object_and_its_place_is_not(tmp_path):
    figures = {k: (max(148 - 4 * k, 40), 30, max(148 - 4 * k, 40) + 40, 56) for k in range(10, 200)}
    boxes = scan(film(tmp_path / "a.mp4", lambda k: YARD, 200, figures), tmp_path / "work").detections()
    assert boxes.frame.tolist() == sorted(figures)
    assert boxes.track.nunique() == 1
    assert overlap(boxes[["x0", "y0", "x1", "y1"]].iloc[-1], figures[199]) > 0.85


def test_someone_who_falls_in_a_short_clip_is_not_learnt_even_by_a_refresh(tmp_path):
    lying = (40, 54, 78, 68)
    figures = {k: walker(k) if k < 10 else lying for k in range(40)}
    assert_finds(scan(film(tmp_path / "a.mp4", lambda k: YARD, 40, figures), tmp_path / "work"), figures, 0.5)
    dsde.ingest(
        film(tmp_path / "b.mp4", lambda k: YARD, 100, dict.fromkeys(range(100), lying)), tmp_path / "work"
    )
    dsde.fit(tmp_path / "work", refresh=True)
    assert detect(tmp_path / "work").detections().frame.tolist() == list(range(140))


def test_a_scene_that_was_never_seen_empty_says_so(walk, tmp_path, caplog):
    poses = [(36, 30, 80, 80), (50, 30, 94, 80), (50, 14, 80, 80)]
    reader = {k: poses[k // 20] for k in range(60)}
    dsde.ingest(film(tmp_path / "a.mp4", lambda k: YARD, 60, reader), tmp_path / "work")
    assert "never seen empty" in dsde.fit(tmp_path / "work")["warning"]
    assert "never seen empty" in caplog.text
    assert "warning" not in dsde.fit(walk / "work")


def test_the_scenes_hard_shadows_are_learnt_and_left_out(tmp_path):
    def scene(frame):
        picture = YARD.copy()
        if frame in VISITS:
            picture[56:70, VISITS[frame][2] : VISITS[frame][2] + 36] *= 0.3
        return picture

    assert_finds(scan(film(tmp_path / "a.mp4", scene), tmp_path / "work"), VISITS)


def test_the_stages_explain_the_method_that_ran(walk):
    detect(walk / "work")
    views = dsde.open(walk / "work").dsde
    stages = views.stages(35)
    rows, columns = np.nonzero(stages.binary.values)
    assert overlap((columns.min(), rows.min(), columns.max() + 1, rows.max() + 1), VISITS[35]) > 0.8
    for step in ("rescaled", "removed", "blurred"):
        assert stages[step].values[rows, columns].mean() < 0.1 < 0.5 < stages[step].values[:20].mean()
    assert not views.stages(5).binary.any()
    assert len(views.plot_stages(35).axes[0].patches) == 1
    assert "novelty" not in views.stages(35, window=5)


def test_fitting_reads_each_sampled_frame_once(walk, tmp_path, monkeypatch):
    read, read_frames = [], sample.read_frames
    monkeypatch.setattr(sample, "read_frames", lambda cube, k: read.extend(k) or read_frames(cube, k))
    dsde.ingest(walk / "walk.mp4", tmp_path)
    dsde.fit(tmp_path, workers=2)
    assert sorted(read) == list(range(150))


@pytest.mark.parametrize("settings", [{"estimator": "tuned"}, {"radius": 9, "bandwidth": 0.05}])
def test_a_halo_wider_than_a_band_gives_the_tables_of_the_whole_picture(
    walk, tmp_path, monkeypatch, settings
):
    def fitted(work):
        dsde.ingest(walk / "walk.mp4", work)
        dsde.fit(work, **settings)
        return tables(work)

    whole = fitted(tmp_path / "whole")
    monkeypatch.setattr(counting, "BAND_PIXELS", 4 * WIDTH)
    xr.testing.assert_equal(fitted(tmp_path / "cut"), whole)


def test_a_refresh_adds_to_counts_that_were_stored_in_other_bands(walk, tmp_path, monkeypatch):
    more = film(tmp_path / "more.mp4", lambda k: YARD, 60, {})

    def refreshed(work, rows):
        for footage, band in ((walk / "walk.mp4", rows), (more, 14)):
            monkeypatch.setattr(counting, "BAND_PIXELS", band * WIDTH)
            dsde.ingest(footage, work)
            dsde.fit(work, refresh=True)
        return tables(work)

    model = refreshed(tmp_path / "same", 14)
    assert model.counts[5, 60].sum() == 210
    xr.testing.assert_equal(refreshed(tmp_path / "other", 22), model)
