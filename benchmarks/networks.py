"""What pretrained networks add: boxes and tracks in two streets, and acts in a room never trained on.

DATA holds pets2009/, tud-stadtmitte/ and falls/, or some of them, as docs/data.md describes.
Workspaces are kept in WORK, so a second run asks the networks only for what has changed.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import dsde
from dsde.cli.options import print_json
from dsde.runtime.cluster import cluster

STREETS = {"pets2009": "vtest.avi", "tud-stadtmitte": "street.mp4"}
OTHER_ROOMS = ("room2", "room2-wide")


def detect(footage: Path, work: Path, run: str, detector: str | None) -> dict[str, Any]:
    dsde.ingest(footage, work)
    dsde.fit(work)
    return dsde.detect(work, run=run, detector=detector)


def measure_street(data: Path, work: Path, name: str, run: str, detector: str | None) -> dict[str, Any]:
    found = detect(data / name / STREETS[name], work / name, run, detector)
    [scores] = dsde.evaluate(work / name, data / name / "gt.txt", run=run, report=False)["runs"]
    calls = {"uncached_calls_per_frame": round((found.get("detector_calls") or 0) / found["scored"], 3)}
    return {key: round(scores[key], 3) for key in ("box_f1", "idf1")} | calls


def measure_rooms(data: Path, work: Path, run: str, detector: str | None, backbone: str) -> dict[str, Any]:
    """A frame takes its largest detection's label. No detection, or `unsure`, is an error."""
    falls = data / "falls"
    detect(falls / "clips", work / "clips", run, detector)
    trained = dsde.train(
        work / "clips", falls / "labels.csv", run=run, backbone=backbone, splits=0, baseline=False
    )
    frames, distances = [], {}
    for room in OTHER_ROOMS:
        detect(falls / room, work / room, run, detector)
        distances[room] = dsde.classify(work / room, run=run, classifier=work / "clips")["distance"]
        found = pd.read_parquet(work / room / "runs" / run / "detections.parquet").query("largest")
        labels = pd.read_csv(falls / f"{room}.csv")
        frames.append(labels.merge(found, "left", ["source", "source_frame"], suffixes=("", "_found")))
    judged = pd.concat(frames, ignore_index=True)
    recall = (judged.label == judged.label_found).groupby(judged.label).mean()
    return {
        "own_clips_held_out": trained["held_out"]["counting_missed"]["balanced_accuracy"],
        "other_room": recall.mean(),
        "recall": recall.to_dict(),
        "no_detection": judged.label_found.isna().mean(),
        "unsure": (judged.label_found == "unsure").mean(),
        "distance": distances,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("work", type=Path, metavar="WORK")
    parser.add_argument("--detector", default="facebook/detr-resnet-50", help="or 'none'")
    parser.add_argument("--backbone", default="facebook/dinov2-small")
    parser.add_argument("--only", nargs="+", choices=[*STREETS, "rooms"], default=[*STREETS, "rooms"])
    given = parser.parse_args()
    run, detector = ("plain", None) if given.detector == "none" else ("detector", given.detector)
    results = {}
    with cluster():
        for name in given.only:
            if not (given.data / (name if name in STREETS else "falls")).exists():
                continue
            if name in STREETS:
                results[name] = measure_street(given.data, given.work, name, run, detector)
            else:
                results[name] = measure_rooms(given.data, given.work, run, detector, given.backbone)
    print_json(results)


if __name__ == "__main__":
    main()
