"""The stored classifier, which is plain arrays and JSON, and the weights of its encoder."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dsde.errors import DamagedStoreError, InputError
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.linear import Linear
from dsde.stages.classify.recipes import GEOMETRY, RECIPES
from dsde.store.versions import FORMAT_VERSION, check_version
from dsde.store.workspace import Workspace

CLASSIFIER_KEY = "classifier.npz"
ENCODERS_KEY = "encoders"

_FACTS = ("classes", "encoder", "recipe", "vote_seconds", "alert", "training")
_UNREADABLE = (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile, zlib.error)


def has_classifier(workspace: Workspace) -> bool:
    return workspace.exists(CLASSIFIER_KEY)


def write_classifier(workspace: Workspace, classifier: Classifier, key: str = CLASSIFIER_KEY) -> None:
    record = {"format_version": FORMAT_VERSION, **{name: getattr(classifier, name) for name in _FACTS}}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, record=np.array(json.dumps(record)), **classifier.model._asdict())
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
            model = Linear(*(arrays[name].astype(np.float32) for name in Linear._fields))
        classifier = Classifier(model=model, **{name: record[name] for name in _FACTS})
        if _is_whole(classifier):
            return classifier
    except (*_UNREADABLE, DamagedStoreError):
        pass
    raise InputError(f"{where}: not a dsde classifier, or damaged; make one with `dsde train`")


def _is_whole(classifier: Classifier) -> bool:
    model, count = classifier.model, len(classifier.classes)
    shapes = (model.appearance.shape[1:], model.geometry.shape, model.bias.shape)
    return (
        shapes == ((count,), (len(GEOMETRY), count), (count,))
        and all(np.isfinite(array).all() for array in model)
        and classifier.recipe in RECIPES
        and {"name", "kind", "size"} <= set(classifier.encoder)
        and str(classifier.encoder.get("sha256", "0")).isalnum()
    )


def _weights_key(identity: Mapping[str, Any]) -> str:
    return f"{ENCODERS_KEY}/{identity['sha256']}.onnx"


def read_weights(workspace: Workspace, identity: Mapping[str, Any]) -> bytes | None:
    """The encoder's ONNX file, if it has one and the workspace holds a sound copy."""
    if "sha256" in identity:
        with suppress(FileNotFoundError):
            weights = workspace.read_bytes(_weights_key(identity))
            if hashlib.sha256(weights).hexdigest() == identity["sha256"]:
                return weights
    return None


def keep_weights(workspace: Workspace, identity: Mapping[str, Any], weights: bytes | None) -> None:
    """Workers share no disk but the workspace, and a later `classify` must not need the user's file."""
    if weights is not None and read_weights(workspace, identity) is None:
        workspace.write_bytes(_weights_key(identity), weights)
