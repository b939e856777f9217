"""What a fixed camera ordinarily sees, in words. It names objects, and is what a rule's phrase is told from.

Each phrase costs about half a crop, once for each workspace, so the lists are short.
"""

import re

PERSON, VEHICLE, ANIMAL, THING, NOTHING = "person", "vehicle", "animal", "thing", "nothing"

UPRIGHT = ("a person standing", "a person walking")
LOW = ("a person sitting on a chair", "a person bending over")
LYING = ("a person lying on the floor", "a person who has fallen on the ground")

CLASSES = {
    PERSON: (*UPRIGHT, *LOW, *LYING, "a group of people walking", "a worker", "a person riding a bicycle"),
    VEHICLE: ("a car", "a truck", "a forklift", "a parked bicycle"),
    ANIMAL: ("a dog", "a cat", "a bird"),
    THING: ("furniture", "a chair", "a mattress", "a box", "a bag"),
    NOTHING: ("an empty room", "an empty floor", "an empty street", "a wall", "a shadow", "trees and grass"),
}


def caption(phrase: str) -> str:
    """The phrase as the captions that such models learn from would put it."""
    phrase = " ".join(phrase.lower().split()).rstrip(".")
    is_caption = re.match(r"(an? )?(photo|photograph|picture|image) of ", phrase)
    return f"{phrase}." if is_caption else f"a photo of {phrase}."
