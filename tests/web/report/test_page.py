"""The report in a real browser."""

import csv
import json
import re
import shutil

import pandas as pd
import pytest

import dsde
from dsde.stages.detect.publish import publish_boxes
from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace
from dsde.web.report import report as report_stage
from tests.support.browser import opened, playing, press
from tests.support.clips import write_clip
from tests.support.reviewed import (
    HOSTILE_FILE,
    HOSTILE_LABEL,
    SETTINGS,
    four_events,
    give_classes,
    give_incidents,
)

pytestmark = pytest.mark.usefixtures("shared_cluster")


@pytest.fixture(scope="module")
def original(tmp_path_factory, shared_cluster):
    work = four_events(tmp_path_factory.mktemp("page"))
    dsde.report(work)
    return work


@pytest.fixture
def work(original, tmp_path):
    return shutil.copytree(original, tmp_path / "work")


def numbers(page):
    return [int(re.search(r"#(\d+)", text)[1]) for text in page.locator(".rows p").all_text_contents()]


def marks(page):
    marks = "rows => rows.map(row => row.querySelector('.mark')?.textContent ?? '')"
    return page.locator(".rows li").evaluate_all(marks)


def titles(page):
    return page.locator(".rows b").all_text_contents()


def choose(page, name, label):
    page.get_by_label(name, exact=True).select_option(label=label)


def save(page, path):
    with page.expect_download() as download:
        press(page, "s")
    download.value.save_as(path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_filter_label_reload_save_and_train(browser, work, tmp_path):
    with opened(browser, dsde.report(work)) as page:
        press(page, "1", "2", "3", "u", "1")
        choose(page, "Your labels", "Not labelled yet")
        assert numbers(page) == [3]
        page.reload()
        assert marks(page) == ["safe", "unsafe", "safe", ""]
        press(page, "j", "j", "ArrowDown", "2")
        rows = save(page, tmp_path / "labels.csv")
    assert rows == [
        ["source", "start_frame", "end_frame", "label"],
        [f"'{HOSTILE_FILE}", "10", "19", "safe"],
        [f"'{HOSTILE_FILE}", "45", "54", "unsafe"],
        [f"'{HOSTILE_FILE}", "74", "79", "safe"],
        ["b.mp4", "0", "5", "safe"],
        ["b.mp4", "40", "49", "unsafe"],
    ]
    trained = dsde.train(work, labels=tmp_path / "labels.csv", backbone="shape")
    assert trained["classes"] == ["safe", "unsafe"]
    dsde.classify(work)
    with opened(browser, dsde.report(work)) as page:
        assert "encoder shape" in page.inner_text("#about")
        assert set(titles(page)) <= {"safe", "unsafe"}


def test_labels_follow_their_footage_when_the_events_change(browser, work, tmp_path):
    with opened(browser, dsde.report(work)) as page:
        press(page, "1", "2", "3")
        dsde.detect(work, **SETTINGS, start=4.7)  # loses the first event, and shortens the second
        dsde.report(work)
        page.reload()
        assert marks(page) == ["unsafe", "vacant", ""]
        assert "1 label that no event" in page.inner_text("#label-note")
        rows = save(page, tmp_path / "labels.csv")
    assert [row[1:] for row in rows[1:3]] == [["10", "19", "safe"], ["47", "54", "unsafe"]]


def test_label_can_be_narrowed_to_part_of_an_event(browser, work, tmp_path):
    with opened(browser, dsde.report(work)) as page:
        playing(page)
        press(page, ".", "a", ".", ".")  # the event starts at frame 10
        press(page, "i", ".", ".", ".", "o", "2")
        page.reload()
        assert save(page, tmp_path / "part.csv")[1][1:] == ["12", "15", "unsafe"]
        page.get_by_text("Whole event").click()
        assert save(page, tmp_path / "whole.csv")[1][1:] == ["10", "19", "unsafe"]


def test_classes_filter_sort_and_stay_text(browser, work, tmp_path):
    give_classes(work, ["safe", HOSTILE_LABEL, "safe", "unsafe"])
    with opened(browser, dsde.report(work)) as page:
        assert page.inner_text(".heading p") == "Event #3, 60% sure"
        choose(page, "Order", "Least confident first")
        choose(page, "Class or reason", "safe")
        assert numbers(page) == [2, 0]
        choose(page, "Class or reason", HOSTILE_LABEL)
        assert titles(page) == [HOSTILE_LABEL]
        assert page.text_content(".rows small") == f"{HOSTILE_FILE} at 0:04"
        assert HOSTILE_FILE in page.text_content("#footage")
        assert HOSTILE_LABEL in page.text_content("#totals")
        assert "75% balanced accuracy on 4 events (42 examples), each held out" in page.inner_text("#about")
        page.get_by_label("New label").fill('=cmd|"<b>1</b>"')
        press(page, "Enter")
        assert marks(page) == ['=cmd|"<b>1</b>"']
        assert save(page, tmp_path / "labels.csv")[1][3] == '\'=cmd|"<b>1</b>"'
        page.fill("#search", "b.mp4")
        assert page.inner_text(".side") == "Nothing matches these filters"


def test_playing_zooming_and_times(browser, work):
    shown = "document.querySelector('.screen canvas').toDataURL()"
    with opened(browser, dsde.report(work)) as page:
        playing(page)
        page.wait_for_function(f"before => {shown} !== before", arg=page.evaluate(shown))
        box = page.locator("#timeline").bounding_box()
        page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 10)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.95 * box["width"], box["y"] + 10)
        page.mouse.up()
        assert numbers(page) == [3]
        assert page.evaluate("[299.9996, 3599.9999].map(offset)") == ["5:00", "1:00:00"]


