"""Measure incidents on the public footage, and print the figures of docs/incidents.md.

    python -m benchmarks.incidents DATA [--only unusual zone down acts speed] [--scratch FOLDER] [--hours N]

Workspaces are kept in the scratch folder, so a second run repeats only what has changed.
"""

import argparse
import shutil
import tempfile
import time
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import av
import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

import dsde
from dsde.footage.writing import write_video
from dsde.runtime.cluster import cluster
from dsde.settings.incidents import Rule
from dsde.stages.detect.publish import publish_boxes
from dsde.stages.incidents.rules import inside
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

CHOSEN_ON = ["01.mp4", "03.mp4", "05.mp4"]
ZONE = Rule(name="zone", kind="zone", zone="0,400 380,400 600,576 0,576", seconds=1)
DOWN = Rule(name="down", kind="down")
NEEDS = {"unusual": "ped2", "zone": "pets2009", "down": "falls", "acts": "falls"}
JOINED = ["s2-fall-12", "s3-adl-18", "s3-adl-19", "s3-fall-19"]


def detected(footage: Path, work: Path) -> pd.DataFrame:
    """Take footage as far as tracks, and give the index of its frames."""
    dsde.ingest(footage, work)
    dsde.fit(work)
    dsde.detect(work)
    return Cube.open(Workspace(work)).index()


def listed(work: Path, reason: str, **settings: Any) -> pd.DataFrame:
    dsde.incidents(work, **settings)
    incidents = Run.open(Workspace(work), "default").incidents()
    return incidents[incidents.reason == reason]


def covered(index: pd.DataFrame, incidents: pd.DataFrame) -> np.ndarray:
    frames = index.frame.to_numpy()[:, None]
    return ((frames >= incidents.start_frame.to_numpy()) & (frames <= incidents.end_frame.to_numpy())).any(
        axis=1
    )


def unusual(data: Path, scratch: Path) -> None:
    work = scratch / "ped2"
    index = detected(data / "ped2/clips", work)
    spans = index.merge(pd.read_csv(data / "ped2/unusual.csv"), how="left")
    truth, chosen = (
        spans.source_frame.between(spans.start_frame, spans.end_frame),
        index.source.isin(CHOSEN_ON),
    )
    variants: dict[str, dict[str, Any]] = {
        "no optical flow": {"optical_flow": False},
        "no spatial smoothing": {"unusual_smoothing": 0},
        "defaults": {},
    }
    for name, settings in variants.items():
        found = listed(work, "unusual", **settings)
        highest = Run.open(Workspace(work), "default").detections().groupby("frame").unusual.max()
        score = highest.reindex(index.frame, fill_value=0).to_numpy()
        figures = []
        for part in (chosen, ~chosen, chosen | True):
            rare, usual = score[part & truth], score[part & ~truth]
            figures.append(f"{mannwhitneyu(rare, usual).statistic / len(rare) / len(usual):.3f}")
        print(f"Ped2 frame AUC, {name} (01 03 05; 07 09 11; all):", "; ".join(figures))
    print(f"Ped2: {truth[found.peak_frame].sum()} of {len(found)} listed incidents peak in a labelled frame")


def zone(data: Path, scratch: Path) -> None:
    work = scratch / "pets"
    index = detected(data / "pets2009/vtest.avi", work)
    (labels,) = (data / "pets2009").glob("*.txt")
    frame, left, top, width, height = np.loadtxt(labels, delimiter=",", usecols=(0, 2, 3, 4, 5)).T
    feet = np.column_stack([left - 1 + width / 2, top - 1 + height])
    truth = index.frame.isin(frame[inside(ZONE.corners, feet)] - 1).to_numpy()
    flagged = covered(index, listed(work, ZONE.name, rules=[ZONE]))
    f1 = 2 * (truth & flagged).sum() / (truth.sum() + flagged.sum())
    print(f"PETS zone F1 {f1:.3f}: {flagged.sum()} frames flagged, {truth.sum()} labelled")


