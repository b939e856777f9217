"""Bringing a camera's run up to date after a page has changed what it depends on."""

from collections.abc import Mapping
from typing import Any

from dsde.settings.stages import stages_between
from dsde.stages.pipeline import bring_up_to_date
from dsde.store.runs import Run
from dsde.web.review.site import Camera, Site


def update_run(site: Site, camera: Camera, changes: Mapping[str, Any], *, first: str) -> None:
    """Run the stages from `first` to the incidents, with the settings that a scan would use and `changes`."""
    record = Run.open(camera.workspace, camera.run).record
    settings = record.all_settings()
    if camera.settings is not None:
        # Rules are left out, as a page may have saved newer ones since the file was read.
        written = camera.settings.model_dump(exclude={"rules", "floor"}, exclude_unset=True)
        for stage in stages_between("classify", "incidents"):
            settings |= stage.settings.pick(written)
    bring_up_to_date(
        camera.workspace.location,
        camera.run,
        settings | dict(changes),
        first=first,
        last="incidents",
        model=record.model_home,
        **site.cluster,
    )
    camera.outdate()
