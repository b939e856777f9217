"""A workspace's copy of a describer, so that neither workers nor later commands need the user's files."""

import hashlib
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dsde.errors import DamagedStoreError, DsdeError, InputError
from dsde.networks.describer import ImageSide, ModelFiles, TextSide, Vectors
from dsde.runtime.cluster import once_per_worker
from dsde.store.features import keep_weights, phrase_cache, read_weights, weights_key
from dsde.store.workspace import Workspace

Identity = Mapping[str, Any]  # as in `networks.describer.Packed`

_MOST_PHRASES = 1000  # in a workspace's cache

_text_sides: dict[str, TextSide] = {}  # the last one used, for the next phrase that a user types
_text_lock = threading.Lock()


def keep_describer(workspace: Workspace, files: ModelFiles) -> dict[str, Any]:
    """Store the model unless it is there, and return its identity."""
    key = f"encoders/{files.checksum}.json"
    with suppress(DamagedStoreError):  # absent or corrupt
        identity = workspace.read_json(key)
        if all(workspace.exists(weights_key(each)) for each in (identity, _text_identity(identity))):
            return {**identity, "name": files.name}
    identity, image, text = files.pack()
    keep_weights(workspace, identity, image)
    keep_weights(workspace, _text_identity(identity), text)
    workspace.write_json(key, identity)
    return identity


def image_side(workspace: Workspace, describer: Identity) -> ImageSide:
    return once_per_worker(
        ("describer", describer["sha256"]),
        lambda: ImageSide(describer["name"], _weights(workspace, describer)),
    )


def cached_phrase_vectors(workspace: Workspace, describer: Identity, phrases: Sequence[str]) -> Vectors:
    """A unit vector for each. They are cached, so that the model is loaded only for a new phrase."""
    keys = [hashlib.sha256(each.encode(errors="replace")).digest() for each in phrases]
    cache = phrase_cache(workspace, describer["text"])
    known = cache.read("phrases")
    if new := {key: phrase for key, phrase in zip(keys, phrases, strict=True) if key not in known}:
        known |= dict(zip(new, _text_side(workspace, describer).vectors([*new.values()]), strict=True))
        recent = dict([*known.items()][-_MOST_PHRASES:]) | {key: known[key] for key in keys}
        with suppress(OSError, DsdeError):  # a reader may have no right to write
            cache.write("phrases", recent)
    return np.reshape([known[key] for key in keys], (-1, describer["width"])).astype(np.float32)


def _text_side(workspace: Workspace, describer: Identity) -> TextSide:
    with _text_lock:
        if describer["text"] not in _text_sides:
            _text_sides.clear()
            weights = _weights(workspace, _text_identity(describer))
            _text_sides[describer["text"]] = TextSide(describer["name"], weights)
        return _text_sides[describer["text"]]


def _text_identity(describer: Identity) -> Identity:
    return {**describer, "sha256": describer["text"]}


def _weights(workspace: Workspace, identity: Identity) -> bytes:
    if (weights := read_weights(workspace, identity)) is None:
        with suppress(OSError, DsdeError):  # so that `keep_describer` stores it again
            workspace.remove(weights_key(identity))
        raise InputError(
            f"{workspace.location}: its copy of the describer '{identity['name']}' is missing or damaged; "
            "run `dsde describe` with --describer to store it again"
        )
    return weights
