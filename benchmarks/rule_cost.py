"""What a changed rule costs, against reading the run's detections.

python -m benchmarks.rule_cost [--hours N]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import dsde
from benchmarks.footage import SCRATCH
from dsde.footage.writing import write_video
from dsde.stages.detect.publish import publish_boxes
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace


def measure(scratch: Path, hours: float) -> None:
    """Someone is in view for a tenth of the time."""
    work, fps = scratch / f"rule-cost-{hours:g}", 25
    frames = round(hours * 3600 * fps)
    if not work.exists():
        write_video(
            work.with_name(f"{work.name}.mp4"), (np.zeros((32, 48, 3), np.uint8) for _ in range(frames)), fps
        )
        dsde.ingest(work.with_name(f"{work.name}.mp4"), work, keep_frames=False)
        track, step = np.divmod(np.arange(frames), 100 * fps)
        left = step * 40 // (10 * fps)
        boxes = pd.DataFrame({"frame": np.arange(frames), "track": track, "x0": left, "x1": left + 6})
        boxes = boxes[step < 10 * fps].assign(y0=8, y1=24, score=1.0)
        publish_boxes(Cube.open(Workspace(work)), "default", boxes, method="drawn", settings={})
    dsde.incidents(work, rules=[], optical_flow=False)
    start = time.process_time()
    count = len(Run.open(Workspace(work), "default").detections())
    reading = time.process_time() - start
    summary = dsde.incidents(
        work, rules=[{"name": "z", "kind": "zone", "zone": "20,0 30,32"}], optical_flow=False
    )
    applying = time.process_time() - start - reading
    print(
        f"A changed rule, {hours:g} h, {count:,} detections, {summary['incidents']:,} incidents: "
        f"{applying:.2f} CPU s, {applying / reading:.1f} times reading the detections"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=4, help="of footage")
    SCRATCH.mkdir(exist_ok=True)
    measure(SCRATCH, parser.parse_args().hours)
