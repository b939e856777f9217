"""With no server named, a flow and `dsde serve` each start their own, and leave nothing running."""

import os
import signal
import socket
import sys

import pytest

from tests.support.processes import DSDE, family, finished, is_running, listening_hosts, running, wait_for
from tests.support.sites import FALL, WALK, record, write_site


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """That of a user who has never configured Prefect."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        monkeypatch.delenv(name)
    for name in ("HOME", "TMPDIR"):
        (tmp_path / name).mkdir()
        monkeypatch.setenv(name, str(tmp_path / name))
    return tmp_path / "HOME"


def test_a_flow_needs_no_server_and_leaves_the_users_database_alone(tmp_path, home):
    record(tmp_path / "footage/1.mp4", WALK + FALL)
    script = (
        "from dsde import flows\n"
        "flows.build_tables('footage', 'work', {'method': 'paper'})\n"
        "print('events:', flows.bulk_detection('work', {'window': 5, 'min_area': 60})['events'])"
    )
    with running([sys.executable, "-c", script], tmp_path / "log") as caller:
        wait_for((tmp_path / "work").exists, caller)
        children = family(caller)
        assert caller.wait() == 0
    output = caller.log.read_text()
    assert "events: 2" in output
    assert "Traceback" not in output
    assert len(children) == 2
    assert not any(map(is_running, children))
    assert not list(home.rglob("*.db")) + list((tmp_path / "TMPDIR").rglob("*.db"))


@pytest.mark.slow
def test_serve_scans_on_schedule_on_loopback_and_stops_on_sigint(tmp_path):
    record(tmp_path / "north/1.mp4", WALK + FALL)
    site = write_site(tmp_path, top={"every_seconds": 3})
    report = tmp_path / "workspaces/north/runs/default/report.html"

    def reported(name):
        try:
            return name in report.read_text()
        except FileNotFoundError:
            return False

    login = {"PREFECT_SERVER_API_AUTH_STRING": "officer:hard-hat"}
    with running([*DSDE, "serve", site, "--port", 0], tmp_path / "log", environment=login) as serve:
        wait_for(lambda: reported("1.mp4"), serve)
        record(tmp_path / "north/second.mp4", FALL)
        wait_for(lambda: reported("second.mp4"), serve)
        children = family(serve)
        assert listening_hosts(children) == {"127.0.0.1"}
        serve.send_signal(signal.SIGINT)
        assert serve.wait() == 0
    wait_for(lambda: not any(map(is_running, children)), seconds=30)
    assert (tmp_path / ".dsde-server/prefect.db").exists()


def test_the_server_of_a_killed_serve_ends_too(tmp_path):
    with running([*DSDE, "serve", write_site(tmp_path), "--port", 0], tmp_path / "log") as serve:
        wait_for((tmp_path / ".dsde-server/dsde-server.log").exists, serve)
        (server,) = wait_for(lambda: family(serve)[1:], serve)
        serve.kill()
        serve.wait()
    wait_for(lambda: not is_running(server))


def test_serve_refuses_a_port_in_use(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        code, output = finished([*DSDE, "serve", write_site(tmp_path), "--port", port], tmp_path / "log")
    assert code == 2
    assert f"127.0.0.1:{port}: address already in use; choose another --port" in output
