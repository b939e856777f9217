"""Labels as Label Studio, CVAT, Roboflow and Ultralytics write them."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.labels.formats import read_labels
from dsde.settings.evaluate import LabelSettings
from tests.support.labelled import index_of, index_of_stills

VIDEO = index_of(gate=40)
STILLS = index_of_stills("gate 0.jpg", "gate 1.jpg", "20260314-081500.jpg")
LINE, CORNERS = "0 0.7 0.5 0.1 0.4", [130, 30, 150, 70]


def read(path, index=VIDEO, detections=False, **settings):
    sizes = np.tile((100, 200), (len(index), 1))
    return read_labels(path, index, sizes, LabelSettings(**settings), detections=detections)


def boxes(labels, *more):
    return labels.boxes[["frame", *BOX, *more]].round(4).to_numpy().tolist()


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
        return tmp_path / name

    return write


def coco(names, size=(200, 100), **annotation):
    images = [
        {"id": n, "file_name": name, "width": size[0], "height": size[1]} for n, name in enumerate(names)
    ]
    bbox = np.multiply([0.65, 0.3, 0.1, 0.4], size * 2).tolist()
    found = [{"image_id": n, "category_id": 0, "bbox": bbox, **annotation} for n in range(len(names))]
    return {"images": images, "annotations": found, "categories": [{"id": 0, "name": "person"}]}


def test_label_studios_upload_tags_are_seen_through_but_dates_are_not(file, tmp_path):
    for name in ("0a1b2c3d-gate_1", "12345678-20260314-081500"):
        file(f"yolo/labels/{name}.txt", LINE)
    file("yolo/classes.txt", "person\n")
    assert boxes(read(tmp_path / "yolo", STILLS, classes=["Person"])) == [[1, *CORNERS], [2, *CORNERS]]
    file("coco/result.json", coco(["..\\media\\upload\\4\\0a1b2c3d-gate_0010.jpg", "ffffffff-gate_0000.jpg"]))
    assert read(tmp_path / "coco").frames.tolist() == [0, 10]
    file("frames.json", coco(["0a1b2c3d-frame_0010.jpg", "ffffffff-frame_0000.jpg"]))
    assert read(tmp_path / "frames.json").frames.tolist() == [0, 10]


def test_label_studios_own_json_for_pictures(file):
    value = {"x": 65, "y": 30, "width": 10, "height": 40, "rotation": 0, "rectanglelabels": ["person"]}
    turned = {"x": 75, "y": 30, "width": 20, "height": 20, "rotation": 90, "rectanglelabels": ["person"]}
    size = {"original_width": 200, "original_height": 100}

    def task(address, *values, **state):
        return {
            "data": {"image": address},
            "annotations": [{"result": [{"value": v, **size} for v in values], **state}],
        }

    tasks = [
        task("/data/upload/1/0a1b2c3d-gate_0.jpg", value),
        task("/data/local-files/?d=site/gate%201.jpg", turned),
        task("s3://bucket/20260314-081500.jpg", was_cancelled=True),
    ]
    labels = read(file("project.json", tasks), STILLS)
    assert (labels.format, labels.frames.tolist()) == ("label-studio", [0, 1])
    assert boxes(labels, "label") == [[0, *CORNERS, "person"], [1, *CORNERS, "person"]]
    minimal = [{"image": "/data/upload/1/0a1b2c3d-gate_1.jpg", "label": [value], "annotation_id": 4}]
    assert boxes(read(file("min.json", minimal), STILLS)) == [[1, *CORNERS]]


def test_label_studios_video_boxes_are_interpolated_at_the_videos_own_rate(file):
    def key(frame, x, enabled):
        return {"frame": frame, "x": x, "y": 0, "width": 10, "height": 10, "enabled": enabled}

    value = {"framesCount": 80, "labels": ["man"], "sequence": [key(3, 0, True), key(7, 20, False)]}
    task = {
        "data": {"video": "/data/upload/2/0a1b2c3d-gate.mp4"},
        "annotations": [{"result": [{"value": value}]}],
    }
    labels = read(file("project.json", [task]))
    assert labels.boxes[["frame", "x0", "track"]].to_numpy().tolist() == [[1, 0, 0], [2, 20, 0], [3, 40, 0]]
    assert len(labels.frames) == 40


def test_cvats_tracks(file):
    box = 'xtl="260" ytl="60" xbr="300" ybr="140"'
    text = f"""<?xml version="1.0" encoding="utf-8"?>
    <annotations><version>1.1</version>
    <meta><task><size>5</size><start_frame>2</start_frame><frame_filter>step=2</frame_filter>
    <source>gate.mp4</source>
    <original_size><width>400</width><height>200</height></original_size></task></meta>
    <track id="7" label="person"><box frame="4" outside="0" {box}/><box frame="6" outside="1" {box}/></track>
    <track id="9" label="van"><polygon frame="4" outside="0" points="260,60;300,100;280,140"/></track>
    </annotations>"""
    labels = read(file("annotations.xml", text), index_of(yard=10, gate=40))
    assert labels.frames.tolist() == [12, 14, 16, 18, 20]
    assert boxes(labels, "label", "track") == [[14, *CORNERS, "person", 0], [14, *CORNERS, "van", 1]]


def test_cvats_images_in_the_zip_that_it_exports(tmp_path):
    text = """<annotations><image id="0" name="gate 1.jpg" width="200" height="100">
    <mask label="a" rle="1" left="130" top="30" width="20" height="40"/>
    <box label="b" xtl="120" ytl="40" xbr="160" ybr="60" rotation="90"/>
    <points label="c" points="1,1"/></image>
    <image id="1" name="gate 0.jpg" width="200" height="100"/></annotations>"""
    with zipfile.ZipFile(tmp_path / "task.zip", "w") as archive:
        for name in ("annotations.xml", "../outside.xml", "images/gate 0.jpg"):
            archive.writestr(name, text)
    labels = read(tmp_path / "task.zip", STILLS)
    assert (labels.frames.tolist(), boxes(labels)) == ([0, 1], [[1, *CORNERS]] * 2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xml", "<annotations><track>", "is not XML"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><annotations>&b;</annotations>', "declares XML entities"),
        ("a.xml", '<annotations><track id="1"><box frame="1"/></track></annotations>', "has no 'xtl'"),
        ("a.xml", "<annotations/>", "holds no labels"),
        ("a.json", '[{"data": {"text": "hello"}, "annotations": [{"result": []}]}]', "names no picture"),
        ("a.json", '[{"data": 1, "annotations": 2}]', "is not a list of Label Studio's tasks"),
        ("a.json", '[{"image": "a.jpg", "label": [{"x": null}], "annotator": 1}]', r"\[0\].x: input should"),
        ("a.csv", 'start_frame,end_frame,label\n1,2,"fall\n3,4,safe"', "is a quote left open"),
        ("a.zip", "words", "cannot be unpacked"),
    ],
)
def test_bad_exports_are_refused(file, name, text, message):
    with pytest.raises(InputError, match=rf"{name}: .*{message}"):
        read(file(name, text))


def test_masks_that_cvat_marks_as_crowds_are_objects(file):
    throughout = read(file("all.json", coco(["gate_0.jpg"], iscrowd=1)))
    assert (throughout.boxes.ignore.any(), "iscrowd" in throughout.notes[0]) == (False, True)
    mixed = coco(["gate_0.jpg", "gate_1.jpg", "gate_2.jpg"], iscrowd=1)
    mixed["annotations"][0].update(iscrowd=0, attributes={"occluded": False, "track_id": 3})
    mixed["annotations"][1].update(attributes={"occluded": False, "track_id": 3})
    table = read(file("mixed.json", mixed)).boxes
    assert (table.ignore.tolist(), table.track.tolist()) == ([False, False, True], [0, 0, -1])


def test_roboflows_splits_are_joined_and_its_resizing_undone(file, tmp_path):
    file("coco/train/_annotations.coco.json", coco(["gate-0_jpg.rf.0a1b.jpg"], (640, 640)))
    file("coco/valid/_annotations.coco.json", coco(["gate-1_jpg.rf.2c3d.jpg"], (640, 640)))
    file("coco/README.roboflow.txt", "An export.")
    archive = shutil.make_archive(tmp_path / "set", "zip", tmp_path / "coco")
    for path in (tmp_path / "coco", archive):
        assert boxes(read(path, STILLS)) == [[0, *CORNERS], [1, *CORNERS]]
    header = "filename,width,height,class,xmin,ymin,xmax,ymax\n"
    table = file("_annotations.csv", header + "gate-1_jpg.rf.2c.jpg,400,400,person,260,120,300,280")
    assert boxes(read(table, STILLS)) == [[1, *CORNERS]]
    with pytest.raises(InputError, match="no augmentation"):
        read(file("twice.json", coco(["gate-0_jpg.rf.0a.jpg", "gate-0_jpg.rf.1b.jpg"])), STILLS)


def test_roboflows_samples_of_a_video_are_not_taken_for_frames(file, tmp_path):
    for sample in (1, 2):
        file(f"train/labels/gate_mp4-{sample:04}_jpg.rf.0a1b.txt", LINE)
    with pytest.raises(InputError, match="--frame-step"):
        read(tmp_path)
    assert read(tmp_path, frame_step=12.5).frames.tolist() == [12, 25]


def test_results_with_our_exports_image_ids_land_on_their_frames(file):
    results = file("results.json", [{"image_id": 13, "bbox": [130, 30, 20, 40], "score": 0.5}])
    for index in (VIDEO, index_of_stills(*(f"{frame:06}.png" for frame in range(20)))):
        assert boxes(read(results, index, detections=True)) == [[12, *CORNERS]]
    assert boxes(read(results, index_of_stills("12.jpg", "13.jpg"), detections=True)) == [[1, *CORNERS]]


@pytest.mark.parametrize("tail", [[], [0.8], [5], [0.8, 5]], ids=str)
@pytest.mark.parametrize("kind", ["box", "polygon", "rectangle", "pose", "predicted pose", "flat pose"])
def test_ultralytics_lines_give_the_right_box_whatever_they_carry(file, tmp_path, kind, tail):
    random, expected = np.random.default_rng(len(kind) + len(tail)), []
    for frame in range(12):
        centre, size = random.uniform(0.25, 0.75, 2), random.uniform((0.05, 0.2), (0.15, 0.45))
        points = centre + size * random.uniform(-0.45, 0.45, (17, 2))
        angles = np.linspace(0, 2 * np.pi, 4 * random.integers(2, 9), endpoint=False)
        values = {
            "box": [centre, size],
            "polygon": centre + size / 2 * np.column_stack([np.cos(angles), np.sin(angles)]),
            "rectangle": centre + size / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]),
            "pose": [centre, size, *np.column_stack([points, random.integers(1, 3, 17)])],
            "predicted pose": [centre, size, *np.column_stack([points, random.uniform(0.8, 1, 17)])],
            "flat pose": [centre, size, *points],
        }[kind]
        file(f"gate_{frame:02}.txt", " ".join(f"{each:g}" for each in np.concatenate([[0], *values, tail])))
        expected.append(np.concatenate([centre - size / 2, centre + size / 2]) * (200, 100, 200, 100))
    table = read(tmp_path, detections=True).boxes
    assert table[BOX].to_numpy() == pytest.approx(np.array(expected), abs=0.01)
    assert (set(table.score), set(table.track)) == ({0.8 if 0.8 in tail else 1}, {5 if 5 in tail else -1})


@pytest.mark.parametrize("folder", ["labels/train", "labels/train/north/monday"])
def test_data_yaml_settles_what_the_lines_cannot(file, tmp_path, folder):
    file(f"{folder}/gate_0.txt", f"{LINE} 0.7 0.4 0.7 0.6")
    file("data.yaml", "kpt_shape: [2, 2]\nnames:\n  0: person\n")
    assert boxes(read(tmp_path, classes=["person"])) == [[0, *CORNERS]]


def test_a_file_that_was_stored_without_its_overlap_keeps_its_frame_numbers(file):
    index = pd.concat([index_of(a=10), index_of(b=10)[4:]]).assign(frame=range(16))
    assert read(file("a.csv", "source,frame,x0,y0,x1,y1\nb.mp4,6,1,1,9,9"), index).frames.tolist() == [12]
