import json

import numpy as np
import pytest
from PIL import Image

from dsde.errors import InputError
from dsde.frames import BOX
from dsde.labels.formats import read_labels
from dsde.labels.masks import load_mask
from dsde.settings.evaluate import LabelSettings
from dsde.stages.evaluate.measures import truths
from tests.support.clips import HEIGHT, WIDTH
from tests.support.labelled import BOXES, FRAMES, VISIT, WRITERS, index_of, index_of_stills, write_masks

INDEX = index_of(clip=FRAMES)
SIZES = np.tile([HEIGHT, WIDTH], (FRAMES, 1))


def read(path, index=INDEX, size=(HEIGHT, WIDTH), detections=False, **settings):
    sizes = np.tile(size, (len(index), 1))
    return read_labels(path, index, sizes, LabelSettings(**settings), detections=detections)


@pytest.fixture
def file(tmp_path):
    def write(text, name="labels.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_boxes(tmp_path, kind, named):
    labels = read(WRITERS[kind](tmp_path), format=kind if named else None)
    assert (labels.format, labels.notes, labels.matched) == (kind, (), len(labels.entries))
    assert labels.frames.tolist() == list(VISIT if kind == "mot" else range(FRAMES))
    for frame, truth in zip(labels.frames, truths(labels, labels.frames, SIZES), strict=True):
        assert truth.boxes.round(6).tolist() == ([list(BOXES[frame])] if frame in BOXES else [])


@pytest.mark.parametrize("kind", WRITERS)
def test_labels_that_match_nothing_are_refused(tmp_path, kind):
    with pytest.raises(InputError, match=r"none of its \d+ labels .* begin with 'x\.jpg'"):
        read(WRITERS[kind](tmp_path), index_of_stills("x.jpg", "y.jpg"), first_frame=500)


@pytest.mark.parametrize(
    "text",
    [
        "frame,xmin,ymin,xmax,ymax,width,height\n3,10,20,30,50,96,60",
        "frame,x1,y1,x2,y2\n3,10,20,30,50",
        "frame,x,y,w,h\n3,10,20,20,30",
        "frame,left,top,right,bottom\n3,10,20,30,50",
        "frame,x0,y0,x1,y1\n-,px,px,px,px\n2,NA,NA,NA,NA\n3,10,20,30,50",
        "4 1 11 21 20 30",
        "4, 1, 11, 21, 20, 30, 1",
        "4;1;11,0;21,0;20,0;30,0;1",
        "frame,id,bb_left,bb_top,bb_width,bb_height\n4,1,11,21,20,30",
        '[{"image_id": "clip_0", "bbox": [0, 0, 0, 0]}, {"image_id": "clip_3", "bbox": [10, 20, 20, 30]}]',
    ],
)
def test_other_ways_to_write_a_box(file, text):
    assert read(file(text)).boxes[["frame", *BOX]].to_numpy().tolist() == [[3, 10, 20, 30, 50]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame,x0,y0,x1,y1\n3,10,20,,50", "line 2: has only part of a box"),
        ("frame,x0,y0,x1,y1\n3,30,20,10,50", "line 2: the box ends before it begins"),
        ("frame,x0,y0,x1,y1\n3,.1,.2,.3,.5", "fractions of the frame"),
        ("frame,x0,y0,x1,y1\n3,300,200,310,250", "--label-size"),
        ("frame,x0,y0,x1\n3,1,2,3", "has no column 'y1'"),
        ("frame,label,x0,y0,x1,y1\n3,person,,,,", "line 2: is labelled 'person' but has no box"),
        ("frame,x0,y0,x1,y1\n", "holds no labels"),
        ("FileName,Label,Left_Y,Left_X,Right_Y,Right_X\nclip_0.jpg,2,1,2,3,4", "line 2: label '2' is not"),
        ("0,1,11,21,20,30", "MOT counts frames from 1"),
        ("1,1,n/a,21,20,30\n2,1,11,21,20,30", "line 1: left 'n/a' is not a number"),
        ('{"images": []', "line 1: is not JSON"),
        ('{"images": [{"id": 1}], "annotations": []}', r"images\[0\].file_name: field required"),
        ("[" * 100_000, "is not COCO JSON"),
        ("some words", "is not MOT text, COCO or"),
        (" \n", "is empty"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_labels_are_refused(file, text, message):
    with pytest.raises(InputError, match=rf"labels\.txt: .*{message}"):
        read(file(text))


def test_mot_fills_gaps_unless_it_lists_key_frames(file):
    assert read(file("2,1,5,5,9,9\n3,1,5,5,9,9\n6,1,5,5,9,9")).frames.tolist() == [1, 2, 3, 4, 5]
    assert read(file("1,1,5,5,9,9\n6,1,5,5,9,9\n11,1,5,5,9,9")).frames.tolist() == [0, 5, 10]


def test_mot_marks_boxes_to_ignore_and_boxes_are_cut_to_the_frame(file):
    boxes = read(file("1,1,-4,1,9,900,1,1,1\n1,2,5,5,9,9,0,7,1", "gt/gt.txt").parents[1]).boxes
    assert boxes.ignore.tolist() == [False, True]
    assert boxes[BOX].iloc[0].tolist() == [0, 0, 4, HEIGHT]


def test_boxes_drawn_at_another_size_are_scaled(file):
    image = {"id": 1, "file_name": "clip_0.jpg", "width": 2 * WIDTH, "height": 2 * HEIGHT}
    coco = {"images": [image], "annotations": [{"image_id": 1, "bbox": [10, 20, 30, 40]}]}
    assert read(file(json.dumps(coco))).boxes[BOX].iloc[0].tolist() == [5, 10, 20, 30]
    plain = file("frame,x0,y0,x1,y1\n0,10,20,40,60")
    assert read(plain, label_size="120x192").boxes[BOX].iloc[0].tolist() == [5, 10, 20, 30]


def test_yolo_polygons_confidences_classes_and_background_pictures(file, tmp_path):
    file("0 .25 .5 .75 .5 .5 1\r\n1 0.5 0.5 0.5 0.5 0.8 7\r\n", "labels/train/a.txt")
    file("person\ncar\n", "labels/classes.txt")
    file("", "images/train/b.jpg")
    stills = index_of_stills("a.jpg", "b.jpg", "c.jpg")
    labels = read(tmp_path, stills)
    assert labels.frames.tolist() == [0, 1]
    assert labels.boxes[[*BOX, "score"]].to_numpy().tolist() == [[24, 30, 72, 60, 1], [24, 15, 72, 45, 0.8]]
    assert read(tmp_path, stills, classes=[1]).boxes.score.tolist() == [0.8]
    with pytest.raises(InputError, match="its classes are car, person"):
        read(tmp_path, stills, classes=["van"])


def test_yolo_in_pixels_is_refused(file):
    with pytest.raises(InputError, match=r"clip_0\.txt: line 1: .* fractions"):
        read(file("0 40 30 10 10", "clip_0.txt").parent)


@pytest.mark.parametrize("inner", ["", "groundtruth"])
def test_masks_count_only_inside_the_temporal_range(file, tmp_path, inner):
    write_masks(tmp_path)
    file(f"41 {FRAMES + 1}\r\n", "temporalROI.txt")
    Image.new("L", (5, 5)).save(tmp_path / "ROI.bmp")
    labels = read(tmp_path / inner)
    assert labels.frames.tolist() == list(range(40, FRAMES))
    assert labels.notes == ("ROI.bmp is not the size of the masks, and was not used.",)


def test_mask_levels(tmp_path):
    Image.fromarray(np.array([[0, 50, 85, 170, 255]], np.uint8)).save(tmp_path / "cdnet.png")
    mask = load_mask(tmp_path / "cdnet.png", (1, 5))
    assert (mask.foreground.tolist(), mask.scored.tolist()) == ([[0, 0, 0, 0, 1]], [[1, 1, 0, 0, 1]])
    Image.fromarray(np.array([[0, 1, 2]], np.uint8)).save(tmp_path / "ids.png")
    assert load_mask(tmp_path / "ids.png", (2, 6)).foreground.tolist() == [[0, 0, 1, 1, 1, 1]] * 2
    with pytest.raises(InputError, match="is 1x3, but its frame is 3x3"):
        load_mask(tmp_path / "ids.png", (3, 3))
    (tmp_path / "cut.png").write_bytes((tmp_path / "ids.png").read_bytes()[:30])
    with pytest.raises(InputError, match=r"cut\.png: is not a readable picture"):
        load_mask(tmp_path / "cut.png", (1, 3))


@pytest.mark.parametrize(("size", "scale"), [((540, 960), 1), ((1080, 1920), 2)])
def test_the_real_minelaneway_labels(shared, size, scale):
    path = shared / "data/paper/label-0515.csv"
    names = [line.split(",")[2] for line in path.read_text().splitlines()[1:]]
    labels = read(path, index_of_stills(*names), size)
    assert labels.matched == 3622
    assert labels.boxes.label.value_counts().to_dict() == {"safe": 731, "unsafe": 562}
    assert (labels.boxes[BOX].iloc[0] / scale).tolist() == [789, 247, 959.5, 539.5]


@pytest.mark.parametrize(
    ("name", "first", "count"),
    [("IBMtest2", 0, 90), ("CaVignal", 0, 258), ("canoe", 799, 390), ("traffic", 899, 671)],
)
def test_the_real_mask_folders_match_their_stills_and_a_video_of_them(shared, name, first, count):
    folder = shared / "data/masks" / name
    stills = sorted(path.name for path in (folder / "input").iterdir())
    for index in (index_of_stills(*stills), index_of(clip=len(stills))):
        assert read(folder, index).frames.tolist() == list(range(first, first + count))
