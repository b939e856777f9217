"""The Search and Summary pages."""

import io
import json
import zipfile

import pytest
from playwright.sync_api import expect

import dsde
from tests.support.browser import playing, press, visited
from tests.support.depot import HOSTILE, address, is_lower, judge, rows, served
from tests.support.describers import BLUE, RED, painted, painted_workspace, write_describer
from tests.support.paths import LYING, path

PHONE = {"viewport": {"width": 390, "height": 740}, "has_touch": True, "is_mobile": True}


@pytest.fixture
def described(tmp_path):
    """Tracks 0 and 2 are upright. Track 1 lies, and track 3 does from its 30th frame."""
    paths = [
        painted(path(0, 0, 50, (20, 80), (300, 80)), BLUE),
        painted(path(1, 60, 50, (200, 200), (240, 200), LYING), RED),
        painted(path(2, 120, 50, (20, 200), (300, 200)), BLUE),
        painted(path(3, 180, 30, (20, 80), (100, 80)), BLUE),
        painted(path(3, 210, 30, (100, 80), (110, 80), LYING), RED),
    ]
    work = painted_workspace(tmp_path, 250, *paths, workers=1)
    dsde.describe(work, describer=write_describer(tmp_path / "model"), optical_flow=False, workers=1)
    dsde.incidents(work, rules=[], optical_flow=False, unusual_per_day=0)
    return work


@pytest.mark.slow
def test_from_a_search_to_an_incident_to_its_evidence(browser, described):
    best = dsde.find(described, "a person lying on the floor", limit=2)
    assert sorted((row["track"], row["frame"] >= 210) for row in best) == [(1, False), (3, True)]
    with (
        served(described) as client,
        visited(browser, f"{client.link}#/search", f"{client.base_url}/") as page,
    ):
        results = page.locator(".rows li")
        expect(results).to_have_count(4)
        page.get_by_label("What to look for").fill(f"a person lying {HOSTILE[:8]}")
        page.get_by_role("button", name="Anywhere").click()
        picture = page.locator("dialog.area image").bounding_box()
        for share, act in ((0.55, page.mouse.down), (0.99, page.mouse.up)):
            page.mouse.move(picture["x"] + share * picture["width"], picture["y"] + share * picture["height"])
            act()
        expect(results.locator("b")).to_have_text(["Person 1", "Person 2"])
        playing(page)
        expect(page.locator("#evidence")).to_be_hidden()
        press(page, "c")
        expect(results.first).to_contain_text("unsafe")
        press(page, "k")
        with page.expect_download() as download:
            page.locator("#evidence").click()
        with zipfile.ZipFile(download.value.path()) as evidence:
            account = json.loads(evidence.read("incident.json"))
            assert account["sources"][0]["file"] in evidence.namelist()
        [incident] = dsde.read_table(described, "incidents").itertuples()
        assert (account["incident"], account["verdict"]) == (incident.incident, "confirmed")
        assert incident.start_frame >= 60 and incident.end_frame < 110

        page.get_by_role("button", name="Save as a rule").click()
        page.get_by_role("button", name="Save and apply").click()
        expect(page.get_by_role("link", name="See the queue")).to_be_visible()
        rules = (described / "rules.toml").read_text()
        assert 'kind = "looks"' in rules and "zone = " in rules

        [upright, *_] = client.get("/api/search", params={"zone": "0,0 320,100", "colour": "blue"}).json()[
            "rows"
        ]
        like = client.get("/api/search", params={"like": upright["key"], "of": upright["camera"]}).json()[
            "rows"
        ]
        assert (upright["reason"], like[-1]["reason"], like[-1]["verdict"]) == (
            "Person 0",
            "Person 1",
            "confirmed",
        )


def test_a_search_says_what_it_passed_over_and_blurred_evidence_has_no_source(depot):
    with served(depot, blur=True) as client:
        found = client.get("/api/search", params={"since": "2026-03-11", "until": "2026-03-11"}).json()
        assert len(found["rows"]) == 2
        assert [note.partition(": ")[2] for note in found["notes"]] == [
            "was not searched: has not been scanned yet",
            "searched 9 s; could not search 24 h not recorded",
        ]
        assert "two ways" in client.get("/api/search", params={"since": "3/4/2026"}).json()["error"]
        assert client.get(address(found["rows"][0], "/evidence")).status_code == 404
        evidence = zipfile.ZipFile(io.BytesIO(client.get(address(rows(client)[0], "/evidence")).content))
        assert sorted(evidence.namelist()) == ["README.txt", "SHA256SUMS", "clip.mp4", "incident.json"]


def test_the_summary_keeps_its_dates_and_can_be_read_on_a_phone(browser, depot):
    with served(depot) as client:
        for row in rows(client):
            if is_lower(client, row):
                judge(client, row, verdict="confirmed", note="a long note " * 40)
        week = {"since": "2026-03-09", "until": "2026-03-15"}
        found = client.get("/api/summary", params=week).json()
        assert (
            found["rates"]["period"] == dsde.summary(depot, start=week["since"], end=week["until"])["period"]
        )
        assert found["counts"] == client.get("/api/queue", params=week).json()["counts"]
        assert found["counts"]["confirmed"] == found["rates"]["period"]["confirmed"] == 3
        quiet = f"{client.link}#/summary?since=2026-03-12&until=2026-03-13"
        with visited(browser, quiet, f"{client.base_url}/", **PHONE) as page:
            expect(page.locator(".period").first).to_contain_text("Thu 12 Mar 2026 to Fri 13 Mar 2026")
            page.get_by_role("button", name="Last 7 days").click()
            expect(page.locator(".latest tbody tr")).to_have_count(2)
            for heading in ("Camera", "What", "Note"):
                assert page.locator(f".latest [data-heading={heading}]").first.bounding_box()["width"] > 300
            assert page.evaluate("document.documentElement.scrollWidth") == 390
            page.locator(".bars").get_by_role("link", name="gate").click()
            expect(page.locator(".rows li")).to_have_count(2)
            assert "since=2026-03-11&until=2026-03-17" in page.url
