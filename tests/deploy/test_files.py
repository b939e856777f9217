"""What can be checked of deploy/ with no container engine or cluster manager."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from dsde.privacy import _QUIET
from dsde.settings.run import RunSettings
from dsde.settings.site import CameraSettings, SiteSettings, read_site
from tests.support.processes import ROOT, finished
from tests.support.sites import FALL, PAPER_FLAGS, WALK, open_run, record

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def test_the_example_site_is_valid():
    assert list(read_site(DEPLOY / "dsde.toml").cameras) == ["north-drift", "conveyor"]


def test_the_docs_list_every_setting_of_a_site():
    own = {*SiteSettings.model_fields, *CameraSettings.model_fields} - set(RunSettings.model_fields)
    page = (ROOT / "docs/schedule.md").read_text()
    assert [name for name in own if f"`{name}`" not in page] == []


def test_compose_opens_no_port_to_the_network_and_cannot_write_to_footage():
    assert [port for each in SERVICES.values() for port in each.get("ports", [])] == ["127.0.0.1:4200:4200"]
    assert not any("network_mode" in each for each in SERVICES.values())
    mounts = [mount for each in SERVICES.values() for mount in each.get("volumes", []) if "FOOTAGE" in mount]
    assert [mount[-3:] for mount in mounts] == [":ro", ":ro"]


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


def test_the_image_copies_only_what_the_build_context_holds_and_is_quiet():
    recipe = (DEPLOY / "Dockerfile").read_text()
    copied = {name for line in recipe.splitlines() if line.startswith("COPY") for name in line.split()[1:-1]}
    admitted = {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line[0] == "!"}
    assert copied == admitted
    assert all((ROOT / name).exists() for name in copied)
    assert all(f"{name}={value}" in recipe for name, value in _QUIET.items())


@pytest.mark.skipif(not (shutil.which("openssl") and shutil.which("bash")), reason="needs openssl and bash")
def test_the_slurm_recipe_runs_over_tls_with_a_stand_in_for_srun(tmp_path):
    record(tmp_path / "footage/1.mp4", WALK + FALL)
    (tmp_path / "srun").write_text('#!/bin/sh\nshift 2\nexec "$@" --host 127.0.0.1\n')
    (tmp_path / "srun").chmod(0o755)
    environment = {
        "PATH": os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "SLURMD_NODENAME": "127.0.0.1",
        "SLURM_CPUS_PER_TASK": "2",
    }
    command = ["bash", DEPLOY / "slurm.sbatch", "run", "footage", "-o", "work", *PAPER_FLAGS]
    code, output = finished(command, tmp_path / "log", environment=environment)
    assert code == 0, output
    assert "Register worker addr: tls://127.0.0.1" in output
    assert len(open_run(tmp_path / "work").events()) == 2
    assert not list(tmp_path.glob(".dsde-job-*"))
