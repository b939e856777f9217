"""What a describer does: the ready "no helmet", a phrase on Ped2, five verdicts, and a classifier's encoder.

It needs --describer.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import dsde
from benchmarks.scoreboard.cameras import Camera, choose
from benchmarks.scoreboard.figures import acts_in_cube
from benchmarks.scoreboard.stages import Board, copy_of
from dsde.labels.crops import list_crops, read_crop
from dsde.networks.crops import square_crop
from dsde.networks.describer import Vectors
from dsde.settings.incidents import parse_rules
from dsde.stages.describe.describers import image_side
from dsde.stages.incidents.looks import Looks
from dsde.stages.incidents.phrases import READY
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace

NEEDS = "helmets"
RIDING = {"name": "riding", "kind": "looks", "like": "a person riding a bicycle"}
# So lax that it lists people who sit and bend, which leaves the verdicts something to mend.
LYING = {"name": "lying", "kind": "looks", "like": "a person on the floor", "strictness": 0.0}
VERDICTS = 5


def measure(board: Board) -> dict[str, str]:
    if not board.settings.get("describer"):
        return {}
    ped2, lecture, first_room, *other_room = choose(board.data, ["ped2"]) + choose(
        board.data, ["lecture", "falls", "room2*"]
    )
    room = board.run(lecture).work
    others = [(each, board.run(each).work) for each in other_room]
    return {
        'The ready "no helmet" on `helmets`': helmets(room, *helmet_vectors(room, board.data)),
        f'"{RIDING["like"]}" on `ped2`': riders(board.run(ped2).work, ped2, board.data),
        f'"{LYING["like"]}" at its laxest on `lecture`': after_verdicts(room, lecture, board.data),
        "A classifier on the describer's vectors, in another room": in_another_room(
            board.run(first_room).work, board.data / str(first_room.labels), others, board.data
        ),
    }


def _open(work: Path) -> tuple[Cube, Run]:
    return Cube.open(Workspace(work)), Run.open(Workspace(work), "default")


def helmet_vectors(work: Path, data: Path) -> tuple[Vectors, pd.Series]:
    """Each photograph's vector, and whether its head is bare."""
    crops, describer = list_crops(data / NEEDS), _open(work)[1].record.describer or {}
    photos = [read_crop(path) for path in crops.path]
    squares = [
        square_crop(each, (0, 0, *each.shape[1::-1]), each.shape[:2], describer["size"][0], 1)
        for each in photos
    ]
    return image_side(Workspace(work), describer).vectors(np.stack(squares)), crops.label == "bare"


def helmets(work: Path, vectors: Vectors, bare: pd.Series) -> str:
    """The photographs stand for one camera's crops, so the threshold comes from them, unlabelled."""
    [rule] = parse_rules([{"name": "bare", "kind": "looks", "like": READY[0].like}])
    with copy_of(work) as copy:
        listed = pd.Series(Looks(*_open(copy), rule, usual=vectors).scores(vectors) > 0)
    return f"Balanced accuracy {(listed == bare).groupby(bare).mean().mean():.1%}"


def _listed(
    work: Path, rule: dict[str, object], camera: Camera, data: Path
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rule's rows, best first, each with the labelled `act` at its peak or -1; and those acts."""
    dsde.incidents(work, rules=[rule], unusual_per_day=0)
    cube, run = _open(work)
    rows, acts = run.incidents().query("kind == 'looks'"), acts_in_cube(camera, data, cube)
    peak = rows.peak_frame.to_numpy()[:, None]
    during = (peak >= acts.start_frame.to_numpy()) & (peak <= acts.end_frame.to_numpy())
    rows = rows.assign(act=np.where(during.any(axis=1), during.argmax(axis=1), -1))
    return rows.sort_values("priority", ascending=False), acts


def riders(work: Path, camera: Camera, data: Path) -> str:
    with copy_of(work) as copy:
        rows, acts = _listed(copy, RIDING, camera, data)
    right = rows.act[rows.act >= 0]
    return (
        f"Rows in {right.nunique()} of {len(acts)} clips; {len(right)} of {len(rows)} in a labelled stretch"
    )


def after_verdicts(work: Path, camera: Camera, data: Path) -> str:
    """A reviewer dismisses the first wrong rows. The figures leave out the stretches that were judged."""
    with copy_of(work) as copy:
        before, acts = _listed(copy, LYING, camera, data)
        (cube, run), judged = _open(copy), before[before.act < 0][:VERDICTS]
        detections = run.detections()
        for row in judged.itertuples():
            path = detections[
                (detections.track == row.track) & detections.frame.between(row.start_frame, row.end_frame)
            ]
            Verdicts(cube.workspace).add(
                cube, path, "dismissed", reason=row.reason, rule=True, incident=row.incident
            )
        after, _ = _listed(copy, LYING, camera, data)

    def counted(rows: pd.DataFrame) -> str:
        others = np.ones(len(rows), bool)
        for row in judged.itertuples():
            others &= (rows.track != row.track) | ~rows.peak_frame.between(row.start_frame, row.end_frame)
        found, wrong = rows.act[rows.act >= 0].nunique(), (rows.act[others] < 0).sum()
        return f"{found} of {len(acts)} found, {wrong} others wrong"

    return f"{counted(before)}; after {len(judged)} dismissals, {counted(after)}"


def in_another_room(first: Path, labels: Path, others: list[tuple[Camera, Path]], data: Path) -> str:
    """A frame takes its largest detection's label. No detection, or `unsure`, is an error."""
    frames = []
    with copy_of(first) as trained:
        dsde.train(trained, labels, backbone="describer", splits=0, baseline=False)
        for camera, work in others:
            with copy_of(work) as copy:
                dsde.classify(copy, classifier=trained)
                found = _open(copy)[1].detections().query("largest")[["source", "source_frame", "label"]]
            truth = pd.read_csv(data / str(camera.labels))
            frames.append(truth.merge(found, "left", ["source", "source_frame"], suffixes=("", "_found")))
    rows = pd.concat(frames)
    return f"Balanced accuracy {(rows.label == rows.label_found).groupby(rows.label).mean().mean():.0%}"
