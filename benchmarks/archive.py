"""A long archive through the Prefect flows, against a tenth of it. Run it with nothing else running."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

import dsde
from benchmarks.footage import FPS, SCRATCH, looped

FOLDER = SCRATCH / "archive"
FILES = 12
STAGES = ("ingest", "fit", "detect", "incidents", "report")


def record(source: Path, folder: Path, frames: int) -> Path:
    """Consecutive 540×960 files, named as a recorder names them."""
    edges = np.linspace(0, frames, FILES + 1).astype(int).tolist()
    for number in range(FILES):
        start = datetime(2026, 3, 14, 8) + timedelta(seconds=edges[number] / FPS)
        path = folder / f"{start:%Y%m%d_%H%M%S}.mp4"
        looped(source, 540, 960, edges[number + 1] - edges[number], path, skip=number)
    return folder


def through_the_flows(footage: Path, work: Path, method: str) -> dict[str, float]:
    """Seconds for each stage, as the Prefect server recorded them."""
    from dsde.flows.server import some_server
    from prefect import get_client

    from dsde import flows

    with some_server():
        flows.build_tables(footage, work, {"method": method})
        flows.bulk_detection(work, {"method": method})
        flows.incidents(work)
        flows.report(work)
        with get_client(sync_client=True) as client:
            runs = []
            while len(runs) < len(STAGES):  # the server hears of a task a moment after it ends
                time.sleep(1)
                runs = [run for run in client.read_task_runs() if run.state and run.state.is_completed()]
    return {run.name.partition("-")[0]: run.total_run_time.total_seconds() for run in runs}


def watched(footage: Path, work: Path, method: str) -> dict[str, float]:
    """Run the flows in a new process, adding up its memory and its children's, the server's included."""
    line = [sys.executable, "-m", "benchmarks.archive", footage, "--method", method, "--flows-into", work]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    peak = 0
    with psutil.Popen(
        line, stdout=subprocess.PIPE, env=environment | {"PREFECT_LOGGING_LEVEL": "ERROR"}
    ) as run:
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (run, *run.children(recursive=True))))
            time.sleep(0.2)
        return {**json.loads(run.stdout.read()), "memory": peak / 1e9}


def gigabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9


def measure(source: Path, frames: int, method: str, scaling: bool) -> dict[str, float]:
    footage, work = record(source, FOLDER / f"footage-{frames}", frames), FOLDER / f"work-{frames}"
    shutil.rmtree(work, ignore_errors=True)
    figures = watched(footage, work, method)
    if dsde.info(work)["runs"][0]["scored"] != frames:
        raise SystemExit("not every frame was scored")
    rows = {f"{stage.capitalize()}, s": figures[stage] for stage in STAGES}
    rows["Detect, ms a frame"] = figures["detect"] / frames * 1e3
    rows["Peak memory of all processes, GB"] = figures["memory"]
    rows["Video, GB"] = gigabytes(footage)
    for name, folder in (("Cube", "frames.zarr"), ("Model", "models"), ("Results and report", "runs")):
        rows[f"{name}, GB"] = gigabytes(work / folder)
    for workers in (1, 2) if scaling else ():
        began = time.perf_counter()
        line = ["detect", work, "--run", f"on-{workers}", "--workers", str(workers)]
        subprocess.run([sys.executable, "-m", "dsde", *line], check=True, capture_output=True)
        rows[f"`dsde detect --workers {workers}`, s"] = time.perf_counter() - began
    shutil.rmtree(work)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path, help="real footage, which is scaled and looped")
    parser.add_argument("--frames", type=int, default=90_549)
    parser.add_argument("--method", choices=["paper", "robust"], default="robust")
    parser.add_argument("--no-scaling", action="store_true", help="leave out one worker against two")
    parser.add_argument("--flows-into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.flows_into:
        print(json.dumps(through_the_flows(arguments.video, arguments.flows_into, arguments.method)))
        return

    # Compiling the kernels happens once after installing, so it is kept out of the figures.
    warm = [looped(arguments.video, 540, 960, 200), "-o", FOLDER / "warm", "--method", arguments.method]
    subprocess.run([sys.executable, "-m", "dsde", "run", *warm], check=True, capture_output=True)
    sizes = round(arguments.frames / 10), arguments.frames
    tenth, whole = (measure(arguments.video, n, arguments.method, not arguments.no_scaling) for n in sizes)
    print(f"| `{arguments.method}` | {sizes[0]:,} frames | {sizes[1]:,} frames | Ratio |\n|---|---|---|---|")
    for name in whole:
        print(f"| {name} | {tenth[name]:.4g} | {whole[name]:.4g} | {whole[name] / tenth[name]:.2f} |")
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
