"""The classifier's `unsafe` incidents on four clips with two falls, joined end to end."""

import shutil
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import av
import pandas as pd

import dsde
from benchmarks.scoreboard.stages import Board
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

NEEDS = "falls/clips"
JOINED = ["s2-fall-12", "s3-adl-18", "s3-adl-19", "s3-fall-19"]


def detect(footage: Path, work: Path) -> None:
    dsde.ingest(footage, work)
    dsde.fit(work)
    dsde.detect(work)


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
    dsde.incidents(work)
    incidents = Run.open(Workspace(work), "default").incidents()
    return incidents[incidents.reason == "unsafe"].sort_values("start_frame")


def measure(board: Board) -> dict[str, str]:
    data, rows = board.data, {}
    others = sorted({clip.stem for clip in (data / NEEDS).glob("*.mp4")} - set(JOINED))
    with TemporaryDirectory(dir=board.scratch) as folder:
        scratch = Path(folder)
        sets = {
            "these four": joined_clips(data, JOINED, scratch, "joined"),
            "all nine": (data / NEEDS, data / "falls/labels.csv"),
            "the other five": joined_clips(data, others, scratch, "others"),
        }
        for name, (footage, labels) in sets.items():
            detect(footage, scratch / name)
            found = unsafe_acts(scratch / "these four", scratch / name, labels)
            falls = found.source[found.source.str.contains("-fall-")].nunique()
            title = f"`unsafe` on four joined clips of `falls`, trained on {name}"
            rows[title] = f"{falls} of 2 falls, {len(found) - falls} wrong"
    return rows
