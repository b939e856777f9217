"""A site's rates of incidents over a period, beside those of the period before."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dsde.locations import Location
from dsde.settings.dates import DateRange, When
from dsde.settings.timezones import clock_at, iso
from dsde.site.query import rates
from dsde.site.query.cameras import Cameras, StoredCamera
from dsde.site.query.sql import select
from dsde.stages.incidents.classes import NOTHING
from dsde.stages.incidents.passages import PASSAGES
from dsde.store.coverage import STATES
from dsde.store.dated_frames import meet_spans
from dsde.store.judged import HIDDEN, OPEN, by_moment, judged_incidents, states, what_happened
from dsde.store.tables import TRACKS
from dsde.store.verdict_entries import CONFIRMED, DISMISSED

Incidents = Callable[[StoredCamera], pd.DataFrame]  # all of a camera's, as `judged_incidents` gives them

_REVIEW_GAP = 0.25  # periods whose reviewed shares differ by more cannot be compared
_UNITS = {"per_hour": ("hours", 1), "per_100_passages": ("passages", 100)}


@dataclass
class _Tally:
    """The counts of one period. `days` has the `incidents`, `hours` and `passages` that rates are made of."""

    verdicts: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    seconds: Counter[str] = field(default_factory=Counter)
    days: dict[str, Counter[date | None]] = field(
        default_factory=lambda: {name: Counter() for name in ("incidents", "hours", "passages")}
    )

    def __add__(self, other: "_Tally") -> "_Tally":
        days = {name: own + other.days[name] for name, own in self.days.items()}
        return _Tally(
            self.verdicts + other.verdicts, self.reasons + other.reasons, self.seconds + other.seconds, days
        )

    @property
    def reviewed(self) -> float | None:
        return 1 - self.verdicts[OPEN] / self.verdicts.total() if self.verdicts.total() else None

    def daily(self, unit: str) -> rates.Daily:
        name, per = _UNITS[unit]
        counts, exposures = self.days["incidents"], self.days[name]
        days = [*(counts.keys() | exposures.keys())]
        return rates.Daily(
            *(
                np.array([each[day] for day in days], float) / by
                for each, by in ((counts, 1), (exposures, per))
            )
        )


def summary(
    work: Location,
    *,
    start: When = None,
    end: When = None,
    camera: str | Sequence[str] | None = None,
    run: str | None = None,
) -> dict[str, Any]:
    """Count incidents for each hour examined and each hundred passages, beside the period before.

    An incident counts unless it was dismissed or hidden. Passages are the crossings of a camera's `line`
    rules that have `list = false`, or else its moving tracks.

    Args:
        work: A workspace, or a site's dsde.toml.
        start: From this date, or date and time, in the site's zone. Default: all footage, with no comparison.
        end: Up to this one. A date alone includes that day. Default: now.
        camera: Only this camera, or these.
        run: The run's name. Default: the one that scans extend.

    Returns:
        The figures of the `period` and of the one `before`, the `change` in each rate as a ratio, and the
        `trend`: "fewer", "more", "no clear change", "unevenly reviewed" or None. `cameras` has the same for
        each camera, and `notes` what else a reader must know. A rate has a `value`, and the `low` and `high`
        of its 95% interval.

    Example:
        >>> sorted(dsde.summary("work")["period"]["per_hour"])
        ['high', 'low', 'value']
    """
    cameras = Cameras.open(work, camera, run, DateRange.parse(start, end))
    return summarise(cameras, lambda each: judged_incidents(each.cube, each.run))


def summarise(cameras: Cameras, incidents: Incidents) -> dict[str, Any]:
    first = cameras.stored[0]
    zone, (start, end) = first.zone, first.instants
    if start is None:
        start = min(each.cube.recordings.recorded_span()[0] for each in cameras.stored)
        end = end or max(each.last_footage for each in cameras.stored)
        edges, earlier = [(min(start, end), end)], None
    else:
        edges = [(start, end or max(start, first.now))]
        earlier = first.dates.before(zone, first.now)
        edges += [earlier.instants(zone)] if earlier else []  # type: ignore[list-item]

    def tallies(camera: StoredCamera) -> list[_Tally]:
        rows = by_moment(incidents(camera))
        return [_tally(each, rows) for each in [camera, *([camera.during(earlier)] if earlier else [])]]

    found = cameras.each(tallies)
    whole = _compared([sum(each, _Tally()) for each in zip(*found.values(), strict=True)])
    for name, (opening, closing) in zip(("period", "before"), edges, strict=False):
        whole[name] = {"start": iso(opening, zone), "end": iso(closing, zone)} | whole[name]
    each_camera = {
        camera.name: _compared(found[camera.name])
        | {"passages_are": "crossings" if _lines(camera) else "tracks"}
        for camera in cameras.stored
    }
    notes = [
        *cameras.notes(),
        *(f"{each.name}: {note}" for each in cameras.stored for note in _notes(each, earlier)),
    ]
    return whole | {"cameras": each_camera, "notes": notes}


def _tally(camera: StoredCamera, rows: pd.DataFrame) -> _Tally:
    rows, tally = camera.begun_in_dates(rows), _Tally()
    tally.verdicts.update(each for each in states(rows) if each != HIDDEN)
    rows = rows[states(rows).isin([OPEN, CONFIRMED])]
    tally.reasons.update(what_happened(rows))
    tally.seconds.update({str(state): seconds for state, seconds in camera.coverage.seconds().items()})
    # Where results were dropped only verdicts are left, so that time is in no rate.
    cube, first_frame = camera.cube, camera.run.record.first_frame
    kept_from = -np.inf
    if first_frame:
        recording = cube.recordings[int(cube.locate(first_frame))]
        kept_from = recording.began + (first_frame - recording.offset) / recording.fps
    for hour in camera.coverage.between(kept_from, np.inf).hours():
        hours = (hour.seconds["examined"] + hour.seconds["skimmed"]) / 3600
        tally.days["hours"][hour.start.date()] += hours  # type: ignore[assignment]  # a Counter of floats
    tally.days["incidents"].update(_days(camera, rows[rows.start_frame >= first_frame]))
    tally.days["passages"].update(_days(camera, _passages(camera)))
    return tally


def _days(camera: StoredCamera, rows: pd.DataFrame) -> dict[date | None, int]:
    """How many rows each day has. Those with no clock go by their files' times, as their hours do."""
    counts = Counter[date | None](
        {day.date(): count for day, count in rows.clock.dt.floor("D").value_counts().items()}
    )
    positions, among = np.unique(
        camera.cube.locate(rows.start_frame[rows.clock.isna()].to_numpy()), return_counts=True
    )
    for position, count in zip(positions.tolist(), among.tolist(), strict=True):
        counts[clock_at(camera.cube.recordings[position].began, camera.zone).date()] += count
    return counts


