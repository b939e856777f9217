"""The flows against one real Prefect server."""

import html
import logging
import re
import shutil
import signal
import sqlite3
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from dsde.flows import retries
from dsde.flows.server import finish_sending, local_server
from markdown_it import MarkdownIt
from prefect import get_client
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter, LogFilter
from prefect.client.schemas.sorting import ArtifactSort
from prefect.exceptions import ParameterTypeError
from prefect.flow_engine import run_flow
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings
from prefect.states import Scheduled

import dsde
from dsde import flows
from dsde.store.lock import writing
from dsde.store.workspace import Workspace
from tests.support.processes import DSDE, PREFECT, ROOT, family, finished, is_running, running, wait_for
from tests.support.sites import (
    FALL,
    PAPER,
    WALK,
    assert_same_results,
    open_run,
    receiving,
    record,
    train_classifier,
    write_site,
)

LOGIN = "officer:hard-hat"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The environment in which a process uses the server."""
    home = tmp_path_factory.mktemp("prefect")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS", "5")  # in place of a minute
        patch.setenv("PREFECT_SERVER_SERVICES_DB_VACUUM_LOOP_SECONDS", "5")  # in place of an hour
        with temporary_settings({PREFECT_API_AUTH_STRING: LOGIN}), local_server(home, 0) as url:
            yield {
                "PREFECT_API_URL": url,
                "PREFECT_API_AUTH_STRING": LOGIN,
                "PREFECT_HOME": str(home / "client"),
            }
            finish_sending()


@pytest.fixture(autouse=True)
def client(server, monkeypatch):
    monkeypatch.setattr(retries, "DELAYS_SECONDS", [0.1] * 3)
    with (
        temporary_settings({PREFECT_API_URL: server["PREFECT_API_URL"], PREFECT_API_AUTH_STRING: LOGIN}),
        get_client(sync_client=True) as opened,
    ):
        yield opened


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return train_classifier(tmp_path_factory.mktemp("trained")).parent


def latest_artifact(client, key):
    named = ArtifactFilter(key={"any_": [key]})
    return client.read_artifacts(artifact_filter=named, sort=ArtifactSort.CREATED_DESC, limit=1)[0]


def shown(client, key):
    """The artifact's text as a reader sees it."""
    page = MarkdownIt("commonmark").render(latest_artifact(client, key).data)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_the_flows_give_what_the_plain_stages_do(client, trained, tmp_path):
    work, labels = tmp_path / "work", trained / "labels.csv"
    assert flows.build_tables(trained / "footage", work, {"method": "paper"})["ingest"]["frames"] == 350
    assert "ingest / frames 350" in shown(client, "dsde-tables")
    assert flows.bulk_detection(work, {"window": 5, "min_area": 60})["method"] == "paper"  # the stored one
    assert flows.describe(work)["run"] == "default"
    assert flows.incidents(work)["run"] == "default"
    assert_same_results(work, trained / "work")
    assert "events 6" in shown(client, "dsde-detection")

    training = {"backbone": "shape", "splits": 0, "baseline": False}
    classified = flows.classification(work, labels=labels, training=training)
    assert classified["classify"]["events"] == {"safe": 3, "unsafe": 3}
    assert "classify / events / unsafe 3" in shown(client, "dsde-classification")
    (tmp_path / "rules.toml").write_text(
        '[[rules]]\nname = "in"\nkind = "zone"\nzone = "0,0 96,0 96,60 0,60"'
    )
    flows.incidents(work, {"unusual_per_day": 0}, rules=tmp_path / "rules.toml")
    assert set(open_run(work).incidents().reason) == {"in", "unsafe"}
    assert "run default" in shown(client, "dsde-incidents")
    assert flows.export(work, "csv", tmp_path / "events.csv", {"table": "events"}) in shown(
        client, "dsde-export"
    )
    assert flows.baseline(work, {"method": "median"})["events"] == 6
    assert flows.report(work) in shown(client, "dsde-report")

    boxes = open_run(work).detections()[["source", "source_frame", "x0", "y0", "x1", "y1"]]
    boxes.to_csv(tmp_path / "boxes.csv", index=False)
    assert flows.evaluation(work, tmp_path / "boxes.csv") == dsde.evaluate(
        work, labels=tmp_path / "boxes.csv"
    )
    assert "runs / 1 / run default" in shown(client, "dsde-evaluation")
    assert flows.rescore(work, "strict", {"min_area": 2000})["changes"]["lost"] == 6
    assert "changes / lost 6" in shown(client, "dsde-rescore")
    assert flows.summary(work)["period"] == dsde.summary(work)["period"]
    assert "hour" in shown(client, "dsde-summary")
    assert flows.promote(work, "strict")["status"] == "promoted"
    assert "settings / min_area / after 2000" in shown(client, "dsde-promote")


