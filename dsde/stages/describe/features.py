"""Every feature of a track. To add one, subclass Feature in a file of its own, and list it here."""

from dsde.stages.describe.appearance import Appearance
from dsde.stages.describe.colour import Colour
from dsde.stages.describe.encoded import EncodedCrops
from dsde.stages.describe.feature import Feature
from dsde.stages.describe.flow import Flow

FEATURES: list[type[Feature]] = [
    Flow,
    Colour,
    Appearance,
    EncodedCrops,
]
