"""The two transformers of a SigLIP or CLIP model, as ONNX graphs made straight from its weights.

Exporting them would need PyTorch, and onnxruntime's own quantiser scales a whole tensor at once, which a few
outlying tokens spoil. Here each token has its own scale. The tests compare the graphs with transformers.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
import onnx
from numpy.typing import NDArray

from dsde.networks import onnx_graphs

Weights = Mapping[str, NDArray[Any]]  # by their names in transformers, less the tower's prefix
# The two 8-bit kinds give the same numbers. `int8` is the faster, where it does not overflow.
Precision = Literal["float32", "int8", "uint8"]

INPUT = "input"

_MICROSOFT = "com.microsoft"
ACTIVATIONS = {"gelu_pytorch_tanh": "FastGelu", "gelu": "Gelu", "quick_gelu": "QuickGelu"}
# The step and zero point for a token that is scaled to [-1, 1], and for GELU's output, which is over -0.18.
_SIGNED, _AFTER_GELU = (1 / 127, 128), (1 / 217, 38)


class Shape(NamedTuple):
    """What a tower's weights do not tell."""

    heads: int
    activation: str
    epsilon: float


@cache
def best_precision() -> Precision:
    """float32 on a GPU. Processors without VNNI add signed 8-bit products in 16 bits, so that is tried."""
    if onnx_graphs.gpu_number() is not None:
        return "float32"
    graph = _Graph({"w.weight": np.ones((64, 64)), "w.bias": np.zeros(64)}, Shape(1, "", 0), "int8")
    sums = graph.session(graph.linear(INPUT, "w")).run(None, {INPUT: np.ones((1, 16, 64), np.float32)})[0]
    return "int8" if np.allclose(sums, 64, rtol=1e-3) else "uint8"


def image_tower(weights: Weights, shape: Shape, precision: Precision) -> Any:
    """A session from (n, patches, a patch's values) to a vector for each picture."""
    graph = _Graph(weights, shape, precision)
    kernel, places = graph["embeddings.patch_embedding.weight"], graph["embeddings.position_embedding.weight"]
    tokens = graph.node("MatMul", INPUT, kernel.reshape(len(kernel), -1).T)
    if "head.probe" in weights:  # SigLIP
        tokens = graph.node("Add", tokens, places + graph["embeddings.patch_embedding.bias"])
        return graph.session(graph.attention_pool(graph.norm(graph.layers(tokens), "post_layernorm")))
    places[0] += graph["embeddings.class_embedding"]
    tokens = graph.node("Add", graph.node("Pad", tokens, np.array([0, 1, 0, 0, 0, 0])), places)
    first = graph.node("Gather", graph.layers(graph.norm(tokens, "pre_layrnorm")), np.array(0), axis=1)
    return graph.session(graph.node("MatMul", graph.norm(first, "post_layernorm"), graph["projection"].T))


def text_tower(weights: Weights, shape: Shape) -> Any:
    """A session from embedded tokens to a vector for each. The last token's is that of the text."""
    graph, is_siglip = _Graph(weights, shape, "float32"), "head.weight" in weights
    tokens = graph.norm(graph.layers(INPUT, causal=not is_siglip), "final_layer_norm")
    return graph.session(
        graph.linear(tokens, "head") if is_siglip else graph.node("MatMul", tokens, graph["projection"].T)
    )


