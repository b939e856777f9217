import os
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsde.settings.editing import replace_file, with_list, with_rules
from dsde.settings.floor import Floor
from dsde.settings.incidents import RulesFile, parse_rules
from dsde.settings.rule_files import RulesHome
from dsde.settings.site import read_site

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
@settings(max_examples=12)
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


FLOORS = st.sampled_from(
    [
        None,
        Floor(points="0,90 90,90 70,10 20,10", metres="0,0 4,0 4,9 0,9"),
        Floor(points="0,90 90,90 70,10 20,15", feet="0,0 4,0 4,9 0,9", picture="99,99"),
    ]
)
HOMES = [
    *LAYOUTS[:1],
    *LAYOUTS[3:5],
    LAYOUTS[-1],
    "[cameras.'gate 1'] # here\nfootage = 'gate'\nrules = 'own.toml'",
    "[defaults]\nrules = 'own.toml'\n[cameras.'gate 1'] # here\nfootage = 'gate'",
    f"{LAYOUTS[0]}\n[cameras.'gate 1'.floor]\npoints = '0,9 9,9 7,1 2,1'\nmetres = '0,0 4,0 4,9 0,9'",
]


@pytest.mark.parametrize("layout", HOMES)
@settings(max_examples=8)
@given(edits=st.lists(st.tuples(RULES, FLOORS), min_size=1, max_size=3))
def test_a_camera_gets_what_was_saved_and_no_other_changes(tmp_path_factory, layout, edits):
    config = tmp_path_factory.mktemp("site") / "dsde.toml"
    config.write_text(layout + NEXT)
    config.with_name("own.toml").write_text(f"[[rules]]\n{OLD}\n")
    yard = read_site(config).cameras["yard"]
    for rules, floor in edits:
        home = RulesHome.find(config, "gate 1")
        home.write(RulesFile(rules, floor))
        assert (sorted(home.read().rules, key=str), home.read().floor) == (sorted(rules, key=str), floor)
        assert read_site(config).cameras["yard"] == yard
        assert "# here" in config.read_text() and "# the yard\n[cameras.yard]" in config.read_text()
    assert sorted(each.name for each in config.parent.iterdir()) == ["dsde.toml", "own.toml"]


@pytest.mark.parametrize(
    "areas", [["0,0 8,8", "1,1 5,5"], ["1,1 5,5"], [], ["0,0 9,9", "1,1 5,5", "2,2 3,3"]]
)
def test_comments_among_excluded_areas_stay(areas):
    text = 'exclude = [\n  # by the fence\n  "0,0 9,9", # the tree\n  "1,1 5,5", # the "flag"\n]\na = 1\n'
    edited = with_list(text, (), "exclude", areas)
    assert tomllib.loads(edited) == {"exclude": areas, "a": 1}
    assert [edited.count(each) for each in ("# by the fence", "# the tree", '# the "flag"')] == [1, 1, 1]


def test_a_save_keeps_the_owner_and_clears_the_draft_of_a_killed_one(tmp_path):
    file = tmp_path / "rules.toml"
    file.write_text("# old")
    (tmp_path / ".rules.toml.draft").write_text("# half")
    if os.getuid() == 0:
        os.chown(file, 4321, 4321)
    before = file.stat()
    replace_file(file, "# new")
    assert (file.stat().st_uid, file.stat().st_gid) == (before.st_uid, before.st_gid)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("rules.toml", "# new")]
