"""An act as a row of the table: its words, its severity, and its chance of being confirmed."""

from datetime import datetime
from typing import Any

from dsde.frames import BOX
from dsde.settings.incidents import UNUSUAL, Rule
from dsde.stages.incidents import rules
from dsde.stages.incidents.act import Act
from dsde.stages.incidents.acts import Criteria
from dsde.stages.incidents.behaviour import SCORING
from dsde.stages.incidents.classes import NOTHING
from dsde.store.tables import UNKNOWN_OBJECT

Row = dict[str, Any]

_HALFWAY_SECONDS = 10.0  # an act this long has half the weight that its length can give
_LEAST_PRIOR, _PRIOR_RANGE = 0.4, 0.4  # of a rule or class: narrow, so that a few verdicts outweigh it
_EMPTY_BOX = 0.02  # the factor on the prior where the describer sees nothing
_DESCRIBED_KINDS = ("looks", "down")  # whose first figure, if any, is in logits above the threshold
_HALFWAY_LOGITS = 2.0
_COPIED = (
    *("reason", "kind", "rule", "moment", "start_frame", "end_frame", "start_time", "end_time", "duration"),
    *("source", "source_frame", "source_time", "unusual"),
)


def as_row(act: Act, criteria: Criteria) -> Row:
    """With its `extent`, and with no id, verdict or priority yet."""
    peak, rule = act.peak, criteria.rule(act)
    return {
        **{name: getattr(act, name) for name in _COPIED},
        **dict(zip(BOX, peak.box, strict=True)),
        "description": _description(act, rule),
        "severity": rule.severity if rule else "low" if act.kind == UNUSUAL else "medium",
        "prior": round(_prior(act, criteria) * (_EMPTY_BOX if peak.object == NOTHING else 1), 6),
        "cause": peak.cause,
        "track": peak.track,
        "tracks": " ".join(map(str, act.tracks)),
        "object": peak.object,
        "clock": act.clock and datetime.fromisoformat(act.clock),
        "event": peak.event,
        "confidence": peak.confidence,
        "peak_frame": peak.frame,
        "peak_detection": peak.detection,
        "extent": list(act.extent),
    }


def _prior(act: Act, criteria: Criteria) -> float:
    """A longer and rarer act is likelier, and so is one of which a network is surer."""
    rarity = act.rarity / (act.rarity + SCORING.listed_from)
    if act.kind == UNUSUAL:
        return rarity
    weight = (act.duration / (act.duration + _HALFWAY_SECONDS) + rarity) / 2
    if act.peak.confidence is not None:
        weight = (weight + act.peak.confidence) / 2
    elif act.kind in _DESCRIBED_KINDS and act.peak.figures:
        logits = max(0.0, act.peak.figures[0])
        weight = (weight + 2 * logits / (logits + _HALFWAY_LOGITS)) / 3
    if act.rule is None and criteria.ranked:  # each alert class has its own part of the range
        weight = (len(criteria.alert) - 1 - criteria.alert.index(act.reason) + weight) / len(criteria.alert)
    return _LEAST_PRIOR + _PRIOR_RANGE * weight


def _description(act: Act, rule: Rule | None) -> str:
    peak, lasted = act.peak, _lasting(act.duration)
    subject, partner = (each.replace(UNKNOWN_OBJECT, "") for each in (peak.object, peak.partner_object))
    if rule:
        return rules.describe(rule, subject, partner, lasted, peak.figures)
    if act.kind != UNUSUAL:
        return f"{subject} classed as {act.reason} for {lasted}".strip()
    if act.rushing:
        subject = "several at once"
    return f"{subject}: {peak.why}".removeprefix(": ")


def _lasting(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
