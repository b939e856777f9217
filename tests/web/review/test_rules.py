import time
import tomllib

import pytest

from dsde.settings.site import read_site
from tests.support.depot import CONFIG, is_lower, rows, served

RULES = "/api/cameras/gate/rules"
FLOOR = {"name": 'the "floor"', "kind": "zone", "zone": "0,70 192,70 192,128 0,128"}
CORNER = "0,0 192,0 192,60 0,60"


def save(client, change):
    stored = client.get(RULES).json()
    answer = client.post(RULES, json=stored | change(stored))
    while (job := client.get("/api/cameras/gate/job").json())["running"]:
        time.sleep(0.05)
    assert job["error"] is None
    return answer


def test_a_preview_changes_nothing(depot):
    with served(depot) as client:
        found = client.post(f"{RULES}/preview", json={"rules": [FLOOR], "exclude": [CORNER]}).json()
        assert (found["total"], found["excluded"]) == (4, 4)
        assert all(is_lower(client, row) for row in found["rows"])
        refusal = client.post(f"{RULES}/preview", json={"rules": [FLOOR | {"hours": "late"}]})
        assert "floor" in refusal.json()["error"] and "22:00-06:00" in refusal.json()["error"]
        assert {row["reason"] for row in rows(client)} == {"in the bay"}
    assert depot.read_text() == CONFIG


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_saving_keeps_the_user_s_file_as_it_was_written(depot, encoding, newline):
    depot.write_text(CONFIG, encoding, newline=newline)
    depot.chmod(0o640)

    def change(stored):
        renamed = stored["rules"][0] | {"name": "bay", "zone": CORNER}
        return {"rules": [renamed, FLOOR], "earlier_names": ["in the bay", None], "exclude": ["0,0 9,9"]}

    with served(depot) as client:
        save(client, change).raise_for_status()
        assert sorted(row["reason"] for row in rows(client)) == ["bay"] * 4 + [FLOOR["name"]] * 4
    text = depot.read_bytes().decode(encoding)
    expected = CONFIG.replace("in the bay", "bay").replace("0,0 192,0 192,128 0,128", CORNER)
    added = ['exclude = ["0,0 9,0 9,9 0,9"]', "[[cameras.gate.rules]]", 'name = "the \\"floor\\""']
    assert set(added) <= set(text.split(newline))
    remaining = iter(text.split(newline))
    assert all(line in remaining for line in expected.split("\n"))
    assert f"# Not yet installed{newline}[cameras.yard]" in text
    assert f"# Asked for by the foreman{newline}[[cameras.gate.rules]]" in text
    assert depot.stat().st_mode & 0o777 == 0o640


def test_rules_in_a_file_of_their_own_are_saved_there(depot):
    text = "workers = 1\n[cameras.gate]\nfootage = 'gate'\nrules = 'rules.toml'\n"
    depot.write_text(text)
    depot.with_name("rules.toml").write_text("[[rules]]\nname = 'old'\nkind = 'down'\n")
    with served(depot) as client:
        save(client, lambda stored: {"rules": [*stored["rules"], FLOOR]}).raise_for_status()
    assert [rule.name for rule in read_site(depot).cameras["gate"].rules] == ["old", FLOOR["name"]]
    assert depot.read_text() == text


def test_excluding_everything_is_refused(depot):
    with served(depot) as client:
        assert "nothing is left" in save(client, lambda _: {"exclude": ["0,0 192,128"]}).json()["error"]
    assert depot.read_text() == CONFIG


def test_a_file_that_changed_meanwhile_is_not_written_over(depot):
    edited = CONFIG.replace("in the bay", "edited by hand")
    with served(depot) as client:
        answer = save(client, lambda _: depot.write_text(edited) and {"rules": [FLOOR]})
    assert "has changed since" in answer.json()["error"]
    assert depot.read_text() == edited


def test_a_lone_workspace_keeps_its_rules_and_applies_excluded_areas(work):
    with served(work) as client:
        answer = save(client, lambda _: {"exclude": [CORNER]})
        assert [is_lower(client, row) for row in rows(client)] == [True] * 4
        assert answer.json() == client.get(RULES).json()
    assert tomllib.loads((work / "rules.toml").read_text())["rules"][0]["name"] == "in the bay"


def test_a_file_that_two_cameras_share_is_named_with_the_other(depot):
    cameras = "".join(
        f"[cameras.{name}]\nfootage = '{name}'\nrules = 'all.toml'\n" for name in ("gate", "yard")
    )
    depot.write_text(cameras)
    depot.with_name("all.toml").write_text("[[rules]]\nname = 'old'\nkind = 'down'\n")
    with served(depot) as client:
        stored = client.get(RULES).json()
    assert (stored["file"], stored["shared_with"]) == (str(depot.with_name("all.toml")), ["yard"])


def test_a_rule_that_is_renamed_and_redrawn_keeps_its_id_and_a_search_can_be_added(depot):
    with served(depot) as client:
        (before,) = client.get(RULES).json()["rules"]
        moved = before | {"name": "elsewhere", "zone": "0,100 30,128"}
        save(client, lambda _: {"rules": [moved], "earlier_names": [before["name"]]}).raise_for_status()
        added = client.post(f"{RULES}/add", json={"rule": FLOOR}).raise_for_status().json()
        while client.get("/api/cameras/gate/job").json()["running"]:
            time.sleep(0.05)
    assert [rule["name"] for rule in added["rules"]] == ["elsewhere", FLOOR["name"]]
    assert [rule.id for rule in read_site(depot).cameras["gate"].rules] == [before["id"], ""]