class _Graph:
    def __init__(self, weights: Weights, shape: Shape, precision: Precision) -> None:
        self._weights, self._shape, self._precision = weights, shape, precision
        opsets = [onnx.helper.make_opsetid("", 17), onnx.helper.make_opsetid(_MICROSOFT, 1)]
        self._model = onnx.ModelProto(ir_version=8, opset_import=opsets)

    def __getitem__(self, name: str) -> NDArray[np.float32]:
        return self._weights[name].astype(np.float32)

    def node(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        """Add an operator, and return its output's name. An input is such a name, or a constant."""
        graph, names = self._model.graph, []
        for each in inputs:
            if not isinstance(each, str):
                constant = onnx.numpy_helper.from_array(np.asarray(each), f"c{len(graph.initializer)}")
                graph.initializer.append(constant)
            names.append(each if isinstance(each, str) else constant.name)
        graph.node.append(onnx.helper.make_node(kind, names, [f"n{len(graph.node)}"], **attributes))
        return str(graph.node[-1].output[0])

    def session(self, output: str) -> Any:
        graph = self._model.graph
        graph.input.append(onnx.helper.make_tensor_value_info(INPUT, onnx.TensorProto.FLOAT, [None] * 3))
        graph.output.append(onnx.ValueInfoProto(name=output))
        return onnx_graphs.start_session(self._model, gpu=self._precision == "float32")

    def layers(self, tokens: str, *, causal: bool = False) -> str:
        number = 0
        while f"{(layer := f'encoder.layers.{number}')}.layer_norm1.weight" in self._weights:
            normed = self.norm(tokens, f"{layer}.layer_norm1")
            parts = (self.linear(normed, f"{layer}.self_attn.{part}_proj") for part in "qkv")
            attended = self._attend(*parts, unidirectional=int(causal))
            tokens = self.node("Add", tokens, self.linear(attended, f"{layer}.self_attn.out_proj"))
            tokens = self._with_perceptron(tokens, f"{layer}.layer_norm2", f"{layer}.mlp")
            number += 1
        return tokens

    def attention_pool(self, tokens: str) -> str:
        """SigLIP's head, in which one learnt query attends to the patches. It is small, and stays float32."""
        self._precision, precision = "float32", self._precision
        weights, biases = (np.split(self[f"head.attention.in_proj_{part}"], 3) for part in ("weight", "bias"))
        keys, values = (self._product(tokens, weights[part], biases[part]) for part in (1, 2))
        sides = self.node("Concat", self.node("Shape", tokens, end=1), np.array([1, 1]), axis=0)
        query = self.node("Expand", self["head.probe"] @ weights[0].T + biases[0], sides)
        pooled = self.linear(self._attend(query, keys, values), "head.attention.out_proj")
        pooled = self._with_perceptron(pooled, "head.layernorm", "head.mlp")
        self._precision = precision
        return self.node("Flatten", pooled)

    def norm(self, tokens: str, name: str) -> str:
        scale, bias = self[f"{name}.weight"], self[f"{name}.bias"]
        return self.node("LayerNormalization", tokens, scale, bias, epsilon=self._shape.epsilon)

    def linear(self, tokens: str, name: str, levels: tuple[float, int] = _SIGNED) -> str:
        weight, bias = self[f"{name}.weight"], self[f"{name}.bias"]
        if self._precision == "float32":
            return self._product(tokens, weight, bias)
        steps = np.maximum(np.abs(weight).max(axis=1), 1e-12) / 127
        whole, zero = np.rint(weight / steps[:, None]).astype(np.int8).T, []
        if self._precision == "uint8":
            whole, zero = whole.view(np.uint8) ^ 128, [np.full(len(steps), 128, np.uint8)]
        if levels is _SIGNED:
            reach = self.node(
                "Max", self.node("ReduceMax", self.node("Abs", tokens), axes=[-1]), np.float32(1e-6)
            )
        else:
            reach = self.node("Max", self.node("ReduceMax", tokens, axes=[-1]), np.float32(1))
        step, origin = np.float32(levels[0]), np.uint8(levels[1])
        rounded = self.node("QuantizeLinear", self.node("Div", tokens, reach), step, origin)
        product = self.node(
            "MatMulIntegerToFloat", rounded, whole, step, steps, origin, *zero, domain=_MICROSOFT
        )
        return self.node("Add", self.node("Mul", product, reach), bias)

    def _product(self, tokens: str, weight: NDArray[np.float32], bias: NDArray[np.float32]) -> str:
        return self.node("Add", self.node("MatMul", tokens, weight.T), bias)

    def _attend(self, *parts: str, **options: int) -> str:
        return self.node(
            "MultiHeadAttention", *parts, num_heads=self._shape.heads, domain=_MICROSOFT, **options
        )

    def _with_perceptron(self, tokens: str, norm: str, name: str) -> str:
        hidden = self.linear(self.norm(tokens, norm), f"{name}.fc1")
        hidden = self.node(ACTIVATIONS[self._shape.activation], hidden, domain=_MICROSOFT)
        return self.node("Add", tokens, self.linear(hidden, f"{name}.fc2", _AFTER_GELU))
