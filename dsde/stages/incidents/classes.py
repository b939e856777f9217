"""The groups of classes that a rule may name, and the detectors' classes in each."""

from collections.abc import Collection

from dsde.stages.describe.vocabulary import ANIMAL, NOTHING, PERSON, THING, VEHICLE

__all__ = ["ANIMAL", "NOTHING", "PERSON", "RIDDEN", "THING", "VEHICLE", "members"]

RIDDEN = ("bicycle", "motorcycle", "motorbike", "scooter", "skateboard")
_GROUPS = {
    PERSON: ("pedestrian", "people", "worker"),
    VEHICLE: (*RIDDEN, "car", "van", "truck", "bus", "train", "boat", "forklift", "tractor", "excavator"),
    ANIMAL: ("bird", "cat", "dog", "horse", "sheep", "cow", "elephant", "bear", "zebra", "giraffe"),
    THING: ("backpack", "handbag", "suitcase", "umbrella", "chair", "bench", "bottle", "box", "pallet"),
}


def members(names: Collection[str]) -> set[str]:
    """The classes that these names stand for."""
    return {member for name in names for member in (name, *_GROUPS.get(name, ()))}
