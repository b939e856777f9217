"""A Hugging Face object detection model, such as DETR, as a detector."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any, Self

import numpy as np

from dsde.frames import Image
from dsde.networks import hub
from dsde.networks.detectors import LEAST_SCORE, Found

# Models that share one unit of probability among the classes. The others score each class by itself.
_SOFTMAX_MODELS = ("detr", "yolos", "table-transformer")
_SHORT_SIDE, _LONGEST_SIDE = (480, 800), 1333  # the sizes at which the DETR family is trained


class HubDetector:
    def __init__(self, identity: Mapping[str, Any], weights: bytes) -> None:
        self.identity, self.weights = dict(identity), weights
        config = hub.packed_config(weights)
        names = {int(code): str(name) for code, name in config["id2label"].items()}
        self.classes = [names.get(code, str(code)) for code in range(max(names) + 1)]
        self.confidence = 0.9 if config.get("model_type") in _SOFTMAX_MODELS else 0.5
        self._loaded: tuple[Any, Any] | None = None
        self._loading = threading.Lock()

    @classmethod
    def open(cls, network: str) -> Self:
        model = hub.open_model(network, _fault)
        padded = {"padded": True} if model.preprocessor.get("pad_size") else {}  # outdates misplaced answers
        return cls(model.identity | padded, model.packed)

    def detect(self, pictures: Sequence[Image]) -> list[Found]:
        """Neighbours of one size make a batch, since padding would change the answers."""
        batches = groupby(pictures, lambda picture: picture.shape)
        return [found for _, batch in batches for found in self._detect(list(batch))]

    def _detect(self, pictures: list[Image]) -> list[Found]:
        processor, network = self._load()
        if network.device.type == "cpu" and len(pictures) > 1:  # a batch is no faster there, and needs memory
            return [found for picture in pictures for found in self._detect([picture])]
        height, width = pictures[0].shape[:2]
        pictures, size = [np.ascontiguousarray(each) for each in pictures], np.array([height, width], float)
        prepare = partial(processor, return_tensors="pt", input_data_format="channels_last")
        if getattr(processor, "pad_size", None):  # its boxes are shares of the padded picture
            inputs, unpadded = prepare(pictures), prepare(pictures[:1], do_pad=False)
            size *= np.divide(inputs.pixel_values.shape[2:], unpadded.pixel_values.shape[2:])
        elif dict(processor.size).get("shortest_edge"):  # its own size costs far less than the largest
            short = int(np.clip(min(height, width), *_SHORT_SIDE))
            inputs = prepare(pictures, size={"shortest_edge": short, "longest_edge": _LONGEST_SIDE})
        else:
            inputs = prepare(pictures)
        with hub.inference(network.device):
            answers = processor.post_process_object_detection(
                network(**inputs.to(network.device)),
                threshold=LEAST_SCORE,
                target_sizes=[size.tolist()] * len(pictures),
            )
            answers = [
                [each[name].cpu().numpy() for name in ("boxes", "scores", "labels")] for each in answers
            ]
        results = []
        for boxes, scores, codes in answers:
            order = np.argsort(-scores, kind="stable")
            boxes = boxes.clip(0, [width, height, width, height]).astype(np.float32)
            results.append(Found(boxes[order], scores[order], codes[order]))
        return results

    def _load(self) -> tuple[Any, Any]:
        with self._loading:
            if self._loaded is None:
                with hub.unpacked(self.identity["name"], self.weights) as folder:
                    from transformers import AutoImageProcessor, AutoModelForObjectDetection

                    processor = AutoImageProcessor.from_pretrained(
                        folder, local_files_only=True, trust_remote_code=False
                    )
                    self._loaded = processor, hub.load_network(AutoModelForObjectDetection, folder)
            return self._loaded


def _fault(config: hub.Json) -> str | None:
    architectures = [str(each) for each in config.get("architectures") or []]
    if "text_config" in config:
        return "is a detector that needs a text prompt, which dsde does not give"
    if not any(name.endswith("ForObjectDetection") for name in architectures) or not config.get("id2label"):
        kind = architectures[0] if architectures else "model of another kind"
        return f"is a {kind}, not an object detector such as facebook/detr-resnet-50"
    return None
