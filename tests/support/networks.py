"""Tiny ONNX image networks with random weights, in the forms that exporters give."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

CHANNELS, STRIDE = 6, 8


def kernel(seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, (CHANNELS, 3, STRIDE, STRIDE)).astype(np.float32)


def write_network(path, shape=("n", 3, "h", "w"), *, seed=0, uint8=False, tokens=False, external=False):
    """A convolution and a ReLU named `map`, then a head. A shape that ends in 3 is NHWC throughout."""
    node, channels_last = helper.make_node, shape[-1] == 3
    tensors = {"kernel": kernel(seed), "head": np.ones((CHANNELS, 4), np.float32)}
    nodes = [
        node("Cast", ["image"], ["floats"], to=TensorProto.FLOAT),
        node("Transpose", ["floats"], ["planes"], perm=[0, 3, 1, 2] if channels_last else [0, 1, 2, 3]),
        node("Conv", ["planes", "kernel"], ["convolved"], strides=[STRIDE, STRIDE]),
        node("Relu", ["convolved"], ["map"]),
    ]
    if tokens:
        tensors |= {"flat": np.array([0, CHANNELS, -1]), "class_token": np.ones((1, 1, CHANNELS), np.float32)}
        nodes += [
            node("Reshape", ["map", "flat"], ["strip"]),
            node("Transpose", ["strip"], ["patches"], perm=[0, 2, 1]),
            node("Concat", ["class_token", "patches"], ["sequence"], axis=1),
            node("Softmax", ["sequence"], ["attended"]),
            node("ReduceMean", ["attended"], ["pooled"], axes=[1]),
        ]
    elif channels_last:
        nodes += [
            node("Transpose", ["map"], ["map_nhwc"], perm=[0, 2, 3, 1]),
            node("ReduceMean", ["map_nhwc"], ["pooled"], axes=[1, 2]),
        ]
    else:
        nodes.append(node("GlobalAveragePool", ["map"], ["pooled"]))
    nodes += [node("Flatten", ["pooled"], ["embedding"]), node("MatMul", ["embedding", "head"], ["logits"])]
    graph = helper.make_graph(
        nodes,
        "tiny",
        [helper.make_tensor_value_info("image", TensorProto.UINT8 if uint8 else TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("logits", TensorProto.FLOAT, [shape[0], 4])],
        [numpy_helper.from_array(array, name) for name, array in tensors.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    onnx.save(model, path, save_as_external_data=external, location="tensors.bin")
    return path
