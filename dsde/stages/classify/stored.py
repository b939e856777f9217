"""The stored classifier, which is plain arrays and JSON."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from dsde.errors import DamagedStoreError, InputError
from dsde.stages.classify.classifier import Calibration, Classifier
from dsde.stages.classify.linear import Floats, Linear
from dsde.stages.classify.recipes import EMBEDDING_SIZE, EVERY_RECIPE
from dsde.stages.classify.scenery import Scenery
from dsde.store.features import score_cache
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

Part = TypeVar("Part", Linear, Calibration, Scenery)

CLASSIFIER_KEY = "classifier.npz"
CANDIDATE_KEY = "candidate.npz"

_FACTS = ("classes", "encoder", "alert", "training")
_UNREADABLE = (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile, zlib.error)


def has_classifier(workspace: Workspace) -> bool:
    return workspace.exists(CLASSIFIER_KEY)


def copy_key(workspace: Workspace, classifier_id: str) -> str:
    """Where `classify` keeps the classifier that it used, for the workers and for a re-score."""
    return f"{score_cache(workspace, classifier_id).folder}/{CLASSIFIER_KEY}"


def classifier_used(workspace: Workspace, classifier_id: str) -> str | None:
    """The address of the copy of the classifier that labelled a run, if it is still there."""
    key = copy_key(workspace, classifier_id)
    return workspace.url(key) if workspace.exists(key) else None


def write_classifier(workspace: Workspace, classifier: Classifier, key: str = CLASSIFIER_KEY) -> None:
    recipe = classifier.recipe
    record = {"format_version": FORMAT_VERSION, **{name: getattr(classifier, name) for name in _FACTS}}
    record |= {"recipe": recipe.name, "recipe_version": recipe.version, "vote_seconds": recipe.vote_seconds}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, record=np.array(json.dumps(record)), **classifier.arrays)
    workspace.write_bytes(key, buffer.getvalue())


def read_classifier(workspace: Workspace, key: str = CLASSIFIER_KEY) -> Classifier:
    where = workspace.url(key)
    if not workspace.exists(key):
        raise InputError(f"{workspace.location}: has no classifier; make one with `dsde train`")
    data = workspace.read_bytes(key)
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            record = json.loads(str(arrays["record"]))
            check_version(record, where)
            model = _part(Linear, arrays)
            calibration = _part(Calibration, arrays) if "references" in arrays else None
            scenery = _part(Scenery, arrays) if "views" in arrays else None
        recipe = EVERY_RECIPE[record["recipe"], record.get("recipe_version", 1)]
        facts = {name: record[name] for name in _FACTS}
        classifier = Classifier(recipe=recipe, model=model, calibration=calibration, scenery=scenery, **facts)
        if _is_whole(classifier):
            return classifier
    except (*_UNREADABLE, DamagedStoreError):
        pass
    raise InputError(f"{where}: not a dsde classifier, or damaged; make one with `dsde train`")


def _part(kind: type[Part], arrays: Mapping[str, Floats]) -> Part:
    return kind(*(arrays[name].astype(np.float32) for name in kind._fields))


def _is_whole(classifier: Classifier) -> bool:
    model, calibration, count = classifier.model, classifier.calibration, len(classifier.classes)
    shapes = (model.appearance.shape[1:], model.geometry.shape, model.bias.shape)
    if calibration is not None and not (
        (calibration.references.shape[1:], calibration.neutral.shape) == ((EMBEDDING_SIZE,), (count,))
        and min(len(calibration.references), float(calibration.temperature), float(calibration.radius)) > 0
    ):
        return False
    if (scenery := classifier.scenery) is not None and not (
        scenery.empty_weights.shape == scenery.views.shape[1:] == (EMBEDDING_SIZE,)
        and scenery.empty_bias.shape == scenery.view_radius.shape == ()
        and len(scenery.views) > 0
    ):
        return False
    return (
        shapes == ((count,), (len(classifier.recipe.geometry), count), (count,))
        and all(np.isfinite(array).all() for array in classifier.arrays.values())
        and {"name", "kind", "size"} <= set(classifier.encoder)
        and all(str(classifier.encoder.get(name, "0")).isalnum() for name in ("sha256", "kind"))
    )
