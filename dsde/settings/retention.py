"""Settings of prune: how long, and how much, of each thing a workspace keeps."""

from pydantic import Field

from dsde.settings.base import Settings

_MOST_DAYS = 365_000


class RetentionSettings(Settings):
    keep_days: float | None = Field(
        None, ge=0, le=_MOST_DAYS, description="Keep the frames of this many days."
    )
    keep_gb: float | None = Field(None, ge=0, description="Keep this many gigabytes of the newest frames.")
    keep_pictures_days: float | None = Field(
        None, ge=0, le=_MOST_DAYS, description="Keep the report's pictures of this many days."
    )
    keep_pictures_gb: float | None = Field(None, ge=0, description="Keep this many gigabytes of pictures.")
    keep_results_days: float | None = Field(
        None, ge=0, le=_MOST_DAYS, description="Keep the detections, tracks and incidents of this many days."
    )
    keep_results_gb: float | None = Field(None, ge=0, description="Keep this many gigabytes of results.")
