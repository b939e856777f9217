"""Training at the paper's size: 3,428 crops of 50,176 features, with the 100 random splits.

It times all that `dsde train --recipe paper` does once the crops are encoded, the paper's whole-frame
baseline included. The peer is scikit-learn's logistic regression on the features themselves.
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from dsde.cli.options import print_json
from dsde.settings.classify import TrainSettings
from dsde.stages.classify.examples import Examples
from dsde.stages.classify.recipes import RECIPES
from dsde.stages.classify.train import fit_and_measure, measure_frames
from dsde.stages.describe.encoded import Features

CLASSES = ["safe", "unsafe", "vacant"]
SHARES = [0.20, 0.16, 0.64]  # as in the MineLaneway labels
EVENT_LENGTH = 12
FACTORS = 512
MISLABELLED = 0.005
TARGET_SECONDS, TARGET_GIGABYTES = 300, 4


def draw_examples(count: int, random: np.random.Generator) -> pd.DataFrame:
    event = np.arange(count) // EVENT_LENGTH
    truth = random.choice(len(CLASSES), event[-1] + 1, p=SHARES)[event]
    code = np.where(random.random(count) < MISLABELLED, random.integers(len(CLASSES), size=count), truth)
    return pd.DataFrame({"truth": truth, "code": code, "event": event, "track": event, "time": range(count)})


def draw_features(examples: pd.DataFrame, width: int, signal: float, random: np.random.Generator) -> Features:
    """Sparse, of full rank with a falling spectrum, alike within an event, and with classes that overlap."""
    of_event = random.standard_normal((examples.event.max() + 1, FACTORS))[examples.event]
    of_class = random.standard_normal((len(CLASSES), FACTORS))[examples.truth]
    factors = 0.8 * of_event + 0.6 * random.standard_normal(of_event.shape) + signal * of_class
    strengths = np.arange(1, FACTORS + 1) ** -0.5
    factors = (factors * strengths / np.linalg.norm(strengths)).astype(np.float32)
    features = np.empty((len(examples), width), np.float16)
    for block in np.array_split(features, max(1, width // 2048), axis=1):
        levels = factors @ random.standard_normal((FACTORS, block.shape[1]), np.float32)
        block[:] = np.clip(2 * levels + random.standard_normal(block.shape, np.float32) - 1.5, 0, 6)
    return features


def time_peer(features: Features, codes: np.ndarray, random: np.random.Generator) -> tuple[float, float]:
    """Seconds and accuracy of one split, with the same scaling and penalty."""
    testing, training = np.split(random.permutation(len(codes)), [len(codes) // 5])
    started = time.perf_counter()
    design = features[training].astype(np.float32)
    centre = design.mean(axis=0)
    design -= centre
    scale = np.float32(np.sqrt(len(design) / np.einsum("ij,ij->i", design, design).sum()))
    design *= scale
    peer = LogisticRegression(C=RECIPES["paper"].inverse_penalty, max_iter=500).fit(design, codes[training])
    accuracy = peer.score((features[testing] - centre) * scale, codes[testing])
    return time.perf_counter() - started, float(accuracy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, default=3428)
    parser.add_argument("--features", type=int, default=50_176)
    parser.add_argument("--splits", type=int, default=100)
    arguments = parser.parse_args()
    random = np.random.default_rng(0)
    examples = draw_examples(arguments.examples, random)
    crops, frames = (draw_features(examples, arguments.features, signal, random) for signal in (0.2, 0.1))
    geometry = random.random((len(examples), 1), np.float32)
    counts = dict(zip(CLASSES, np.bincount(examples.code).tolist(), strict=True))
    data = Examples([], examples, CLASSES, "event", {"examples": counts, "no_detection_by_class": {}})
    options = TrainSettings(recipe="paper", splits=arguments.splits)

    started, cpu_started = time.perf_counter(), time.process_time()
    *_, figures = fit_and_measure(data, crops, geometry, options)
    crop_seconds = time.perf_counter() - started
    baseline = measure_frames(data, examples, frames, RECIPES["paper"], options)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    unit = 1 if sys.platform == "darwin" else 1024
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    peer_seconds, peer_accuracy = time_peer(crops, examples.code.to_numpy(), random)
    fits = 1 + figures["held_out"]["folds"] + figures["random_split"]["splits"]
    print_json(
        {
            "seconds": round(seconds, 1),
            "cpu_seconds": round(cpu_seconds, 1),
            "seconds_without_baseline": round(crop_seconds, 1),
            "peak_gigabytes": round(gigabytes, 2),
            "within_target": seconds < TARGET_SECONDS and gigabytes < TARGET_GIGABYTES,
            "random_split_accuracy": figures["random_split"]["accuracy"],
            "held_out_accuracy": figures["held_out"]["accuracy"],
            "baseline_held_out_accuracy": baseline["held_out"]["accuracy"],
            "peer_seconds_per_fit": round(peer_seconds, 1),
            "peer_split_accuracy": peer_accuracy,
            "times_faster_than_peer": round(peer_seconds * fits / crop_seconds, 1),
        }
    )


if __name__ == "__main__":
    main()
