"""The Rules page, in Chromium."""

import json
from contextlib import contextmanager
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

import dsde
from dsde.settings.site import read_site
from tests.support.browser import press, visited
from tests.support.depot import CONFIG, HEIGHT, HOSTILE, WIDTH, served
from tests.support.describers import BLUE, RED, painted_workspace, write_describer
from tests.support.paths import path

pytestmark = pytest.mark.slow

BAY = "0,0 192,0 192,128 0,128"
PHONE = {"viewport": {"width": 390, "height": 780}, "has_touch": True, "is_mobile": True}


@contextmanager
def rules_page(browser, depot, tail="", **options):
    with (
        served(depot) as client,
        visited(browser, f"{client.link}#/rules{tail}", f"{client.base_url}/", **options) as page,
    ):
        page.set_default_timeout(120_000)
        expect(page.locator(".preview h2").last).to_contain_text("incidents would")
        yield page


def push(page, name):
    page.get_by_role("button", name=name).first.click()


def click_at(page, *points):
    for x, y in points:
        place = page.evaluate(
            """([x, y]) => { const at = new DOMPoint(x, y).matrixTransform(
                document.querySelector('.canvas').getScreenCTM()); return [at.x, at.y]; }""",
            [x, y],
        )
        page.mouse.click(*place)


def saved(page, depot):
    push(page, "Save and apply")
    expect(page.get_by_text("See the queue")).to_be_visible()
    return read_site(depot).cameras["gate"]


def test_a_floor_and_named_rules_are_drawn_tried_and_saved(browser, depot):
    with rules_page(browser, depot) as page:
        push(page, "+ Floor")
        click_at(page, (16, 120), (176, 120), (176, 20), (16, 20))
        press(page, "Enter")
        page.keyboard.type("16")
        page.get_by_label("From 2 to 3").fill("10")
        expect(page.locator(".options")).to_contain_text("Each square is 1 m.")
        assert page.locator(".grid").get_attribute("d").count("M") > 25

        page.get_by_text("Start from a common rule").click()
        push(page, "No running")
        expect(page.locator(".gallery a").first).to_contain_text("m/s, where the limit is 2.5")
        page.get_by_label("Faster than").fill("3 furlongs")
        expect(page.locator(".preview .failed")).to_contain_text("'No running': above: '3 furlongs'")
        press(page, "Escape", "u")
        expect(page.get_by_label("Faster than")).to_have_value("2.5 m/s")

        page.get_by_text("Start from a common rule").click()
        push(page, "Count passages")
        press(page, *["ArrowUp"] * 7, "Space", *["ArrowDown"] * 14, "Space")
        expect(page.locator(".canvas .arrow")).to_have_count(2)
        expect(page.locator(".preview p").first).to_contain_text(
            "Count passages: 8 counted (4 left, 4 right)"
        )
        page.get_by_label("Direction").select_option("right")
        expect(page.locator(".canvas .arrow")).to_have_count(1)

        page.get_by_text("Start from a common rule").click()
        push(page, "Keep clear of moving vehicles")
        expect(page.locator(".rule-list [aria-pressed=true]")).to_contain_text("Cannot fire")
        push(page, "Delete")
        camera = saved(page, depot)
    assert [rule.name for rule in camera.rules] == ["in the bay", "No running", "Count passages"]
    assert (camera.floor.metres, camera.floor.picture) == ("0,0 16,0 16,10 0,10", f"{WIDTH},{HEIGHT}")
    assert (camera.rules[2].list, camera.rules[2].direction) == (False, "right")


def test_no_drawing_is_lost(browser, depot):
    with rules_page(browser, depot) as page:
        points, chosen = (
            page.get_by_label("Corners, in pixels"),
            page.locator(".rule-list [aria-pressed=true]"),
        )
        push(page, "Draw")
        click_at(page, (10, 10), (50, 10), (50, 50))
        press(page, "Escape")
        expect(points).to_have_value(BAY)

        push(page, "+ Zone")
        click_at(page, (20, 20), (60, 20), (60, 60))
        push(page, "in the bay")  # without Done
        expect(page.get_by_role("button", name="Save and apply")).to_be_enabled()
        click_at(page, (52, 28))
        expect(chosen).to_contain_text("zone 1")
        press(page, "Space", "Shift+ArrowRight")
        expect(points).to_have_value("21,20 60,20 60,60")
        push(page, "Delete")
        expect(page.locator(".rule-list b")).to_have_text(["in the bay"])
        press(page, "Control+z")
        expect(points).to_have_value("21,20 60,20 60,60")

        page.evaluate("window.confirm = () => false")
        page.get_by_label("Camera").first.select_option("yard")
        expect(page.get_by_label("Camera").first).to_have_value("gate")

        page.route("**/rules/version", lambda route: route.abort())  # so that the save meets the conflict
        depot.write_text(CONFIG.replace("in the bay", "renamed by hand"))
        with page.expect_response("**/rules"):
            push(page, "Save and apply")
        page.unroute("**/rules/version")
        expect(page.locator(".saving")).to_contain_text("Their changes are shown with yours")
        camera = saved(page, depot)
    assert [(rule.name, rule.zone) for rule in camera.rules] == [
        ("renamed by hand", BAY),
        ("zone 1", "21,20 60,20 60,60"),
    ]


def test_a_search_arrives_as_a_rule_and_fits_a_phone(browser, depot):
    rule = {"name": HOSTILE, "kind": "zone", "zone": "0,70 192,128"}
    with rules_page(browser, depot, f"?camera=gate&add={quote(json.dumps(rule))}", **PHONE) as page:
        expect(page.locator(".preview p").first).to_contain_text(f"{HOSTILE}: 4")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
        assert saved(page, depot).rules[1].name == HOSTILE


def test_a_phrase_shows_its_best_matches_and_how_many_pass(browser, tmp_path):
    figures = [path(n, 0, 40, (40 + 80 * n, 150), size=(30, 60)) for n in range(3)]
    painted = [
        each.assign(colour=[colour] * 40) for each, colour in zip(figures, (BLUE, RED, BLUE), strict=True)
    ]
    work = painted_workspace(tmp_path, 40, *painted)
    write_describer(tmp_path / "model")
    dsde.describe(work, describer=tmp_path / "model", optical_flow=False)
    with served(work) as client, visited(browser, f"{client.link}#/rules", f"{client.base_url}/") as page:
        page.set_default_timeout(120_000)
        push(page, "+ Looks like")
        page.keyboard.type("something red")
        expect(page.locator(".matches a b")).to_have_text(["Passes", "Too weak", "Too weak"])
        with page.expect_response("**/matches") as stricter:
            page.get_by_role("slider").fill("1")
        assert stricter.value.request.post_data_json["rule"]["strictness"] == 1
        assert "-120-" in stricter.value.json()["rows"][0]["key"]  # the red one's middle
