"""A trained classifier, and the meaning of its classes' names."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dsde.labels.acts import VACANT
from dsde.networks.encoders import fingerprint
from dsde.stages.classify.linear import Linear

_ORDINARY_NAMES = ("safe", "normal", "ok")
_UNSAFE = "unsafe"


@dataclass(frozen=True)
class Classifier:
    """`alert` are the classes that name an event even when brief; `training` is what `train` reported."""

    classes: list[str]
    encoder: dict[str, Any]
    recipe: str
    vote_seconds: float
    alert: list[str]
    model: Linear
    training: dict[str, Any]

    @cached_property
    def id(self) -> str:
        """Changes whenever the predictions could."""
        facts = [self.classes, fingerprint(self.encoder), self.recipe, self.vote_seconds]
        checksum = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
        for array in self.model:
            checksum.update(array.tobytes())
        return checksum.hexdigest()[:16]


def alert_classes(counts: Mapping[str, int]) -> list[str]:
    """All but `vacant` and the ordinary class, which is known by its name or else is the commonest."""
    present = [name for name in counts if name != VACANT]
    ordinary = [name for name in present if name.casefold() in _ORDINARY_NAMES]
    ordinary = ordinary or sorted(set(present) - {_UNSAFE}, key=lambda name: (-counts[name], name))[:1]
    return [name for name in present if name not in ordinary]
