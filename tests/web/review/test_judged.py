"""The one account of what was judged, on a scanned site."""

import csv
import errno
import json
import re
import shutil

import pandas as pd
import pytest

import dsde
from dsde.store.cube import Cube
from dsde.store.judged import count_verdicts, judged_incidents, verdict_table
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from dsde.web.review.subjects import stretch_key
from tests.support.clips import PAPER
from tests.support.depot import BAY, HOSTILE, address, box_of, is_lower, judge, people, rows, served

pytestmark = pytest.mark.usefixtures("shared_cluster")


def opened(work):
    return Cube.open(Workspace(work)), Run.open(Workspace(work), "default")


def relist(work, *rules):
    dsde.incidents(work, rules=list(rules), unusual_per_day=0, workers=1)


def lying(client):
    return next(row for row in rows(client, day="2026-03-11") if is_lower(client, row))


def second_of_lying(frame):
    """A second of the one who lies in the third clip, as Teach would offer it."""
    middle = 180 + frame
    return {"camera": "gate", "key": stretch_key(middle - 5, middle + 5, middle, people(frame, True)[1])}


def counts_everywhere(work, client):
    counts, summary = client.get("/api/queue").json()["counts"], client.get("/api/summary").json()
    assert counts == count_verdicts(judged_incidents(*opened(work)))
    assert (
        counts["confirmed"] == summary["counts"]["confirmed"] == sum(count for _, count in summary["reasons"])
    )
    return counts["open"], counts["confirmed"], counts["dismissed"]


def test_verdicts_show_at_once_and_any_span_agrees_with_the_whole(work):
    with served(work) as client:
        *_, second, first = rows(client, order="newest")
        judge(client, first, verdict="confirmed", note="seen", by="Ann")
        judge(client, second, verdict="dismissed")
    for rules in (None, None, []):  # as judged, once a scan has stored the verdicts, and with the rule gone
        whole = judged_incidents(*opened(work))
        left = 0 if rules == [] else 6
        parts = [judged_incidents(*opened(work), start, start + 90) for start in range(0, 360, 90)]
        parts, learnt = pd.concat(parts, ignore_index=True), ["priority", "prior", "rank_note"]
        pd.testing.assert_frame_equal(
            parts.drop(columns=learnt), whole.drop(columns=learnt), check_dtype=False
        )
        dsde.incidents(work, rules=rules, unusual_per_day=0, workers=1)
        whole = judged_incidents(*opened(work))
        assert count_verdicts(whole) == {"open": left, "confirmed": 1, "dismissed": 1, "all": left + 2}
        assert whole.loc[whole.priority.idxmax(), ["by", "note"]].tolist() == ["Ann", "seen"]
    assert whole.kind.tolist() == ["reviewed"] * 2
    assert verdict_table(*opened(work)).start_frame.between(20, 30).all()


@pytest.mark.parametrize("stored_id", [True, False])
def test_a_renamed_rule_keeps_its_verdicts(work, stored_id):
    with served(work) as client:
        judge(client, lying(client), verdict="confirmed")
    for file in () if stored_id else (work / "verdicts").iterdir():  # as format 2 stored them
        file.write_text(re.sub(r'"rule_id":"\w+",', "", file.read_text()))
    relist(work, BAY | {"name": "loading bay"})
    with served(work) as client:
        assert counts_everywhere(work, client) == (7, 1, 0)
        assert [(row["reason"], row["kind"]) for row in rows(client, verdict="confirmed")] == [
            ("loading bay", "zone")
        ]


def test_a_verdict_whose_person_the_run_has_lost_shows_its_own_boxes(work):
    with served(work) as client:
        box = box_of(client, row := lying(client))
        judge(client, row, verdict="confirmed")
    dsde.detect(work, **PAPER | {"window": 5, "min_area": 60}, exclude=["0,90 192,128"], workers=1)
    relist(work, BAY)
    with served(work) as client:
        [kept] = rows(client, verdict="confirmed")
        assert (kept["kind"], kept["key"], box_of(client, kept)) == ("reviewed", row["key"], box)
        assert client.get(address(kept, "/similar")).status_code == 200


def test_an_act_counts_once_however_it_is_cut_or_found(work):
    with served(work) as client:
        judge(client, lying(client), verdict="confirmed")
    notched = "0,0 192,0 192,128 120,128 120,60 60,60 60,128 0,128"  # cuts the lower lane in two
    relist(work, BAY | {"zone": notched, "seconds": 0})
    with served(work) as client:
        assert counts_everywhere(work, client)[1] == 1
        for frame in (30, 48):  # in Teach, and again from "More like this"
            judge(client, second_of_lying(frame), label="fall")
        assert counts_everywhere(work, client)[1] == 1
    relist(work)
    with served(work) as client:
        assert counts_everywhere(work, client) == (0, 1, 0)
        assert len(client.get(address(rows(client)[0], "/similar")).raise_for_status().json()) == 7