def test_the_simulation_flow(client, tmp_path):

    np.save(tmp_path / "mean.npy", np.full((8, 8), 0.5))
    settings = {"mean": tmp_path / "mean.npy", "n": [20], "replications": 1, "test_points": 5}
    rows = flows.simulation(tmp_path / "study", settings)
    assert rows == dsde.simulate(tmp_path / "study", **settings)
    assert f"N = 20, {rows[0]['estimator']} / mse {rows[0]['mse']:.6g}" in shown(client, "dsde-simulation")


def test_an_unknown_setting_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(ParameterTypeError, match="did you mean 'window'"):
        flows.bulk_detection(tmp_path, {"windw": 5})


def test_thousands_of_paths_are_refused_with_the_remedy(tmp_path):
    paths = [tmp_path / f"recorder/camera-{number:08}.mp4" for number in range(9000)]
    with pytest.raises(dsde.InputError, match="pass the folder"):
        flows.build_tables(paths, tmp_path / "work")


def test_the_server_demands_its_login(server, tmp_path):
    command = [*DSDE, "serve", write_site(tmp_path), "--server", server["PREFECT_API_URL"]]
    code, output = finished(command, tmp_path / "log", environment={"PREFECT_HOME": server["PREFECT_HOME"]})
    assert code == 2
    assert "answers 401; set PREFECT_API_AUTH_STRING" in output


def test_the_server_deletes_old_runs(client, server):
    def ended(days):
        run = client.create_flow_run(flows.scan)
        with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
            when = f"{datetime.now(UTC) - timedelta(days=days):%F %T.%f}"
            change = "UPDATE flow_run SET state_type = 'COMPLETED', end_time = ? WHERE id = ?"
            assert connection.execute(change, (when, str(run.id))).rowcount == 1
        return run.id

    database = Path(server["PREFECT_HOME"]).with_name("prefect.db")
    old, recent = ended(15), ended(13)
    wait_for(lambda: old not in {each.id for each in client.read_flow_runs()}, seconds=120)
    assert client.read_flow_run(recent)


@pytest.fixture
def attempts(monkeypatch):
    """A list that grows with each call of the detect stage."""
    calls, real = [], dsde.detect

    def detect(*arguments, **options):
        calls.append(arguments)
        return real(*arguments, **options)

    monkeypatch.setattr(dsde, "detect", detect, raising=False)
    return calls


def test_bad_input_is_not_tried_again(attempts, tmp_path):
    with pytest.raises(dsde.InputError, match="no such workspace"):
        flows.bulk_detection(tmp_path / "absent")
    assert len(attempts) == 1


def test_a_busy_workspace_is_tried_again(attempts, trained, tmp_path):
    work, held = shutil.copytree(trained / "work", tmp_path / "work"), threading.Event()

    def hold_until_refused_once():
        with writing(Workspace(work)):
            held.set()
            wait_for(lambda: len(attempts) > 1)

    threading.Thread(target=hold_until_refused_once, daemon=True).start()
    held.wait()
    retries.DELAYS_SECONDS[1:] = [1, 10]
    assert flows.bulk_detection(work, PAPER)["events"] == 6
    assert len(attempts) > 1


def test_a_scan_fails_only_after_every_camera_and_keeps_its_secret(client, tmp_path, caplog):
    name = "![x](y) <img src=z> a|b *c*.mp4"
    record(tmp_path / "north/1.mp4", WALK + FALL)
    (tmp_path / "north" / name).write_bytes(b"not video")
    with receiving() as receiver, caplog.at_level(logging.INFO):
        receiver.status = 503
        site = write_site(
            tmp_path, ["gone", "north"], settle_seconds=0, webhook=receiver.url, announce="object"
        )
        site.write_text(
            f'{site.read_text()}\nrules = [{{name = "in view", kind = "zone", zone = "0,0 96,60"}}]'
        )
        (tmp_path / "gone").rmdir()
        with pytest.raises(dsde.DsdeError, match=r"gone: .*no such file.*; north: the webhook answered 503"):
            flows.scan(site)
    summary = shown(client, "dsde-scan")
    assert "north / events 2" in summary
    assert name in summary
    assert summary.partition("Cameras")[0].count("north medium in view") == 2
    of_scan = FlowRunFilter(id={"any_": [latest_artifact(client, "dsde-scan").flow_run_id]})
    bars = client.read_artifacts(
        flow_run_filter=of_scan, artifact_filter=ArtifactFilter(type={"any_": ["progress"]})
    )
    assert [(each.description, each.data) for each in bars] == [("`north`: done", 100)]
    stages = {f"north: {stage}" for stage in ("fit", "detect", "describe", "incidents", "report")}
    wait_for(
        lambda: (
            stages
            <= {each.name.rpartition("-")[0] for each in client.read_task_runs(flow_run_filter=of_scan)}
        )
    )

    APILogWorker.drain_all(timeout=120)
    of_run = LogFilter(flow_run_id={"any_": [latest_artifact(client, "dsde-scan").flow_run_id]})
    logs = wait_for(lambda: "\n".join(each.message for each in client.read_logs(of_run)))
    assert "skipped" in logs
    assert "s3cret" not in summary + logs + caplog.text


