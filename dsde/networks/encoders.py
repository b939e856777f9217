"""Image encoders: which one the settings name, and what makes two of them the same."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.settings.classify import EncoderSettings

SHAPE = "shape"


class Encoder(Protocol):
    """`identity` is JSON-able. Its `name` is for people, and the rest decides the features."""

    identity: dict[str, Any]
    size: tuple[int, int]  # (height, width) that crops are stretched to
    weights: bytes | None  # the whole ONNX file

    def feature_maps(self, rgb: Image) -> NDArray[np.float32]:
        """(n, height, width, 3) RGB to (n, channels, rows, columns)."""


def load_encoder(settings: EncoderSettings) -> Encoder:
    """The encoder that `settings` name; `shape` if they name none. Only `mobilenet` uses the network."""
    if settings.backbone in (None, SHAPE):
        from dsde.networks.shape import ShapeEncoder

        for option in ("input_size", "input_scaling", "layer"):
            if getattr(settings, option) is not None:
                raise InputError(f"{option}: applies to an ONNX network; name one with --backbone")
        return ShapeEncoder()

    from dsde.networks.onnx_encoder import NetworkEncoder
    from dsde.networks.weights import MOBILENET, read_weights

    name, weights = read_weights(str(settings.backbone))
    if settings.backbone == MOBILENET and settings.input_scaling is None:
        settings = settings.model_copy(update={"input_scaling": "imagenet"})
    return NetworkEncoder.inspect(name, weights, settings)


def restore_encoder(identity: Mapping[str, Any], weights: bytes | None) -> Encoder:
    """The encoder that had this identity, given the weights whose checksum it holds."""
    if weights is not None:
        from dsde.networks.onnx_encoder import NetworkEncoder

        return NetworkEncoder(identity, weights)

    from dsde.networks.shape import ShapeEncoder

    encoder = ShapeEncoder()
    if essence(identity) != essence(encoder.identity):
        raise InputError("the classifier's 'shape' encoder is not this version's; run `dsde train` again")
    return encoder


def essence(identity: Mapping[str, Any]) -> dict[str, Any]:
    """What decides the features: a renamed file is still the same encoder."""
    return {key: value for key, value in identity.items() if key != "name"}
