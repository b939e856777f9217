import numpy as np
import pytest
from scipy import stats

import dsde
from dsde.site.query import rates
from dsde.site.query.summary import _compared, _Tally
from dsde.site.query.wording import summary_lines
from tests.site.query.conftest import RULES
from tests.support.judging import judge

WEEK = {"start": "2026-03-16", "end": "2026-03-22"}


def days(*counts):
    return rates.Daily(np.array(counts, float), np.ones(len(counts)))


def test_a_week_stands_beside_the_one_before(site, gate):
    judge(gate, 1, "dismissed")
    judge(gate, 2, "confirmed", label="no helmet")
    found = dsde.summary(site, **WEEK)
    week, before = found["period"], found["before"]
    assert (week["start"], week["end"]) == ("2026-03-16T00:00:00-05:00", "2026-03-23T00:00:00-05:00")
    assert (before["start"], before["end"]) == ("2026-03-09T00:00:00-05:00", week["start"])
    assert [week[each] for each in ("incidents", "confirmed", "dismissed", "open", "passages")] == [
        5,
        1,
        1,
        4,
        8,
    ]
    assert week["reasons"] == {"=near": 4, "no helmet": 1}
    assert (week["hours"]["period"], week["hours"]["examined"]) == pytest.approx(
        (2 * 168, 80 / 3600), abs=1e-5
    )
    assert (week["per_hour"]["value"], week["per_100_passages"]["value"]) == (225, 62.5)
    assert (before["incidents"], before["per_100_passages"]["value"]) == (2, 50)
    assert found["change"]["per_100_passages"]["value"] == 1.25
    assert found["trend"] == "no clear change"
    assert found["cameras"]["gate"]["period"]["incidents"] == 2
    assert found["notes"] == ["new: has not been scanned yet"]
    assert "62 (20 to 146)" in "\n".join(summary_lines(found))


def test_passages_are_a_counting_lines_where_there_is_one(gate):
    line = {"name": "door", "kind": "line", "line": "64,60 64,96", "list": False}
    dsde.incidents(gate, rules=[*RULES, line], optical_flow=False, unusual_per_day=0)
    found = dsde.summary(gate)
    assert (found["period"]["passages"], found["cameras"]["gate"]["passages_are"]) == (4, "crossings")
    assert (found["period"]["per_100_passages"]["value"], found["before"]) == (100, None)


def test_a_period_with_no_footage_is_not_a_safe_one(gate):
    found = dsde.summary(gate, start="2026-03-17", end="2026-03-17")
    assert (found["period"]["per_hour"], found["trend"]) == (None, None)
    text = "\n".join(summary_lines(found))
    assert "nothing to compare" in text and "has no footage from 2026-03-17" in text


def test_intervals_are_the_exact_ones():
    assert rates.rate(days(10)) == pytest.approx({"value": 10, "low": 4.7954, "high": 18.3904}, abs=1e-3)
    share = stats.binomtest(5, 25).proportion_ci()
    expected = {"value": 0.25, "low": share.low / (1 - share.low), "high": share.high / (1 - share.high)}
    assert rates.ratio(days(5), days(20)) == pytest.approx(expected, abs=1e-4)
    assert rates.ratio(days(9), days(0))["high"] is None


def test_noise_is_seldom_read_as_a_trend_even_when_incidents_come_in_bursts():
    random = np.random.default_rng(0)

    def share_of_trends(now, before):
        pairs = [
            [days(*random.poisson(mean * random.gamma(4, 1 / 4, 7))) for mean in (now, before)]
            for _ in range(400)
        ]
        return np.mean(
            [rates.trend(rates.ratio(*each, rates.dispersion(each))) != "no clear change" for each in pairs]
        )

    assert share_of_trends(20, 20) < 0.07
    assert share_of_trends(6, 20) > 0.85


def test_dismissing_false_alarms_in_one_period_is_no_improvement():
    def tally(**verdicts):
        each = _Tally()
        each.verdicts.update(verdicts)
        each.days["incidents"][None] = verdicts.get("open", 0) + verdicts.get("confirmed", 0)
        each.days["hours"][None] = 100
        return each

    assert _compared([tally(confirmed=5, dismissed=45), tally(open=50)])["trend"] == "unevenly reviewed"
    assert _compared([tally(confirmed=5, dismissed=45), tally(confirmed=50)])["trend"] == "fewer"