def test_a_scheduled_scan_cancels_the_runs_that_were_missed(client, server, tmp_path):
    deployment = client.create_deployment(client.create_flow(flows.scan), "missed")
    parameters = {"config": str(write_site(tmp_path))}

    def scheduled(minutes, *, by_hand=False):
        state = Scheduled(scheduled_time=datetime.now(UTC) + timedelta(minutes=minutes))
        run = client.create_flow_run_from_deployment(deployment, parameters=parameters, state=state)
        with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
            connection.execute(
                "UPDATE flow_run SET auto_scheduled = ? WHERE id = ?", (not by_hand, str(run.id))
            )
        return run.id

    database = Path(server["PREFECT_HOME"]).with_name("prefect.db")
    runs = [scheduled(-15), scheduled(-10), scheduled(-5), scheduled(-5, by_hand=True), scheduled(60)]
    run_flow(flows.scan, client.read_flow_run(runs[0]), parameters)
    states = [client.read_flow_run(each).state.type.value for each in runs]
    assert states == ["COMPLETED", "CANCELLED", "CANCELLED", "SCHEDULED", "SCHEDULED"]


def sources(work):
    finished_once = (work / "scan.json").exists() and (work / "runs/default/report.html").exists()
    try:
        return set(open_run(work).events().source) if finished_once else set()
    except dsde.DsdeError:  # being replaced just now
        return set()


def runs_of(client, deployment, *states):
    chosen = FlowRunFilter(deployment_id={"any_": [deployment.id]}, state={"type": {"any_": list(states)}})
    return client.read_flow_runs(flow_run_filter=chosen)


@pytest.mark.slow
def test_the_shipped_deployment_fires_on_a_worker_and_picks_up_a_new_file(client, server, tmp_path):
    record(tmp_path / "north/1.mp4", WALK + FALL)
    write_site(tmp_path)
    environment = {**server, "DSDE_SITE": str(tmp_path), "PREFECT_WORKER_QUERY_SECONDS": "1"}
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    shipped = shutil.copy(ROOT / "deploy/prefect.yaml", tmp_path)
    command = [*PREFECT, "worker", "start", "--pool", "dsde", "--type", "process", "--limit", 1]
    with running(command, elsewhere / "worker.log", environment=environment) as worker:
        wait_for(lambda: client.read_work_pools(), worker)
        deploy = [*PREFECT, "deploy", "--all", "--prefect-file", shipped]
        code, output = finished(deploy, elsewhere / "deploy.log", environment=environment)
        assert code == 0, output
        assert {each.entrypoint.rpartition(".")[2] for each in client.read_deployments()} == set(
            flows.__all__
        )

        deployment = client.read_deployment_by_name("dsde-scan/every-5-minutes")
        (regular,) = deployment.schedules
        assert regular.active
        hastened = regular.schedule.model_copy(update={"interval": regular.schedule.interval / 100})
        client.update_deployment_schedule(deployment.id, regular.id, schedule=hastened)
        work = tmp_path / "workspaces/north"
        wait_for(lambda: sources(work) == {"1.mp4"}, worker)
        record(tmp_path / "north/2.mp4", FALL)
        wait_for(lambda: sources(work) == {"1.mp4", "2.mp4"}, worker)
        completed = wait_for(lambda: runs_of(client, deployment, "COMPLETED"), worker)
        assert all(each.auto_scheduled for each in completed)
        assert runs_of(client, deployment, "FAILED", "CRASHED") == []
        client.pause_deployment(deployment.id)


def test_serve_uses_a_named_server_and_stops_a_running_scan_on_sigterm(client, server, tmp_path):
    record(tmp_path / "north/1.mp4", WALK + FALL)
    command = [
        *DSDE,
        "serve",
        write_site(tmp_path),
        "--server",
        server["PREFECT_API_URL"].removesuffix("/api"),
    ]
    with running(command, tmp_path / "log", environment={**server, "PREFECT_API_URL": ""}) as serve:
        wait_for((tmp_path / "workspaces/north").exists, serve)
        children = family(serve)
        serve.send_signal(signal.SIGTERM)
        assert serve.wait() == 0
    assert len(children) >= 3
    wait_for(lambda: not any(map(is_running, children)), seconds=30)
    assert not (tmp_path / ".dsde-server").exists()
    (deployment,) = [each for each in client.read_deployments() if each.name.startswith("serve-")]
    assert deployment.paused
