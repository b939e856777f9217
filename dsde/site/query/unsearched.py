"""What part of the dates a search could not look through, in words."""

import time
from collections.abc import Hashable

from dsde.site.query.cameras import StoredCamera
from dsde.site.query.filters import described_frames
from dsde.store.coverage import State
from dsde.wording import format_duration

_STATES: dict[State, str] = {
    "not recorded": "not recorded",
    "unreadable": "unreadable",
    "waiting": "not yet scanned",
    "skimmed": "only skimmed",
}
_LEAST_SECONDS = 1.0
_REUSED_SECONDS = 60.0

_recent: dict[Hashable, tuple[float, dict[State, float]]] = {}


def unsearched(camera: StoredCamera, *, described: bool) -> str | None:
    """`described`: the search read colours or vectors. With no dates, only stored footage counts."""
    if not camera.frames:
        return camera.no_footage_words()
    cube, record = camera.cube, camera.run.record
    fps = cube.frames / cube.duration

    def seconds_in(start: int, stop: int) -> float:
        return sum(len(range(max(span.start, start), min(span.stop, stop))) for span in camera.frames) / fps

    if camera.dates.is_open and not cube.recordings.skimmed:  # which saves reading the whole catalogue
        scanned = min(record.frames, record.first_frame + record.scored * record.stride)
        seconds = {_STATES["waiting"]: (cube.frames - scanned) / fps}
    else:
        totals = _totals(camera)
        seconds = {words: totals[state] for state, words in _STATES.items()}
        if camera.dates.is_open:
            del seconds[_STATES["not recorded"]]
    seconds["no longer kept"] = seconds_in(0, record.first_frame)
    if described:
        seconds["not yet described"] = (
            seconds_in(0, record.frames) - sum(map(len, described_frames(camera))) / fps
        )
    parts = [f"{format_duration(each)} {words}" for words, each in seconds.items() if each >= _LEAST_SECONDS]
    searched = seconds_in(record.first_frame, record.frames) - seconds.get("not yet described", 0)
    notes = [f"searched {format_duration(searched)}; could not search {', '.join(parts)}"] if parts else []
    ends = (
        cube.recordings[int(cube.locate(frame))] for frame in (camera.frames[0][0], camera.frames[-1][-1])
    )
    if not camera.dates.is_open and any(each.clock is None for each in ends):
        notes.append("footage with no clock was placed by its files' times")
    return "; ".join(notes) or None


def _totals(camera: StoredCamera) -> dict[State, float]:
    """They take longer than a search, so those of the last minute serve again if nothing was scanned."""
    key = (
        camera.cube.workspace.location,
        camera.run.name,
        camera.run.state,
        camera.cube.fingerprint,
        camera.instants,
    )
    now = time.monotonic()
    for old in [each for each, (at, _) in _recent.copy().items() if now - at > _REUSED_SECONDS]:
        _recent.pop(old, None)
    if (known := _recent.get(key)) is None:
        known = _recent[key] = now, camera.coverage.seconds()
    return known[1]
