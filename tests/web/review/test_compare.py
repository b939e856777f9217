import pytest
from playwright.sync_api import expect

import dsde
from tests.support.browser import visited
from tests.support.depot import CONFIG, is_lower, judge, rows, served

UPPER = {"name": "in the bay", "kind": "zone", "zone": "0,0 192,60"}
FLOOR = {"name": "<b>floor</b>", "kind": "zone", "zone": "0,70 192,128"}


@pytest.mark.slow
def test_from_a_rescore_to_promotion_and_back(browser, depot):
    """The candidate's bay leaves out the lower person, whom a new rule lists in its place."""

    def figure(title):
        return expect(page.locator(".figure", has_text=title).locator("b"))

    def queue():
        return {(row["key"], row["reason"], row["verdict"]) for row in rows(client)}

    with served(depot) as client, visited(browser, client.link) as page:
        page.set_default_timeout(300_000)
        page.get_by_role("link", name="Compare").click()
        expect(page.get_by_text("No re-score to compare")).to_be_visible()
        first_day = sorted(
            rows(client, day="2026-03-09"), key=lambda row: (is_lower(client, row), row["clock"])
        )
        for row, verdict in zip(first_day, ["confirmed", "dismissed", "dismissed", "dismissed"], strict=True):
            judge(client, row, verdict=verdict)
        before = queue()
        dsde.rescore(depot, run="split", end="2026-03-09", rules=[UPPER, FLOOR])

        page.reload()
        expect(page.locator(".about")).to_contain_text("changed in the bay, added <b>floor</b>")
        figure("Confirmed acts still found").to_have_text("1 of 1")
        figure("Dismissed ones gone").to_have_text("2 of 3")
        figure("To look at").to_have_text("2")
        expect(page.locator(".overlay .path").first).to_be_attached()
        page.keyboard.press("c")
        figure("To look at").to_have_text("1")
        page.get_by_role("button", name="Lost 2").click()
        expect(page.locator(".side").get_by_text("in the bay")).to_have_count(2)

        page.get_by_role("button", name="Promote").click()
        page.get_by_role("button", name="Promote it").click()
        expect(page.get_by_text("“split” is live")).to_be_visible()
        verdicts = [verdict for _, reason, verdict in queue() if reason == FLOOR["name"]]
        assert (len(verdicts), verdicts.count("confirmed")) == (4, 1)
        assert {row for row in before if row[2]} <= queue()
        assert FLOOR["name"] in depot.read_text()

        page.get_by_role("button", name="Undo the promotion of split").click()
        page.get_by_role("button", name="Undo it").click()
        figure("Dismissed ones gone").to_have_text("2 of 3")
        assert before <= queue() and len(queue()) == len(before) + 1  # and the act that was confirmed
        assert depot.read_text().split() == CONFIG.split()