def test_stills_are_labelled_by_file(browser, original, tmp_path):
    dsde.export(original, format="masks", output=tmp_path / "stills")
    dsde.ingest(tmp_path / "stills", tmp_path / "work", fps=10)
    boxes = pd.DataFrame({"frame": range(10, 15), "x0": 1, "y0": 1, "x1": 9, "y1": 9, "score": 1})
    publish_boxes(Cube.open(Workspace(tmp_path / "work")), "default", boxes, method="other", settings={})
    with opened(browser, dsde.report(tmp_path / "work")) as page:
        press(page, "1")
        rows = save(page, tmp_path / "labels.csv")
    assert rows[1:] == [[f"{frame:06}.png", "0", "0", "safe"] for frame in range(10, 15)]


def test_no_events_and_skipped_files_are_said(browser, tmp_path):
    write_clip(tmp_path / "footage/gate_20260314_081500.mp4", 20)
    (tmp_path / "footage/<i>empty.mp4").touch()
    dsde.run(tmp_path / "footage", tmp_path / "work", **SETTINGS)
    with opened(browser, dsde.report(tmp_path / "work")) as page:
        assert "No events were found in the 20 frames" in page.inner_text(".side")
        assert "<i>empty.mp4" in page.inner_text("#footage")
        assert "2026-03-14 08:15" in page.inner_text("#about")


def test_it_opens_on_the_ranked_incidents_with_events_one_level_down(browser, work):
    give_incidents(work, (0, "unusual", 0.4), (1, HOSTILE_LABEL, 1.5), (3, "on the rails", 1.2))
    with opened(browser, dsde.report(work)) as page:
        assert titles(page) == [HOSTILE_LABEL, "on the rails", "unusual"]
        assert page.text_content(".heading p") == f"seen {HOSTILE_LABEL}"
        page.locator(".overlay .box.act").wait_for(state="attached")
        press(page, "1", "j")
        assert "Id id3." in page.inner_text(".record")
        choose(page, "Class or reason", "unusual")
        assert (titles(page), page.get_by_text("Save labels").count()) == (["unusual"], 0)
        page.get_by_role("button", name="Events 4").click()
        assert (numbers(page), marks(page)) == ([0, 1, 2, 3], [""] * 4)


def test_the_timeline_keeps_apart_nothing_there_never_looked_and_no_footage(browser, tmp_path):
    for start in ("081500", "081508"):
        write_clip(tmp_path / f"footage/gate_20260314_{start}.mp4", 40, seed=int(start))
    dsde.ingest(tmp_path / "footage", tmp_path / "work")
    dsde.fit(tmp_path / "work", method="paper")
    dsde.detect(tmp_path / "work", **SETTINGS, start=2)
    ground = """(second) => {
        const canvas = document.getElementById("timeline");
        const pixel = canvas.getContext("2d").getImageData((canvas.width * second) / 13, 3, 1, 1).data;
        const colour = `#${[...pixel.slice(0, 3)].map((each) => each.toString(16)).join("")}`;
        const style = getComputedStyle(canvas);
        const names = ["examined", "unexamined", "gap"];
        return names.find((name) => style.getPropertyValue(`--${name}`) === colour);
    }"""
    with opened(browser, dsde.report(tmp_path / "work")) as page:
        seen = [page.evaluate(ground, second) for second in (1, 3, 6, 10, 12.5)]
        assert seen == ["unexamined", "examined", "gap", "examined", "gap"]
        assert "no footage since 2026-03-14 08:15" in page.inner_text("#silence")
        assert "0:02 not examined" in page.inner_text("#totals")
        assert "25% of the footage lies outside this run's start and end" in page.inner_text("#notes")


def test_what_the_page_does_not_hold_loads_from_beside_it(browser, work, monkeypatch):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 50)
    monkeypatch.setattr(report_stage, "FULL", report_stage.FULL._replace(picture_bytes=0, items=1))
    shutil.rmtree(work / "runs/default/report")
    with opened(browser, dsde.report(work)) as page:
        page.locator(".rows img").wait_for()
        assert (numbers(page), page.inner_text(".foot")[:13]) == ([3], "3 more events")
        page.get_by_text("Load more").click()
        page.wait_for_function("() => document.querySelectorAll('.rows img').length === 4")
        assert not page.is_visible(".foot")
        shutil.rmtree(work / "runs/default/report")
        page.reload()
        page.locator(".cover", has_text="Keep that folder beside this page").wait_for()


def test_exported_clip_plays(browser, original, tmp_path):
    dsde.export(original, format="clips", output=tmp_path, event=[0])
    (tmp_path / "a.html").write_text('<video src="event-0000.mp4" muted></video>')
    with opened(browser, tmp_path / "a.html") as page:
        video = page.locator("video")
        if not video.evaluate("""video => video.canPlayType('video/mp4; codecs="avc1.64001e"')"""):
            pytest.skip("this Chromium was built without H.264")
        played = video.evaluate("video => video.play().then(() => [video.videoWidth, video.duration])")
    assert played == [96, 2]


def test_five_thousand_events_are_shown_a_page_at_a_time(browser, work):
    path = work / "runs/default/report.html"
    head, data, tail = re.split(r'(?<=id="data">)(.*?)(?=</script>)', path.read_text("utf-8"), maxsplit=1)
    content = json.loads(data)
    model = {name: value for name, value in content["items"][0].items() if name not in ("film", "thumbnail")}
    content["items"] = [
        {**model, "key": n, "id": n, "start": n, "end": n + 1, "first": n, "last": n} for n in range(5000)
    ]
    path.write_text(head + json.dumps(content).replace("<", "\\u003c") + tail, "utf-8")
    with opened(browser, path) as page:
        choose(page, "Order", "Latest first")
        page.get_by_text("Show more (4,952)").click()
        assert numbers(page) == list(range(4999, 4903, -1))
