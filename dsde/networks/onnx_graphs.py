"""Reads an ONNX graph: what its input wants, where its last feature map is, and how to cut it there."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnxruntime
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.networks.devices import chosen_device

_CUDA = "CUDAExecutionProvider"

_MOST_EXTRA_TOKENS = 8  # a transformer's class and register tokens, which come before its patches
_ATTENTION = {"Softmax", "Attention", "MultiHeadAttention"}


class GraphError(Exception):
    """Why a network cannot serve as an encoder or a detector."""


@contextmanager
def blaming(where: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except GraphError as error:
        raise InputError(f"{where}: {error}") from None
    except Exception as error:
        if not type(error).__module__.startswith("onnxruntime"):  # its errors share no base class
            raise
        raise InputError(f"{where}: does not run ({' '.join(str(error).split())[:300]}); {remedy}") from None


class ImageInput(NamedTuple):
    """`batch`, `height` and `width` are 0 where the network takes any."""

    name: str
    dtype: np.dtype[Any]
    channels_last: bool
    batch: int
    channels: int
    height: int
    width: int


def image_input(model: onnx.ModelProto) -> ImageInput:
    constants = {tensor.name for tensor in model.graph.initializer}
    inputs = [each for each in model.graph.input if each.name not in constants]
    if len(inputs) != 1:
        raise GraphError(f"takes {len(inputs)} inputs, and not one image")
    tensor = inputs[0].type.tensor_type
    shape = [max(dim.dim_value, 0) for dim in tensor.shape.dim] or [0, 3, 0, 0]
    if len(shape) != 4 or not tensor.elem_type or not {shape[1], shape[3]} & {0, 1, 3}:
        raise GraphError(f"its input has shape {shape}, which is not a batch of images")
    channels_last = shape[1] not in (1, 3) and shape[3] in (1, 3)
    batch, channels, height, width = (shape[axis] for axis in ((0, 3, 1, 2) if channels_last else range(4)))
    dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    return ImageInput(inputs[0].name, dtype, channels_last, batch, channels or 3, height, width)


def open_session(
    model: onnx.ModelProto, outputs: Sequence[str], *, optimise: bool = True, gpu: bool = False
) -> Any:
    """A one-thread session that computes `outputs` and nothing after them."""
    needed, nodes = set(outputs), []
    for node in reversed(model.graph.node):
        if needed.intersection(node.output):
            nodes.append(node)
            needed.update(_names_read(node))
    graph = onnx.helper.make_graph(
        nodes[::-1],
        "encoder",
        [each for each in model.graph.input if each.name == image_input(model).name],
        [onnx.ValueInfoProto(name=name) for name in outputs],
        [tensor for tensor in model.graph.initializer if tensor.name in needed],
    )
    cut = onnx.helper.make_model(
        graph,
        opset_imports=model.opset_import,
        functions=model.functions,
        ir_version=max(model.ir_version, 4),
    )
    return start_session(cut, optimise=optimise, gpu=gpu)


def start_session(model: onnx.ModelProto, *, optimise: bool = True, gpu: bool = False) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # Dask decides how many cores are used
    options.log_severity_level = 4
    if not optimise:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    providers: list[Any] = ["CPUExecutionProvider"]
    if gpu and (number := gpu_number()) is not None:
        providers.insert(0, (_CUDA, {"device_id": number}))
    return onnxruntime.InferenceSession(model.SerializeToString(), options, providers)


def gpu_number() -> int | None:
    """The CUDA device to use; None if there is none, or the user chose another."""
    kind, _, number = (chosen_device() or "cuda").partition(":")
    return int(number or 0) if kind == "cuda" and _CUDA in onnxruntime.get_available_providers() else None


def _names_read(node: onnx.NodeProto) -> list[str]:
    inner = [each for attribute in node.attribute for each in attribute.g.node]
    return [*node.input, *(name for each in inner for name in _names_read(each))]


def find_feature_map(model: onnx.ModelProto, image: NDArray[Any], layer: str | None) -> tuple[str, str]:
    """The name and layout of `layer`, or of the last tensor that is still a grid over the image.

    The network is run once on `image`, since the shapes that a file declares are often incomplete.
    """
    entry = image_input(model)
    after_attention = _tensors_from_image(model, entry.name)
    if layer is not None and layer not in after_attention:
        raise GraphError(f"has no tensor '{layer}'; its last are {', '.join(list(after_attention)[-8:])}")
    names = [layer] if layer else list(after_attention)
    tensors = open_session(model, names, optimise=False).run(names, {entry.name: image})
    size = image.shape[1:3] if entry.channels_last else image.shape[2:]
    for name, tensor in zip(names[::-1], tensors[::-1], strict=True):
        if isinstance(tensor, np.ndarray) and tensor.dtype.kind == "f" and tensor.shape[:1] == (len(image),):
            layout = _layout(tensor.shape[1:], size, entry.channels_last, after_attention[name])
            if layout or (layer and tensor.size == len(image) * max(tensor.shape[1:], default=1)):
                return name, layout or "vector"
    raise GraphError(f"its tensor '{layer}' is not a feature map" if layer else "has no feature map")


def _tensors_from_image(model: onnx.ModelProto, image: str) -> Mapping[str, bool]:
    """The tensors that depend on the image, in order, and whether attention comes before each."""
    found = {image: False}
    for node in model.graph.node:
        sources = [found[name] for name in _names_read(node) if name in found]
        if sources:
            found.update(dict.fromkeys(filter(None, node.output), any(sources) or node.op_type in _ATTENTION))
    del found[image]
    return found


def _layout(shape: Sequence[int], size: Sequence[int], channels_last: bool, attends: bool) -> str | None:
    def is_grid(rows: int, columns: int) -> bool:
        in_proportion = abs(rows * size[1] - columns * size[0]) < max(size)
        return 1 < rows <= size[0] and 1 < columns <= size[1] and in_proportion

    if len(shape) == 3:
        fits = {"chw": is_grid(*shape[1:]), "hwc": is_grid(*shape[:2])}
        return next((name for name in sorted(fits, reverse=channels_last) if fits[name]), None)
    if len(shape) == 2 and attends and shape[0] >= 4:
        return "tokens" if shape[0] - math.isqrt(shape[0]) ** 2 <= _MOST_EXTRA_TOKENS else None
    return None


def channels_first(tensor: NDArray[Any], layout: str) -> NDArray[Any]:
    """One image's tensor as (channels, rows, columns)."""
    if layout == "tokens":
        side = math.isqrt(len(tensor))
        return tensor[-side * side :].T.reshape(-1, side, side)
    if layout == "vector":
        return tensor.reshape(-1, 1, 1)
    return tensor.transpose(2, 0, 1) if layout == "hwc" else tensor
