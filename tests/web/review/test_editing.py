import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.settings.incidents import parse_rules
from dsde.web.review.editing import with_list, with_rules

GATE = ("cameras", "gate 1")
OLD = "name = 'old'\nkind = 'down'"
LAYOUTS = [
    "[cameras.'gate 1']\nfootage = 'gate' # here",
    "[cameras]\n'gate 1' = { footage = 'gate' } # here",
    "[cameras]\n'gate 1'.footage = 'gate' # here",
    "[cameras.'gate 1']\nfootage = 'gate'\nrules = [\n  { name = 'old', kind = 'down' },\n] # here",
    f"[cameras.'gate 1']\nfootage = 'gate'\n# here\n[[cameras.'gate 1'.rules]]\n{OLD}\nseconds = 3",
    f"[cameras.'gate 1']\na = 1\n[cameras.b]\nb = 2\n# here\n[[cameras.'gate 1'.rules]]\n{OLD}",
    f"[[defaults.rules]]\n{OLD}\n[cameras.'gate 1'] # here\nfootage = 'gate'",
]
NEXT = "\n\n# the yard\n[cameras.yard]\nfootage = 'yard'\n"
NAMES = st.sampled_from(["old", "new", 'a "quoted" \\ one', "入口 # 1"])
RULE = st.fixed_dictionaries(
    {"name": NAMES, "kind": st.sampled_from(["down", "still"])},
    optional={"seconds": st.integers(0, 9), "hours": st.just(["22:00-06:00"]), "zone": st.just("0,0 9,9")},
)
RULES = st.lists(RULE, max_size=3, unique_by=lambda rule: rule["name"]).map(parse_rules)


@pytest.mark.parametrize("layout", LAYOUTS)
@given(st.lists(RULES, min_size=1, max_size=3))
def test_any_edits_give_those_rules_and_keep_the_rest(layout, edits):
    text = layout + NEXT
    for number, rules in enumerate(edits):
        text = with_rules(with_list(text, GATE, "exclude", [f"area {number}"]), GATE, rules)
        values = tomllib.loads(text)
        camera = values.get("defaults", {}) | values["cameras"]["gate 1"]
        assert sorted(parse_rules(camera.get("rules", [])), key=str) == sorted(rules, key=str)
        assert camera["exclude"] == [f"area {number}"]
        assert "# here" in text and text.endswith(NEXT[1:])


@given(st.lists(RULES, max_size=3))
def test_a_rules_file_too(edits):
    text = "# Our code"
    for rules in edits:
        text = with_rules(text, (), rules)
        assert sorted(parse_rules(tomllib.loads(text).get("rules", [])), key=str) == sorted(rules, key=str)
        assert text.startswith("# Our code")
