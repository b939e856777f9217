"""Frame indexes, and a clip's true boxes written in every label format."""

import json

import numpy as np
import pandas as pd
from PIL import Image

from tests.support.clips import HEIGHT, WIDTH, block_box

FRAMES = 48
VISIT = range(12, 36)
BOXES = {frame: block_box(frame - VISIT.start) for frame in VISIT}


def index_of(**videos):
    """A cube's index, from each video's stem and length."""
    rows = [(f"{stem}.mp4", frame) for stem, length in videos.items() for frame in range(length)]
    return pd.DataFrame(rows, columns=["source", "source_frame"]).rename_axis("frame").reset_index()


def index_of_stills(*names):
    return pd.DataFrame({"frame": range(len(names)), "source": names, "source_frame": 0})


def write_masks(folder, frames=range(FRAMES)):
    """A CDnet sequence, numbered from 1."""
    (folder / "groundtruth").mkdir(parents=True)
    for frame in frames:
        mask = np.zeros((HEIGHT, WIDTH), np.uint8)
        x0, y0, x1, y1 = BOXES.get(frame, (0, 0, 0, 0))
        mask[y0:y1, x0:x1] = 255
        Image.fromarray(mask).save(folder / f"groundtruth/gt{frame + 1:06}.png")
    return folder


def write_mot(folder):
    lines = [
        f"{f + 1},1,{x0 + 1},{y0 + 1},{x1 - x0},{y1 - y0},1,-1,-1,-1" for f, (x0, y0, x1, y1) in BOXES.items()
    ]
    return _write(folder / "gt.txt", lines)


def write_coco(folder):
    content = {
        "images": [{"id": 100 + frame, "file_name": f"clip_{frame:04}.jpg"} for frame in range(FRAMES)],
        "annotations": [
            {"image_id": 100 + frame, "category_id": 1, "bbox": [x0, y0, x1 - x0, y1 - y0]}
            for frame, (x0, y0, x1, y1) in BOXES.items()
        ],
        "categories": [{"id": 1, "name": "block"}],
    }
    return _write(folder / "coco.json", [json.dumps(content)])


def write_yolo(folder):
    for frame in range(FRAMES):
        x0, y0, x1, y1 = np.array(BOXES.get(frame, (0, 0, 0, 0))) / (WIDTH, HEIGHT, WIDTH, HEIGHT)
        lines = [f"0 {(x0 + x1) / 2} {(y0 + y1) / 2} {x1 - x0} {y1 - y0}"] if frame in BOXES else []
        _write(folder / f"labels/frame_{frame:06}.txt", lines)
    return folder


def write_csv(folder):
    rows = [f"clip.mp4,{f},{','.join(map(str, BOXES.get(f, [''] * 4)))}" for f in range(FRAMES)]
    return _write(folder / "boxes.csv", ["source,frame,x0,y0,x1,y1", *rows])


def write_minelaneway(folder):
    rows = [
        f"{f},clip_{f}.jpg,{f % 2 if f in BOXES else -1},{','.join(map(str, BOXES.get(f, [''] * 4)))}"
        for f in range(FRAMES)
    ]
    return _write(folder / "label.csv", [",FileName,Label,Left_Y,Left_X,Right_Y,Right_X", *rows])


WRITERS = {
    "masks": write_masks,
    "mot": write_mot,
    "coco": write_coco,
    "yolo": write_yolo,
    "csv": write_csv,
    "minelaneway": write_minelaneway,
}


def _write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))
    return path
