"""The round trip of a trained detector: dsde's export, Ultralytics' training, and its ONNX back in dsde.

    python -m venv /tmp/yolo && /tmp/yolo/bin/pip install ultralytics onnx
    python -m benchmarks.yolo VIDEO LABELS --python /tmp/yolo/bin/python

Ultralytics is under the AGPL, so it has an environment of its own. It trains YOLOv8n from scratch, with
nothing downloaded, on the first part of the video. Both are then run on the rest.
"""

import argparse
import json
import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import dsde
from dsde.frames import BOX
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

CONFIDENCE = 0.25  # Ultralytics' default
TRAIN = """
import json, shutil, sys
from pathlib import Path
from matplotlib.font_manager import findfont
from ultralytics.utils import SETTINGS, USER_CONFIG_DIR

services = "sync hub clearml comet dvc mlflow neptune raytune tensorboard wandb".split()
SETTINGS.update({name: False for name in services if name in SETTINGS})
shutil.copy(findfont("DejaVu Sans"), USER_CONFIG_DIR / "Arial.ttf")  # or it is downloaded, offline or not

from ultralytics import YOLO

epochs, size, confidence = json.loads(sys.argv[1])
model = YOLO("yolov8n.yaml")
model.train(
    data=str(Path("set/data.yaml").resolve()), epochs=epochs, imgsz=size, batch=8, nbs=8, device="cpu",
    pretrained=False, amp=False, plots=False, val=False, workers=0, project=str(Path.cwd()), name="trained",
)
model = YOLO("trained/weights/last.pt")
model.export(format="onnx", imgsz=size, simplify=False)
found = model.predict("set/images/val", imgsz=size, conf=confidence, rect=False, stream=True, verbose=False)
Path("theirs.json").write_text(json.dumps({Path(r.path).stem: r.boxes.xyxy.tolist() for r in found}))
"""


def train(python: str, folder: Path, epochs: int, size: int) -> dict[int, list[list[float]]]:
    """Ultralytics' own boxes in each validation frame."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ULTRALYTICS_")}
    environment |= {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false", "YOLO_CONFIG_DIR": str(folder)}
    environment.setdefault("OMP_NUM_THREADS", str(os.cpu_count()))
    command = [python, "-c", TRAIN, json.dumps([epochs, size, CONFIDENCE])]
    subprocess.run(command, cwd=folder, env=environment, stdout=2, check=True)
    theirs = json.loads((folder / "theirs.json").read_text())
    return {int(name.rpartition("_")[2]): boxes for name, boxes in theirs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("video", type=Path)
    parser.add_argument("labels", type=Path, help="its boxes, in any format that dsde reads")
    parser.add_argument("--python", required=True, help="a Python that has Ultralytics")
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--size", type=int, default=416, help="the side of the network's input")
    parser.add_argument("--every", type=float, default=0.5, help="seconds between exported frames")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder, work = Path(scratch), Path(scratch) / "work"
        dsde.ingest(arguments.video, work)
        dsde.baseline(work, method="knn")
        labels = {"labels": arguments.labels}
        dsde.export(work, format="yolo", output=folder / "set", run="knn", every=arguments.every, **labels)
        theirs = train(arguments.python, folder, arguments.epochs, arguments.size)

        cube = Cube.open(Workspace(work))
        start = float(cube.index_between(min(theirs), min(theirs) + 1).time.iloc[0])
        detector = folder / "trained/weights/last.onnx"
        dsde.baseline(work, method="network", detector=detector, threshold=CONFIDENCE, start=start)
        summary = dsde.evaluate(work, run=["network", "knn"], report=False, **labels)
        ours = Run.open(cube.workspace, "network").detections()
        ours[BOX] *= np.array(
            [cube.width / cube.recordings[0].width, cube.height / cube.recordings[0].height] * 2
        )

    # Theirs are from the exported JPEGs, so a box near the threshold may be found by one side only.
    errors = [
        np.abs(ours.loc[ours.frame == frame, BOX].to_numpy() - box).max(axis=1).min(initial=np.inf)
        for frame, boxes in theirs.items()
        for box in boxes
    ]
    if not errors:
        raise SystemExit("the model finds nothing, so there is nothing to compare; train for more epochs")
    same, count = sum(error <= 3 for error in errors), ours.frame.isin(theirs).sum()
    print(f"Ultralytics finds {len(errors)} boxes in its validation frames, and dsde {count};")
    print(f"{same} agree to 3 pixels. On the last {summary['frames']} frames, which were not trained on:\n")
    print("| Method | s a frame | Image F1 | Box F1 | Mean IoU |\n|---|---|---|---|---|")
    for title, run in zip(("YOLOv8n, trained from scratch", "KNN"), summary["runs"], strict=True):
        figures = (run[name] for name in ("seconds_per_frame", "image_f1", "box_f1", "mean_iou"))
        print(f"| {title} |", " | ".join("" if each is None else f"{each:.3g}" for each in figures), "|")


if __name__ == "__main__":
    main()
