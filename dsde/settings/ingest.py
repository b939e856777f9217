"""Settings of ingest."""

import re

from pydantic import Field, field_validator

from dsde.settings.base import Settings
from dsde.settings.timezones import checked_zone_name

MOST_ALTERNATIVES = 4096  # that the braces in a pattern of footage may give
FIRST_RULE = {"name": "person down", "kind": "down"}  # which `init` gives every camera
EXAMPLE_DESCRIBER = "google/siglip-base-patch16-224"
DESCRIBER_ADDS = (
    "one finds more falls, names objects and takes rules in words, for an 813 MB download and more CPU"
)


class ArchiveSettings(Settings):
    """How an archive's files are to be understood."""

    timezone: str | None = Field(
        None,
        description="The zone of the times in names, such as UTC or Europe/Berlin. Default: the site's.",
    )
    site_timezone: str | None = Field(
        None,
        description="Where the camera is: clocks, days and rules' hours are in this zone, which is stored. "
        "Default: `timezone` unless that is UTC, or else this machine's.",
    )
    clock_format: str | None = Field(
        None,
        max_length=256,
        description="How paths give the time, such as '%d-%m-%Y/*/%H.%M.%S'. Default: found from the set.",
    )
    one_camera: bool = Field(
        False, description="Take all the footage as one camera's, whatever it looks like."
    )
    rotate: int | None = Field(
        None,
        description="Turn the picture clockwise by 90, 180 or 270 degrees, so that people stand upright.",
    )

    @field_validator("rotate")
    @classmethod
    def _quarter_turns(cls, degrees: int | None) -> int | None:
        if degrees is not None and degrees % 90:
            raise ValueError(f"must be 0, 90, 180 or 270 degrees (got {degrees})")
        return degrees and degrees % 360

    @field_validator("timezone", "site_timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        return name if name is None else checked_zone_name(name)

    @field_validator("clock_format")
    @classmethod
    def _gives_a_time(cls, text: str | None) -> str | None:
        if text is None:
            return None
        codes = [code for code in re.findall("%(.?)", text) if code != "%"]
        for code in codes:
            if not code or code not in "YymbdjHIpMSfzs" or codes.count(code) > 1:
                raise ValueError(
                    f"%{code} is unknown or repeated; use %Y %y %m %b %d %j %H %I %p %M %S %f %z %s"
                )
        if "s" not in codes and not all({*codes} & {*either} for either in ("Yy", "mbj", "dj", "HI")):
            raise ValueError(f"{text!r} must give the year, month, day and hour, as '%Y%m%d_%H%M%S' does")
        return text


class InitSettings(ArchiveSettings):
    describer: str | None = Field(
        None, min_length=1, description=f"An image-text model for every camera, such as {EXAMPLE_DESCRIBER}."
    )


class IngestSettings(ArchiveSettings):
    size: str | None = Field(
        None,
        pattern=r"^(source|[1-9]\d*x[1-9]\d*)$",
        description="Working size: HEIGHTxWIDTH, or 'source'. Default: large footage goes to about 540x960.",
    )
    fps: float | None = Field(
        None, gt=0, description="Frames recorded each second, in place of the footage's own times."
    )
    keep_frames: bool = Field(True, description="Store the frames. Without, stages decode the source again.")
    skim: bool = Field(
        False,
        description="Look at key frames and packet sizes; decode and score in full only around activity.",
    )
