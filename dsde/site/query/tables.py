"""A site's incidents, tracks or verdicts as one table."""

from collections.abc import Callable, Sequence
from typing import Literal

import pandas as pd

from dsde.errors import InputError
from dsde.locations import Location
from dsde.settings.base import nearest_name, shortened
from dsde.settings.dates import DateRange, When
from dsde.site.query.cameras import Cameras, NotScannedError, StoredCamera
from dsde.store.judged import judged_incidents, verdict_table
from dsde.store.tables import TRACKS


def read_table(
    work: Location,
    table: Literal["incidents", "tracks", "verdicts"],
    *,
    camera: str | Sequence[str] | None = None,
    start: When = None,
    end: When = None,
    run: str | None = None,
) -> pd.DataFrame:
    """Read a table of one camera or of a whole site, with the verdicts of this moment. It writes nothing.

    Args:
        work: A workspace, or a site's dsde.toml.
        table: "incidents", "tracks" or "verdicts".
        camera: Only this camera, or these.
        start: Only rows that begin from this date, or date and time, in the site's zone.
        end: And before this one. A date alone includes that day.
        run: The run's name. Default: the one that scans extend.

    Returns:
        The table, with `camera` as its first column, by camera and then by time.

    Example:
        >>> list(dsde.read_table("work", "tracks").columns[:2])
        ['camera', 'track']
    """
    if table not in _READERS:
        nearest = nearest_name(str(table), _READERS)
        raise InputError(f"there is no table {shortened(str(table))!r}; did you mean '{nearest}'?")
    cameras = Cameras.open(work, camera, run, DateRange.parse(start, end))
    found = cameras.each(lambda each: each.begun_in_dates(_READERS[table](each)))
    for error in cameras.left_out.values():
        if not isinstance(error, NotScannedError):  # a table that lacks a camera would pass for whole
            raise error
    rows = pd.concat(found, names=["camera", None]).reset_index("camera")
    return rows.reset_index(drop=True)


def _tracks(camera: StoredCamera) -> pd.DataFrame:
    rows = pd.concat(
        camera.run.read(TRACKS, span.start, span.stop) for span in camera.frames_and_after or [range(0)]
    )
    return rows.sort_values(["start_frame", "track"])


_READERS: dict[str, Callable[[StoredCamera], pd.DataFrame]] = {
    "incidents": lambda camera: judged_incidents(camera.cube, camera.run),
    "tracks": _tracks,
    "verdicts": lambda camera: verdict_table(camera.cube, camera.run).sort_values(
        "start_frame", kind="stable"
    ),
}
