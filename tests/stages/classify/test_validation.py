from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from dsde.stages.classify.folds import Problem
from dsde.stages.classify.linear import Span, fit_linear
from dsde.stages.classify.recipes import RECIPES
from dsde.stages.classify.validation import coarsest_unit, counting_missed, held_out, random_splits

PER_EVENT = 10


def problem(event_codes, signal, recipe="tuned"):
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
    return Problem(examples, features.astype(np.float32), geometry, classes, RECIPES[recipe])


@pytest.mark.parametrize(("classes", "width"), [(2, 5000), (3, 5000), (3, 20)])
def test_fitting_in_the_span_gives_the_model_of_the_features(classes, width):
    random = np.random.default_rng(1)
    labels = np.arange(60) % classes
    features = (random.normal(3, 1, (90, width)) + np.arange(90)[:, None] % classes * 0.1).astype(np.float16)
    span, recipe = Span(features[:75]), RECIPES["paper"]  # 15 rows in the span, and 15 beyond, are not fitted
    model = span.to_features(fit_linear(span.coordinates[:60], np.empty((60, 0)), labels, classes, recipe))

    plain = features - features[:60].mean(axis=0, dtype=float)
    plain /= np.sqrt(plain[:60].var(axis=0).sum())
    direct = LogisticRegression(C=recipe.inverse_penalty, tol=1e-8, max_iter=1000).fit(plain[:60], labels)
    ours = softmax(features @ model.appearance + model.bias, axis=1)
    np.testing.assert_allclose(ours, direct.predict_proba(plain), atol=0.02)


def test_identical_crops_give_even_odds():
    span = Span(np.ones((4, 30), np.float16))
    model = fit_linear(span.coordinates, np.ones((4, 2)), np.array([0, 0, 1, 1]), 2, RECIPES["tuned"])
    assert all(np.abs(part).max() < 1e-6 for part in span.to_features(model))


def test_random_splits_leak_and_holding_out_does_not():
    noise = problem([0, 1] * 15, signal=0)
    assert random_splits(noise, 5, seed=0)["accuracy"] > 0.95
    assert held_out(noise, "event", seed=0)["balanced_accuracy"] < 0.7


def test_every_example_is_held_out_once():
    result = held_out(problem([0] * 20 + [1] * 8 + [2] * 2, signal=3), "event", seed=0)
    assert result["confusion"] == [[200, 0, 0], [0, 80, 0], [0, 0, 20]]
    assert (result["groups"], result["folds"], result["untested"]) == (30, 20, [])


def test_a_class_in_one_event_is_untested():
    result = held_out(problem([0, 0, 0, 1, 1, 1, 2], signal=3), "event", seed=0)
    assert result["recall"] == {"a": 1, "b": 1, "c": None}
    assert result["untested"] == ["c"]


@pytest.mark.parametrize("events", [[0, 1], [0, 0, 0, 1]])
def test_there_is_no_figure_unless_two_classes_are_tested(events):
    result = held_out(problem(events, signal=3), "event", seed=0)
    assert (result["accuracy"], result["balanced_accuracy"]) == (None, None)


def test_the_coarsest_unit_that_tests_every_class_is_held_out():
    examples = problem([0, 1, 0, 1], signal=1).examples
    assert coarsest_unit(examples) == "event"
    assert coarsest_unit(examples.assign(clip=examples.event // 2)) == "clip"
    assert coarsest_unit(examples.assign(clip=examples.code)) == "event"
    assert coarsest_unit(examples.assign(event=0)) == "track"


def test_labels_with_no_detection_count_as_errors():
    result = {"accuracy": 0.9, "recall": {"a": 1.0, "b": 0.5}}
    counted = counting_missed(result, {"a": 80, "b": 20}, {"b": 20, "c": 5})
    assert counted == pytest.approx({"accuracy": 90 / 125, "balanced_accuracy": (1 + 0.25 + 0) / 3})


def test_a_bystander_brings_no_held_out_label_into_training():
    noise = problem([0, 1] * 15, signal=0)
    twins = replace(
        noise,
        appearance=np.tile(noise.appearance, (2, 1)),
        geometry=np.tile(noise.geometry, (2, 1)),
        bystanders=pd.DataFrame({"host": noise.examples.index, "track": -1}),
    )
    assert held_out(twins, "event", seed=0)["balanced_accuracy"] < 0.7
