import csv
import io
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import dsde
from dsde.store.lock import writing
from dsde.store.runs import Run
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.clips import PAPER
from tests.support.depot import BAY, HOSTILE, address, client_of, is_lower, judge, rows, served


def test_filters_and_counts(depot):
    with served(depot) as client:
        first, second, *_ = rows(client, order="newest")
        judge(client, first, verdict="confirmed")
        judge(client, second, label=" SAFE ")
        found = client.get("/api/queue").json()
        assert found["counts"] == {"open": 6, "confirmed": 1, "dismissed": 1, "all": 8}
        assert found["days"] == ["2026-03-17", "2026-03-11", "2026-03-09"]
        assert [row["label"] for row in rows(client, verdict="dismissed")] == ["safe"]
        assert len(rows(client, day="2026-03-09", camera="gate", reason="in the bay")) == 4
        assert rows(client, camera="yard") == rows(client, reason="unusual") == []


def test_a_camera_that_cannot_be_read_hides_no_other(depot, work):
    shutil.copytree(work, work.with_name("yard"))
    (work.with_name("yard") / "runs/default/run.json").write_text("")
    with served(depot) as client:
        found = client.get("/api/queue").json()
        assert len(found["rows"]) == 8
        assert "yard/runs/default/run.json is corrupt" in found["problems"][0]
        assert [each["state"] for each in client.get("/api/cameras").json()][1] == "Cannot be read"


def test_two_reviewers_and_a_scan_do_not_block_each_other(depot, work):
    with writing(Workspace(work)), served(depot) as ann, served(work) as bo, ThreadPoolExecutor(8) as pool:
        clients = [(ann, "Ann"), (bo, "Bo")] * 4
        tasks = [
            pool.submit(judge, client, row, verdict="confirmed", by=name)
            for (client, name), row in zip(clients, rows(ann), strict=True)
        ]
        assert len({task.result()["id"] for task in tasks}) == 8
        row = rows(bo)[0]
        overruled = judge(ann, row, verdict="dismissed", by="Cy")
        undone = bo.post("/api/cameras/gate/undo", json={"id": overruled["id"], "key": row["key"]}).json()
        assert undone["verdict"] == "confirmed"
    assert Verdicts(Workspace(work)).read().table.by.value_counts().to_dict() == {"Ann": 4, "Bo": 4}


def test_what_was_shown_as_saved_survives_a_kill(depot, work):
    command = [sys.executable, "-m", "dsde", "review", str(depot), "--port", "0"]
    saved = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            client = client_of(server.stdout.readline().split()[-1])
            listed = rows(client)
            with pytest.raises(httpx.TransportError):
                for number in range(10_000):
                    saved.append(judge(client, listed[number % 8], verdict="confirmed", note=str(number)))
                    if number == 10:
                        threading.Timer(0.03, server.kill).start()
        finally:
            server.kill()
    log = Verdicts(Workspace(work))
    assert [log.entry(each["id"]).note for each in saved] == [str(n) for n in range(len(saved))]
    assert log.damaged() == []


def test_verdicts_stay_on_their_person_through_a_new_run(depot, work, shared_cluster):
    with served(work) as client:
        for row in rows(client):
            judge(client, row, verdict="confirmed" if is_lower(client, row) else "dismissed")
    rules = Run.open(Workspace(work), "default").record.listing.rules
    for folder in ("runs", "incident-ids"):  # nothing but the verdicts is left to go by
        shutil.rmtree(work / folder)
    dsde.detect(work, **PAPER | {"window": 3, "stride": 3, "min_area": 40}, workers=1)
    dsde.incidents(work, rules=rules, unusual_per_day=0, workers=1)
    with served(work) as client:
        after = [(row["kind"], is_lower(client, row), row["verdict"]) for row in rows(client)]
    assert sorted(after) == [("zone", False, "dismissed")] * 4 + [("zone", True, "confirmed")] * 4


def test_a_verdict_outlives_its_rule(work):
    with served(work) as client:
        judge(client, rows(client)[0], verdict="dismissed", note="a drill")
    dsde.incidents(work, rules=[], unusual_per_day=0, workers=1)
    with served(work) as client:
        [kept] = rows(client)
        assert (kept["reason"], kept["verdict"], kept["note"]) == ("in the bay", "dismissed", "a drill")
        assert client.get(address(kept, "/still.jpg")).content[:2] == b"\xff\xd8"
        assert any(client.get(address(kept, "/clip")).json()["boxes"])
        assert judge(client, kept, verdict="confirmed")["note"] == "a drill"
        assert client.get("/api/summary").json()["reasons"] == [["in the bay", 1]]


def test_the_summary_counts_confirmed_incidents(depot):
    with served(depot) as client:
        for row in rows(client):
            if is_lower(client, row):
                said = (
                    {"label": "fall"} if row["clock"].startswith("2026-03-11") else {"verdict": "confirmed"}
                )
                judge(client, row, **said, note=HOSTILE, by="Ann")
        found = client.get("/api/summary").json()
        assert found["reasons"] == [["in the bay", 3], ["fall", 1]]
        assert found["weeks"] == [["2026-03-09", 3], ["2026-03-16", 1]]
        assert {hour: count for hour, count in found["hours"] if count} == {8: 2, 9: 1, 14: 1}
        assert all(y > 0.85 for _, y, _ in found["maps"][0]["places"])
        text = client.get("/api/summary.csv", params={"since": "2026-03-10", "until": "2026-03-11"}).content
        [line] = csv.DictReader(io.StringIO(text.decode("utf-8-sig")))
        assert (line["what"], line["reviewer"], line["note"]) == ("fall", "Ann", f"'{HOSTILE}")


