"""A summary in words, for the command, the page and the flow."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any

from dsde.wording import format_duration

Summary = Mapping[str, Any]

_TRENDS = {
    "fewer": "Fewer incidents than in the period before.",
    "more": "More incidents than in the period before.",
    "no clear change": "No clear change from the period before: the difference could be chance.",
    "unevenly reviewed": "The periods cannot be compared yet, since one has been reviewed much more.",
    None: "",
}


def headline(summary: Summary) -> str:
    if summary["before"] and summary["trend"] is None:
        return "There is nothing to compare: one of the two periods has no examined footage."
    return _TRENDS[summary["trend"]]


def period_table(summary: Summary) -> list[list[str]]:
    """A row of headings, and then one for each figure: this period, the one before, and the change."""
    periods, change = (
        [each for each in (summary["period"], summary["before"]) if each],
        summary["change"] or {},
    )

    def row(title: str, cell: Any, unit: str = "") -> list[str]:
        return [title, *map(cell, periods), *([_change(change.get(unit))] if change else [])]

    return [
        [*row("", _dates)[: 1 + len(periods)], *(["Change"] if change else [])],
        row("Incidents", lambda each: f"{each['incidents']:,} ({each['confirmed']:,} confirmed)"),
        row("For each 100 passages", lambda each: _rate(each["per_100_passages"]), "per_100_passages"),
        row("For each hour examined", lambda each: _rate(each["per_hour"]), "per_hour"),
        row("Passages", lambda each: f"{each['passages']:,}"),
        row("Recorded", lambda each: _part(each["hours"], "recorded", "period")),
        row("Examined", lambda each: _part(each["hours"], "examined", "recorded")),
        row("Reviewed", _reviewed),
    ]


def camera_table(summary: Summary) -> list[list[str]]:
    compared = summary["before"] is not None
    rows = [
        ["Camera", "Incidents", "For each 100 passages", "For each hour", "Examined", *["Trend"] * compared]
    ]
    for name, camera in summary["cameras"].items():
        own = camera["period"]
        rates = [_rate(own[unit]) for unit in ("per_100_passages", "per_hour")]
        examined = format_duration(3600 * own["hours"]["examined"])
        rows.append([name, f"{own['incidents']:,}", *rates, examined, *[camera["trend"] or ""] * compared])
    return rows


def footnotes(summary: Summary) -> Iterator[str]:
    yield "Dismissed and hidden incidents are left out. Brackets after a rate hold its 95% interval."
    if names := [name for name, camera in summary["cameras"].items() if camera["passages_are"] == "tracks"]:
        which = "" if len(names) == len(summary["cameras"]) else f" on {', '.join(names)}"
        yield f"A passage{which} is a moving track; a line rule with list = false counts them more exactly."
    if skimmed := summary["period"]["hours"]["skimmed"]:
        yield f"Of the time examined, {format_duration(3600 * skimmed)} was only skimmed."


def summary_lines(summary: Summary) -> Iterator[str]:
    """For a font of fixed width."""
    yield from [headline(summary), ""] if headline(summary) else ()
    for table in [period_table(summary), *[camera_table(summary)] * (len(summary["cameras"]) > 1)]:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        yield from ("   ".join(map(str.ljust, row, widths)).rstrip() for row in table)
        yield ""
    if reasons := summary["period"]["reasons"]:
        yield "Reasons: " + ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())
    yield from footnotes(summary)
    yield from summary["notes"]


def _dates(period: Summary) -> str:
    start, end = (datetime.fromisoformat(period[name]).replace(tzinfo=None) for name in ("start", "end"))
    if start.time() == end.time() == datetime.min.time():
        return " to ".join(dict.fromkeys(f"{each:%Y-%m-%d}" for each in (start, end - timedelta(days=1))))
    return f"{start:%Y-%m-%d %H:%M} to {end:{'%H:%M' if end.date() == start.date() else '%Y-%m-%d %H:%M'}}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _rate(rate: Summary | None) -> str:
    return (
        ""
        if rate is None
        else "{} ({} to {})".format(*(_number(rate[each]) for each in ("value", "low", "high")))
    )


def _change(ratio: Summary | None) -> str:
    if ratio is None:
        return ""
    value, low, high = (
        f"{(ratio[each] or 0) - 1:+z,.0%}".replace("-", "−") for each in ("value", "low", "high")
    )
    return f"up from none ({low} or more)" if ratio["value"] is None else f"{value} ({low} to {high})"


def _part(hours: Summary, part: str, whole: str) -> str:
    share = hours[part] / hours[whole] if hours[whole] else 0
    words = "under 1%" if 0 < share < 0.005 else f"{share:.0%}"
    return (
        f"{format_duration(3600 * hours[part])}, {words} of {'the period' if whole == 'period' else 'that'}"
        if share
        else "nothing"
    )


def _reviewed(period: Summary) -> str:
    judged = period["confirmed"] + period["dismissed"]
    return f"{judged:,} of {judged + period['open']:,} ({period['dismissed']:,} dismissed)"
