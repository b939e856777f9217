import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from PIL import Image

from tests.support.clips import PAPER_FLAGS, snapshot, write_clip


def dsde(*arguments, python=()):
    line = [sys.executable, *python, "-m", "dsde", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True)


def imported(result):
    return {line.rpartition("|")[2].strip() for line in result.stderr.splitlines() if "import time" in line}


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_clip(tmp_path_factory.mktemp("clip") / "Eingang Süd [b].mp4", 60, [range(20, 35)])


@pytest.fixture(scope="module")
def first_run(clip, tmp_path_factory):
    work = tmp_path_factory.mktemp("cli") / "work"
    return work, dsde("run", clip, "-o", work, "--masks", *PAPER_FLAGS, python=["-X", "importtime"])


def test_help_loads_no_heavy_library():
    result = dsde("--help", python=["-X", "importtime"])
    assert "detect" in result.stdout
    assert "typer" in imported(result)
    assert not imported(result) & {"numpy", "pandas", "dask", "prefect", "av"}


def test_run_says_what_it_found_and_where_without_prefect(first_run):
    work, result = first_run
    assert result.returncode == 0
    assert "1 event and 15 detections in 60 frames" in result.stdout
    assert str(work / "runs/default/report.html") in result.stdout
    assert "distributed" in imported(result)
    assert "prefect" not in imported(result)


def test_info_and_exports_describe_the_run(first_run, clip, tmp_path):
    work, _ = first_run
    info = json.loads(dsde("info", work, "--json").stdout)
    assert (info["frames"], info["height"], info["width"]) == (60, 60, 96)
    assert clip.name in dsde("info", work).stdout
    assert dsde("export", work, "--format", "masks", "-o", tmp_path / "masks").returncode == 0
    marked = [Image.open(tmp_path / f"masks/{frame:06d}.png").getbbox() is not None for frame in range(60)]
    assert marked == [frame in range(20, 35) for frame in range(60)]
    assert set(pd.read_parquet(work / "runs/default/detections.parquet").source) == {clip.name}


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("absent.mp4", [], "absent.mp4: no such file"),
        ("text.mp4", [], "text.mp4"),
        ("short.mp4", [], "short.mp4: too few frames"),
        ("sound.mp4", ["--window", "4"], "window: must be odd"),
        ("sound.mp4", ["--exclude", "absent.png"], "absent.png"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2_and_leaves_nothing(tmp_path, name, flags, cause):
    (tmp_path / "text.mp4").write_text("not a video")
    write_clip(tmp_path / "short.mp4", 3)
    write_clip(tmp_path / "sound.mp4", 12)
    result = dsde("run", tmp_path / name, "-o", tmp_path / "new/work", *flags)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert cause in line
    assert not (tmp_path / "new").exists()


def test_bad_input_leaves_a_workspace_as_it_was(first_run, tmp_path):
    work, _ = first_run
    before = snapshot(work)
    (tmp_path / "text.mp4").write_text("not a video")
    assert dsde("ingest", tmp_path / "text.mp4", "-o", work).returncode == 2
    assert dsde("detect", work, "--method", "robust").returncode == 2
    assert snapshot(work) == before


def test_a_mistyped_workspace_is_not_created(tmp_path):
    result = dsde("fit", tmp_path / "wrok")
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "no such workspace" in result.stderr


def test_a_skipped_file_gives_exit_3_and_the_rest_is_taken(tmp_path):
    write_clip(tmp_path / "in/a.mp4", 20)
    (tmp_path / "in/b.mp4").touch()
    result = dsde("ingest", tmp_path / "in", "-o", tmp_path / "work", "--json")
    assert (result.returncode, json.loads(result.stdout)["frames"]) == (3, 20)
    assert "b.mp4: skipped" in result.stderr


def test_an_interrupt_ends_without_a_traceback(clip, tmp_path):
    line = [sys.executable, "-m", "dsde", "run", str(clip), "-o", str(tmp_path / "work")]
    # A shell's background job ignores interrupts, and its children would too.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(line, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
    signal.signal(signal.SIGINT, before)
    with process:
        assert "Ingesting" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


def test_a_run_contacts_and_listens_on_loopback_only(clip, tmp_path):
    script = f"""
import sys
seen = set()
def audit(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        seen.add(arguments[1][0])
sys.addaudithook(audit)
import dsde
dsde.run({str(clip)!r}, {str(tmp_path)!r})
print(*seen)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "127.0.0.1" in result.stdout
    assert set(result.stdout.split()) <= {"127.0.0.1", "::1"}
