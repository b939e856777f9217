"""A pretrained detector alone, on every frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsde.errors import InputError
from dsde.frames import Image
from dsde.methods.baselines.contract import Footage
from dsde.networks.detectors import LEAST_SCORE, Detector, load_detector, restore_detector
from dsde.regions import Region
from dsde.runtime.cluster import once_per_worker
from dsde.settings.base import nearest_name
from dsde.settings.baseline import BaselineSettings
from dsde.store.features import keep_weights, weights_on_worker
from dsde.store.versions import digest
from dsde.store.workspace import Workspace


@dataclass(frozen=True)
class Network:
    """Workers load the weights from the workspace."""

    workspace: Workspace
    identity: dict[str, Any]
    codes: frozenset[int]
    confidence: float

    @property
    def facts(self) -> dict[str, Any]:
        return {"network": {**self.identity, "confidence": self.confidence}}

    def _load(self) -> Detector:
        weights = weights_on_worker(self.workspace, self.identity) or b""
        detector = restore_detector(self.identity, weights)
        detector.detect([np.zeros((32, 32, 3), np.uint8)])  # builds it, which is no part of a frame's time
        return detector

    def boxes(self, pictures: Iterable[Image]) -> Iterator[list[tuple[Region, str]]]:
        detector = once_per_worker(("detector", digest(self.identity)), self._load)
        return (self._objects(detector, picture) for picture in pictures)

    def _objects(self, detector: Detector, picture: Image) -> list[tuple[Region, str]]:
        (found,) = detector.detect([picture])
        boxes = np.rint(found.boxes).clip(0, picture.shape[1::-1] * 2).astype(int).tolist()
        objects = []
        for (x0, y0, x1, y1), score, code in zip(boxes, found.scores.tolist(), found.codes, strict=True):
            if score >= self.confidence and code in self.codes and x1 > x0 and y1 > y0:
                region = Region(x0, y0, x1, y1, (x1 - x0) * (y1 - y0), score, np.empty((0, 0), bool))
                objects.append((region, detector.classes[code]))
        return objects


def prepare(footage: Footage, settings: BaselineSettings) -> Network:
    if settings.detector is None:
        raise InputError("detector: --method network needs one, such as --detector facebook/detr-resnet-50")
    detector = load_detector(settings.detector)
    confidence = settings.detector_confidence or settings.threshold or detector.confidence
    if not LEAST_SCORE <= confidence <= 1:
        raise InputError(f"a detector's confidence must be from {LEAST_SCORE} to 1 (got {confidence:g})")
    classes = [name.casefold() for name in detector.classes]
    wanted = [name.casefold() for name in settings.objects] or classes
    if unknown := next((name for name in wanted if name not in classes), None):
        raise InputError(
            f"objects: {settings.detector} has no class '{unknown}'; "
            f"did you mean '{nearest_name(unknown, classes)}'?"
        )
    keep_weights(footage.cube.workspace, detector.identity, detector.weights)
    codes = frozenset(code for code, name in enumerate(classes) if name in wanted)
    return Network(footage.cube.workspace, detector.identity, codes, confidence)