def test_a_label_on_one_second_says_what_else_it_judges(work):
    relist(work, BAY)
    run = opened(work)[1]
    with run.stage("incidents", run.record.stages["incidents"].key):  # as if they had been found unusual
        run.write(
            "incidents", run.periods[0], run.incidents().assign(kind="unusual", reason="unusual", rule=None)
        )
    with served(work) as client:
        second = second_of_lying(40)
        assert client.get(address(second)).json()["within"] == "unusual"
        assert judge(client, second, label="safe")["answered"] == []
        assert judge(client, second, label="fall")["answered"] == ["unusual"]
        judge(client, lying(client), verdict="dismissed", by="Ann")
        judge(client, second_of_lying(30), label="unsafe", by="Bo")
        assert [row["by"] for row in rows(client, verdict="dismissed")] == ["Ann"]


def test_the_report_shows_what_was_said_since_the_last_scan(work):
    def shown():
        dsde.report(work)
        page = (work / "runs/default/report.html").read_text()
        items = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["items"]
        listed = [each for each in items if "incident" in each and "unlisted" not in each]
        return len(listed), [(each["verdict"], each["notes"]) for each in listed if each["verdict"]]

    with served(work) as client:
        row, other, *_ = rows(client)
        saved = judge(client, row, verdict="dismissed", note="a drill", by="Ann")
        assert shown() == (8, [("dismissed", [{"by": "Ann", "note": "a drill"}])])
        client.post("/api/cameras/gate/undo", json={"id": saved["id"], "key": row["key"]})
        client.post(address(other, "/mute"), json={}).raise_for_status()
        assert shown() == (client.get("/api/queue").json()["counts"]["all"], []) != (8, [])


def test_a_site_s_verdicts_go_through_a_spreadsheet(depot, work, tmp_path):
    with served(work) as client:
        first, second, *_ = rows(client)
        judge(client, first, label="fall", note=HOSTILE, by="Ann")
        judge(client, second, verdict="confirmed", by="Ann")
    file = tmp_path / "verdicts.csv"
    assert dsde.verdicts(depot, export=file)["exported"] == 2
    with file.open(encoding="utf-8-sig", newline="") as text:
        lines = list(csv.DictReader(text))
    assert (lines[0]["camera"], lines[0]["note"]) == ("gate", f"'{HOSTILE}")
    lines[1] |= {"verdict": "Dismissed", "by": "Bo"}
    saved = pd.DataFrame(lines).assign(clock="09/03/2026 08:15", at="20/12/2026", camera="renamed since")
    saved.to_csv(file, sep=";", index=False, encoding="utf-16")
    shutil.rmtree(work / "verdicts")
    assert [dsde.verdicts(depot, merge=file)["imported"] for _ in range(2)] == [3, 0]
    with served(depot) as client:
        found = [
            (row["key"], row["by"], row["note"])
            for state in ("confirmed", "dismissed")
            for row in rows(client, verdict=state)
        ]
    assert found == [(first["key"], "Ann", HOSTILE), (second["key"], "Bo", "")]


def test_odd_dates_are_read_or_refused_and_take_nothing_down(work, tmp_path):
    with served(work) as client:
        judge(client, rows(client)[0], verdict="confirmed")
    file = tmp_path / "verdicts.jsonl"
    dsde.verdicts(work, export=file)
    entry = json.loads(file.read_text()) | {"reason": "gone", "rule_id": "gone"}

    def changed(digit, **changes):
        return json.dumps(entry | {"id": digit * 32, "subject": digit * 16} | changes) + "\n"

    for change, cause in (
        ({"clock": "20/12/2026 08:00"}, "clock"),
        ({"at": "2099-01-01T00:00:00Z"}, "is dated 2099"),
    ):
        file.write_text(changed("1") + changed("2", **change))
        with pytest.raises(dsde.InputError, match=f"line 2: {cause}"):
            dsde.verdicts(work, merge=file)
    file.write_text(changed("3", clock="2026-12-20T08:00:02Z"))
    assert dsde.verdicts(work, merge=file)["imported"] == 1
    elsewhere = [entry["path"][0] | {"content": "other", "name": "other.mp4"}]
    for digit, clock in (
        ("4", "20/12/2026 08:00"),
        ("5", "2026-12-20T08:00:02Z"),
    ):  # as an earlier release let in
        odd = changed(digit, clock=clock, at="2099-01-01T00:00:00Z", path=elsewhere)
        (work / f"verdicts/{digit}.json").write_text(odd)
    with served(work) as client:
        assert counts_everywhere(work, client) == (7, 4, 0)
        assert judge(client, rows(client, verdict="open")[0], verdict="dismissed")["at"] < "2099"


def test_a_full_disk_is_named_with_its_remedy(work, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with served(work) as client:
        row = rows(client)[0]
        monkeypatch.setattr(Workspace, "write_bytes", refuse)
        error = client.post(address(row, "/verdict"), json={"verdict": "confirmed"}).json()["error"]
    assert error.startswith(f"{work}/verdicts: the verdict cannot be stored: the disk is full; free some")
    assert len(Verdicts(Workspace(work)).read()) == 0
