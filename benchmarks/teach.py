"""How many verdicts reach 90% held out, when Teach chooses the tracks and when they are chosen at random.

    python -m benchmarks.teach WORK LABELS.csv [--backbone NAME]

WORK is a scored workspace. Each clip is held out in turn. The label file stands in for the reviewer, who is
shown stretches of the other clips; one that it does not label costs a verdict and teaches nothing. After
each verdict the recipe of `dsde train` is fitted, and tested on every labelled detection of the clip.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from dsde.cli.options import print_json
from dsde.settings.classify import TrainSettings
from dsde.stages.classify.acts import vote
from dsde.stages.classify.backbones import encoder_for_training
from dsde.stages.classify.embeddings import track_embeddings
from dsde.stages.classify.encode import Encoding
from dsde.stages.classify.examples import Camera, from_cameras
from dsde.stages.classify.linear import PcaBasis
from dsde.stages.classify.recipes import RECIPES
from dsde.stages.classify.training_set import TrainingSet
from dsde.stages.classify.validation import confusion_of, scores
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from dsde.web.review.teach import LESSONS, STRETCH_SECONDS, choose

TARGET = 0.9
POOL_SHARE = 0.9  # each repeat has its own share of the stretches, since Teach has no randomness


def read_examples(cube: Cube, run: Run, labels: Path, options: TrainSettings) -> TrainingSet:
    data, recipe = from_cameras([Camera(cube, run, [labels])], options), RECIPES[options.recipe]
    encoder = encoder_for_training(cube.workspace, options)
    with Encoding(cube.workspace, encoder.identity, lambda: encoder.weights, 1, None) as encoding:
        features, geometry = data.encode(encoding, recipe)
    rows = data.rows.assign(weak=False)
    return TrainingSet(rows, PcaBasis(features).coordinates, geometry, data.classes, recipe)


def read_pool(cube: Cube, run: Run, training: TrainingSet) -> tuple[pd.DataFrame, np.ndarray]:
    """What Teach can ask about: each stretch's recording, its label, and its rows among the examples."""
    found = track_embeddings(cube.workspace.location, run.name, workers=1)
    examples = training.examples
    tracks = run.detections().set_index("detection").track[examples.detection].to_numpy()
    stretches = []
    for track, frame, position in zip(found.track, found.frame, cube.locate(found.frame), strict=True):
        apart = (examples.frame - frame).abs()
        near = (tracks == track) & (examples.recording == position)
        near &= apart <= STRETCH_SECONDS * cube.recordings[position].fps / 2
        label = examples.label[apart[near].idxmin()] if near.any() else None
        stretches.append((position, label, np.flatnonzero(near & (examples.label == label))))
    pool = pd.DataFrame(stretches, columns=["recording", "label", "rows"])
    return pool.assign(track=found.track), found.vectors


def by_teach(pool: pd.DataFrame, vectors: np.ndarray) -> Iterator[int]:
    asked: list[int] = []
    while True:
        labels = pool.label.where(np.isin(np.arange(len(pool)), asked))
        left = np.flatnonzero(labels.notna() | ~np.isin(np.arange(len(pool)), asked))
        chosen = [
            int(left[at])
            for at, _ in choose(vectors[left], labels.iloc[left], pool.track.iloc[left], None, LESSONS)
        ]
        if not chosen:
            return
        asked += chosen
        yield from chosen


def curve(
    training: TrainingSet, pool: pd.DataFrame, vectors: np.ndarray, teach: bool, most: int, seed: int
) -> list[float]:
    """The balanced accuracy over all held-out clips, after each verdict."""
    examples, codes, random = training.examples, training.codes, np.random.default_rng(seed)
    confusions: list[list[Any]] = [[] for _ in range(most)]
    for _, tested in examples.groupby("clip"):
        testing = tested.index.to_numpy()
        others = random.permutation(np.flatnonzero(~pool.recording.isin(tested.recording)))
        others = others[: round(POOL_SHARE * len(others))]
        order = by_teach(pool.iloc[others], vectors[others]) if teach else iter(range(len(others)))
        taught, guesses = np.empty(0, np.intp), np.zeros(len(testing), np.intp)
        for count in range(most):
            if (at := next(order, None)) is not None and len(new := pool.rows.iloc[others[at]]):
                taught = np.union1d(taught, new)
                if len(set(codes[taught])) > 1:
                    chances = softmax(training.scores(training.fit(taught), testing), axis=1)
                    voted = vote(chances, tested.track, tested.time, training.recipe.vote_seconds)
                    guesses = voted.argmax(axis=1)
            confusions[count].append(confusion_of(codes[testing], guesses, len(training.classes)))
    return [scores(each, training.classes)["balanced_accuracy"] for each in confusions]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work")
    parser.add_argument("labels", type=Path)
    parser.add_argument("--backbone")
    parser.add_argument("--most", type=int, default=30, help="verdicts")
    parser.add_argument("--repeats", type=int, default=10)
    arguments = parser.parse_args()
    workspace = Workspace(arguments.work)
    cube, run = Cube.open(workspace), Run.open(workspace, "default")
    training = read_examples(cube, run, arguments.labels, TrainSettings(backbone=arguments.backbone))
    pool, vectors = read_pool(cube, run, training)
    result: dict[str, Any] = {"stretches": pool.label.fillna("no label").value_counts().to_dict()}
    for name in ("teach", "random"):
        with threadpool_limits(1):
            repeats = range(arguments.repeats)
            curves = np.array(
                [curve(training, pool, vectors, name == "teach", arguments.most, n) for n in repeats]
            )
        reached = [int(each.argmax()) + 1 if each.any() else None for each in curves >= TARGET]
        median = np.median([each or np.inf for each in reached])
        result[name] = {
            "median_verdicts": median if np.isfinite(median) else None,
            "verdicts": reached,
            "mean_accuracy_by_count": " ".join(f"{each:.2f}" for each in curves.mean(axis=0)),
        }
    print_json(result)


if __name__ == "__main__":
    main()
