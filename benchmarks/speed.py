"""dsde against OpenCV's MOG2, in memory and as whole commands. Run it with nothing else running."""

import argparse
import shutil
import statistics
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import cv2

import dsde
from benchmarks import peer
from benchmarks.footage import SCRATCH, looped
from dsde.methods.scoring import Scoring
from dsde.runtime.frames import read_frames
from dsde.settings.detect import ScoringSettings
from dsde.store.cube import Cube
from dsde.store.models import Model
from dsde.store.workspace import Workspace

# What was measured, then seconds for each frame: ours, and the peer's.
Row = tuple[str, float, float]

SIZES = {"540x960": (540, 960), "1080p": (1080, 1920)}
IN_MEMORY_FRAMES = 795
ROUNDS = 3
METHODS = ("paper", "robust")


def seconds(job: Callable[[], object]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def command(module: str, *arguments: object) -> float:
    line = [sys.executable, "-m", module, *map(str, arguments)]
    return seconds(lambda: subprocess.run(line, check=True, capture_output=True))


def in_memory(work: Path, methods: Sequence[str]) -> Iterator[Row]:
    """Frames in memory to boxes, one thread each; the median of alternating rounds."""
    cv2.setNumThreads(1)
    cube = Cube.open(Workspace(work))
    frames = list(read_frames(cube, range(max(0, cube.frames - IN_MEMORY_FRAMES), cube.frames)))
    grey, colour = [frame.luma for frame in frames], [frame.to_rgb() for frame in frames]
    # `robust` looks at every second row and column of a large frame first, so the peer may do so too.
    halved = [cv2.resize(each, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for each in colour]
    cases = [
        (
            "`paper --window 11 --min-area 400`",
            {"method": "paper", "window": 11, "min_area": 400},
            lambda: peer.boxes_as_paper(grey, 11, 400),
        ),
        ("`robust`, colour", {"method": "robust"}, lambda: peer.boxes_as_robust(colour)),
        ("`robust`, the peer at half size", {"method": "robust"}, lambda: peer.boxes_as_robust(halved)),
    ]
    for name, settings, theirs in cases:
        if (options := ScoringSettings.parse(settings)).method not in methods:
            continue
        model = Model.open(cube.workspace, options.method)
        detector = Scoring.prepare("bench", model, options, cube, (cube.height, cube.width)).detector()
        boxes = sum(len(result.regions) for result in detector.scan(frames))
        rounds = [
            (seconds(lambda d=detector: deque(d.scan(frames), 0)), seconds(theirs)) for _ in range(ROUNDS)
        ]
        ours, peers = (statistics.median(times) / len(frames) for times in zip(*rounds, strict=True))
        yield f"{name}, in memory, one thread ({boxes / len(frames):.1f} boxes a frame)", ours, peers


def whole_commands(video: Path, work: Path, frames: int, methods: Sequence[str]) -> Iterator[Row]:
    """Start-up included, and both sides free to use every core; the median of alternating rounds."""
    direct, one_pass = work.with_name("direct"), work.with_name("one-pass")

    def one_round(method: str) -> list[float]:
        for folder in (work, direct, one_pass):
            shutil.rmtree(folder, ignore_errors=True)
        return [
            command("benchmarks.peer", video, method),
            command("dsde", "run", video, "-o", work, "--method", method),
            command("dsde", "detect", work, "--method", method, "--run", "again"),
            command("dsde", "run", video, "-o", direct, "--model", work, "--no-keep-frames"),
            command("dsde", "run", video, "-o", one_pass, "--method", method, "--no-keep-frames"),
        ]

    for method in methods:
        rounds = [one_round(method) for _ in range(ROUNDS)]
        script, run, detect, with_model, unkept = (
            statistics.median(each) / frames for each in zip(*rounds, strict=True)
        )
        ratios = ", ".join(f"{each[0] / each[1]:.1f}×" for each in rounds)
        yield f"`dsde run --method {method}`, nothing stored (rounds: {ratios})", run, script
        yield f"`dsde run --method {method} --no-keep-frames`, nothing stored", unkept, script
        yield f"`dsde detect --method {method}`", detect, script
        yield f"`dsde run --model … --no-keep-frames`, {method}", with_model, script


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path, help="real footage, which is scaled and looped")
    parser.add_argument("--frames", type=int, default=8000)
    parser.add_argument("--size", choices=SIZES, action="append")
    parser.add_argument("--method", choices=METHODS, action="append", help="of the whole commands")
    parser.add_argument("--in-memory-only", action="store_true")
    arguments = parser.parse_args()

    # Also compiles the kernels, which happens once after installing.
    warm = SCRATCH / "speed" / "warm"
    for method in METHODS:
        dsde.run(looped(arguments.video, *SIZES["540x960"], IN_MEMORY_FRAMES), warm, method=method)
    print("| Footage | Measure | ms a frame | Peer, ms | Ratio |\n|---|---|---|---|---|")
    groups = [("540x960", in_memory(warm, METHODS))]
    highway = arguments.video.parents[1] / "masks/highway/input"
    for name, footage in (("PETS, its own size", arguments.video), ("highway, 240x320", highway)):
        if footage.exists():
            dsde.ingest(footage, work := SCRATCH / "speed" / footage.stem, fps=25)
            dsde.fit(work)
            groups.append((name, in_memory(work, ("robust",))))
    for size in [] if arguments.in_memory_only else arguments.size or SIZES:
        video = looped(arguments.video, *SIZES[size], arguments.frames)
        groups.append(
            (
                size,
                whole_commands(
                    video, SCRATCH / "speed" / "work", arguments.frames, arguments.method or METHODS
                ),
            )
        )
    for size, rows in groups:
        for name, ours, theirs in rows:
            print(
                f"| {size} | {name} | {ours * 1e3:.2f} | {theirs * 1e3:.1f} | {theirs / ours:.1f}× |",
                flush=True,
            )
    shutil.rmtree(SCRATCH / "speed")


if __name__ == "__main__":
    main()
