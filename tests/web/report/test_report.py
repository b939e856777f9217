import base64
import json
import re
import shutil
import uuid

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsde
from dsde.pictures.rendering import incident_pictures
from dsde.pictures.retention import drop_pictures, drop_sections, picture_bytes
from dsde.pictures.run_view import RunView
from dsde.pictures.sections import Sections, Span, coarsened
from dsde.pictures.shots import event_shot, plan_shot
from dsde.regions import FrameResult
from dsde.site.maintain.prune import prune
from dsde.stages.detect import windows
from dsde.stages.detect.publish import publish_results
from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from dsde.web.report import report as stage
from tests.support.clips import write_clip
from tests.support.reviewed import SETTINGS, four_events, give_classes, give_incidents

pytestmark = pytest.mark.usefixtures("shared_cluster")


def events_in(work):
    dsde.report(work)
    page = Workspace(work).read_bytes("runs/default/report.html").decode()
    items = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["items"]
    return sorted((item for item in items if "incident" not in item), key=lambda item: item["id"])


def run_of(work):
    return Run.open(Workspace(work), "default")


def written(work):
    return {path.name: path.stat().st_mtime_ns for path in (work / "runs/default/report").glob("*.js")}


def stored(work):
    sections = Sections.open(run_of(work))
    return [item for entry in sections.entries for item in sections.read(entry).items]


@pytest.fixture(scope="module")
def original(tmp_path_factory, shared_cluster):
    return four_events(tmp_path_factory.mktemp("report"))


@pytest.fixture
def work(original, tmp_path):
    return shutil.copytree(original, tmp_path / "work")


@pytest.fixture
def drawn(monkeypatch):
    """The plans of the shots that are drawn from now on."""
    plans, draw = [], stage.draw_plans
    monkeypatch.setattr(stage, "draw_plans", lambda *given: plans.extend(given[-1]) or draw(*given))
    return plans


def test_boxes_lie_on_the_object_in_each_frame_of_a_film(tmp_path):
    for event in events_in(four_events(tmp_path, scale=2)):
        film = cv2.imdecode(np.frombuffer(base64.b64decode(event["film"].split(",")[1]), np.uint8), 0)
        frames = film.reshape(len(event["times"]), 60, 96)
        assert event["boxes"][event["poster"]]
        for frame, boxes in zip(frames, event["boxes"], strict=True):
            assert bool(boxes) == (frame.max() > 160)
            for x0, y0, x1, y1, *_ in boxes:
                assert frame[(y0 + y1) * 60 // 2000, (x0 + x1) * 96 // 2000] > 160


def test_new_footage_touches_only_the_last_sections_and_old_ones_are_merged(tmp_path, monkeypatch, drawn):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 16)
    monkeypatch.setattr(windows, "context_frames", lambda *_: 32)
    monkeypatch.setattr("dsde.stages.detect.publish.context_frames", lambda *_: 32)
    work = four_events(tmp_path)
    dsde.report(work)
    before, drawn[:] = written(work), []
    assert sorted(before) == ["000000000000.js", "000000000128.js", "000000000144.js"]
    dsde.ingest(write_clip(tmp_path / "c.mp4", 40, [range(20, 30)], seed=5), work)
    dsde.detect(work, **SETTINGS)
    assert len(events_in(work)) == 5
    assert [plan.shot.start for plan in drawn] == [run_of(work).events().start_frame.iloc[-1]]
    assert before.items() < written(work).items()
    before = written(work)
    dsde.ingest(write_clip(tmp_path / "d.mp4", 6, seed=6), work)  # into the same period
    dsde.detect(work, **SETTINGS)
    dsde.report(work)
    assert dict(written(work).items() - before.items()).keys() == {"000000000200.js"}

    give_classes(work, ["safe"] * 5)
    dsde.report(work)
    grown, heat = stored(work), Sections.open(run_of(work)).heat
    assert (len(drawn), {item["label"] for item in grown}) == (1, {"safe"})
    shutil.rmtree(work / "runs/default/report")
    dsde.report(work)
    assert stored(work) == grown
    assert (Sections.open(run_of(work)).heat == heat).all()


def test_pictures_outlive_the_footage_and_their_lack_is_no_error(tmp_path, caplog):
    work = four_events(tmp_path)
    from_cube = events_in(work)
    prune(work, keep_days=0)
    shutil.rmtree(work / "runs/default/report")
    assert events_in(work) == from_cube  # decoded again
    (tmp_path / "footage/b.mp4").rename(tmp_path / "away")
    (work / "runs/default/report/index.json").write_text("")
    assert events_in(work) == from_cube
    shutil.rmtree(work / "runs/default/report")
    assert ["film" in event for event in events_in(work)] == [True, True, True, False]
    assert "b.mp4: is gone" in caplog.text
    (tmp_path / "away").rename(tmp_path / "footage/b.mp4")
    assert "film" in events_in(work)[3]


