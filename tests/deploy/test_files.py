"""What can be checked of deploy/ with no container engine or cluster manager."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from dsde.privacy import _QUIET
from dsde.settings.site import read_site
from tests.support.processes import ROOT, finished
from tests.support.sites import write_site

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def test_the_example_site_is_valid():
    assert list(read_site(DEPLOY / "dsde.toml").cameras) == ["north-drift", "conveyor"]


def test_every_declared_library_is_pinned_to_a_version_that_it_allows():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines())
    for each in map(Requirement, chain(project["dependencies"], *project["optional-dependencies"].values())):
        assert each.name == "dsde" or pins[each.name] in each.specifier, each


def test_compose_opens_no_port_to_the_network_and_cannot_write_to_footage():
    assert [port for each in SERVICES.values() for port in each.get("ports", [])] == ["127.0.0.1:4200:4200"]
    assert not any("network_mode" in each for each in SERVICES.values())
    mounts = [mount for each in SERVICES.values() for mount in each.get("volumes", []) if "FOOTAGE" in mount]
    assert [mount[-3:] for mount in mounts] == [":ro"] * 3


def dask_commands():
    commands = [
        shlex.split(each["command"]) for each in SERVICES.values() if isinstance(each["command"], str)
    ]
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()):
        if resource["kind"] == "Deployment":
            commands += [each["command"] for each in resource["spec"]["template"]["spec"]["containers"]]
    return [command[1:] for command in commands if command[0] == "dask"]


@pytest.mark.parametrize("command", dask_commands(), ids=" ".join)
def test_dask_takes_the_options_that_the_containers_give_it(command):
    from distributed.cli import dask_scheduler, dask_worker

    program = {"scheduler": dask_scheduler, "worker": dask_worker}[command[0]].main
    parsed = program.make_context("dask", command[1:]).params
    assert (parsed["dashboard"], parsed["preload_argv"]) == (False, ())  # unknown options land in the latter
    assert parsed.get("memory_limit") != "auto"


def test_scans_have_a_queue_and_a_worker_to_themselves():
    deployments = yaml.safe_load((DEPLOY / "prefect.yaml").read_text())["deployments"]
    queues = {
        (each["entrypoint"].endswith(".scan"), each["work_pool"]["work_queue_name"]) for each in deployments
    }
    assert queues == {(True, "default"), (False, "batch")}
    served = [re.findall(r"--work-queue (\w+)", str(each["command"])) for each in SERVICES.values()]
    assert list(filter(None, served)) == [["default"], ["batch"]]


@pytest.mark.parametrize(("code", "succeeds"), [(0, True), (1, False), (2, False), (3, True)])
def test_a_scheduled_scan_has_a_deadline_and_a_skipped_file_is_no_failure(tmp_path, code, succeeds):
    (job,) = [
        each
        for each in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
        if each["kind"] == "CronJob"
    ]
    assert job["spec"]["jobTemplate"]["spec"]["activeDeadlineSeconds"] > 0
    (container,) = job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    (tmp_path / "dsde").write_text(f"#!/bin/sh\nexit {code}\n")
    (tmp_path / "dsde").chmod(0o755)
    _, *arguments = container["command"]
    ended = subprocess.run([shutil.which("sh"), *arguments], env={"PATH": str(tmp_path)}, check=False)
    assert (ended.returncode == 0) == succeeds


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_takes_the_units_and_their_command_scans(tmp_path):
    for unit in DEPLOY.glob("dsde-scan.*"):
        text = unit.read_text().replace("/opt/dsde/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(text.replace("/srv/dsde", str(tmp_path)))
    units = [tmp_path / "dsde-scan.service", tmp_path / "dsde-scan.timer"]
    code, output = finished(["systemd-analyze", "verify", *units], tmp_path / "log")
    assert (code, [line for line in output.splitlines() if "dsde" in line]) == (0, [])
    write_site(tmp_path)
    command = shlex.split(re.search("^ExecStart=(.*)", units[0].read_text(), re.MULTILINE)[1])
    code, output = finished(command, tmp_path / "log")
    assert code == 0, output
    assert "north" in output


def test_the_image_copies_only_what_the_build_context_holds_and_is_quiet():
    recipe = (DEPLOY / "Dockerfile").read_text()
    copied = {name for line in recipe.splitlines() if line.startswith("COPY") for name in line.split()[1:-1]}
    admitted = {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line[0] == "!"}
    assert copied == admitted
    assert all((ROOT / name).exists() for name in copied)
    assert all(f"{name}={value}" in recipe for name, value in _QUIET.items())
