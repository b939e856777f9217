"""Each fault, in a real process, must end in the results of a clean run."""

import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

import dsde
from dsde.errors import BusyError
from tests.support.processes import DSDE, finished, running, wait_for
from tests.support.sites import PAPER, PAPER_FLAGS, assert_same_results, open_run, write_site, write_times
from tests.support.tripwire import tripped


def run_command(clean, work):
    return ["run", clean.footage, "-o", work, "--workers", 2, *PAPER_FLAGS]


def assert_recovers(clean, work):
    dsde.run(clean.footage, work, **PAPER)
    assert_same_results(work, clean.work)
    assert dsde.verify(work)["damaged"] == []
    assert (work / "runs/default/report.html").exists()


@pytest.mark.parametrize(
    ("key", "count", "done_before"),
    [
        pytest.param("timing/", 3, "timing/*", id="ingest"),
        pytest.param("draft/density/c", 1, "frames.zarr/luma/c/0/*/*", id="fit"),
        pytest.param("/parts/", 3, "models/paper.zarr/zarr.json", id="detect"),
        pytest.param("cache/features/.*parquet", 1, "runs/default/regions.parquet/*", id="classify"),
        pytest.param("/report/", 1, "cache/features/*/*.parquet", id="report"),
    ],
)
@pytest.mark.slow
def test_a_killed_driver_resumes_without_redoing_finished_work(
    key, count, done_before, clean, work, tmp_path, shared_cluster
):
    code, output = finished([*tripped(key, count, "kill"), *run_command(clean, work)], tmp_path / "log")
    assert code == -signal.SIGKILL, output
    assert not (work / "runs/default/report.html").exists()
    kept = sorted(work.glob(done_before))[0]
    written = kept.stat().st_mtime_ns
    assert_recovers(clean, work)
    assert kept.stat().st_mtime_ns == written


def test_a_second_writer_is_refused_until_the_first_is_dead(clean, work, tmp_path, shared_cluster):
    with running([*tripped("/parts/", 1, "pause"), *run_command(clean, work)], tmp_path / "log") as first:
        wait_for(lambda: psutil.Process(first.pid).status() == psutil.STATUS_STOPPED, first)
        before = write_times(work / "models")
        with pytest.raises(BusyError, match="locked by another dsde"):
            dsde.fit(work, method="paper", seed=1)
        assert write_times(work / "models") == before
    assert_recovers(clean, work)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize("chunk", ["frames.zarr/luma/c/1/1/0", "models/paper.zarr/density/c/0/0/0"])
@pytest.mark.parametrize(
    ("harm", "cause"), [(flip_a_byte, "corrupt"), (lambda path: path.unlink(), "missing")]
)
def test_a_damaged_chunk_is_named_found_and_repaired(chunk, harm, cause, clean, tmp_path, shared_cluster):
    work = shutil.copytree(clean.work, tmp_path / "work")
    shutil.rmtree(work / "runs")
    harm(work / chunk)
    with pytest.raises(dsde.DamagedStoreError, match=f"{chunk} is {cause}"):
        dsde.detect(work, **PAPER)
    assert dsde.verify(work)["damaged"] == [{"path": str(work / chunk), "cause": cause}]
    assert_recovers(clean, work)


def test_damage_whose_source_is_gone_stops_only_what_needs_it(clean, tmp_path, shared_cluster):
    footage, work = shutil.copytree(clean.footage, tmp_path / "footage"), tmp_path / "work"
    dsde.run(footage, work, **PAPER)
    flip_a_byte(work / "frames.zarr/luma/c/0/1/0")
    (footage / "0.mp4").rename(tmp_path / "0.mp4")
    assert len(dsde.verify(work)["damaged"]) == 1
    assert dsde.detect(work, **PAPER)["events"] == len(open_run(clean.work).events())
    with pytest.raises(dsde.DamagedStoreError, match="luma/c/0/1/0 is corrupt"):
        dsde.detect(work, run="other", **PAPER)
    (tmp_path / "0.mp4").rename(footage / "0.mp4")
    dsde.detect(work, run="other", **PAPER)
    assert dsde.verify(work)["damaged"] == []


@contextmanager
def small_disk(folder):
    """Whether a small file system could be mounted there."""
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", folder]
    mounted = bool(shutil.which("mount")) and subprocess.run(mount, capture_output=True).returncode == 0
    try:
        yield mounted
    finally:
        if mounted:
            subprocess.run(["umount", folder], check=True)


def test_a_full_disk_stops_cleanly_and_the_run_goes_on(clean, classifier, tmp_path, shared_cluster):
    work = tmp_path / "work"
    work.mkdir()
    # Frozen after the estimate of space, which would refuse a disk that was full from the start.
    command = [*tripped("luma/c/9/", 1, "pause"), *run_command(clean, work)]
    with small_disk(work) as mounted:
        if not mounted and sys.platform != "linux":
            pytest.skip("needs tmpfs or prlimit")
        shutil.copy(classifier, work)
        with running(command, tmp_path / "log") as driver:
            wait_for(lambda: psutil.Process(driver.pid).status() == psutil.STATUS_STOPPED, driver)
            if mounted:
                (work / "ballast").write_bytes(bytes(shutil.disk_usage(work).free))
            else:
                resource.prlimit(driver.pid, resource.RLIMIT_FSIZE, (4096, 4096))
            driver.send_signal(signal.SIGCONT)
            assert driver.wait() == 1
        output = driver.log.read_text()
        assert "the disk is full" in output.splitlines()[-1]
        assert "Traceback" not in output
        (work / "ballast").unlink(missing_ok=True)
        assert_recovers(clean, work)


def test_scan_and_rescore_are_commands_that_need_no_prefect(clean, tmp_path):
    site = write_site(tmp_path, ["north", "south"])
    shutil.copy2(clean.footage / "0.mp4", tmp_path / "north")
    (tmp_path / "south").rmdir()
    watched = [sys.executable, "-X", "importtime", *DSDE[1:]]
    code, output = finished([*watched, "scan", site], tmp_path / "log")
    assert code == 1
    assert "north: added 103 frames in 1 recording; 2 events in all" in output
    assert f"error: south: {tmp_path / 'south'}: no such file or folder" in output
    rescore = ["rescore", tmp_path / "workspaces/north", "--run", "strict", "--min-area", 2000]
    code, more = finished([*watched, *rescore], tmp_path / "log")
    assert code == 0
    assert "0 gained, 2 lost" in more
    assert "| distributed" in " ".join(output.split())
    assert "| prefect" not in " ".join((output + more).split())
