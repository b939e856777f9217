"""Pretrained object detectors, each of which works on plain RGB pictures.

detector = load_detector("facebook/detr-resnet-50")
[found] = detector.detect([rgb])
"""

import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image
from dsde.networks import hub

LEAST_SCORE = 0.1

_KINDS = {hub.KIND: "dsde.networks.hub_detector:HubDetector", "yolo": "dsde.networks.yolo:YoloDetector"}


class Found(NamedTuple):
    """Best first, down to LEAST_SCORE. `boxes` has x0 y0 x1 y1 in the picture's pixels."""

    boxes: NDArray[np.float32]
    scores: NDArray[np.float32]
    codes: NDArray[np.int64]  # positions in the detector's `classes`


class Detector(Protocol):
    """`identity` is JSON-able: name, kind, sha256 (of `weights`), and what else decides the answers."""

    identity: dict[str, Any]
    weights: bytes
    classes: list[str]
    confidence: float  # the score at which a box can be believed by itself

    def detect(self, pictures: Sequence[Image]) -> list[Found]:
        """What is in each (height, width, 3) RGB picture, of any size."""


def load_detector(network: str) -> Detector:
    """A Hugging Face name or folder, or a YOLO file. It is checked now, and built on its first use."""
    detector: Detector = pkgutil.resolve_name(_KINDS[hub.KIND if hub.is_model(network) else "yolo"]).open(
        network
    )
    return detector


def restore_detector(identity: Mapping[str, Any], weights: bytes) -> Detector:
    detector: Detector = pkgutil.resolve_name(_KINDS[identity["kind"]])(identity, weights)
    return detector
