import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pandas as pd
import pytest
import supervision
import yaml
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from dsde.footage.writing import write_video
from dsde.stages.export import formats
from dsde.stages.export.clips import keep_clips
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.clips import PAPER, clip_frames, snapshot
from tests.support.recordings import decode
from tests.support.reviewed import HOSTILE_FILE, HOSTILE_LABEL, four_events, give_classes, give_incidents


@pytest.fixture(scope="module")
def work(tmp_path_factory, shared_cluster):
    """Sources of twice the working size; a classified run, and one that found nothing and kept no masks."""
    work = four_events(tmp_path_factory.mktemp("export"), scale=2)
    give_classes(work, ["safe", HOSTILE_LABEL, "safe", "unsafe"])
    give_incidents(work, (1, "=unusual", 0.5), (3, "unsafe", 1.5))
    dsde.detect(work, run="empty", **{**PAPER, "min_area": 5000})
    return work


@pytest.fixture(scope="module")
def detections(work):
    return pd.read_parquet(work / "runs/default/detections.parquet")


@pytest.fixture
def export(work, tmp_path):
    return lambda format, **options: Path(
        dsde.export(work, format=format, output=tmp_path / "out", **options)
    )


def test_csv_has_every_detection_and_no_formula(export, detections):
    table = pd.read_csv(export("csv"))
    numbers = ["frame", "source_frame", "x0", "y0", "x1", "y1", "area"]
    assert table[numbers].to_numpy().tolist() == detections[numbers].to_numpy().tolist()
    assert set(table.source) == {f"'{HOSTILE_FILE}", "b.mp4"}
    assert set(table.label) == {"safe", "unsafe", f"'{HOSTILE_LABEL}"}
    assert pd.read_csv(export("csv", table="events", label=["safe"])).event.tolist() == [0, 2]


def test_json_keeps_text_as_it_is(export):
    content = json.loads(export("json", event=[1]).read_text())
    assert [(each["event"], each["label"]) for each in content["events"]] == [(1, HOSTILE_LABEL)]
    assert [each["frame"] for each in content["detections"]] == list(range(45, 55))
    assert (content["method"], content["detections"][0]["source"]) == ("paper", HOSTILE_FILE)


def test_mot_counts_from_one(export, detections):
    first = detections.iloc[0]
    line = export("mot").read_text().splitlines()[0].split(",")
    assert list(map(int, line[:6])) == [
        11,
        1,
        first.x0 + 1,
        first.y0 + 1,
        first.x1 - first.x0,
        first.y1 - first.y0,
    ]
    assert line[7:] == ["-1"] * 3


def test_coco_ties_boxes_to_frames_and_classes(export, detections):
    content = json.loads(export("coco").read_text())
    box, last = content["annotations"][-1], detections.iloc[-1]
    (image,) = (each for each in content["images"] if each["id"] == box["image_id"])
    assert (len(content["images"]), len(content["annotations"])) == (160, len(detections))
    assert (image["file_name"], image["height"], image["width"]) == ("b.mp4/000049.jpg", 120, 192)
    assert box["bbox"] == [last.x0, last.y0, last.x1 - last.x0, last.y1 - last.y0]
    assert {"id": box["category_id"], "name": "unsafe"} in content["categories"]


def test_incidents_come_ranked_and_choose_the_other_tables_rows(export, detections):
    assert pd.read_csv(export("csv", table="incidents")).reason.tolist() == ["unsafe", "'=unusual"]
    assert pd.read_csv(export("csv", table="incidents", label=["=unusual"])).incident.tolist() == ["id1"]
    assert len(pd.read_csv(export("csv", table="tracks"))) == detections.track.nunique()
    content = json.loads(export("json", incident=["id3"], overwrite=True).read_text())
    assert [each["frame"] for each in content["detections"]] == list(range(120, 130))
    assert {each["track"] for each in content["tracks"]} == {each["track"] for each in content["detections"]}
    assert [len(content[name]) for name in ("incidents", "events")] == [1, 1]


@pytest.mark.parametrize("format", ["coco", "mot", "cvat", "label-studio"])
def test_evaluate_reads_an_export_back_as_a_perfect_match(work, export, format):
    result = dsde.evaluate(work, labels=export(format), report=False)
    scores = result["runs"][0]
    assert (result["labels"]["format"], result["notes"]) == (format, [])
    assert (scores["box_f1"], scores["mean_iou"]) == (1, pytest.approx(1))
    assert scores["idf1"] > (
        0.85 if format in ("cvat", "label-studio") else 0.999
    )  # whose ids end with the file


