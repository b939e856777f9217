"""Any ONNX image network as an encoder."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import onnx
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.networks import onnx_graphs
from dsde.networks.crops import PAPER_SIDE, resize
from dsde.networks.weights import MOBILENET, read_mobilenet, read_onnx
from dsde.settings.classify import EncoderSettings

_MOST_FEATURES = 2**19
_GREY = np.array([0.299, 0.587, 0.114], np.float32)

# What is subtracted from each channel's 8-bit level, and what the rest is divided by.
_SCALINGS = {
    "symmetric": (127.5, 127.5),
    "unit": (0, 255),
    "imagenet": ((123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
    "caffe": ((103.939, 116.779, 123.68), 1),  # in BGR order
    "none": (0, 1),
}


class OnnxEncoder:
    pools = True

    def __init__(self, identity: Mapping[str, Any], weights: bytes | None) -> None:
        self.identity = dict(identity)
        self.size: tuple[int, int] = (identity["size"][0], identity["size"][1])
        self.weights = weights
        self._model = onnx.load_model_from_string(weights or b"")
        self._input = onnx_graphs.image_input(self._model)

    @classmethod
    def open(cls, settings: EncoderSettings) -> Self:
        """Settle what the settings leave open by looking at the network, and check that it runs."""
        where = str(settings.backbone)
        if where == MOBILENET:
            name, weights = where, read_mobilenet()
            settings = settings.model_copy(update={"input_scaling": settings.input_scaling or "imagenet"})
        else:
            choices = "a backbone is a Hugging Face name or folder, an ONNX file, 'mobilenet' or 'shape'"
            name, weights = Path(where).name, read_onnx(Path(where).expanduser(), choices)
        with onnx_graphs.blaming(where, "check --input-size and --layer"):
            entry = onnx_graphs.image_input(onnx.load_model_from_string(weights))
            side = settings.input_size or PAPER_SIDE
            size = [entry.height or side, entry.width or side]
            if settings.input_size and size != [side, side]:
                raise onnx_graphs.GraphError(f"takes {size[0]}x{size[1]} images only; leave out --input-size")
            if entry.dtype.kind != "f" and settings.input_scaling not in (None, "none"):
                raise onnx_graphs.GraphError("takes unscaled 8-bit pixels; leave out --input-scaling")
            scaling = settings.input_scaling or ("symmetric" if entry.dtype.kind == "f" else "none")
            identity = {"name": name, "kind": "onnx", "sha256": hashlib.sha256(weights).hexdigest()}
            encoder = cls({**identity, "size": size, "scaling": scaling}, weights)
            grey = np.full((1, *size, 3), 128, np.uint8)
            layer, layout = onnx_graphs.find_feature_map(
                encoder._model, encoder._prepare(grey[0]), settings.layer
            )
        encoder.identity |= {"layer": layer, "layout": layout}
        features = encoder.feature_maps(grey).size
        if features > _MOST_FEATURES:
            raise InputError(f"{where}: '{layer}' has {features:,} values, too many; choose another --layer")
        return encoder

    def feature_maps(self, rgb: Image) -> NDArray[np.float32]:
        """A network with a fixed input size gets the images stretched to it."""
        # One at a time is as fast on one thread, and a result then never depends on its batch.
        with onnx_graphs.blaming(self.identity["name"], "check --input-size"):
            tensors = [self._session.run(None, {self._input.name: self._prepare(each)})[0][0] for each in rgb]
        maps = [onnx_graphs.channels_first(tensor, self.identity["layout"]) for tensor in tensors]
        stacked = np.stack(maps).astype(np.float32, copy=False)
        if not np.isfinite(stacked).all():
            raise InputError(
                f"{self.identity['name']}: gives values that are not finite; check --input-scaling"
            )
        return stacked

    @cached_property
    def _session(self) -> Any:
        return onnx_graphs.open_session(self._model, [self.identity["layer"]], gpu=True)

    def _prepare(self, rgb: Image) -> NDArray[Any]:
        entry, scaling = self._input, self.identity["scaling"]
        size = (entry.height or rgb.shape[0], entry.width or rgb.shape[1])
        image = rgb if size == rgb.shape[:2] else resize(rgb, size)
        planes = image.transpose(2, 0, 1)[:: -1 if scaling == "caffe" else 1].astype(np.float32, order="C")
        mean, deviation = (np.array(each, np.float32).reshape(-1, 1, 1) for each in _SCALINGS[scaling])
        planes = (planes - mean) / deviation
        if entry.channels == 1:
            planes = np.tensordot(_GREY, planes, 1)[None]
        pixels = planes.transpose(1, 2, 0) if entry.channels_last else planes
        return np.repeat(pixels[None], entry.batch or 1, axis=0).astype(entry.dtype, copy=False)
