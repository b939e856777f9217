"""Settings of the review application."""

from pydantic import Field

from dsde.settings.base import Settings

USUAL_PORT = 8750


class ReviewSettings(Settings):
    port: int | None = Field(
        None, ge=0, le=65_535, description=f"Default: {USUAL_PORT}, or any free port if that is taken."
    )
    host: str = Field(
        "127.0.0.1", min_length=1, description="The address to listen on. Others let the network in."
    )
    allow_host: list[str] = Field(
        [], description="A name by which browsers reach this machine, as through a proxy; may be repeated."
    )
    blur: bool = Field(False, description="Hide people's heads in every picture and clip.")
    videos: int = Field(2, ge=1, le=64, description="Cut at most this many videos at once.")
