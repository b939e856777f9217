"""The manual's commands are real, and its tutorial and notebook run as written."""

import os
import re
import shlex
import subprocess
import sys
import urllib.request
from pathlib import Path

import nbformat
import pandas as pd
import pytest
import typer
from matplotlib import pyplot

from dsde.cli.app import build_app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_command_line_takes_every_command_on_the_page(page):
    commands = typer.main.get_command(build_app()).commands
    text = page.read_text().replace("\\\n", " ")
    code = [*re.findall(r"```sh\n(.*?)```", text, re.S), *re.findall(r"^ {4}(dsde .*)", text, re.M)]
    for line in re.findall(r"^(?:\S*/)?dsde (.*)", "\n".join(code), re.M):
        name, *arguments = shlex.split(line, comments=True)
        commands[name].make_context(name, arguments)


@pytest.mark.slow
def test_the_tutorial_ends_on_incidents_to_review(tmp_path):
    environment = {
        **os.environ,
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    for block in re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S):
        if not block.startswith("dsde review"):
            subprocess.run(["bash", "-ec", block], cwd=tmp_path, env=environment, check=True)
            continue
        command = [*shlex.split(block), "--port", "0"]
        with subprocess.Popen(
            command,
            cwd=tmp_path,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as server:
            try:
                link = next(
                    found[0]
                    for line in server.stdout
                    if (found := re.search(r"http://127\.0\.0\.1\S+", line))
                )
                browser = urllib.request.build_opener(
                    urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor
                )
                assert b"Queue" in browser.open(link).read()
            finally:
                server.terminate()
    incidents = pd.read_parquet(tmp_path / "workspaces/laneway/runs/default/incidents.parquet")
    assert "on the rails" in set(incidents.reason)
    assert (tmp_path / "verdicts.csv").exists()


@pytest.mark.slow
def test_the_notebook_runs_and_draws_its_maps(tmp_path, monkeypatch, shared_cluster):
    notebook, names, drawn = nbformat.read(ROOT / "docs/densities.ipynb", 4), {}, 0
    nbformat.validate(notebook)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
            drawn += len(pyplot.get_fignums())
            pyplot.close("all")
    assert drawn == 3
    assert names["tracks"].density.notna().all()
