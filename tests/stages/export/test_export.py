import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from tests.support.clips import PAPER, snapshot
from tests.support.recordings import decode
from tests.support.reviewed import HOSTILE_FILE, HOSTILE_LABEL, four_events, give_classes


@pytest.fixture(scope="module")
def work(tmp_path_factory, shared_cluster):
    """Sources of twice the working size; a classified run, and one that found nothing and kept no masks."""
    work = four_events(tmp_path_factory.mktemp("export"), scale=2)
    give_classes(work, ["safe", HOSTILE_LABEL, "safe", "unsafe"])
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


@pytest.mark.parametrize("format", ["coco", "mot"])
def test_evaluate_reads_an_export_back_as_a_perfect_match(work, tmp_path, format):
    path = dsde.export(work, format=format, output=tmp_path / {"coco": "a.json", "mot": "a.txt"}[format])
    scores = dsde.evaluate(work, labels=path, report=False)["runs"][0]
    assert (scores["box_f1"], scores["mean_iou"]) == (1, 1)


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
