from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from dsde.errors import InputError
from dsde.settings.dates import DateRange
from dsde.settings.timezones import iso

BERLIN = ZoneInfo("Europe/Berlin")


def edges(start, end):
    return [each and iso(each, BERLIN) for each in DateRange.parse(start, end).instants(BERLIN)]


@pytest.mark.parametrize(
    "day",
    ["2026-03-29", "2026/3/29", "29.03.2026", "3/29/2026", "29 March 2026", "20260329", date(2026, 3, 29)],
)
def test_a_day_as_the_end_is_included_however_long_it_is(day):
    assert edges(day, day) == ["2026-03-29T00:00:00+01:00", "2026-03-30T00:00:00+02:00"]


@pytest.mark.parametrize(
    "moment",
    [
        "2026-03-14 8:30",
        "2026-03-14T07:30:00Z",
        datetime(2026, 3, 14, 8, 30),
        pd.Timestamp("2026-03-14 08:30"),
    ],
)
def test_a_time_is_in_the_sites_zone_unless_it_names_its_own(moment):
    assert edges(None, moment) == [None, "2026-03-14T08:30:00+01:00"]


def test_days_can_be_counted_back_from_today():
    today = datetime.now(BERLIN).date()
    assert edges("7 days ago", "Yesterday") == edges(today - timedelta(7), today - timedelta(1))


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("03/04/2026", None, "two ways; write 2026-04-03 or 2026-03-04"),
        (None, "14/03/26", "to: '14/03/26' can be read in more than one way"),
        ("2026-10-25 02:30", None, r"came twice.*02:30:00\+02:00 or .*02:30:00\+01:00"),
        ("2026-03-15", "2026-03-14", "ends before it begins"),
        ("2026-03-15 08:00", "2026-03-15 08:00", "is empty"),
        ("2026-02-30", None, "is no date"),
        ("last week", None, "is no date"),
        (120, None, "is no date"),
        (None, "9999-12-31", "must be from 1971"),
    ],
)
def test_what_is_not_one_stretch_of_time_is_refused(start, end, words):
    with pytest.raises(InputError, match=words):
        edges(start, end)
