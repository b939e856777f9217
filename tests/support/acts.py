"""Tiny clips of a figure that stands or lies, and runs that hold its true boxes."""

import numpy as np
import pandas as pd

import dsde
from dsde.footage.writing import write_video
from dsde.stages.detect.publish import publish_boxes
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace

HEIGHT, WIDTH, FPS = 64, 96, 10
GAP = 30

# Each clip's visits, a letter for each frame: S stands (safe), L lies (unsafe).
CLIPS = {
    "a.mp4": ["S" * 12, "L" * 12],
    "b.mp4": ["L" * 12, "S" * 12],
    "c.mp4": ["S" * 20 + "L" * 8 + "S" * 20],
}


def _script(visits):
    return "." * 5 + ("." * GAP).join(visits) + "." * 20


def _box(frame, pose):
    left = 10 + frame % 100 // 2
    return (left, 14, left + 12, 50) if pose == "S" else (left - 8, 36, left + 26, 50)


def _pictures(script, seed):
    random = np.random.default_rng(seed)
    for frame, pose in enumerate(script):
        picture = random.normal(70, 3, (HEIGHT, WIDTH, 3))
        if pose != ".":
            x0, y0, x1, y1 = _box(frame, pose)
            picture[y0:y1, x0:x1] = 190
            head = np.s_[y0 : y0 + 9, x0:x1] if pose == "S" else np.s_[y0:y1, x0 : x0 + 9]
            picture[head] = (250, 40, 40)
        yield picture.clip(0, 255).astype(np.uint8)


def truth(clips=CLIPS):
    rows = [
        (name, frame, *_box(frame, pose), "safe" if pose == "S" else "unsafe")
        for name, visits in clips.items()
        for frame, pose in enumerate(_script(visits))
        if pose != "."
    ]
    return pd.DataFrame(rows, columns=["source", "source_frame", "x0", "y0", "x1", "y1", "label"])


def add_clips(work, folder, clips=CLIPS, *, run="default"):
    """Ingest those of `clips` that are new, and make the run from the true boxes of them all."""
    folder.mkdir(exist_ok=True)
    for name, visits in clips.items():
        if not (folder / name).exists():
            write_video(folder / name, _pictures(_script(visits), list(name.encode())), FPS)
    dsde.ingest(folder, work)
    cube = Cube.open(Workspace(work))
    boxes = truth(clips).merge(cube.index()).assign(score=1.0)
    return publish_boxes(cube, run, boxes, method="truth", settings={})