@pytest.mark.parametrize("format", ["coco", "cvat", "label-studio"])
def test_exports_of_stills_read_back_too(stills, tmp_path, format):
    path = dsde.export(stills, format=format, output=tmp_path / "out")
    result = dsde.evaluate(stills, labels=path, report=False)
    assert (result["frames"], result["runs"][0]["mean_iou"]) == (30, pytest.approx(1))


@pytest.fixture(scope="module")
def stills(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("stills")
    (folder / "in").mkdir()
    for number, rgb in enumerate(clip_frames(30, [range(10, 20)])):
        cv2.imwrite(str(folder / f"in/gate {number:02}.png"), rgb)
    dsde.ingest(folder / "in", folder / "work", fps=10)
    dsde.baseline(folder / "work", method="median", run="default")
    return folder / "work"


def test_a_public_reader_takes_our_coco(stills, tmp_path):
    path = dsde.export(stills, format="coco", output=tmp_path / "a.json")
    read = supervision.DetectionDataset.from_coco(str(stills.parent / "in"), path)
    boxes = np.vstack([found.xyxy for _, _, found in read])
    assert boxes.tolist() == run_of(stills).detections()[["x0", "y0", "x1", "y1"]].to_numpy().tolist()
    assert {str(each["segmentation"]) for each in json.loads(Path(path).read_text())["annotations"]} == {"[]"}


def run_of(work):
    return Run.open(Workspace(work), "default")


def training_set(folder, split):
    """As a public reader sees it: each picture's name, its pixels and its boxes."""
    places = folder / "images" / split, folder / "labels" / split, folder / "data.yaml"
    read = supervision.DetectionDataset.from_yolo(*map(str, places))
    return [(Path(name).stem, picture, found) for name, picture, found in read]


def test_a_training_set_from_tracks_is_split_by_time_between_tracks(work, export):
    folder = export("yolo", every=0)
    train, validation = training_set(folder, "train"), training_set(folder, "val")
    assert yaml.safe_load((folder / "data.yaml").read_text())["names"] == [HOSTILE_LABEL, "safe", "unsafe"]
    assert sorted(name for name, _, found in validation if len(found)) == [f"b_{n:06}" for n in range(40, 50)]
    assert sum(len(found) for _, _, found in train) == 32
    assert sum(not len(found) for _, _, found in train + validation) == 4
    for _, picture, found in train + validation:
        assert (picture.max() > 160) == bool(len(found))
        for x0, y0, x1, y1 in found.xyxy.round().astype(int):
            assert picture[y0:y1, x0:x1].mean() > 150
    assert dsde.evaluate(work, labels=folder, report=False)["runs"][0]["box_f1"] == 1
    assert len(list(export("yolo").glob("images/*/*"))) < 15


def test_a_training_set_from_labels_or_verdicts(work, detections, tmp_path):
    (tmp_path / "a.csv").write_text("frame,label,x0,y0,x1,y1\n3,van,0,0,96,60\n4,,,,,\n9,man,96,60,192,120")
    folder = Path(dsde.export(work, format="yolo", output=tmp_path / "a", labels=tmp_path / "a.csv"))
    ((_, _, found),) = training_set(folder, "val")
    assert (found.xyxy.tolist(), found.class_id.tolist()) == ([[48, 30, 96, 60]], [0])
    assert len(training_set(folder, "train")) == 2

    copy = Workspace(shutil.copytree(work, tmp_path / "work"))
    for event, label in {0: "fallen", 1: "vacant", 3: "fallen"}.items():
        Verdicts(copy).add(Cube.open(copy), detections[detections.event == event], "confirmed", label=label)
    folder = Path(dsde.export(copy.location, format="yolo", output=tmp_path / "b", verdicts=True, every=0))
    lines = [path.read_text() for path in folder.glob("labels/*/*")]
    assert ((folder / "classes.txt").read_text(), len(lines), lines.count("")) == ("fallen\n", 30, 10)


def write_count(selection, destination):
    destination.file().write_text(str(len(selection.detections)))


def test_a_new_format_is_a_writer_and_a_line(export, monkeypatch):
    monkeypatch.setitem(sys.modules, "counting", SimpleNamespace(write_count=write_count))
    monkeypatch.setitem(formats.FORMATS, "count", formats.Format("counting:write_count", False, ("event",)))
    assert export("count", event=[0]).read_text() == "10"
    assert "count (a file)" in formats.formats_in_words()
    assert "count" in formats.described_settings().model_fields["event"].description
    with pytest.raises(dsde.InputError, match="not to count"):
        export("count", label=["safe"])


def test_masks_cover_every_frame_at_the_sources_size(export, detections):
    paths = sorted(export("masks").iterdir())
    masks = np.stack([cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in paths])
    assert [path.name for path in paths] == [f"{frame:06}.png" for frame in range(160)]
    assert (masks.shape, np.unique(masks).tolist()) == ((160, 120, 192), [0, 255])
    assert np.flatnonzero(masks.any(axis=(1, 2))).tolist() == detections.frame.unique().tolist()


def test_crops_are_sorted_by_class_inside_the_folder(export, detections):
    folder = export("crops")
    crops = list(folder.glob("*/*.jpg"))
    assert len(crops) == len(detections) == len(list(folder.parent.rglob("*.jpg")))
    assert len(list(folder.glob("unsafe/*"))) == 10
    assert min(cv2.imread(str(path)).mean() for path in crops) > 150


def test_crops_train_a_classifier_with_whole_events_held_out(work, export, tmp_path):
    folder = export("crops")
    (hostile,) = (path for path in folder.iterdir() if path.name not in ("safe", "unsafe"))
    for path in hostile.iterdir():
        path.rename(folder / "unsafe" / path.name)
    copy = shutil.copytree(work, tmp_path / "work")
    trained = dsde.train(copy, labels=folder, backbone="shape", splits=2)
    assert (trained["held_out"]["unit"], trained["held_out"]["groups"]) == ("event", 4)


def test_clips_hold_their_events_even_where_they_overlap(work, detections, tmp_path):
    occupied = set(detections.frame)
    dsde.detect(work, run="padded", **PAPER, padding=2, merge_gap=1)
    events = pd.read_parquet(work / "runs/padded/events.parquet")
    dsde.export(work, format="clips", output=tmp_path, run="padded", boxes=False)
    for event in events.itertuples():
        bright = [each.frame.luma.max() > 160 for each in decode(tmp_path / f"event-{event.event:04}.mp4")[1]]
        assert bright == [frame in occupied for frame in range(event.start_frame, event.end_frame + 1)]


def lumas(path):
    return np.array([each.frame.luma for each in decode(path)[1]], int)


def test_an_incidents_clip_has_its_lead_in_and_can_hide_heads(export):
    folder = export("clips", table="incidents", boxes=False)
    plain = lumas(folder / "incident-id3-unsafe.mp4")
    assert (len(list(folder.iterdir())), np.flatnonzero(plain.max(axis=(1, 2)) > 160).tolist()) == (
        2,
        [*range(20, 30)],
    )
    blurred = lumas(export("clips", incident=["id3"], boxes=False, blur=True) / "incident-id3-unsafe.mp4")
    sharpest = [np.abs(np.diff(each[20:30], axis=2)).max(axis=(1, 2)) for each in (plain, blurred)]
    assert (sharpest[1] < sharpest[0] * 0.7).all()


def test_clips_play_at_the_real_speed_and_in_the_sources_shape(tmp_path, shared_cluster):
    times = np.cumsum([0] + [1] * 20 + [0.1] * 10 + [1] * 20)  # it idles at one frame a second
    write_video(tmp_path / "a.mp4", clip_frames(len(times), [range(20, 30)]), 1, times=times, crf=10)
    dsde.ingest(tmp_path / "a.mp4", tmp_path / "work", size="60x60")
    dsde.baseline(tmp_path / "work", method="median", run="default", padding=0)
    dsde.export(tmp_path / "work", format="clips", output=tmp_path / "clips")
    with av.open(tmp_path / "clips/event-0000.mp4") as clip:
        assert clip.duration / av.time_base == pytest.approx(1, abs=0.01)
        assert next(clip.decode(video=0)).to_ndarray(format="gray").shape == (60, 96)


def test_gone_footage_blocks_no_other_clip_and_a_kept_clip_stands_in(tmp_path, shared_cluster):
    work = four_events(tmp_path)
    give_incidents(work, (0, "a", 1), (1, "b", 1), (3, "c", 1))
    incidents, cube = run_of(work).incidents(), Cube.open(Workspace(work))
    assert keep_clips(cube, run_of(work), incidents[:1]) == []
    dsde.export(work, format="clips", output=tmp_path / "earlier")
    dsde.prune(work, keep_days=0)
    (tmp_path / "footage" / HOSTILE_FILE).unlink()
    (cause,) = keep_clips(Cube.open(Workspace(work)), run_of(work), incidents)
    assert "id1" in cause

    def names(folder, *options):
        result = CliRunner().invoke(
            build_app(), ["export", str(work), "--format", "clips", "-o", str(folder), *options]
        )
        assert result.exit_code == 3
        return sorted(path.stem for path in folder.iterdir())

    assert names(tmp_path / "events") == ["event-0003"]
    assert names(tmp_path / "incidents", "--table", "incidents") == ["incident-id0-a", "incident-id3-c"]
    assert names(tmp_path / "blurred", "--table", "incidents", "--blur") == ["incident-id3-c"]
    assert len(names(tmp_path / "earlier")) == 4


def test_video_has_every_frame_and_boxes_in_the_classes_colours(work, tmp_path):
    dsde.export(work, format="video", output=tmp_path / "all.mp4")
    facts, frames, _ = decode(tmp_path / "all.mp4")
    assert (len(frames), facts.fps) == (160, 10)
    redness = [each.frame.chroma[1].max() for each in frames]
    assert min(redness[120:130]) > max(redness[100:120]) + 10


@pytest.mark.parametrize("format", ["csv", "json", "coco", "mot", "crops", "clips"])
def test_run_with_nothing_in_it(export, format):
    path = export(format, run="empty")
    if format in ("json", "coco"):
        assert json.loads(path.read_text())["detections" if format == "json" else "annotations"] == []
    else:
        assert len(list(path.iterdir()) if path.is_dir() else path.read_text().splitlines()) == (
            format == "csv"
        )


def test_a_file_is_replaced_only_if_it_is_the_last_export_untouched(export, tmp_path):
    (tmp_path / "out").write_text("my notes")
    with pytest.raises(dsde.InputError, match="exists already"):
        export("csv")
    assert snapshot(tmp_path) == {"out": b"my notes"}
    export("csv", overwrite=True)
    export("csv").write_text("edited")
    with pytest.raises(dsde.InputError, match="has been changed"):
        export("csv")


def test_a_folder_loses_only_the_last_exports_leftovers(export):
    folder = export("crops")
    (folder / "notes.txt").write_text("mine")
    edited = next(folder.glob("safe/*"))
    edited.write_text("retouched")
    export("crops", label=["unsafe"])
    others = {name for name in snapshot(folder) if not name.startswith("unsafe")}
    assert others == {"notes.txt", str(edited.relative_to(folder))}


def test_a_clash_half_way_leaves_the_folder_as_it_was(export, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/000100.png").write_text("ground truth")
    with pytest.raises(dsde.InputError, match=r"000100\.png: exists"):
        export("masks")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["000100.png"]


@pytest.mark.parametrize(
    ("format", "options", "cause"),
    [
        ("mask", {}, "did you mean 'masks'"),
        ("masks", {"run": "empty"}, "--masks"),
        ("masks", {"event": [1]}, "not to masks"),
        ("clips", {"incident": ["nope"]}, "no incident 'nope'"),
        ("csv", {"run": "empty", "table": "incidents"}, "dsde incidents"),
        ("coco", {"blur": True}, "blur: applies to clips, evidence, video, not to coco"),
        ("yolo", {"run": "empty"}, "too few to train on"),
        ("yolo", {"verdicts": True}, "has no verdict"),
        ("clips", {"event": [9]}, "no event 9"),
        ("clips", {"label": ["unsfe"]}, "no class 'unsfe'"),
        ("csv", {"run": "empty", "label": ["safe"]}, "dsde classify"),
    ],
)
def test_bad_requests_write_nothing(export, tmp_path, format, options, cause):
    with pytest.raises(dsde.InputError, match=cause):
        export(format, **options)
    assert list(tmp_path.iterdir()) == []


def test_commands_print_what_they_wrote(work, tmp_path):
    copy, clips = shutil.copytree(work, tmp_path / "work"), tmp_path / "clips"
    options = ["--format", "clips", "-o", str(clips), "--label", "unsafe", "--no-boxes"]
    assert CliRunner().invoke(build_app(), ["export", str(copy), *options]).stdout == f"{clips}\n"
    assert [path.name for path in clips.iterdir()] == ["event-0003-unsafe.mp4"]
    assert Path(CliRunner().invoke(build_app(), ["report", str(copy)]).stdout.strip()).is_file()