def _lines(camera: StoredCamera) -> bool:
    return any(
        rule["kind"] == "line" and not rule.get("list", True) for rule in camera.run.record.listing.rules
    )


def _passages(camera: StoredCamera) -> pd.DataFrame:
    if _lines(camera):
        query = "SELECT frame AS start_frame, clock FROM rows WHERE kind = 'line'"
        found = select(camera.run, PASSAGES, camera.frames, query)
    else:
        query = "SELECT start_frame, clock FROM rows WHERE resting IS NOT true AND object <> $nothing"
        frames, lacking = camera.frames_and_after, {"resting": "BOOLEAN"}
        found = select(camera.run, TRACKS, frames, query, {"nothing": NOTHING}, optional=lacking)
    rows = found.to_pandas() if found else pd.DataFrame(columns=["start_frame", "clock"])
    rows = rows.astype({"start_frame": "int64", "clock": "datetime64[us]"})
    return rows[meet_spans(camera.frames, rows.start_frame, rows.start_frame)]


def _compared(tallies: list[_Tally]) -> dict[str, Any]:
    """Of one period, or of one and the period before."""
    daily = {unit: [each.daily(unit) for each in tallies] for unit in _UNITS}
    spread = {unit: rates.dispersion(each) for unit, each in daily.items()}
    figures = [
        _figures(tally) | {unit: rates.rate(daily[unit][place], spread[unit]) for unit in _UNITS}
        for place, tally in enumerate(tallies)
    ]
    if len(tallies) == 1:
        return {"period": figures[0], "before": None, "change": None, "trend": None}
    change = {unit: rates.ratio(daily[unit][0], daily[unit][1], spread[unit]) for unit in _UNITS}
    # A busier week has more incidents an hour, so passages decide where there are any.
    unit = next((each for each in reversed(_UNITS) if all(period[each] for period in figures)), None)
    trend: str | None = unit and rates.trend(change[unit])
    shares = [each.reviewed for each in tallies if each.reviewed is not None]
    if trend in ("fewer", "more") and max(shares) - min(shares) > _REVIEW_GAP:
        trend = "unevenly reviewed"
    return {"period": figures[0], "before": figures[1], "change": change, "trend": trend}


def _figures(tally: _Tally) -> dict[str, Any]:
    verdicts, hours = tally.verdicts, {state: tally.seconds[state] / 3600 for state in STATES}
    total = sum(hours.values())
    shown = {
        "period": total,
        "recorded": total - hours["not recorded"],
        "examined": hours["examined"] + hours["skimmed"],
        **{state: hours[state] for state in ("skimmed", "waiting", "unreadable")},
    }
    return {
        "incidents": verdicts[OPEN] + verdicts[CONFIRMED],
        **{name: verdicts[name] for name in (CONFIRMED, DISMISSED, OPEN)},
        "reviewed": tally.reviewed and round(tally.reviewed, 4),
        "reasons": dict(tally.reasons.most_common()),
        "passages": tally.days["passages"].total(),
        "hours": {name: round(value, 6) for name, value in shown.items()},
    }


def _notes(camera: StoredCamera, earlier: DateRange | None) -> list[str]:
    notes = [] if camera.frames else [camera.no_footage_words()]
    if not camera.run.has_done("incidents"):
        notes.append("its incidents have not been listed; run `dsde incidents`")
    frames = [*camera.frames, *(camera.during(earlier).frames if earlier else ())]
    if any(span.start < camera.run.record.first_frame for span in frames):
        notes.append("some of these days' results are no longer kept, and the rates leave them out")
    return notes
