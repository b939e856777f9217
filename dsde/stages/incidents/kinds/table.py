"""Every kind of rule. Its keys are declared in `dsde/settings/incidents.py`."""

from dsde.stages.incidents.kinds.contract import Kind
from dsde.stages.incidents.kinds.down import DOWN
from dsde.stages.incidents.kinds.line import LINE
from dsde.stages.incidents.kinds.near import NEAR
from dsde.stages.incidents.kinds.still import STILL
from dsde.stages.incidents.kinds.zone import ZONE

KINDS: dict[str, Kind] = {
    "zone": ZONE,
    "line": LINE,
    "still": STILL,
    "down": DOWN,
    "near": NEAR,
}
