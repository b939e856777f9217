"""A small drawn site to review. Two people cross each clip, one above the other; the lower one may lie."""

from contextlib import contextmanager

import httpx
import numpy as np

import dsde
from dsde.footage.writing import write_video

HEIGHT, WIDTH, FPS, FRAMES = 128, 192, 10, 90
VISIT = range(25, 55)
LOWER = 64  # the row below which the lower person is
# Each clip's clock, and whether its lower person lies.
CLIPS = {"20260309-081500": False, "20260309-140000": True, "20260311-093000": True, "20260317-081000": False}
BAY = {"name": "in the bay", "kind": "zone", "zone": "0,0 192,0 192,128 0,128"}  # the gate's rule
HOSTILE = "=<img src=x onerror=alert(1)> 入口"

CONFIG = """\
# The depot's cameras
workers = 1

[defaults]
method = "paper"  # suits drawn footage
window = 5
min_area = 60
size = "64x96"
settle_seconds = 0
min_frames = 50
unusual_per_day = 0

[cameras.gate]  # the north one
footage = "gate"

# Asked for by the foreman
[[cameras.gate.rules]]
name = "in the bay"
kind = "zone"
zone = "0,0 192,0 192,128 0,128"  # all of it

# Not yet installed
[cameras.yard]
footage = "yard"
"""


def people(frame, lies):
    """The boxes of the upper and the lower person."""
    if frame not in VISIT:
        return []
    left = 10 + 4 * (frame - VISIT.start)
    lower = (left, 98, left + 44, 118) if lies else (left, 74, left + 20, 118)
    return [(160 - left, 8, 180 - left, 52), lower]


def _pictures(lies, seed):
    random = np.random.default_rng(seed)
    for frame in range(FRAMES):
        picture = random.normal(70, 2, (HEIGHT, WIDTH, 1)).repeat(3, axis=2)
        for x0, y0, x1, y1 in people(frame, lies):
            picture[y0:y1, x0:x1] = 150 + 60 * random.random()
            picture[y0 : y0 + 8 : 2, x0 + 6 : x0 + 14] = 255  # a striped face, which blurring removes
        yield picture.clip(0, 255).astype(np.uint8)


def make_depot(folder):
    """Scan the site, and return its dsde.toml. `gate` has two incidents a clip; `yard` has no footage."""
    for camera in ("gate", "yard"):
        (folder / camera).mkdir(parents=True)
    for seed, (clock, lies) in enumerate(CLIPS.items()):
        write_video(folder / "gate" / f"gate-{clock}.mp4", _pictures(lies, seed), FPS, crf=12)
    config = folder / "dsde.toml"
    config.write_text(CONFIG)
    dsde.scan(config)
    return config


def client_of(url):
    address, _, token = url.partition("/?token=")
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=address, headers=headers, timeout=120, trust_env=False)


@contextmanager
def served(target, **settings):
    """A client of a server of our own on loopback, with the printed link as `link`."""
    with dsde.review(target, port=0, wait=False, **settings) as server, client_of(server.url) as client:
        client.link = server.url
        yield client


def rows(client, **filters):
    return client.get("/api/queue", params={"verdict": "all", **filters}).raise_for_status().json()["rows"]


def address(row, tail=""):
    return f"/api/cameras/{row['camera']}/subjects/{row['key']}{tail}"


def judge(client, row, **said):
    return client.post(address(row, "/verdict"), json=said).raise_for_status().json()


def box_of(client, row):
    """In the middle of the act."""
    clip = client.get(address(row, "/clip")).raise_for_status().json()
    return clip["boxes"][sum(clip["act"]) // 2]


def is_lower(client, row):
    return box_of(client, row)[1] > LOWER
