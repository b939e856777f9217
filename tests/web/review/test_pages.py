import re

import pytest
from playwright.sync_api import expect

import dsde
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from dsde.web.review.pages import PAGES
from dsde.web.review.teach import LESSONS
from tests.support.browser import playing, press, visited
from tests.support.depot import HOSTILE, served

PHONE = {"viewport": {"width": 390, "height": 740}, "has_touch": True, "is_mobile": True}


def tab_to(page, text):
    for _ in range(60):
        if (
            page.evaluate(
                "() => document.activeElement.matches('a, button') && document.activeElement.innerText"
            )
            == text
        ):
            return
        press(page, "Tab")
    pytest.fail(f"the keyboard does not reach {text!r}")


def held(page, url, after=0):
    """Keeps back the requests to `url` that come after so many. Gives the function that lets them go."""
    routes, passing = [], [True] * after
    page.route(url, lambda route: route.continue_() if passing and passing.pop() else routes.append(route))

    def release():
        for _ in range(12_000):
            if routes:
                passing.extend([True] * 1000)
                return [route.continue_() for route in routes]
            page.wait_for_timeout(10)
        pytest.fail(f"the page never asked for {url}")

    return release


def shows_someone_lying(page):
    playing(page)
    press(page, "a", ".", ".", ".")
    box = page.locator(".overlay .box.act")
    return float(box.get_attribute("width")) > float(box.get_attribute("height"))


def test_reviewing_by_keyboard(browser, depot, work):
    with served(depot) as client, visited(browser, client.link) as page:
        marks = page.locator(".rows .mark")
        playing(page)
        assert "token" not in page.url
        press(page, ".", "a")
        expect(page.locator(".position")).to_contain_text("2.0 /")
        press(page, ".", ".", ",", "ArrowRight")
        expect(page.locator(".position")).to_contain_text("3.1 /")
        with page.expect_download() as download:
            press(page, "s")
        assert re.fullmatch(r"gate-2026\d+-\d+-in the bay\.mp4", download.value.suggested_filename)

        press(page, "n")
        page.keyboard.type(HOSTILE)
        press(page, "Enter", "c", "x", "l")
        page.keyboard.type(HOSTILE)
        press(page, "Enter", "Shift+Tab", "Shift+Tab", "Enter")  # it is not harmless
        expect(marks).to_have_count(3)
        press(page, "1")
        expect(marks).to_have_text(["Confirmed", "Dismissed", HOSTILE, "Dismissed"])
        press(page, "u")
        expect(marks).to_have_count(3)
        expect(page.locator("#open-count")).to_have_text("5")

        press(page, "g", "s")
        expect(page.locator(".figures b")).to_have_text(["2", "1", "5"])
        expect(page.locator("td", has_text=HOSTILE)).to_have_count(2)
    said = Verdicts(Workspace(work)).read().table
    assert said[["verdict", "note"]].to_numpy().tolist() == [
        ["confirmed", HOSTILE],
        ["dismissed", ""],
        ["confirmed", ""],
    ]


@pytest.mark.slow
def test_a_zone_and_a_classifier_change_the_queue(browser, depot, work):
    with served(depot) as client, visited(browser, f"{client.link}#/rules", f"{client.base_url}/") as page:
        expect(page.locator(".preview h2")).to_contain_text("8 incidents would")
        tab_to(page, "Delete")
        press(page, "Enter")
        tab_to(page, "+ Zone")
        press(
            page,
            "Enter",
            *["ArrowLeft"] * 10,
            "Space",
            *["ArrowRight"] * 20,
            *["ArrowUp"] * 7,
            "Space",
            "Enter",
        )
        page.keyboard.type("upper lane")
        expect(page.locator(".preview p")).to_have_text("upper lane: 4")
        tab_to(page, "Save and apply")
        press(page, "Enter")
        expect(page.get_by_text("See the queue")).to_be_focused()
        press(page, "Enter")
        expect(page.locator(".rows b")).to_have_text(["upper lane"] * 4)

        press(page, "g", "t")
        for given in range(1, 13):
            press(page, "2" if shows_someone_lying(page) else "1")
            expect(page.locator(".rows .judged")).to_have_count(given)
            expect(page.locator(".rows [aria-current]:not(.judged)")).to_be_visible()
        press(page, "t")
        expect(page.get_by_role("button", name="Accept")).to_be_focused()
        expect(page.locator(".figure b")).to_have_text(["–", "100%"])
        assert not (work / "classifier.npz").exists()
        candidate = client.get("/api/cameras/gate/classifier").json()["candidate"]["classifier"]
        press(page, "Enter")
        expect(page.get_by_text("The new classifier is in use")).to_be_visible()
        late = client.post("/api/cameras/gate/classifier/reject", json={"classifier": candidate})
        assert "someone has accepted this classifier" in late.json()["error"]
        press(page, "g", "q")
        expect(page.get_by_label("Reason")).to_contain_text("unsafe")
        acts = client.get("/api/queue", params={"reason": "unsafe", "verdict": "all"}).json()["rows"]
        assert sorted(row["clock"][:13] for row in acts) == ["2026-03-09T14", "2026-03-11T09"]
    assert dsde.train(work, splits=0, baseline=False, workers=1)["classes"] == ["safe", "unsafe"]


