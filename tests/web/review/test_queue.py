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
from tests.support.depot import HOSTILE, address, client_of, is_lower, judge, rows, served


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


def test_verdicts_stay_on_their_person_through_a_new_run(depot, work):
    with served(work) as client:
        for row in rows(client):
            judge(client, row, verdict="confirmed" if is_lower(client, row) else "dismissed")
    rules = Run.open(Workspace(work), "default").record.listing.rules
    for folder in ("runs", "incident-ids"):  # nothing but the verdicts is left to go by
        shutil.rmtree(work / folder)
    dsde.detect(work, **PAPER | {"window": 3, "stride": 3, "min_area": 40}, workers=1)
    dsde.incidents(work, rules=rules, unusual_per_day=0, workers=1)
    with served(work) as client:
        after = [(row["key"][0], is_lower(client, row), row["verdict"]) for row in rows(client)]
    assert sorted(after) == [("i", False, "dismissed")] * 4 + [("i", True, "confirmed")] * 4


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


def test_verdicts_move_to_another_workspace(depot, work, tmp_path):
    other = shutil.copytree(work, tmp_path / "other")
    with served(work) as client:
        key = judge(client, rows(client)[3], label="fall")["key"]
    assert dsde.verdicts(work, export=tmp_path / "verdicts.jsonl")["exported"] == 1
    found = dsde.verdicts(other, merge=tmp_path / "verdicts.jsonl")
    assert (found["imported"], found["labels"], found["elsewhere"]) == (1, {"fall": 1}, 0)
    with served(other) as client:
        assert [row["key"] for row in rows(client, verdict="confirmed")] == [key]


@pytest.mark.slow
def test_a_workspace_on_s3(work):
    from tests.support.s3 import s3_server

    with s3_server():
        remote = Workspace("s3://site/gate")
        for file in (each for each in work.rglob("*") if each.is_file() and each.name != ".lock"):
            remote.write_bytes(file.relative_to(work).as_posix(), file.read_bytes())
        with served(remote.location) as client:
            row = rows(client)[0]
            saved = judge(client, row, verdict="confirmed")
            assert b"ftyp" in client.get(address(row, "/video")).content[:12]
        assert Verdicts(remote).read().table.id.tolist() == [saved["id"]]
