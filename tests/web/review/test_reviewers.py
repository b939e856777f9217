"""Nothing that a reviewer does is lost: with others at work, a bad network, a phone, a proxy or Firefox."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

import dsde
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.browser import playing, press, visited
from tests.support.depot import BAY, judge, rows, served
from tests.support.firefox import firefox
from tests.support.proxy import nginx

pytestmark = pytest.mark.slow

PHONE = {"viewport": {"width": 390, "height": 740}, "has_touch": True, "is_mobile": True}


@contextmanager
def reviewer(browser, client, name, page="queue", **options):
    with visited(browser, f"{client.link}#/{page}", f"{client.base_url}/", **options) as opened:
        playing(opened)
        opened.get_by_label("Your name").fill(name)
        press(opened, "Escape")
        yield opened


def write(page, key, text, last="Enter"):
    press(page, key)
    page.keyboard.type(text)
    press(page, last)


def answer(page, text):
    page.locator("dialog.ask").get_by_role("button", name=text).click()


def marks(page):
    return page.locator(".rows .mark")


def stored(work, *columns):
    return Verdicts(Workspace(work)).read().table[list(columns)].to_numpy().tolist()


def test_two_reviewers_see_each_other_and_overwrite_nothing(browser, depot, work):
    with (
        served(depot) as client,
        reviewer(browser, client, "Ann") as ann,
        reviewer(browser, client, "Bo") as bo,
    ):
        bo.route("**/api/rows", lambda route: route.abort())  # so that Bo's page is surely behind
        write(ann, "n", "hurt")
        press(ann, "c")
        expect(marks(ann)).to_have_text(["Confirmed"])
        write(bo, "n", "a drill?")
        press(bo, "x")
        expect(marks(bo)).to_have_text(["Conflict"])
        bo.unroute("**/api/rows")
        bo.get_by_role("button", name="Show", exact=True).click()
        bo.get_by_role("button", name="Keep theirs").click()
        press(ann, "k")
        expect(ann.locator(".record .note")).to_have_text(["Ann: hurt", "Bo: a drill?"])

        press(bo, "x")
        expect(bo.locator("dialog.ask")).to_contain_text("Replace the verdict of Ann?")
        answer(bo, "Cancel")
        press(bo, "u")
        expect(bo.locator("#toast")).to_contain_text("Undone: your note")
        press(bo, "u")
        expect(bo.locator("dialog.ask")).to_contain_text("Withdraw the verdict of Ann?")
        answer(bo, "Cancel")
        press(bo, "j", "x")
        expect(marks(ann)).to_have_text(["Confirmed", "Dismissed"])
        expect(ann.locator("#open-count")).to_have_text("6")
    assert stored(work, "by", "verdict", "note") == [["Ann", "confirmed", "hurt"], ["Bo", "dismissed", ""]]


def test_with_the_network_cut_each_intent_has_one_effect(browser, depot, work):
    with served(depot) as client, reviewer(browser, client, "Ann") as page:
        page.get_by_role("button", name="Dismiss", exact=True).dblclick()
        press(page, "c")
        expect(marks(page)).to_have_text(["Dismissed", "Confirmed"])
        page.context.set_offline(True)
        press(page, "u", "u", "u")
        expect(page.locator("#status")).to_contain_text("1 change will be sent")
        page.context.set_offline(False)
        expect(marks(page)).to_have_text(["Dismissed"])

        page.route("**/verdict", lambda route: (route.fetch(), route.abort()))  # only the answer is lost
        press(page, "c", "x")
        expect(marks(page)).to_have_text(["Dismissed", "Not saved yet", "Not saved yet"])
        later = page.context.new_page()
        page.close()
        later.goto(client.link)
        expect(later.locator("#open-count")).to_have_text("5")
    assert stored(work, "verdict") == [["dismissed"], ["confirmed"], ["dismissed"]]
    assert len(Verdicts(Workspace(work)).entries()) == 5


def test_nothing_typed_is_lost_and_keys_keep_their_meaning(browser, depot, work):
    with served(depot) as client, reviewer(browser, client, "Ann") as page:
        write(page, "n", "no helmet")
        write(page, "l", "trip", "Escape")
        page.reload()
        playing(page)
        order = page.get_by_label("Order")
        order.focus()
        order.select_option("")
        playing(page)
        expect(page.get_by_label("Note")).to_have_value("no helmet")
        page.get_by_label("Day").focus()
        press(page, "c")
        expect(marks(page)).to_have_text(["trip"])
        press(page, "Escape")
        write(page, "l", "sweeping")
        answer(page, "Yes, it is harmless")
        expect(marks(page)).to_have_text(["trip", "sweeping"])
        press(page, "k", "k", "c")
        expect(page.locator(".rows .mark.saving")).to_have_count(0)
        assert sorted(stored(work, "label", "verdict", "note")) == [
            ["sweeping", "dismissed", ""],
            ["trip", "confirmed", "no helmet"],
        ]
        judge(client, rows(client, verdict="confirmed")[0], label="climbing", by="Bo")  # none is a trip now
        page.reload()
        expect(page.locator(".actions .chip")).to_have_text(["safe1", "unsafe2", "sweeping4", "climbing5"])


def test_dismissed_sorts_sink_and_hidden_ones_can_be_shown_again(browser, depot, work):
    with served(depot) as client, reviewer(browser, client, "Ann") as page:
        press(page, "x")
        expect(page.locator(".rows .why").first).to_contain_text("like it here was dismissed")
        press(page, "h")
        expect(page.locator("#toast")).to_contain_text("Hidden: in the bay")
        expect(page.locator("#open-count")).not_to_have_text("7")
        page.get_by_role("button", name="Hidden").click()
        expect(page.locator(".mute")).to_contain_text("hidden by Ann")
        page.get_by_role("button", name="Show these again").click()
        expect(page.locator("#open-count")).to_have_text("7")

        page.goto(f"{client.base_url}/#/queue?camera=dock")
        expect(page.locator(".rows li")).to_have_count(7)
        depot.write_text(depot.read_text() + '[cameras.dock]\nfootage = "dock"\n')
        expect(page.get_by_label("Camera")).to_contain_text("dock")
        dsde.incidents(work, rules=[BAY | {"name": "loading bay"}], unusual_per_day=0, workers=1)
        expect(page.locator(".rows b")).to_have_text(["loading bay"] * 7)


def test_on_a_phone_a_tap_s_result_is_in_view_and_nothing_covers_the_buttons(browser, depot):
    with served(depot) as client, reviewer(browser, client, "Ann", **PHONE) as page:
        page.locator(".rows li").last.tap()
        expect(page.locator(".screen")).to_be_in_viewport(ratio=1)
        page.get_by_role("button", name="More like this").tap()
        expect(page.locator(".side .rows li").nth(1)).to_be_in_viewport()
        page.locator("nav a[href='#/teach']").tap()
        page.get_by_role("button", name="unsafe").tap()
        expect(page.locator("#toast")).to_contain_text("Saved")
        toast, actions = (page.locator(each).bounding_box() for each in ("#toast", ".actions"))
        assert toast["y"] + toast["height"] < actions["y"]


def test_an_s3_workspace_behind_nginx(browser, work, tmp_path):
    from tests.support.s3 import s3_server

    with s3_server():
        remote = Workspace("s3://site/gate")
        for file in (each for each in work.rglob("*") if each.is_file() and each.name != ".lock"):
            remote.write_bytes(file.relative_to(work).as_posix(), file.read_bytes())
        with (
            served(remote.location, allow_host=["localhost"]) as client,
            nginx(tmp_path / "nginx", client.base_url.port) as port,
            visited(browser, f"http://localhost:{port}/dsde/?{client.link.partition('?')[2]}") as page,
        ):
            playing(page)
            page.wait_for_function("() => document.querySelector('video').currentTime > 0.5")
            press(page, "c")
            expect(marks(page)).to_have_text(["Confirmed"])
        assert stored(remote.location, "verdict") == [["confirmed"]]


def test_firefox_plays_judges_and_opens_the_report(depot, work, tmp_path):
    with served(depot) as client, firefox(tmp_path / "profile") as page:
        page.command("Navigate", url=client.link)
        page.until("document.querySelector('video')?.currentTime > 0.5")
        page.press("a..")
        page.until("document.querySelector('.overlay .box.act') !== null")
        page.press("cx")
        page.until("document.querySelectorAll('.rows .judged').length === 2")
        page.command("Navigate", url=(work / "runs/default/report.html").as_uri())
        page.until("document.querySelector('.screen canvas') !== null")
        page.press("e2")
        assert page.evaluate("document.querySelector('.rows .mark').textContent") == "unsafe"
    assert stored(work, "verdict") == [["confirmed"], ["dismissed"]]
