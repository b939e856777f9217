"""What a re-score of one day costs as the archive grows, and whether a small change keeps the same acts.

Each length has a site of its own, and they are re-scored in turn. The peer is the first scan, which is what
trying a setting on the whole archive would cost.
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
from dsde.runtime.cluster import cluster

FIRST_DAY = datetime(2026, 3, 1, 8)
TRIED_DAY = "2026-03-05"
SEGMENT_SECONDS = 10
PETS_ZONE = {"name": "on the road", "kind": "zone", "zone": "250,150 600,150 600,350 250,350", "seconds": 1}


def make_site(folder: Path, days: int, per_day: int) -> tuple[Path, float]:
    """Its dsde.toml, and the CPU seconds of scanning it."""
    (folder / "gate").mkdir(parents=True)
    settings = 'footage = "gate"\nsettle_seconds = 0\nsilence_hours = inf\n'
    (folder / "dsde.toml").write_text(f"[cameras.gate]\n{settings}[[cameras.gate.rules]]\n{RULE}")
    for hour in range(per_day):
        draw(folder / "clip.mp4", ["intrude", "", "walk"][hour % 3], SEGMENT_SECONDS * FPS, hour)
        for day in range(days):
            unique = struct.pack(">I4sQ", 16, b"free", day)  # a box that players pass over
            name = f"{FIRST_DAY + timedelta(days=day, hours=hour):%Y%m%d-%H%M%S}.mp4"
            (folder / "gate" / name).write_bytes((folder / "clip.mp4").read_bytes() + unique)
    began = time.process_time()
    if error := dsde.scan(folder / "dsde.toml")["gate"].get("error"):
        raise RuntimeError(error)
    return folder / "dsde.toml", time.process_time() - began


def rescore_a_day(config: Path, name: str) -> tuple[float, int, int]:
    """CPU seconds, and bytes read and written."""
    process = psutil.Process()
    began, before = time.process_time(), process.io_counters()
    found = dsde.rescore(config, run=name, start=TRIED_DAY, end=TRIED_DAY, sensitivity=0.55)["gate"]
    if found["status"] != "done" or not found["incidents"]["kept"]:
        raise RuntimeError(f"expected the day's acts to be kept: {found}")
    after = process.io_counters()
    return (
        time.process_time() - began,
        after.read_chars - before.read_chars,
        after.write_chars - before.write_chars,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="*", default=[10, 100])
    parser.add_argument("--per-day", type=int, default=3, help="ten-second recordings; at most 15")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--pets", type=Path, help="also re-score this video of PETS 2009 at sensitivity 0.55")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, cluster(1):
        if sites := [make_site(Path(scratch, str(days)), days, options.per_day) for days in options.days]:
            rescore_a_day(sites[0][0], "warming up")
            rounds = [
                [rescore_a_day(config, f"try {n}") for config, _ in sites] for n in range(options.rounds)
            ]
            costs = np.median(rounds, axis=0)
            print(
                "| Days stored | CPU s | Ratio | Read, kB | Written, kB | First scan, CPU s |\n"
                + "|---:" * 6
                + "|"
            )
            for days, (_, scan), (cpu, read, written) in zip(options.days, sites, costs, strict=True):
                sizes = f"{read / 1000:,.0f} | {written / 1000:,.0f}"
                print(f"| {days} | {cpu:.2f} | {cpu / costs[0, 0]:.2f} | {sizes} | {scan:.0f} |")
        if options.pets:
            work = Path(scratch, "pets")
            dsde.run(options.pets, work, rules=[PETS_ZONE], unusual_per_day=0)
            print("PETS:", dsde.rescore(work, run="keen", sensitivity=0.55)["incidents"])


if __name__ == "__main__":
    main()
