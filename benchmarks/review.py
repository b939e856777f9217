"""How soon the queue shows and video starts, in Chromium, on a site of 20 cameras and 100,000 incidents.

Each camera's catalogue lists one drawn 1080p recording many times over, and its run holds made-up tracks.
The peer is what a user would do by hand: read every camera's incidents with pandas, and sort them.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from playwright.sync_api import Page

import dsde
from dsde.cli.options import print_json
from dsde.footage.writing import write_video
from dsde.frames import BOX
from dsde.stages.detect.publish import publish_boxes
from dsde.stages.incidents import table
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.tables import DETECTIONS, INCIDENTS
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.browser import chromium, visited

FPS, FRAMES = 25, 500  # of a recording
ACT_FRAMES, ACTS = 50, 10  # in a recording
TARGETS = {"queue": 1.0, "video": 2.0}


def draw_recording(path: Path, height: int) -> None:
    width, random = height * 16 // 9, np.random.default_rng(0)
    grain = random.integers(60, 66, (height + FRAMES, width, 1), np.uint8).repeat(3, axis=2)

    def picture(frame: int) -> np.ndarray:
        rgb, left = grain[frame : frame + height].copy(), frame % ACT_FRAMES * 4
        rgb[40:140, left : left + 40] = 200
        return rgb

    write_video(path, map(picture, range(FRAMES)), FPS)


def make_camera(folder: Path, incidents: int, verdicts: int, height: int) -> Path:
    (folder / "footage").mkdir()
    draw_recording(folder / "footage" / "20260301-000000.mp4", height)
    dsde.ingest(folder / "footage", folder / "first", keep_frames=False)
    workspace = Workspace(folder / "first")
    cube = Cube.open(workspace)
    first, timing = cube.recordings[0], cube.timing(cube.recordings[0])
    for number in range(1, incidents // ACTS):
        clock = (pd.Timestamp(first.clock) + pd.Timedelta(hours=number)).isoformat()
        place = {"offset": number * FRAMES, "start_time": number * first.duration, "clock": clock}
        cube = cube.append(replace(first, id=f"{number:016x}", name=f"{number}.mp4", **place), timing)

    frames = np.arange(0, cube.frames, 5)
    left = frames % ACT_FRAMES * 4
    boxes = pd.DataFrame({"frame": frames, "x0": left, "y0": 40, "x1": left + 40, "y1": 140, "score": 1.0})
    publish_boxes(cube, "default", boxes, method="drawn", settings={})
    run, random, log = Run.open(workspace, "default"), np.random.default_rng(0), Verdicts(workspace)
    seen = run.read(DETECTIONS)
    acts = seen.groupby(seen.frame // ACT_FRAMES)
    rows = acts.first()[["track", "source", "source_time", "clock", *BOX]].assign(
        start_frame=acts.frame.min(),
        end_frame=acts.frame.max(),
        peak_frame=acts.frame.min(),
        incident=[f"{number:012d}" for number in range(acts.ngroups)],
        reason=random.choice(["on the rails", "no entry", "too near"], acts.ngroups),
        priority=1 + random.random(acts.ngroups),
    )
    rest = {"kind": "zone", "description": "in the zone for 2 s", "tracks": "", "object": "person"}
    rest |= {"duration": 2.0, "source_frame": 0, "event": -1, "peak_detection": 0}
    rows = table.as_table(rows.assign(**rest).to_dict("records"))
    with run.stage("incidents", "drawn") as periods:
        for period in periods:
            run.write(INCIDENTS, period, rows[rows.end_frame.between(period[0], period[-1])])
    for number, row in rows.sample(verdicts, random_state=0).iterrows():
        log.add(
            cube, acts.get_group(number), "confirmed", reason=row.reason, rule=True, incident=row.incident
        )
        log.pack()
    return folder / "first"


def make_site(folder: Path, cameras: int, incidents: int, verdicts: int, height: int) -> None:
    first = make_camera(folder, incidents // cameras, verdicts // cameras, height)
    for number in range(cameras):
        shutil.copytree(first, folder / "workspaces" / f"camera-{number}")
    text = "".join(f'[cameras.camera-{number}]\nfootage = "footage"\n' for number in range(cameras))
    (folder / "dsde.toml").write_text(text)


def seconds_until(page: Page, selector: str, action: object) -> float:
    started = time.perf_counter()
    action()
    page.wait_for_function("selector => document.querySelector(selector)", arg=selector, timeout=120_000)
    return time.perf_counter() - started


def measure(config: Path, repeats: int) -> dict[str, float]:
    command = [sys.executable, "-m", "dsde", "review", str(config), "--port", "0"]
    playing = ".screen:has(.cover:empty)"
    with chromium() as browser, visited(browser, "about:blank", "http://127.0.0.1:") as page:
        server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            link = server.stdout.readline().split()[-1]
            found = {"queue_at_start": [seconds_until(page, ".rows li", lambda: page.goto(link))]}
            found |= {"queue": [], "video": [], "verdict": []}
            for _ in range(repeats):
                seconds_until(page, playing, lambda: None)
                page.wait_for_timeout(3000)  # a reviewer watches first
                found["verdict"].append(
                    seconds_until(page, ".rows .confirmed", lambda: page.keyboard.press("c"))
                )
                seconds_until(page, playing, lambda: None)
                page.wait_for_timeout(3000)
                found["video"].append(seconds_until(page, playing, lambda: page.keyboard.press("j")))
                page.goto("about:blank")
                time.sleep(1)
                found["queue"].append(seconds_until(page, ".rows li", lambda: page.goto(link)))
            page.goto("about:blank")
        finally:
            server.terminate()
            server.wait()
    return {name: round(median(values), 3) for name, values in found.items()}


def time_peer(folder: Path) -> tuple[float, int]:
    started = time.perf_counter()
    tables = map(pd.read_parquet, folder.glob("workspaces/*/runs/default/incidents.parquet"))
    rows = pd.concat(tables).sort_values("priority")
    return time.perf_counter() - started, len(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cameras", type=int, default=20)
    parser.add_argument("--incidents", type=int, default=100_000)
    parser.add_argument("--verdicts", type=int, default=5000)
    parser.add_argument("--height", type=int, default=1080)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="Make the site in this folder, or use the one there.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        if not (folder / "dsde.toml").exists():
            folder.mkdir(parents=True, exist_ok=True)
            make_site(folder, arguments.cameras, arguments.incidents, arguments.verdicts, arguments.height)
        seconds = measure(folder / "dsde.toml", arguments.repeats)
        peer, incidents = time_peer(folder)
    print_json(
        {
            "incidents": incidents,
            "median_seconds": seconds,
            "within_target": all(seconds[name] < most for name, most in TARGETS.items()),
            "peer_seconds": round(peer, 3),
            "queue_times_faster_than_peer": round(peer / seconds["queue"], 1),
        }
    )


if __name__ == "__main__":
    main()
