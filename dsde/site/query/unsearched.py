"""What part of the dates a search could not look through, in words."""

from dsde.site.query.cameras import StoredCamera
from dsde.site.query.filters import described_frames
from dsde.wording import format_duration

_STATES = {
    "not recorded": "not recorded",
    "unreadable": "unreadable",
    "waiting": "not yet scanned",
    "skimmed": "only skimmed",
}
_LEAST_SECONDS = 1.0


def unsearched(camera: StoredCamera, *, described: bool) -> str | None:
    """`described`: the search read colours or vectors. With no dates, only stored footage counts."""
    if not camera.frames:
        return camera.no_footage_words()
    cube, record = camera.cube, camera.run.record
    fps = cube.frames / cube.duration

    def seconds_in(start: int, stop: int) -> float:
        return sum(len(range(max(span.start, start), min(span.stop, stop))) for span in camera.frames) / fps

    if camera.dates.is_open and not cube.recordings.skimmed:  # which saves reading the whole catalogue
        seconds = {
            _STATES["waiting"]: (
                cube.frames - min(record.frames, record.scored * record.stride + record.first_frame)
            )
            / fps
        }
    else:
        totals = camera.coverage.seconds()
        seconds = {words: totals[state] for state, words in _STATES.items()}
        if camera.dates.is_open:
            del seconds[_STATES["not recorded"]]
    seconds["no longer kept"] = seconds_in(0, record.first_frame)
    if described:
        seconds["not yet described"] = (
            seconds_in(0, record.frames) - sum(map(len, described_frames(camera))) / fps
        )
    parts = [f"{format_duration(each)} {words}" for words, each in seconds.items() if each >= _LEAST_SECONDS]
    notes = [f"could not search {', '.join(parts)}"] if parts else []
    ends = (
        cube.recordings[int(cube.locate(frame))] for frame in (camera.frames[0][0], camera.frames[-1][-1])
    )
    if not camera.dates.is_open and any(each.clock is None for each in ends):
        notes.append("footage with no clock was placed by its files' times")
    return "; ".join(notes) or None
