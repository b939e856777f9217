"""What the kinds of rule that work in metres share."""

from dsde.settings.units import Quantity
from dsde.stages.incidents.ground import LEAST_FPS
from dsde.stages.incidents.scene import Scene


def figure(si: float, like: Quantity, estimated: float = False) -> str:
    """A length or a speed, in the unit of the rule's own."""
    value = si / like.size_of_unit
    return f"{'about ' if estimated else ''}{value:.{int(value < 20)}f} {like.unit}"


def lacks_a_scale(scene: Scene) -> str | None:
    if scene.ground is not None:
        return None
    return "is in metres, and too few people have been seen whole to estimate the scale; give a [floor]"


def lacks_frames(scene: Scene) -> str | None:
    latest, stride = scene.cube.recordings[-1], scene.run.record.stride
    if (rate := latest.frames / latest.duration / stride) * 1.05 >= LEAST_FPS:
        return None
    remedy = "lower --stride" if stride > 1 else "record more"
    return (
        f"needs {LEAST_FPS:g} frames a second or more to measure a speed, "
        f"and {latest.name} is scored at {rate:.2g}; {remedy}"
    )