def down(data: Path, scratch: Path) -> None:
    for name, labels in (("clips", "labels"), ("room2", "room2"), ("room2-wide", "room2-wide")):
        work = scratch / f"falls-{name}"
        index = detected(data / "falls" / name, work).merge(
            pd.read_csv(data / f"falls/{labels}.csv"), how="left"
        )
        found, fallen = listed(work, DOWN.name, rules=[DOWN]), index[index.label == "unsafe"]
        hits = fallen.source[covered(fallen, found)].nunique()
        false = sum(not covered(fallen, found[row : row + 1]).any() for row in range(len(found)))
        print(f"down, falls/{name}: {hits} of {fallen.source.nunique()} falls, {false} false alarms")
    for name, footage in (("ped2", "ped2/clips"), ("pets", "pets2009/vtest.avi")):
        if not (data / footage).exists():
            continue
        detected(data / footage, scratch / name)
        print(f"down, {name}, where nobody falls: {len(listed(scratch / name, DOWN.name, rules=[DOWN]))}")


def joined_clips(data: Path, names: Sequence[str], scratch: Path, name: str) -> tuple[Path, Path]:
    """A folder of these clips, named so that each begins as the last ends, and a file of their labels."""
    footage, clock, renamed = scratch / f"{name}-footage", datetime(2026, 3, 14, 8), {}
    footage.mkdir(exist_ok=True)
    for source in (data / f"falls/clips/{each}.mp4" for each in names):
        renamed[source.name] = f"{clock:%Y%m%d_%H%M%S}-{source.name}"
        shutil.copy2(source, footage / renamed[source.name])
        with av.open(source) as video:
            clock += timedelta(microseconds=video.duration or 0)
    labels = pd.read_csv(data / "falls/labels.csv")
    labels.assign(source=labels.source.map(renamed)).dropna().to_csv(scratch / f"{name}.csv", index=False)
    return footage, scratch / f"{name}.csv"


def unsafe_acts(work: Path, trained: Path, labels: Path) -> pd.DataFrame:
    """The `unsafe` incidents in one workspace, by a classifier that is trained in another, or in itself."""
    dsde.train(trained, labels, backbone="shape", splits=0, baseline=False)
    dsde.classify(work, classifier=trained)
    return listed(work, "unsafe").sort_values("start_frame")


def acts(data: Path, scratch: Path) -> None:
    """Four clips with two falls, joined, by the classifiers of three sets of clips."""
    others = sorted({clip.stem for clip in (data / "falls/clips").glob("*.mp4")} - set(JOINED))
    sets = {
        "falls-clips": (data / "falls/clips", data / "falls/labels.csv"),
        "joined": joined_clips(data, JOINED, scratch, "joined"),
        "others": joined_clips(data, others, scratch, "others"),
    }
    for name, (footage, _) in sets.items():
        detected(footage, scratch / name)
    for name, (_, labels) in sets.items():
        found = unsafe_acts(scratch / "joined", scratch / name, labels)
        spans = (f"{start}-{end}" for start, end in zip(found.start_frame, found.end_frame, strict=True))
        print(f"Joined clips, trained on {name}: {len(found)} unsafe incidents, in frames", *spans)


def speed(scratch: Path, hours: float) -> None:
    """A changed rule against reading the run's detections, with someone in view for a tenth of the time."""
    work, fps = scratch / f"speed-{hours:g}", 25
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


def main() -> None:
    measures = {"unusual": unusual, "zone": zone, "down": down, "acts": acts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*measures, "speed"], default=[*measures, "speed"])
    parser.add_argument("--scratch", type=Path, default=Path(tempfile.gettempdir()) / "dsde-incidents")
    parser.add_argument("--hours", type=float, default=4, help="of footage, for `speed`")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    with cluster(arguments.workers):
        for name in arguments.only:
            if name == "speed":
                speed(arguments.scratch, arguments.hours)
            elif (arguments.data / NEEDS[name]).exists():
                measures[name](arguments.data, arguments.scratch)


if __name__ == "__main__":
    main()
