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
