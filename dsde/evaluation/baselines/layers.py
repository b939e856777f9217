"""PatchCore's encoder. It wants a middle layer: the last one is too coarse to place anything."""

import numpy as np
import onnx

from dsde.classification import graphs
from dsde.classification.encoders import Encoder, load_encoder
from dsde.errors import InputError
from dsde.settings.classification import EncoderSettings

_STRIDE = 8


def load_patch_encoder(settings: EncoderSettings) -> Encoder:
    """Unless `settings` name a layer, the last with a cell for every 8×8 pixels, if there is one."""
    encoder = load_encoder(settings)
    layer = (
        None if encoder.weights is None or settings.layer else _middle_layer(encoder.weights, encoder.size)
    )
    try:
        return load_encoder(settings.model_copy(update={"layer": layer})) if layer else encoder
    except InputError:  # too large to be a feature map
        return encoder


def _middle_layer(weights: bytes, size: tuple[int, int]) -> str | None:
    model = onnx.load_model_from_string(weights)
    entry = graphs.image_input(model)
    names = [
        node.input[0] for node in model.graph.node if node.op_type == "Conv" and node.input[0] != entry.name
    ]
    if not names:
        return None
    shape = (*size, entry.channels) if entry.channels_last else (entry.channels, *size)
    names = list(dict.fromkeys(names))
    blank = {entry.name: np.zeros((entry.batch or 1, *shape), entry.dtype)}
    tensors = graphs.open_session(model, names, optimise=False).run(names, blank)
    rows = (size[0] // _STRIDE, -(-size[0] // _STRIDE))
    fitting = [
        name for name, each in zip(names, tensors, strict=True) if each.ndim == 4 and each.shape[2] in rows
    ]
    return fitting[-1] if fitting else None