@pytest.mark.slow
def test_every_page_fits_a_phone_and_says_when_it_fails(browser, depot):
    with served(depot) as client, visited(browser, client.link, **PHONE) as page:
        for name in (each.name for each in PAGES):
            page.locator(f"nav a[href='#/{name}']").tap()
            expect(page.locator(f".page.{name} :is(.card, .state)").first).to_be_visible()
            expect(page.locator(".spinner")).to_have_count(0)
            expect(page.locator(".state.failed")).to_have_count(0)
            assert page.evaluate("() => document.documentElement.scrollWidth") == 390, name
        page.route("**/api/**", lambda route: route.abort())
        for name in (each.name for each in PAGES):
            page.locator(f"nav a[href='#/{name}']").tap()
            expect(page.locator(f".page.{name} .state.failed")).to_contain_text("does not answer")
        page.unroute("**/api/**")
        page.get_by_text("Try again").tap()
        expect(page.get_by_text("No confirmed incidents")).to_be_visible()


def test_a_verdict_that_was_not_stored_is_not_shown_as_saved(browser, depot, work):
    with served(depot) as client, visited(browser, client.link) as page:
        playing(page)
        (work / "verdicts").write_text("a file in the folder's way")
        press(page, "c")
        expect(page.locator("#toast")).to_contain_text("Not saved")
        expect(page.locator(".rows .mark")).to_have_text(["Not saved"])
        expect(page.locator("#open-count")).to_have_text("8")


@pytest.mark.parametrize("first", ["lessons", "verdict"])
def test_teaching_goes_on_whichever_answer_comes_first(browser, depot, work, first):
    with served(depot) as client, visited(browser, f"{client.link}#/teach", f"{client.base_url}/") as page:
        rows, judged = page.locator(".rows li"), page.locator(".rows .judged")
        expect(rows).to_have_count(LESSONS)
        lessons = held(page, "**/lessons")
        press(page, *["1"] * (LESSONS - 1))
        expect(judged).to_have_count(LESSONS - 1)
        verdict = held(page, "**/verdict")
        press(page, "1")
        answers = [(lessons, rows.nth(LESSONS)), (verdict, judged.nth(LESSONS - 1))]
        for release, shown in answers if first == "lessons" else reversed(answers):
            release()
            expect(shown).to_be_attached()
        expect(rows.nth(LESSONS)).to_have_attribute("aria-current", "true")


def test_the_queue_goes_on_when_the_reviewer_outruns_it(browser, depot, work, monkeypatch):
    monkeypatch.setattr("dsde.web.review.queue._PAGE", 2)
    with served(depot) as client, visited(browser, f"{client.link}#/summary", f"{client.base_url}/") as page:
        expect(page.get_by_text("No confirmed incidents")).to_be_visible()
        release = held(page, "**/api/queue?*", after=1)
        press(page, "g", "q")
        expect(page.locator(".rows li")).to_have_count(2)
        press(page, "x", "x")
        expect(page.locator(".rows .judged")).to_have_count(2)
        release()
        for given in range(3, 9):
            expect(page.locator(".rows [aria-current]:not(.judged)")).to_be_visible()
            press(page, "x")
            expect(page.locator(".rows .judged")).to_have_count(given)
        expect(page.get_by_text("All reviewed")).to_be_visible()
