"""Every kind of rule. Its keys are declared in `dsde/settings/incidents.py`."""

from dsde.stages.incidents.kinds.contract import Kind
from dsde.stages.incidents.kinds.count import COUNT
from dsde.stages.incidents.kinds.down import DOWN
from dsde.stages.incidents.kinds.left import LEFT
from dsde.stages.incidents.kinds.line import LINE
from dsde.stages.incidents.kinds.looks import LOOKS
from dsde.stages.incidents.kinds.near import NEAR
from dsde.stages.incidents.kinds.speed import SPEED
from dsde.stages.incidents.kinds.still import STILL
from dsde.stages.incidents.kinds.zone import ZONE

KINDS: dict[str, Kind] = {
    "zone": ZONE,
    "line": LINE,
    "still": STILL,
    "down": DOWN,
    "near": NEAR,
    "speed": SPEED,
    "count": COUNT,
    "left": LEFT,
    "looks": LOOKS,
}
