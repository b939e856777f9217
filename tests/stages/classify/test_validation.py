from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from dsde.stages.classify.linear import PcaBasis, fit_linear
from dsde.stages.classify.recipes import RECIPES, embed
from dsde.stages.classify.training_set import TrainingSet
from dsde.stages.classify.validation import (
    UNITS,
    calibrate,
    coarsest_unit,
    counting_missed,
    held_out,
    random_splits,
)

PER_EVENT = 10


def events_of(event_codes, signal, recipe="tuned"):
    """Events whose crops are near copies of one another; `signal` is what their classes add."""
    random = np.random.default_rng(0)
    event = np.repeat(np.arange(len(event_codes)), PER_EVENT)
    code = np.array(event_codes)[event]
    features = random.normal(size=(len(event_codes), 60))[event] + random.normal(0, 0.1, (len(event), 60))
    features += signal * random.normal(size=(3, 60))[code]
    examples = pd.DataFrame({"code": code, "clip": 0, "event": event, "track": event})
    examples["time"] = np.arange(len(event)) / 10
    geometry = np.zeros((len(event), 2), np.float32)
    classes = ["a", "b", "c"][: code.max() + 1]
    return TrainingSet(examples, features.astype(np.float32), geometry, classes, RECIPES[recipe])


@pytest.mark.parametrize(("classes", "width"), [(2, 5000), (3, 5000), (3, 20)])
def test_fitting_in_the_span_gives_the_model_of_the_features(classes, width):
    random = np.random.default_rng(1)
    labels = np.arange(60) % classes
    features = (random.normal(3, 1, (90, width)) + np.arange(90)[:, None] % classes * 0.1).astype(np.float16)
    span, recipe = (
        PcaBasis(features[:75]),
        RECIPES["paper"],
    )  # 15 rows in the span, and 15 beyond, are not fitted
    model = span.to_features(fit_linear(span.coordinates[:60], np.empty((60, 0)), labels, classes, recipe))

    plain = features - features[:60].mean(axis=0, dtype=float)
    plain /= np.sqrt(plain[:60].var(axis=0).sum())
    direct = LogisticRegression(C=recipe.inverse_penalty, tol=1e-8, max_iter=1000).fit(plain[:60], labels)
    ours = softmax(features @ model.appearance + model.bias, axis=1)
    np.testing.assert_allclose(ours, direct.predict_proba(plain), atol=0.02)


def test_identical_crops_give_even_odds():
    span = PcaBasis(np.ones((4, 30), np.float16))
    model = fit_linear(span.coordinates, np.ones((4, 2)), np.array([0, 0, 1, 1]), 2, RECIPES["tuned"])
    assert all(np.abs(part).max() < 1e-6 for part in span.to_features(model))


def test_random_splits_leak_and_holding_out_does_not():
    noise = events_of([0, 1] * 15, signal=0)
    assert random_splits(noise, 5, seed=0)["accuracy"] > 0.95
    assert held_out(noise, "event", seed=0).figures["balanced_accuracy"] < 0.7


def test_every_example_is_held_out_once():
    result = held_out(events_of([0] * 20 + [1] * 8 + [2] * 2, signal=3), "event", seed=0).figures
    assert result["confusion"] == [[200, 0, 0], [0, 80, 0], [0, 0, 20]]
    assert (result["groups"], result["folds"], result["untested"]) == (30, 20, [])


def test_a_class_in_one_event_is_untested():
    result = held_out(events_of([0, 0, 0, 1, 1, 1, 2], signal=3), "event", seed=0).figures
    assert result["recall"] == {"a": 1, "b": 1, "c": None}
    assert result["untested"] == ["c"]


@pytest.mark.parametrize("events", [[0, 1], [0, 0, 0, 1]])
def test_there_is_no_figure_unless_two_classes_are_tested(events):
    result = held_out(events_of(events, signal=3), "event", seed=0).figures
    assert (result["accuracy"], result["balanced_accuracy"]) == (None, None)


def test_the_coarsest_unit_that_tests_every_class_is_held_out():
    examples = events_of([0, 1, 0, 1], signal=1).examples
    assert coarsest_unit(examples, UNITS[1:]) == "event"
    assert coarsest_unit(examples.assign(clip=examples.event // 2), UNITS[1:]) == "clip"
    assert coarsest_unit(examples.assign(clip=examples.code), UNITS[1:]) == "event"
    assert coarsest_unit(examples.assign(event=0), UNITS[1:]) == "track"


def test_labels_with_no_detection_count_as_errors():
    result = {"accuracy": 0.9, "recall": {"a": 1.0, "b": 0.5}}
    counted = counting_missed(result, {"a": 80, "b": 20}, {"b": 20, "c": 5})
    assert counted == pytest.approx({"accuracy": 90 / 125, "balanced_accuracy": (1 + 0.25 + 0) / 3})


def test_an_unlabelled_negative_brings_no_held_out_label_into_training():
    noise = events_of([0, 1] * 15, signal=0)
    twins = replace(
        noise,
        appearance=np.tile(noise.appearance, (2, 1)),
        geometry=np.tile(noise.geometry, (2, 1)),
        negatives=pd.DataFrame({"host": noise.examples.index, "track": -1}),
    )
    assert held_out(twins, "event", seed=0).figures["balanced_accuracy"] < 0.7


@pytest.mark.parametrize("signal", [0, 0.15])
def test_calibrated_confidence_is_near_the_held_out_accuracy(signal):
    data = events_of([0, 1] * 30, signal)
    tested = held_out(data, "event", seed=0)
    temperature = calibrate(data, tested, embed(data.appearance), np.zeros(2)).temperature
    accuracy = tested.figures["accuracy"]
    before, after = (softmax(tested.scores / each, axis=1).max(axis=1).mean() for each in (1, temperature))
    assert abs(after - accuracy) < min(0.1, abs(before - accuracy))
