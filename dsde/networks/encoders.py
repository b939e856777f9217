"""The table of image encoders: which one a backbone names, and what makes two of them the same."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.networks import hub
from dsde.settings.classify import EncoderSettings

DEFAULT = "shape"


class Encoder(Protocol):
    """`identity` is JSON-able: name, kind, size, sha256 if it has weights, and what else decides features."""

    identity: dict[str, Any]
    size: tuple[int, int]  # (height, width) of the pictures that it wants
    weights: bytes | None  # all that a worker needs besides the identity
    pools: bool  # whether a feature still means something once averaged over the picture

    def __init__(self, identity: Mapping[str, Any], weights: bytes | None) -> None: ...

    @classmethod
    def open(cls, settings: EncoderSettings) -> Self:
        """The encoder that the user named, checked."""

    def feature_maps(self, rgb: Image) -> NDArray[np.float32]:
        """(n, height, width, 3) RGB to (n, channels, rows, columns)."""


class Kind(NamedTuple):
    encoder: str  # its class, which is imported only when used
    takes: Callable[[str], bool]  # whether a backbone is of this kind; the first that says so has it


KINDS = {
    "shape": Kind("dsde.networks.shape:ShapeEncoder", lambda backbone: backbone == DEFAULT),
    "describer": Kind("dsde.networks.describer:DescriberEncoder", lambda backbone: backbone == "describer"),
    hub.KIND: Kind("dsde.networks.hub_encoder:HubEncoder", hub.is_model),
    "onnx": Kind("dsde.networks.onnx_encoder:OnnxEncoder", lambda backbone: True),
}


def load_encoder(settings: EncoderSettings) -> Encoder:
    """The encoder that `settings` name, or the default. It is downloaded only if named."""
    kind = next(each for each in KINDS.values() if each.takes(settings.backbone or DEFAULT))
    encoder: Encoder = pkgutil.resolve_name(kind.encoder).open(settings)
    return encoder


def restore_encoder(identity: Mapping[str, Any], weights: bytes | None) -> Encoder:
    """The encoder that had this identity, given the weights whose checksum it holds."""
    if identity["kind"] not in KINDS:
        raise InputError(f"{identity['name']}: this dsde has no encoder of its kind; upgrade dsde")
    encoder: Encoder = pkgutil.resolve_name(KINDS[identity["kind"]].encoder)(identity, weights)
    return encoder


def fingerprint(identity: Mapping[str, Any]) -> dict[str, Any]:
    """What decides a network's answers: a renamed file, or a saved copy, is still the same network."""
    return {key: value for key, value in identity.items() if key not in ("name", "revision")}
