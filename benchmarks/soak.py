"""A site left alone for a month, on a fast clock, with much going wrong. Exits 1 if a promise is broken.

The recorder deletes old files, one file grows, a camera is silent for a day, a setting changes, scans are
killed, records are emptied, the disk fills and the webhook dies. A killed scan is a process of its own, which
gets SIGKILL at a random one of its writes. On a full disk each write fails until something is removed.
"""

import argparse
import errno
import gc
import io
import json
import logging
import multiprocessing
import os
import re
import signal
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from unittest import mock

import av
import cv2
import numpy as np
import psutil
import time_machine

import dsde
from dsde.footage.writing import write_video
from dsde.site.maintain.prune import picture_sizes
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace

FPS = 10
REASON = "on the rails"
RULE = f'name = "{REASON}"\nkind = "zone"\nzone = "0,46 96,64"\nseconds = 1\n'
ACT_FRAMES = range(30, 60)
# What must level off, by its keys in a workspace. Verdicts, clips and the catalogue may grow.
LEVEL = {
    "Frames": r"frames\.zarr/",
    "Models": "models/",
    "The scans' notes": r"scan(\.json|/(?!reserve|outbox|picture))",
}
MOST_GROWTH = 1.25  # from the middle third of the days to the last; with no limit it would be 1.5
MISHAPS = ("growing file", "silence", "setting", "kill", "emptied records", "full disk", "dead webhook")


def draw(path: Path, act: str, frames: int, seed: int, *, written: int | None = None) -> None:
    """A yard that someone may cross: by the path at the top to `walk`, or by the rails to `intrude`."""
    random = np.random.default_rng(seed)
    yard = cv2.resize(np.random.default_rng(0).uniform(50, 110, (8, 12)), (96, 64))
    pictures = yard + random.normal(0, 3, (frames, 64, 96))
    top = (34 if act == "intrude" else 4) + int(random.integers(4))
    for step, frame in enumerate(ACT_FRAMES if act else ()):
        left = 4 + round(2.5 * step)
        pictures[frame, top : top + 24, left : left + 10] += 120
    write_video(path, (np.dstack([each] * 3) for each in pictures.clip(0, 255).astype(np.uint8)), FPS, crf=18)
    if written is not None:
        _keep_opening(path, written)


def _keep_opening(path: Path, frames: int) -> None:
    """The file as its recorder had it so far: the same packets, up to where none is missing."""
    with av.open(io.BytesIO(path.read_bytes())) as whole, av.open(str(path), "w") as part:
        stream, latest = part.add_stream_from_template(whole.streams.video[0]), -1
        for count, packet in enumerate(whole.demux(video=0)):
            if count >= frames and packet.pts > latest:
                break
            latest, packet.stream = max(latest, packet.pts), stream
            part.mux(packet)


class Webhook(BaseHTTPRequestHandler):
    server: Any

    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if not self.server.is_dead:
            self.server.messages.append(message)
        self.send_response(503 if self.server.is_dead else 200)
        self.end_headers()

    def log_message(self, format: str, *arguments: Any) -> None:
        pass