@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:50] + bytes(200) + data[250:]])
def test_a_damaged_section_is_made_again(work, spoil):
    whole, path = events_in(work), work / "runs/default/report/000000000000.js"
    path.write_bytes(spoil(path.read_bytes()))
    assert events_in(work) == whole


def test_an_incidents_pictures_are_given_with_its_track_or_blurred(work):
    give_incidents(work, (1, "unusual", 0.5))
    row = run_of(work).incidents().iloc[0]
    assert incident_pictures(run_of(work), row) is None
    dsde.report(work)
    plain, blurred = (incident_pictures(run_of(work), row, blur=blur) for blur in (False, True))
    assert plain.frames == list(range(35, 65))
    still = cv2.imdecode(np.frombuffer(plain.still, np.uint8), cv2.IMREAD_COLOR).astype(int)
    assert (still[..., 2] - still[..., 0]).max() > 150  # yellow
    films = [cv2.imdecode(np.frombuffer(each.film, np.uint8), 0).astype(int) for each in (plain, blurred)]
    changed = np.abs(films[0] - films[1]).reshape(30, -1).max(axis=1)
    assert changed[10:20].min() > 25 > changed[:4].max()


def test_dropped_pictures_stay_dropped_but_for_a_confirmed_incidents(work, monkeypatch, drawn):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 50)
    give_incidents(work, (0, "a", 1.5), (1, "b", 1.5), (3, "c", 1.5))
    seen = run_of(work).detections().query("event == 0")
    Verdicts(Workspace(work)).add(Cube.open(Workspace(work)), seen, "confirmed", reason="a", rule=True)
    dsde.report(work)
    assert [stop for stop, _ in picture_bytes(run_of(work))] == [50, 100, 150]
    film, drawn[:] = next(item["film"] for item in stored(work) if item["key"] == "id1"), []
    assert drop_pictures(run_of(work), 100) > len(film)
    assert film not in (work / "runs/default/report.html").read_text()
    give_classes(work, ["safe"] * 4)
    give_incidents(work, (0, "a", 1.5), (1, "b", 1.4), (3, "c", 1.5))
    dsde.report(work)
    assert ([item["key"] for item in stored(work) if "film" in item], drawn) == (
        ["id0", "event 3", "id3"],
        [],
    )
    assert [stop for stop, _ in picture_bytes(run_of(work))] == [150]
    drop_sections(run_of(work), 100)
    assert ([item["key"] for item in stored(work)], len(written(work))) == (["event 3", "id3"], 2)


@given(
    st.lists(st.tuples(st.integers(1, 50), st.sampled_from([0, 0, 5, 90]), st.booleans()), min_size=1),
    st.integers(1, 6),
)
def test_a_coarser_timeline_keeps_its_totals_and_its_longest_gap(pieces, most):
    spans, start, clock = [], 0, 0
    for place, (length, gap, examined) in enumerate(pieces):
        clock += 10_000 if place == 1 else gap
        spans.append(Span(start, start + length, clock, clock + length, length, length * examined))
        start, clock = start + length, clock + length
    joined = coarsened(spans, most)
    assert len(joined) <= most
    assert np.sum(joined, axis=0)[4:].tolist() == np.sum(spans, axis=0)[4:].tolist()
    assert most == 1 or joined[0] == spans[0]


def test_scene_change_is_shown_from_before_to_after(work):
    results = ((frame, FrameResult([], int(frame >= 60))) for frame in range(160))
    publish_results(Cube.open(Workspace(work)), "default", results, method="other", settings={}, masks=False)
    (event,) = events_in(work)
    assert event["sceneChange"]
    assert event["times"][0] < event["start"] == 6 < event["times"][-1]


def test_reading_is_bounded_however_long_or_many_the_events(work):
    dsde.detect(work, **{**SETTINGS, "merge_gap": 60})
    view = RunView.of(Cube.open(Workspace(work)), run_of(work))
    shot = event_shot(view, next(view.run.events().itertuples()))
    alone, crowded = plan_shot(view, shot, 1), plan_shot(view, shot, 500)
    assert (len(alone.frames), len(crowded.frames)) == (48, 6)
    assert len({frame // view.cube.block_frames for frame in crowded.frames}) == 2
    for plan in (alone, crowded):
        assert shot.peak in plan.frames
        assert plan.frames == sorted(set(plan.frames))


def test_workspace_that_is_not_a_folder(tmp_path):
    work = four_events(tmp_path, f"memory://{uuid.uuid4().hex}")
    assert dsde.report(work) == f"{work}/runs/default/report.html"
    assert [event["film"][:10] for event in events_in(work)] == ["data:image"] * 4
    dsde.export(work, format="crops", output=tmp_path / "crops")
    assert len(list(tmp_path.glob("crops/unlabelled/*.jpg"))) == 42


def test_missing_run_is_bad_input(tmp_path):
    with pytest.raises(dsde.InputError, match="no such workspace"):
        dsde.report(tmp_path / "nowhere")
    assert list(tmp_path.iterdir()) == []
