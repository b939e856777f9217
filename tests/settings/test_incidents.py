import re

import pytest

from dsde import InputError
from dsde.settings.incidents import IncidentSettings, read_rules

RULES = """[[rules]]
name = "Förderband"
kind = "zone"
zone = "300,540 420,260.5 540,260"
hours = "22:00-06:00"

[[rules]]
name = "gate"
kind = "line"
line = [[0, 100], [200, 100]]
direction = "up"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_saved_on_windows_reads_as_a_clean_one(tmp_path, encoding):
    (tmp_path / "rules.toml").write_bytes(RULES.replace("\n", "\r\n").encode(encoding))
    zone, line = read_rules(tmp_path / "rules.toml")
    assert (zone.name, zone.corners) == ("Förderband", [(300, 540), (420, 260.5), (540, 260)])
    assert zone.times_of_day == [(22 * 3600, 6 * 3600)]
    assert line.ends == [(0, 100), (200, 100)]
    settings = IncidentSettings.parse({"rules": tmp_path / "rules.toml"})
    assert IncidentSettings.parse(settings.model_dump()).rules == [zone, line]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('kind = "zone"', 'kind = "area"', "'Förderband': kind: Input should be 'zone', 'line'"),
        ('kind = "zone"', "", "'Förderband': needs a kind"),
        ('name = "gate"', "", "rule 2: name"),
        ("hours", "hour", "'Förderband': unknown setting 'hour'; did you mean 'hours'?"),
        ("22:00", "25:00", "'Förderband': hours: '25:00-06:00' is not a time of day"),
        (" 540,260", " 540", "'Förderband': zone: has 5 numbers"),
        ("420,260.5 540,260", "300,0 300,9", "'Förderband': zone: has no area"),
        ("420,260.5", "420,5,260,5", "'Förderband': zone: write decimals with a point"),
        ('"up"', '"left"', "'gate': direction: 'left' runs along this line"),
        ('kind = "line"', 'kind = "still"', "'gate': 'line' belongs to a rule of kind 'line'"),
        ('"gate"', '"förderband"', "two rules have this name"),
        ('"gate"', '"Unusual"', "choose another name"),
        ('"gate"', "“gate”", "use straight quotes"),
        ("[[rules]]", "[[rule]]", "did you mean [[rules]]?"),
    ],
)
def test_a_bad_rule_is_refused_with_its_name_and_the_cause(tmp_path, right, wrong, message):
    (tmp_path / "rules.toml").write_text(RULES.replace(right, wrong), "utf-8")
    with pytest.raises(InputError, match=f"rules.toml.*{re.escape(message)}"):
        read_rules(tmp_path / "rules.toml")


MEASURED = """[floor]
points = "100,500 700,500 600,200 200,200"
metres = "0,0 8,0 8,10 0,10"

[[rules]]
name = "running"
kind = "speed"
above = "2.5 m/s"
"""


@pytest.mark.parametrize(
    ("written", "metres_a_second"),
    [("2,5 m/s", 2.5), ("9km/h", 2.5), ("9 KPH", 2.5), ("10 mph", 4.4704), ("10 feet per second", 3.048)],
)
def test_speeds_are_read_as_people_write_them(tmp_path, written, metres_a_second):
    (tmp_path / "rules.toml").write_text(MEASURED.replace("2.5 m/s", written))
    assert read_rules(tmp_path / "rules.toml")[0].fastest.si == pytest.approx(metres_a_second)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"2.5 m/s"', "2.5", "'running': above: '2.5' has no unit"),
        ("m/s", "knots", "'running': above: '2.5 knots' has the unknown unit 'knots'"),
        ("m/s", "m", "unknown unit 'm'"),
        ("2.5", "1,500", "is ambiguous"),
        ("600,200 200,200", "400,500 200,200", "floor: points: three or more lie on one line"),
        ("8,10 0,10", "0,10 8,10", "floor: folds over"),
        (" 0,10", "", "floor: has 4 in 'points' and 3 in 'metres'"),
        ("[floor]", "[[floor]]", "in single brackets"),
    ],
)
def test_a_bad_floor_or_speed_is_refused_with_the_cause(tmp_path, right, wrong, message):
    (tmp_path / "rules.toml").write_text(MEASURED.replace(right, wrong))
    with pytest.raises(InputError, match=f"rules.toml.*{re.escape(message)}"):
        read_rules(tmp_path / "rules.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RULES.replace("300,540", "1" * 20_000 + "x,1"), "is not a coordinate"),
        (RULES.replace("300,540", "1,1 " * 5000), "limit of 1,000 points"),
        (RULES.replace("gate", "g" * 2**20), "at most 200 characters"),
        ("a." * 16_000 + "a = 1", "limit of 32 levels"),
        ("a = " + "[" * 2000 + "]" * 2000, "limit of 32 levels"),
        ("a" * 2**20 + " = 1", "rules.toml"),
    ],
    ids=["digits", "points", "name", "dotted key", "nesting", "key"],
)
def test_what_is_past_a_limit_gets_a_short_refusal(tmp_path, text, cause):
    (tmp_path / "rules.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=cause) as refusal:
        read_rules(tmp_path / "rules.toml")
    assert len(str(refusal.value)) < 800