def test_the_timeline_shows_days_with_no_footage(depot):
    with served(depot) as client:
        gate, yard = client.get("/api/cameras", params={"until": "2026-03-12"}).json()
    days = [(each["day"][-2:], round(each["seconds"]), each["incidents"]) for each in gate["days"]]
    assert days == [("12", 0, 0), ("11", 9, 2), ("10", 0, 0), ("09", 18, 4)]
    assert (gate["gap_count"], gate["last_footage"]) == (3, "2026-03-17T08:10:09")
    assert (yard["recordings"], yard["days"]) == (0, [])


def test_a_write_that_missed_a_verdict_is_refused_and_one_that_is_repeated_counts_once(depot, work):
    with served(depot) as client:
        row = rows(client)[0]
        said = {"label": "fall", "note": "hurt", "by": "Ann", "seen": None, "id": "a" * 30 + "00"}
        assert judge(client, row, **said) == judge(client, row, **said)
        refused = client.post(
            address(row, "/verdict"), json={"verdict": "dismissed", "by": "Bo", "seen": None}
        )
        assert (refused.status_code, refused.json()["row"]["by"]) == (409, "Ann")
        noted = judge(client, row, note="first aid given", by="Bo")
        assert (noted["by"], noted["label"], noted["note"]) == (
            "Ann",
            "fall",
            "Ann: hurt | Bo: first aid given",
        )
        again = judge(client, row, verdict="confirmed", by="Ann", seen=said["id"])
        assert (again["label"], len(again["notes"])) == ("fall", 2)
        for _ in range(2):
            client.post("/api/cameras/gate/undo", json={"id": again["id"], "key": row["key"]})
        assert rows(client, verdict="confirmed")[0]["id"] == said["id"]
    assert len(Verdicts(Workspace(work)).entries()) == 4


def test_pages_go_by_the_rows_that_are_held(depot, monkeypatch):
    monkeypatch.setattr("dsde.web.review.queue._PAGE", 3)
    with served(depot) as client:
        held = [row["key"] for row in rows(client, verdict="open")]
        judge(client, {"camera": "gate", "key": held[0]}, verdict="dismissed")  # which moves the others
        for left in (2, 0):
            page = client.post("/api/queue", json={"gate": held}).json()
            held += [row["key"] for row in page["rows"]]
            assert page["left"] == left
    assert len(held) == len(set(held)) == 8


def test_harmless_labels_dismiss(depot):
    with served(depot) as client:
        listed = rows(client)
        for row, label in zip(listed, ["vacant", "Normal", "walking", "false-alarm"], strict=False):
            assert judge(client, row, label=label)["verdict"] == "dismissed"
        assert judge(client, listed[4], label="sweeping", verdict="dismissed")["verdict"] == "dismissed"
        assert judge(client, listed[5], label="Sweeping")["verdict"] == "dismissed"
        assert judge(client, listed[6], label="climbing")["verdict"] == "confirmed"
        site = client.get("/api/site").json()
    assert site["labels"][:4] == ["safe", "unsafe", "vacant", "Normal"]
    assert "sweeping" in site["harmless"] and "climbing" not in site["harmless"]


def test_the_server_follows_dsde_toml(depot):
    text = depot.read_text()
    with served(depot) as client:
        depot.write_text(text + '[cameras.dock]\nfootge = "dock"\n')
        site = client.get("/api/site").json()
        assert site["cameras"] == ["gate", "yard"] and "footge" in site["problem"]
        depot.write_text(text + '[cameras.dock]\nfootage = "dock"\n')
        site = client.get("/api/site").json()
        assert (site["cameras"], site["problem"], site["open"]) == (["gate", "yard", "dock"], None, 8)


def test_an_act_with_two_reasons_is_one_row_with_one_verdict(work):
    lower = {"name": "lower lane", "kind": "zone", "zone": "0,64 192,128", "severity": "high"}
    dsde.incidents(work, rules=[BAY, lower], unusual_per_day=0, workers=1)
    with served(work) as client:
        listed = rows(client)
        assert [(row["reason"], [each["reason"] for each in row["also"]]) for row in listed] == [
            *[("lower lane", ["in the bay"])] * 4,
            *[("in the bay", [])] * 4,
        ]
        assert len(rows(client, reason="in the bay")) == 8
        assert len(client.get(address(listed[0], "/clip")).json()["zones"]) == 2
        saved = judge(client, listed[0], verdict="confirmed")
        assert client.get("/api/queue").json()["counts"] == {
            "open": 7,
            "confirmed": 1,
            "dismissed": 0,
            "all": 8,
        }
        assert sorted(Verdicts(Workspace(work)).read().table.reason) == ["in the bay", "lower lane"]
        client.post("/api/cameras/gate/undo", json={"id": saved["id"], "key": saved["key"]})
        assert len(Verdicts(Workspace(work)).read()) == 0
        assert "high severity" in client.post(address(listed[0], "/mute"), json={}).json()["error"]


def test_another_run_s_incident_can_be_played_and_judged(work, shared_cluster):
    dsde.detect(work, run="other", **PAPER | {"window": 5, "min_area": 60}, workers=1)
    dsde.incidents(work, run="other", rules=[BAY], unusual_per_day=0, workers=1)
    incident = Run.open(Workspace(work), "other").incidents().incident[0]
    with served(work) as client:
        row = {"camera": "gate", "key": f"i-{incident}@other"}
        assert any(client.get(address(row, "/clip")).json()["boxes"])
        assert judge(client, row, verdict="confirmed")["key"] == row["key"]
        assert [each["kind"] for each in rows(client, verdict="confirmed")] == ["zone"]
