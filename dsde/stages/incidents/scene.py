"""The camera and the run that rules are applied to, and its scale in metres."""

from dataclasses import dataclass, field
from functools import cached_property

from dsde.settings.floor import Floor
from dsde.settings.incidents import Rule
from dsde.settings.points import read_points
from dsde.stages.incidents.ground import Ground, Motion
from dsde.stages.incidents.paths import Paths, Size
from dsde.stages.incidents.perspective import Estimate, Perspective, estimate
from dsde.stages.incidents.views import Views
from dsde.store.cube import Cube
from dsde.store.runs import Run


@dataclass(eq=False)
class Scene:
    """Each part is read when it is first needed."""

    cube: Cube
    run: Run
    floor: Floor | None = None
    _motion: tuple[Paths, Motion] | None = field(default=None, repr=False)

    @cached_property
    def views(self) -> Views:
        return Views.open(self.run)

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.cube, self.run, self.views)

    @property
    def perspective(self) -> Perspective | None:
        return self.estimate.perspective

    @cached_property
    def ground(self) -> Ground | None:
        """From the floor, or else from people's heights. None if there is neither."""
        if self.floor is not None:
            return Ground.measured(self.floor, self.picture(self.floor))
        return Ground.from_heights(self.perspective) if self.perspective else None

    @property
    def ground_view(self) -> int:
        """The view in which the ground lies as given."""
        return self.floor.view if self.floor else 1

    def motion(self, paths: Paths) -> Motion:
        if self._motion is None or self._motion[0] is not paths:
            self._motion = paths, Motion(paths, self.ground)
        return self._motion[1]

    def picture(self, drawn: Rule | Floor) -> Size:
        """The width and height of the picture that its points are in."""
        first = self.cube.recordings[0]
        return picture_of(drawn, (first.width, first.height))

    def save(self) -> None:
        """Keep what has been worked out, for the next scan."""
        if "views" in vars(self):
            self.views.save()
        if "estimate" in vars(self):
            with self.run.updating() as record:
                record.note(self.estimate)


def picture_of(drawn: Rule | Floor, default: Size) -> Size:
    ((width, height),) = read_points(drawn.picture) or [default]
    return int(width), int(height)
