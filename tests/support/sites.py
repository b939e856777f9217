"""A tiny site: recordings written from a script, its dsde.toml, a classifier and a webhook's receiver."""

import json
import os
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd

import dsde
from dsde.footage.writing import write_video
from dsde.store.recordings import Recording
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

PAPER = {"method": "paper", "window": 5, "min_area": 60}
PAPER_FLAGS = ["--method", "paper", "--window", "5", "--min-area", "60"]

# A letter for each frame, at 10 a second: nobody, a figure that Stands (safe), one that Lies (unsafe).
QUIET = "." * 50
WALK = "." * 20 + "S" * 10 + "." * 20
FALL = "." * 20 + "L" * 10 + "." * 20


def _pictures(script, seed):
    random = np.random.default_rng(seed)
    for number, pose in enumerate(script):
        picture = np.linspace(50, 110, 96)[None, :, None] + random.normal(0, 1.5, (60, 96, 1))
        if pose != ".":
            height, width = (28, 12) if pose == "S" else (12, 28)
            # To and fro, so that it goes on from the end of 100 frames into the next recording.
            top, left = 3 + abs(number % 100 - 50) // 2, 3 + round(2.4 * abs((number + 12) % 50 - 25))
            picture[top : top + height, left : left + width] = 170 + 80 * random.random()
        yield picture.clip(0, 255).astype(np.uint8).repeat(3, 2)


def record(path, script, *, age=3600):
    """Write a recording that last changed `age` seconds ago. It appears whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{path.name}")
    write_video(hidden, _pictures(script, list(path.name.encode())), 10)
    return backdate(hidden, age).replace(path)


def backdate(path, age=3600):
    os.utime(path, (time.time() - age,) * 2)
    return path


def write_site(folder, cameras=("north",), top=None, **defaults):
    """Each camera records into a folder of its name."""

    def lines(values):
        return [f"{name} = {json.dumps(value, default=str)}" for name, value in values.items()]

    text = [*lines(top or {}), "[defaults]", *lines({**PAPER, "min_frames": 50, **defaults})]
    for name in cameras:
        (folder / name).mkdir(parents=True, exist_ok=True)
        text += [f"[cameras.{name}]", f'footage = "{name}"']
    (folder / "dsde.toml").write_text("\n".join(text))
    return folder / "dsde.toml"


def train_classifier(folder):
    """Gives a workspace whose classifier tells standing from lying. Its labels are in labels.csv."""
    rows = []
    for number, script in enumerate([WALK + FALL, FALL + WALK, WALK + QUIET + FALL]):
        name = record(folder / "footage" / f"{number}.mp4", script).name
        poses = {"S": "safe", "L": "unsafe"}
        rows += [(name, frame, poses[pose]) for frame, pose in enumerate(script) if pose in poses]
    pd.DataFrame(rows, columns=["source", "source_frame", "label"]).to_csv(folder / "labels.csv", index=False)
    dsde.run(folder / "footage", folder / "work", **PAPER)
    dsde.train(folder / "work", folder / "labels.csv", backbone="shape", splits=0, baseline=False)
    return folder / "work"


def open_run(work, name="default"):
    return Run.open(Workspace(work), name)


def assert_same_results(work, clean):
    found, expected = open_run(work), open_run(clean)
    assert len(expected.events()) > 0
    pd.testing.assert_frame_equal(found.detections(), expected.detections())
    pd.testing.assert_frame_equal(found.events(), expected.events())


def write_times(folder):
    return {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}


class _Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.path, dict(self.headers)))
        status = self.server.status(json.loads(body)) if callable(self.server.status) else self.server.status
        if status == 200:
            self.server.messages.append(json.loads(body))
        self.send_response(status)
        for name, value in self.server.headers.items():
            self.send_header(name, value)
        self.end_headers()

    do_GET = do_POST

    def log_message(self, *arguments):
        pass


@contextmanager
def receiving():
    """A server with a `url`, the `messages` that it accepted, and a `status`: a code, or one by message."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Receiver) as server:
        server.status, server.messages, server.requests = 200, [], []
        server.headers = {"Location": "/elsewhere"}
        server.url = f"http://127.0.0.1:{server.server_port}/hook/s3cret"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def entry(number, offset, frames, **facts):
    """A catalogue entry, with no footage behind it."""
    names = {
        "id": f"id{number}",
        "content": f"c{number}",
        "name": f"{number}.mp4",
        "path": f"/in/{number}.mp4",
    }
    place = {"offset": offset, "frames": frames, "start_time": offset / 10, "duration": frames / 10}
    video = {"height": 8, "width": 8, "fps": 10.0, "fps_setting": None, "fps_assumed": False, "stills": False}
    rest = {"stored": True, "colour_from": None, "clock": None, "size": 1, "modified": 0.0}
    return Recording(**names | place | video | rest | facts)
