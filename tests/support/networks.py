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


YOLO_CLASSES = {0: "person", 1: "truck"}
CODE_OF_CHANNEL = (0, 0, 1)  # red and green things are people, and blue ones are trucks


def write_yolo(path, size=(96, 96), *, layout="raw", names=YOLO_CLASSES, **metadata):
    """A graph that boxes what is purely red, green or blue, with YOLO's input and output.

    As YOLO does, a raw output has each box twice: at 0.9, and a pixel aside at 0.8.
    """
    height, width = size
    tensors = {
        "mixing": (np.eye(3) * 2 - 1).reshape(3, 3, 1, 1),
        "purity": np.array(0.4),
        "columns": np.arange(width)[None, None] + 1,
        "rows": np.arange(height)[None, None] + 1,
        "columns_left": width - np.arange(width)[None, None],
        "rows_left": height - np.arange(height)[None, None],
    }
    # From (width - x0, height - y0, x1, y1, seen, 1) to what each layout wants.
    corners = np.array(
        [[-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0] * 4, [width, height, 0, 0]]
    )
    seen, one = np.eye(6)[:, 4:5], np.eye(6)[:, 5:]
    if layout == "final":
        mixes = [[np.c_[corners, 0.9 * seen, code * one] for code in CODE_OF_CHANNEL]]
    else:
        sized = corners @ np.array([[0.5, 0, -1, 0], [0, 0.5, 0, -1], [0.5, 0, 1, 0], [0, 0.5, 0, 1]])
        mixes = [
            [
                np.c_[sized + one * [aside, 0, 0, 0], score * seen * np.eye(2)[code] + 1e-7 * one]
                for code in CODE_OF_CHANNEL
            ]
            for aside, score in ((0, 0.9), (1, 0.8), (0, 0))
        ]
    tensors |= {"mixes": np.array(mixes), "ones": np.ones((1, 3, 1))}
    node = helper.make_node
    nodes = [
        node("Conv", ["images", "mixing"], ["colour"]),
        node("Greater", ["colour", "purity"], ["pure"]),
        node("Cast", ["pure"], ["mask"], to=TensorProto.FLOAT),
        node("ReduceMax", ["mask"], ["in_columns"], axes=[2], keepdims=0),
        node("ReduceMax", ["mask"], ["in_rows"], axes=[3], keepdims=0),
        node("ReduceMax", ["in_rows"], ["seen"], axes=[2]),
    ]
    sides = ["columns_left", "rows_left", "columns", "rows"]
    for side in sides:
        nodes.append(node("Mul", [f"in_{side.removesuffix('_left')}", side], [f"{side}_counted"]))
        nodes.append(node("ReduceMax", [f"{side}_counted"], [f"{side}_most"], axes=[2]))
    nodes += [
        node("Concat", [*(f"{side}_most" for side in sides), "seen", "ones"], ["facts"], axis=2),
        node("Einsum", ["facts", "mixes"], ["stacked"], equation="ncf,kcfo->nkco"),
        node("Reshape", ["stacked", "shape"], ["boxes"]),
        node("Transpose", ["boxes"], ["output0"], perm=[0, 2, 1] if layout == "raw" else [0, 1, 2]),
    ]
    constants = [numpy_helper.from_array(each.astype(np.float32), name) for name, each in tensors.items()]
    graph = helper.make_graph(
        nodes,
        "colours",
        [helper.make_tensor_value_info("images", TensorProto.FLOAT, [1, 3, height, width])],
        [helper.make_tensor_value_info("output0", TensorProto.FLOAT, None)],
        [*constants, numpy_helper.from_array(np.array([1, -1, 6]), "shape")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, ({"names": str(names)} if names else {}) | metadata)
    onnx.save(model, path)
    return path
