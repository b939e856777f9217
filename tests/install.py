"""Installs the built wheel as a user would, with no pins, and runs a short video through it.

    python -m tests.install [newest] [lowest] [git]

`newest` is the newest Python on this machine with the newest libraries. `lowest` is the oldest Python that
dsde supports, with the lowest versions that it declares. `git` installs the last commit from its URL.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.clips import write_clip
from tests.support.processes import ROOT

UV = [sys.executable, "-m", "uv", "--quiet", "--no-python-downloads"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
USE_THE_REST = """
import importlib, pkgutil, dsde, s3fs
for module in pkgutil.walk_packages(dsde.__path__, "dsde."):
    if module.name != "dsde.__main__":
        importlib.import_module(module.name)
from dsde import flows
assert flows.baseline("work", {"method": "b-sssr"})["events"] == 1
"""


def call(*command, folder):
    outside = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PREFECT_"))
    }
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=outside, capture_output=True, text=True, timeout=1500
    )
    if done.returncode or "Traceback" in done.stderr:
        raise SystemExit(f"{folder.name}: {command} exited {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout


def pythons():
    """The supported releases on the PATH and under pyenv, oldest first."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    paths = [sys.executable, *pyenv.glob("versions/3.*/bin/python")]
    paths += filter(None, (shutil.which(f"python3.{minor}") for minor in range(11, 30)))
    oldest, found = int(PROJECT["requires-python"].rpartition(".")[2]), {}
    for path in paths:
        answer = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
        if (release := re.fullmatch(r"Python 3\.(\d+)\.\d+\n", answer)) and int(release[1]) >= oldest:
            found.setdefault(int(release[1]), path)
    return [found[minor] for minor in sorted(found)]


def check(kind, wheel, folder):
    folder.mkdir()
    python, wanted = pythons()[-1], [f"{wheel}[s3]"]
    if kind == "lowest":
        declared = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["s3"]]
        python, wanted = pythons()[0], [wheel, "--resolution", "lowest-direct", *declared]
    elif kind == "git":
        wanted = [f"dsde[s3] @ git+{ROOT.as_uri()}"]
    call(*UV, "venv", "--python", python, "venv", folder=folder)
    call(*UV, "pip", "install", "--python", "venv", *wanted, folder=folder)
    programs = folder / "venv/bin"
    write_clip(folder / "clip.mp4", 80, [range(30, 50)], scale=2)
    call(programs / "dsde", "run", "clip.mp4", "-o", "work", folder=folder)
    (run,) = json.loads(call(programs / "dsde", "info", "work", "--json", folder=folder))["runs"]
    assert run["events"] == 1, run
    assert (folder / "work/runs/default/report.html").stat().st_size
    call(programs / "python", "-c", USE_THE_REST, folder=folder)
    print(f"{kind}: works on {call(programs / 'python', '--version', folder=folder).strip()}", flush=True)


def main():
    kinds = sys.argv[1:] or ["newest", "lowest"]
    if not set(kinds) <= {"newest", "lowest", "git"}:
        raise SystemExit(__doc__)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        call(*UV, "build", "--out-dir", folder, ROOT, folder=folder)  # by way of the source distribution
        (wheel,) = folder.glob("*.whl")
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda kind: check(kind, wheel, folder / kind), kinds))
    print(f"{len(kinds)} passed, 0 failed")


if __name__ == "__main__":
    main()
