"""Settings of ingest."""

from pydantic import Field

from dsde.settings.base import Settings


class IngestSettings(Settings):
    size: str | None = Field(
        None,
        pattern=r"^(source|[1-9]\d*x[1-9]\d*)$",
        description="Working size: HEIGHTxWIDTH, or 'source'. Default: large footage goes to about 540x960.",
    )
    fps: float | None = Field(None, gt=0, description="Frame rate of stills and of video with no timestamps.")
    keep_frames: bool = Field(True, description="Store the frames. Without, stages decode the source again.")
