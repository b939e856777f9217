"""Random histories of a site. After each step, no verdict or alert is lost or doubled, and all views agree.

Each recording holds one act, so its name stands for that act. DSDE_HISTORIES=N plays N histories.
"""

import os
import random
import time
from collections import Counter
from datetime import datetime, timedelta

import pandas as pd
import pytest
import tomlkit

import dsde
from tests.support.depot import judge, rows, served
from tests.support.sites import WALK, receiving, record, write_site

ZONES = {"0,0 96,60": True, "0,8 96,60": True, "2,12 94,60": True, "88,0 96,6": False}  # is the walk in it?
STEPS = [
    *["record_and_scan"] * 3,
    *["give_verdict"] * 3,
    *["break_or_mend_destination"] * 2,
    *("upload_late", "scan", "rename_rule", "rename_camera", "redraw_rule", "change_setting"),
    *("rescore_and_promote", "apply_retention"),
]


class History:
    def __init__(self, folder, receiver, seed):
        self.folder, self.receiver, self.random = folder, receiver, random.Random(seed)
        self.config = write_site(folder, webhook=receiver.url, unusual_per_day=0, silence_hours=1e6)
        self.camera, self.rule = "north", {"name": "in the yard", "kind": "zone", "zone": "0,0 96,60"}
        self.start = datetime.fromtimestamp(time.time() // 60 * 60) - timedelta(days=2)
        self.unscanned, self.minutes, self.played = [], [], []
        self.due, self.verdicts = set(), {}  # the acts to announce, and the verdict on each
        self.is_rule_edited = False
        self.save_rule()

    def edit(self, change):
        document = tomlkit.parse(self.config.read_text())
        change(document)
        self.config.write_text(tomlkit.dumps(document))

    def save_rule(self):
        self.edit(lambda file: file["cameras"][self.camera].update(rules=[self.rule]))
        self.is_rule_edited = True

    def record(self, minute):
        self.minutes.append(minute)
        name = f"{self.start + timedelta(minutes=minute):%Y%m%d-%H%M%S}.mp4"
        self.unscanned.append(record(self.folder / "north" / name, WALK).name)

    # The steps

    def scan(self):
        summary = dsde.scan(self.config)[self.camera]
        assert summary["status"] != "failed", summary["error"]
        self.due |= set(self.unscanned if ZONES[self.rule["zone"]] else ())
        self.unscanned, self.is_rule_edited = [], False

    def record_and_scan(self):
        self.record(max(self.minutes, default=0) + 10)
        self.scan()

    def upload_late(self):
        self.record(min(self.minutes) - 10)

    def give_verdict(self):
        with served(self.config) as client:
            if listed := rows(client):
                row, verdict = self.random.choice(listed), self.random.choice(["confirmed", "dismissed"])
                judge(client, row, verdict=verdict, by="Ann")
                self.verdicts[row["source"]] = verdict

    def break_or_mend_destination(self):
        self.receiver.status = 200 if self.receiver.status != 200 else self.random.choice([500, 503])

    def rename_rule(self):
        self.edit_rule(name=f"rule {len(self.played)}")

    def redraw_rule(self):
        self.edit_rule(zone=self.random.choice([each for each in ZONES if each != self.rule["zone"]]))

    def edit_rule(self, **change):
        if self.is_rule_edited:  # with a new name and a new shape at once, it would be another rule
            self.scan()
        self.rule |= change
        self.save_rule()

    def rename_camera(self):
        old, self.camera = self.camera, f"camera-{len(self.played)}"
        self.config.write_text(self.config.read_text().replace(f"cameras.{old}", f"cameras.{self.camera}"))

    def change_setting(self):
        choices = {"min_area": 70, "window": 3, "merge_gap": 1.0, "estimator": "cd"}
        name = self.random.choice(list(choices))
        self.edit(lambda file: file["defaults"].update({name: choices[name]}))

    def rescore_and_promote(self):
        self.scan()
        dsde.rescore(self.config, run="trial", min_area=self.random.choice([50, 80]))
        self.check()
        dsde.promote(self.config, "trial")

    def apply_retention(self):
        limit = self.random.choice(["keep_days", "keep_pictures_days", "keep_results_days"])
        self.edit(lambda file: file["defaults"].update({limit: 0, "keep_days": 0}))
        self.scan()

    # What must hold

    def check(self):
        table = dsde.read_table(self.config, "incidents")
        assert not table.source.duplicated().any()
        assert dict(table.dropna(subset="verdict")[["source", "verdict"]].to_numpy()) == self.verdicts
        assert len(dsde.read_table(self.config, "verdicts")) == len(self.verdicts)
        self.check_counts(Counter(table.verdict.fillna("open")))
        self.check_alerts()

    def check_counts(self, counts):
        work = dsde.status(self.config)[self.camera]["workspace"]
        exported = pd.read_csv(
            dsde.export(work, table="incidents", format="csv", output=self.folder / "out.csv")
        )
        assert Counter(exported.verdict.astype(object).fillna("open")) == counts
        with served(self.config) as client:
            queue, summary = (client.get(f"/api/{page}").json()["counts"] for page in ("queue", "summary"))
            (camera,) = client.get("/api/cameras").json()
        for name in ("open", "confirmed", "dismissed"):
            assert queue[name] == summary[name] == counts[name], name
        assert camera["open"] == counts["open"]

    def check_alerts(self):
        announced = Counter(each["source"] for each in self.receiver.messages if each["kind"] == "object")
        assert set(announced.values()) <= {1}
        assert announced.keys() <= self.due
        assert len(announced) + dsde.status(self.config)[self.camera]["undelivered"] == len(self.due)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("DSDE_HISTORIES", "1"))))
def test_no_history_loses_or_doubles_a_verdict_or_an_alert(tmp_path, shared_cluster, seed):
    with receiving() as receiver:
        history = History(tmp_path, receiver, seed)
        for step in ["record_and_scan", "give_verdict", *history.random.sample(STEPS, len(STEPS)), "scan"]:
            history.played.append(step)
            print(step)  # shown if it fails
            getattr(history, step)()
            history.check()
        receiver.status = 200
        history.scan()
        history.check()
    assert {each["source"] for each in receiver.messages} == history.due