def scan_until_killed(config: Path, now: float, after: int) -> None:
    write, left = Workspace.write_bytes, [after]

    def write_or_die(workspace: Workspace, key: str, data: bytes) -> None:
        left[0] -= "/c/" not in key
        if left[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        write(workspace, key, data)

    logging.getLogger("dsde").setLevel(logging.ERROR)
    with time_machine.travel(now), mock.patch.object(Workspace, "write_bytes", write_or_die):
        dsde.scan(config)


@contextmanager
def full_disk(after: int) -> Iterator[None]:
    write, remove, left = Workspace.write_bytes, Workspace.remove, [after]

    def write_or_fail(workspace: Workspace, key: str, data: bytes) -> None:
        left[0] -= "/c/" not in key
        if left[0] < 0 and "workspaces" in Path(workspace.location).parts:
            raise OSError(errno.ENOSPC, "played by the soak")
        write(workspace, key, data)

    def remove_and_free(workspace: Workspace, key: str) -> None:
        left[0] += workspace.exists(key)
        remove(workspace, key)

    with mock.patch.multiple(Workspace, write_bytes=write_or_fail, remove=remove_and_free):
        yield


@dataclass
class Soak:
    folder: Path
    days: int
    cameras: list[str]
    scans_a_day: int
    frames: int
    seed: int
    drawn: list[tuple[str, str]] = field(default_factory=list)  # the camera and the file of each act
    listed: defaultdict[tuple[str, str], set[str]] = field(default_factory=lambda: defaultdict(set))
    confirmed: dict[tuple[str, str], str] = field(default_factory=dict)  # verdicts, by camera and incident
    sizes: defaultdict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # after each day
    kills: int = 0
    broken: list[str] = field(default_factory=list)
    server: Any = None

    def play(self) -> "Soak":
        self.random = np.random.default_rng(self.seed)
        # Each mishap has a day, after the first and before the last. Kills also come on every third.
        spare_days = self.random.permutation(np.arange(1, self.days - 1)).tolist()
        self.plan = {mishap: spare_days[number % len(spare_days)] for number, mishap in enumerate(MISHAPS)}
        self.unfinished: dict[Path, tuple[str, int]] = {}
        start = datetime.now().replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=1)
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Webhook)
        self.server.messages = []
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        with self.server:
            for day in range(self.days):
                for scan in range(self.scans_a_day):
                    now = start + timedelta(days=day + scan / self.scans_a_day)
                    with time_machine.travel(now.timestamp() + 600):
                        self._step(now, day, scan)
                self._measure()
            with time_machine.travel(now.timestamp() + 1200):  # for the last verdicts
                dsde.scan(self.folder / "dsde.toml")
            self.server.shutdown()
        self._check()
        return self

    def _step(self, now: datetime, day: int, scan: int) -> None:
        today = {mishap for mishap, its_day in self.plan.items() if its_day == day}
        today |= {"kill"} if day % 3 == 2 and day < self.days - 1 else set()
        self.server.is_dead = "dead webhook" in today
        self._configure(changed=day >= self.plan["setting"])
        self._record(now, silent="silence" in today, partly="growing file" in today and scan == 0)
        if "emptied records" in today and scan == 0:
            for pattern in ("*.json", "timing/*.json", "runs/*/run.json", "runs/*/report.html"):
                for path in self.folder.glob(f"workspaces/*/{pattern}"):
                    path.write_bytes(b"")
        writes = int(self.random.integers(45 * len(self.cameras)))
        if "full disk" in today:
            with full_disk(writes):
                dsde.scan(self.folder / "dsde.toml")
        if "kill" in today:
            self._kill_a_scan(writes)
        for name, summary in dsde.scan(self.folder / "dsde.toml").items():
            if summary["status"] == "failed":
                self.broken.append(f"day {day}, {name}: {summary['error']}")
            else:
                self._review(name)

    def _kill_a_scan(self, after: int) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "dsde.site.scan.scan", "dsde.runtime.connection"])
        scan = context.Process(target=scan_until_killed, args=(self.folder / "dsde.toml", time.time(), after))
        scan.start()
        scan.join()
        self.kills += scan.exitcode == -signal.SIGKILL
        self.broken += [f"a scan exited with {scan.exitcode}"] * (scan.exitcode not in (0, -signal.SIGKILL))

    def _measure(self) -> None:
        gc.collect()
        files, process = Workspace(self.folder / "workspaces").sizes("").items(), psutil.Process()
        for name, keys in LEVEL.items():
            self.sizes[name].append(sum(size for key, size in files if re.match(keys, key.partition("/")[2])))
        runs = (Run.open(Workspace(self.folder / "workspaces" / name), "default") for name in self.cameras)
        self.sizes["Pictures"].append(sum(size for run in runs for _, size in picture_sizes(run)))
        self.sizes["Disk"].append(sum(size for _, size in files))
        self.sizes["Memory"].append(process.memory_info().rss)
        self.sizes["Open files and threads"].append(process.num_fds() + threading.active_count())

    def _configure(self, *, changed: bool) -> None:
        lines = [
            "workers = 2\n[defaults]\nkeep_days = 1\n",
            f"keep_pictures_days = {self.days // 7}\nkeep_results_days = {self.days // 5}",
            f"silence_hours = {0.9 * 24 / self.scans_a_day}\nsensitivity = {0.55 if changed else 0.5}",
            f'webhook = "http://127.0.0.1:{self.server.server_port}/"\n[[defaults.rules]]\n{RULE}',
            *(f'[cameras.{name}]\nfootage = "{name}"' for name in self.cameras),
            "keep_frames = false",  # for the last camera
        ]
        (self.folder / "dsde.toml").write_text("\n".join(lines))

    def _record(self, now: datetime, *, silent: bool, partly: bool) -> None:
        for path, (act, seed) in self.unfinished.items():
            draw(path, act, self.frames, seed)
            os.utime(path, (now.timestamp(),) * 2)
        self.unfinished = {}
        for name in self.cameras[silent:]:
            path = self.folder / name / f"{now:%Y-%m-%d}" / f"{now:%Y%m%d-%H%M%S}.mp4"
            path.parent.mkdir(parents=True, exist_ok=True)
            act, seed = str(self.random.choice(["walk", "intrude"])), int(self.random.integers(2**32))
            if grows := partly and name == self.cameras[-1]:
                act = "intrude"
                self.unfinished[path] = act, seed
            draw(path, act, self.frames, seed, written=ACT_FRAMES[20] if grows else None)
            os.utime(path, (now.timestamp(),) * 2)
            self.drawn += [(name, path.name)] * (act == "intrude")
        for path in self.folder.glob("camera*/*/*.mp4"):
            if path.stat().st_mtime < (now - timedelta(days=1.5)).timestamp():
                path.unlink()

    def _review(self, name: str) -> None:
        """Note what is listed, and confirm some of it."""
        workspace = Workspace(self.folder / "workspaces" / name)
        run = Run.open(workspace, "default")
        incidents = run.incidents()
        incidents = incidents[incidents.reason == REASON]
        self.broken += [f"{name}: an id is listed twice"] * bool(incidents.incident.duplicated().any())
        for row in incidents.itertuples():
            ids = self.listed[name, Path(row.source).name]
            if not ids and len(self.listed) % 3 == 1:
                track = run.read("detections", row.start_frame, row.end_frame + 1).query(
                    "track == @row.track"
                )
                said = {"reason": REASON, "rule": True, "incident": row.incident}
                verdict = Verdicts(workspace).add(Cube.open(workspace), track, "confirmed", **said)
                self.confirmed[name, row.incident] = verdict
            ids.add(row.incident)

    def _check(self) -> None:
        announced = defaultdict[tuple[str, str], set[str]](set)
        for message in self.server.messages:
            if message["label"] == REASON:
                announced[message["camera"], Path(message["source"]).name].add(message["id"])
        for act in sorted({*self.drawn, *self.listed, *announced}):
            if len(self.listed[act]) != (act in self.drawn) or announced[act] != self.listed[act]:
                self.broken.append(f"{act}: listed as {self.listed[act]}, announced as {announced[act]}")
        for (name, incident), verdict in self.confirmed.items():
            workspace = Workspace(self.folder / "workspaces" / name)
            if verdict not in set(Verdicts(workspace).read().table.id):
                self.broken.append(f"{name}: the verdict on {incident} is lost")
            if not workspace.exists(f"clips/{incident}.mp4"):
                self.broken.append(f"{name}: the clip of {incident} is lost")
        faults = {
            (each["camera"], each["kind"], each["id"])
            for each in self.server.messages
            if each["label"] == "stopped"
        }
        if Counter(each[:2] for each in faults) != {
            (self.cameras[0], "fault"): 1,
            (self.cameras[0], "recovered"): 1,
        }:
            self.broken.append(f"the silence was announced as {sorted(faults)}")
        self.broken += ["no scan was killed"] * (not self.kills)
        for name, values in self.sizes.items():
            self.broken += [f"{name}: does not level off: {values}"] * (self.growth(values) > MOST_GROWTH)
        for name in self.cameras:
            self.broken += [
                f"{name}: {each}" for each in dsde.verify(self.folder / "workspaces" / name)["damaged"]
            ]

    def growth(self, values: list[int]) -> float:
        """The highest value in the last third of the days, over the highest in the middle third."""
        third = self.days // 3
        return max(values[-third:]) / max(1, *values[-2 * third : -third])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--cameras", type=int, default=3)
    parser.add_argument("--scans-a-day", type=int, default=3)
    parser.add_argument("--frames", type=int, default=400, help="in each recording")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keep the site here")
    options = parser.parse_args()
    logging.getLogger("dsde").setLevel(logging.ERROR)
    with ExitStack() as stack:
        folder = options.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        os.environ["XDG_STATE_HOME"] = str(folder / "state")
        names = [f"camera{number}" for number in range(options.cameras)]
        soak = Soak(folder, options.days, names, options.scans_a_day, options.frames, options.seed).play()
    print(
        f"{len(soak.drawn)} acts drawn, {len(soak.server.messages)} messages, {len(soak.confirmed)} verdicts"
    )
    print(f"{soak.kills} scans killed. Days of mishaps:", soak.plan)
    for name, values in soak.sizes.items():
        print(f"{name} by day:", *values)
        print(f"{name}, last third over middle third: {soak.growth(values):.2f}")
    print(*soak.broken or ["Every promise was kept."], sep="\n")
    raise SystemExit(bool(soak.broken))


if __name__ == "__main__":
    main()
