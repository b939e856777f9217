"""What a scan costs as the archive grows: one that adds a ten-second recording, and one with nothing new.

Start-up, which costs the same at any length, is left out, so that it cannot hide a slope. Each length has
a site of its own, and they are scanned in turn, so that a machine that slows down cannot make one.
"""

import argparse
import struct
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

import dsde
from benchmarks.soak import FPS, RULE, draw

SEGMENT_SECONDS = 10
DIFFERENT_CLIPS = 12


class Camera:
    """Records ten-second segments into one folder, or into one for each hour."""

    def __init__(self, folder: Path, *, flat: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.footage, self.work, self.flat = folder / "gate", folder / "workspaces/gate", flat
        self.count = sum(1 for _ in self.footage.rglob("*.mp4"))
        self.config = folder / "dsde.toml"
        settings = 'footage = "gate"\nsettle_seconds = 0\nrefresh_hours = inf\nkeep_days = 36500\n'
        self.config.write_text(f"workers = 2\n[cameras.gate]\n{settings}[[cameras.gate.rules]]\n{RULE}")
        self.clips = []
        for number in range(DIFFERENT_CLIPS):
            draw(folder / "clip.mp4", ["walk", "", "intrude", ""][number % 4], SEGMENT_SECONDS * FPS, number)
            self.clips.append((folder / "clip.mp4").read_bytes())

    def record(self) -> None:
        start = datetime(2026, 3, 14) + timedelta(seconds=SEGMENT_SECONDS * self.count)
        path = self.footage / ("" if self.flat else f"{start:%Y-%m-%d/%H}") / f"{start:%Y%m%d-%H%M%S}.mp4"
        path.parent.mkdir(parents=True, exist_ok=True)
        unique = struct.pack(">I4sQ", 16, b"free", self.count)  # a box that players pass over
        path.write_bytes(self.clips[self.count % DIFFERENT_CLIPS] + unique)
        self.count += 1

    def fill(self, stored: int) -> None:
        while self.count < stored - 1:
            self.record()
        dsde.scan(self.config)
        self.add_one()  # warms up

    def add_one(self) -> tuple[float, int]:
        self.record()
        return self.scan(1)

    def scan(self, expected: int) -> tuple[float, int]:
        """CPU seconds, and bytes written."""
        process = psutil.Process()
        cpu, written = time.process_time(), process.io_counters().write_chars
        summary = dsde.scan(self.config)["gate"]
        if summary.get("added_recordings") != expected:
            raise RuntimeError(f"expected {expected} new recordings: {summary}")
        return time.process_time() - cpu, process.io_counters().write_chars - written


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--scans", type=int, default=12, help="to average at each length")
    parser.add_argument("--flat", action="store_true", help="record into one folder")
    parser.add_argument("--folder", type=Path, help="keep the sites here, or use those that are")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        cameras = [Camera(folder / str(stored), flat=options.flat) for stored in options.stored]
        for camera, stored in zip(cameras, options.stored, strict=True):
            camera.fill(stored)
        rounds = [[(*each.add_one(), *each.scan(0)) for each in cameras] for _ in range(options.scans)]
        costs = np.mean(rounds, axis=0)
        print("| Stored | CPU s | Ratio | Written, kB | Ratio | Nothing new, CPU s | Written | Files |")
        print("|---:" * 8 + "|")
        for camera, stored, (cpu, written, idle_cpu, idle_written) in zip(
            cameras, options.stored, costs, strict=True
        ):
            files = sum(path.is_file() for path in camera.work.rglob("*") if "frames.zarr" not in path.parts)
            print(
                f"| {stored:,} | {cpu:.2f} | {cpu / costs[0, 0]:.2f} | {written / 1000:,.0f} | "
                f"{written / costs[0, 1]:.2f} | {idle_cpu:.3f} | {idle_written:.0f} | {files:,} |"
            )


if __name__ == "__main__":
    main()
