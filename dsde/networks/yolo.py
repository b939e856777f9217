"""A YOLO model (v8 or later) or an RT-DETR, exported to ONNX, as a detector."""

import ast
import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np
import onnx
from numpy.typing import NDArray

from dsde.frames import Image
from dsde.networks import onnx_graphs
from dsde.networks.crops import letterbox, resize
from dsde.networks.detectors import LEAST_SCORE, Found
from dsde.networks.weights import read_onnx

_USUAL_SIDE = 640
_PADDING = 114
_SUPPRESSION_IOU = 0.7
_MOST_BOXES = 300
_COCO_CLASSES = 80
_STRIDES = (8, 16, 32)
_LARGEST_SHARE = 1.5  # of the picture; a box may reach outside it
_OTHER_FAMILY = "as YOLOX and YOLO v6 do; export a model of v8 or later"


class YoloDetector:
    """Its output is one of two layouts, either way round.

    `raw` has a centre, a size and a score for each class, for each anchor. `final` has the corners, the
    score and the class of each box, as exported with suppression inside or by a model that needs none.
    RT-DETR has either, but its boxes are a centre and a size in shares of a picture that is stretched to fit.
    """

    confidence = 0.5

    def __init__(self, identity: Mapping[str, Any], weights: bytes) -> None:
        self.identity, self.weights = dict(identity), weights
        model = onnx.load_model_from_string(weights)
        facts = {each.key: each.value for each in model.metadata_props}
        if facts.get("task", "detect") not in ("detect", "segment", "pose"):
            raise onnx_graphs.GraphError(f"is a YOLO model of the task '{facts['task']}', not a detector")
        self._input = onnx_graphs.image_input(model)
        exported = _literal(facts.get("imgsz"), list) or [_USUAL_SIDE] * 2
        self._size = self._input.height or int(exported[0]), self._input.width or int(exported[-1])
        self._session = onnx_graphs.open_session(model, [model.graph.output[0].name], gpu=True)
        names = _literal(facts.get("names"), dict)
        output = self._run(np.zeros((*self._size, 3), np.uint8))
        if output.ndim != 2 or (min(output.shape) < 5 and output.shape[1] != 6):
            raise onnx_graphs.GraphError(f"its output has shape {list(output.shape)}, which is not YOLO's")
        anchors = sum((self._size[0] // stride) * (self._size[1] // stride) for stride in _STRIDES)
        if len(output) == 3 * anchors:
            raise onnx_graphs.GraphError("has the output of YOLO v5 or v7; export a model of v8 or later")
        declared = facts.get("end2end") == "True" or "'nms': True" in facts.get("args", "")
        self._final = declared or (
            output.shape[1] == 6 and len(output) != anchors and bool((output[:, 5] % 1 == 0).all())
        )
        self._transposed = not self._final and (
            output.shape[1] == anchors or (len(output) != anchors and len(output) < output.shape[1])
        )
        scored = _COCO_CLASSES if self._final else output.shape[0 if self._transposed else 1] - 4
        rows = output.T if self._transposed else output
        self._in_shares = bool(rows.size and rows[:, :4].max() <= _LARGEST_SHARE and rows[:, 2:4].min() > 0)
        self._stretches = self._in_shares and len(rows) != anchors
        if self._in_shares:
            self.identity["shares"] = True  # outdates answers that were read as pixels
        if not self._final and scored == (len(names) if names else _COCO_CLASSES) + 1:
            raise onnx_graphs.GraphError(f"has an objectness before its classes, {_OTHER_FAMILY}")
        if len(rows) == anchors and not self._in_shares and rows[:, :2].max() < min(self._size) / 4:
            raise onnx_graphs.GraphError(f"leaves its boxes to be decoded, {_OTHER_FAMILY}")
        if names and not self._final and len(names) > scored:
            raise onnx_graphs.GraphError(f"names {len(names)} classes, but scores only {scored}")
        # With no names, the first class is taken as COCO's, which is that of most one-class models too.
        names = names or {0: "person"} | {code: f"class {code}" for code in range(1, scored)}
        self.classes = [str(names.get(code, code)) for code in range(len(names))]

    @classmethod
    def open(cls, network: str) -> Self:
        path = Path(network).expanduser()
        weights = read_onnx(path, "a detector is a Hugging Face name or folder, or a YOLO model as ONNX")
        identity = {"name": path.name, "kind": "yolo", "sha256": hashlib.sha256(weights).hexdigest()}
        with onnx_graphs.blaming(str(path), "export it again with format=onnx"):
            return cls(identity, weights)

    def detect(self, pictures: Sequence[Image]) -> list[Found]:
        with onnx_graphs.blaming(self.identity["name"], "export it again with format=onnx"):
            return [self._detect(picture) for picture in pictures]

    def _detect(self, picture: Image) -> Found:
        height, width = picture.shape[:2]
        if self._stretches:
            fitted, (left, top, right, bottom) = resize(picture, self._size), (0, 0, *self._size[::-1])
        else:
            fitted, (left, top, right, bottom) = letterbox(picture, self._size, _PADDING)
        rows = self._run(fitted).T if self._transposed else self._run(fitted)
        if self._in_shares:
            rows[:, :4] *= self._size[::-1] * 2
        boxes, scores, codes = self._read_final(rows) if self._final else self._read_raw(rows)
        boxes = (boxes - [left, top] * 2) * ([width / (right - left), height / (bottom - top)] * 2)
        return Found(boxes.clip(0, [width, height] * 2).astype(np.float32), scores, codes)

    def _read_final(self, rows: NDArray[np.float32]) -> Found:
        rows = rows[(rows[:, 4] >= LEAST_SCORE) & (rows[:, 5] < len(self.classes))]
        rows = rows[np.argsort(-rows[:, 4], kind="stable")]
        boxes = rows[:, :4]
        if self._stretches:
            boxes = np.c_[boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2]
        return Found(boxes, rows[:, 4], rows[:, 5].astype(np.int64))

    def _read_raw(self, rows: NDArray[np.float32]) -> Found:
        rows = rows[:, : 4 + len(self.classes)]  # masks or joints follow
        rows = rows[rows[:, 4:].max(axis=1) >= LEAST_SCORE]
        scores, codes, sizes = rows[:, 4:].max(axis=1), rows[:, 4:].argmax(axis=1), rows[:, 2:4]
        corners = rows[:, :2] - sizes / 2
        kept = cv2.dnn.NMSBoxesBatched(
            np.c_[corners, sizes].tolist(), scores.tolist(), codes.tolist(), 0, _SUPPRESSION_IOU
        )
        best = np.asarray(kept, np.intp).ravel()[:_MOST_BOXES]
        return Found(np.c_[corners, corners + sizes][best], scores[best], codes[best])

    def _run(self, padded: Image) -> NDArray[np.float32]:
        entry = self._input
        pixels = padded / np.float32(255) if entry.dtype.kind == "f" else padded
        batch = np.repeat(
            (pixels if entry.channels_last else pixels.transpose(2, 0, 1))[None], entry.batch or 1, 0
        )
        return np.asarray(self._session.run(None, {entry.name: batch.astype(entry.dtype)})[0][0], np.float32)


def _literal(text: str | None, kind: type) -> Any:
    """The exporter writes its metadata as Python literals."""
    with suppress(ValueError, SyntaxError):
        if isinstance(value := ast.literal_eval(text or ""), kind):
            return value
    return None
