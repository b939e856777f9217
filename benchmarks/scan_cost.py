"""What a scan costs as the archive grows: one that adds a ten-second recording, and one with nothing new.

Start-up, which costs the same at any length, is left out, so that it cannot hide a slope.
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
        self.footage, self.flat, self.count = folder / "gate", flat, 0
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
    parser.add_argument("--folder", type=Path, help="keep the site here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.folder or Path(scratch)).mkdir(parents=True, exist_ok=True)
        camera, first = Camera(folder, flat=options.flat), None
        print("| Stored | CPU s | Ratio | Written, kB | Ratio | Nothing new, CPU s | Written | Files |")
        print("|---:" * 8 + "|")
        for stored in options.stored:
            for count in (max(stored - 1 - camera.count, 0), 1):  # the second warms up
                for _ in range(count):
                    camera.record()
                camera.scan(count)
            costs = []
            for _ in range(options.scans):
                camera.record()
                costs.append(camera.scan(1))
            cpu, written = cost = np.mean(costs, axis=0)
            first = cost if first is None else first
            idle_cpu, idle_written = np.mean([camera.scan(0) for _ in range(options.scans)], axis=0)
            work = folder / "workspaces/gate"
            files = sum(path.is_file() for path in work.rglob("*") if "frames.zarr" not in path.parts)
            print(
                f"| {stored:,} | {cpu:.2f} | {cpu / first[0]:.2f} | {written / 1000:,.0f} | "
                f"{written / first[1]:.2f} | {idle_cpu:.3f} | {idle_written:.0f} | {files:,} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
