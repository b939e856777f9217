"""Quiet footage: `--skim` against decoding and against DVR-Scan, and the brief visits that it finds."""

import argparse
import re
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import dsde
from benchmarks.footage import FPS, GROUP, SCRATCH, Visit, Yard, encoded, quiet

WORK = SCRATCH / "quiet"
BRIEF_FRAMES = {"0.5 s": 12, "1 s": 25, "2 s": GROUP - 2}  # the longest just fits between two key frames
ROUNDS = 3
PARTS = ("long", "workers", "brief")
FIGURES = {"near": 0.3, "far": 0.07}


def cost(*command: object) -> tuple[float, float, str]:
    """CPU seconds, with those of its children; seconds on the clock; and what it printed."""

    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    cpu, began = used(), time.perf_counter()
    done = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
    return used() - cpu, time.perf_counter() - began, done.stdout


def dsde_command(name: str, video: Path, work: Path, *options: object) -> tuple[float, float, str]:
    shutil.rmtree(work, ignore_errors=True)
    return cost(sys.executable, "-m", "dsde", name, video, "-o", work, *options)


def detections(work: Path) -> pd.DataFrame:
    return pd.read_parquet(work / "runs/default/detections.parquet")


def visits_found(frames: object, visits: list[range]) -> int:
    return sum(bool(np.isin(visit, frames).any()) for visit in visits)


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def long_video(source: Path, minutes: float, dvr_scan: str | None) -> None:
    video, visits = quiet(source, minutes, max(1, round(0.3 * minutes)))
    dsde_command("run", quiet(source, 1, 1)[0], WORK, "--skim")  # compiles the kernels
    ways = ("--skim",), (), ("--skim", "--no-keep-frames"), ("--no-keep-frames",)
    runs: dict[tuple[str, ...], list[tuple[float, float]]] = {options: [] for options in ways}
    decodings, found, disks = [], {}, {}
    for _ in range(ROUNDS):  # in turn, since a shared machine drifts
        decodings.append(cost(sys.executable, "-m", "benchmarks.peer", video, "ffmpeg")[:2])
        for options, costs in runs.items():
            costs.append(dsde_command("run", video, WORK, *options)[:2])
            found[options], disks[options] = detections(WORK), size_of(WORK) / video.stat().st_size
    decoding, clock = np.median(decodings, axis=0)
    print(f"{minutes:g} minutes of 1080p, {video.stat().st_size / 1e6:.0f} MB, {len(visits)} visits\n")
    print(
        "| Command | CPU s | Against decoding | Clock, s | Visits | Workspace / video |\n" + "|---" * 6 + "|"
    )

    def row(name: str, cpu: float, clock: float, found: object = "", disk: str = "") -> None:
        print(f"| {name} | {cpu:.0f} | {cpu / decoding:.2f}× | {clock:.0f} | {found} | {disk} |", flush=True)

    row("FFmpeg, decoding alone on one thread", decoding, clock)
    for options, costs in runs.items():
        name, seen = f"`{' '.join(['dsde run', *options])}`", visits_found(found[options].frame, visits)
        row(name, *np.median(costs, axis=0), seen, f"{disks[options]:.1f}×")
    for options in ([], ["--frame-skip", "4"]) if dvr_scan else ():
        cpu, clock, printed = cost(dvr_scan, "-i", video, "--scan-only", "--quiet", *options)
        times = [
            3600 * int(h) + 60 * int(m) + float(s)
            for h, m, s in re.findall(r"(\d\d):(\d\d):([\d.]+)", printed)
        ]
        frames = [
            n for a, b in zip(times[::2], times[1::2], strict=True) for n in range(int(a * FPS), int(b * FPS))
        ]
        row(f"`{' '.join(['dvr-scan --scan-only', *options])}`", cpu, clock, visits_found(frames, visits))
    skimmed, full = (each.groupby("frame").size() for each in (found[ways[0]], found[ways[1]]))
    shared = np.minimum(full, skimmed.reindex(full.index, fill_value=0)).sum()
    print(f"\n`--skim` has {shared / full.sum():.1%} of the full run's {full.sum():,} detections.")


def two_workers(source: Path) -> None:
    video = quiet(source, 10, 3)[0]
    rounds = [[dsde_command("ingest", video, WORK, "--workers", n)[1] for n in (1, 2)] for _ in range(ROUNDS)]
    one, two = np.median(rounds, axis=0)
    print(f"Ten minutes are ingested in {one:.0f} s on one worker, {two:.0f} s on two: {one / two:.2f}×\n")


def brief_videos(
    source: Path, height: int, repeats: int, seed: int
) -> Iterator[tuple[str, Path, list[Visit]]]:
    """In each, a visit lies wholly within every fourth group of pictures."""
    random = np.random.default_rng(seed)
    kinds = random.permutation(list(product(BRIEF_FRAMES.values(), FIGURES.values())) * repeats)
    starts = [(4 * n + 2) * GROUP + random.integers(1, GROUP - frames) for n, (frames, _) in enumerate(kinds)]
    visits = [
        Visit(range(start, start + int(frames)), tall)
        for start, (frames, tall) in zip(starts, kinds, strict=True)
    ]
    for codec, rate in product(("H.264", "H.265"), ("variable", "constant")):
        pictures = Yard(source, height, height * 16 // 9, seed=seed).pictures(4 * len(visits) * GROUP, visits)
        path = SCRATCH / f"brief-{height}-{repeats}-{seed}-{codec}-{rate}.mp4"
        bit_rate = round(2000 * (height / 1080) ** 2) if rate == "constant" else 0
        yield f"{codec}, {rate} rate", encoded(path, pictures, f"libx{codec[2:]}", bit_rate), visits


def brief_visits(source: Path, height: int, repeats: int, seed: int) -> None:
    columns = list(product(FIGURES, BRIEF_FRAMES))
    print(f"Visits between key frames at {height}p, of {repeats} each: found with / without `--skim`\n")
    print(
        "| Stream |",
        *(f"{figure}, {length} |" for figure, length in columns),
        "Frames skimmed |\n|" + "---|" * 8,
    )
    for name, video, visits in brief_videos(source, height, repeats, seed):
        shutil.rmtree(WORK, ignore_errors=True)
        summary = dsde.run(video, WORK, skim=True)["ingest"]
        skimmed = detections(WORK).frame
        dsde.detect(WORK, skim=False)
        cells = []
        for figure, length in columns:
            own = [
                each.frames
                for each in visits
                if (len(each.frames), each.height) == (BRIEF_FRAMES[length], FIGURES[figure])
            ]
            cells.append(f"{visits_found(skimmed, own)} / {visits_found(detections(WORK).frame, own)} |")
        print(f"| {name} |", *cells, f"{summary['skimmed_frames'] / summary['frames']:.0%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path, help="real footage, whose empty scene is the background")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--minutes", type=float, default=30, help="of the long video")
    parser.add_argument(
        "--dvr-scan", default=shutil.which("dvr-scan"), help="its command, from `pip install dvr-scan`"
    )
    parser.add_argument("--repeats", type=int, default=4, help="brief visits of each kind")
    parser.add_argument("--height", type=int, default=540, help="of the videos with brief visits")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if "long" in arguments.only:
        long_video(arguments.video, arguments.minutes, arguments.dvr_scan)
    if "workers" in arguments.only:
        two_workers(arguments.video)
    if "brief" in arguments.only:
        brief_visits(arguments.video, arguments.height, arguments.repeats, arguments.seed)
    shutil.rmtree(WORK, ignore_errors=True)


if __name__ == "__main__":
    main()
