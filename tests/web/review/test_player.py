import io
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest

import dsde
from dsde.stages.export.clips import keep_clips
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from dsde.web.review import player, routing
from tests.support.clips import PAPER, write_clip
from tests.support.depot import BAY, FPS, HEIGHT, VISIT, WIDTH, address, is_lower, people, rows, served


def upper_person(client):
    return next(row for row in rows(client, day="2026-03-17") if not is_lower(client, row))


def watch(client, row, tail="/video"):
    data = client.get(address(row, tail)).raise_for_status().content
    with av.open(io.BytesIO(data)) as video:
        return np.stack([frame.to_ndarray(format="gray") for frame in video.decode(video=0)])


def face(clip, pictures):
    """How strong the stripes of the upper person's face are, in the middle of the act."""
    middle = sum(clip["act"]) // 2
    x0, y0, _, _ = people(round(clip["times"][middle] * FPS), False)[0]
    return np.abs(np.diff(pictures[middle, y0 : y0 + 8, x0 + 7 : x0 + 13].astype(int), 2, axis=0)).mean()


@pytest.mark.parametrize("tail", ["/video", "/clip.mp4"])
def test_the_video_is_the_source_s_from_before_the_act(work, tail):
    with served(work) as client:
        row = upper_person(client)
        clip, pictures = client.get(address(row, "/clip")).json(), watch(client, row, tail)
    assert (clip["quality"], clip["act"][0]) == ("source", 2 * FPS)
    assert pictures.shape == (len(clip["times"]), HEIGHT, WIDTH)
    first_seen = (pictures[:, :60].max(axis=(1, 2)) > 130).argmax()
    assert clip["times"][first_seen] == VISIT.start / FPS
    middle = sum(clip["act"]) // 2
    assert np.allclose(clip["boxes"][middle], people(round(clip["times"][middle] * FPS), False)[0], atol=7)
    assert face(clip, pictures) > 50

    with served(work, blur=True) as client:
        assert face(clip, watch(client, row, tail)) < 8


def test_where_the_footage_is_gone_the_best_that_is_left_plays(depot, work):
    def quality():
        with served(work) as client:
            row = upper_person(client)
            clip = client.get(address(row, "/clip")).json()
            if clip["quality"]:
                assert watch(client, row)[sum(clip["act"]) // 2, :60].max() > 130
            return clip["quality"]

    shutil.rmtree(depot.parent / "gate")
    assert quality() == "stored"
    run = Run.open(Workspace(work), "default")
    keep_clips(Cube.open(run.workspace), run, run.incidents())
    dsde.prune(work, keep_days=0)
    assert quality() == "kept"
    shutil.rmtree(work / "clips")
    assert quality() == "preview"
    shutil.rmtree(work / "runs/default/report")
    assert quality() is None


@pytest.mark.slow
def test_skimmed_footage_is_said_to_be_so_and_plays_when_its_recording_is_gone(tmp_path, shared_cluster):
    work, clip = tmp_path / "work", write_clip(tmp_path / "footage/gate.mp4", 600, [range(302, 335)])
    dsde.run(clip.parent, work, skim=True, rules=[BAY], unusual_per_day=0, **PAPER)
    assert "of the footage was only skimmed" in (work / "runs/default/report.html").read_text()
    run = Run.open(Workspace(work), "default")
    keep_clips(Cube.open(run.workspace), run, run.incidents())
    clip.unlink()
    for quality in ("kept", "stored"):
        with served(work) as client:
            assert "was only skimmed" in client.get("/api/queue").json()["unexamined"]["work"]
            row = rows(client)[0]
            described, pictures = client.get(address(row, "/clip")).json(), watch(client, row)
        assert (described["quality"], len(pictures)) == (quality, len(described["times"]))
        assert pictures[sum(described["act"]) // 2].max() > 160
        shutil.rmtree(work / "clips", ignore_errors=True)


def test_a_long_incident_plays_in_parts(work, monkeypatch):
    with served(work) as client:
        row = upper_person(client)
        monkeypatch.setattr(player, "_PART_SECONDS", 3)
        parts = [client.get(address(row, f"/clip?part={part}")) for part in range(4)]
        times = [time for part in parts[:3] for time in part.json()["times"]]
        assert np.allclose(np.diff(times), 1 / FPS)
        assert len(times) == len(watch(client, row, "/clip.mp4"))
        assert parts[3].status_code == 404


def test_only_so_many_videos_are_cut_at_once(work, monkeypatch):
    begun, release, pictures = threading.Event(), threading.Event(), player.Clip.pictures

    def held(clip):
        begun.set()
        release.wait(60)
        return pictures(clip)

    monkeypatch.setattr(player.Clip, "pictures", held)
    monkeypatch.setattr(routing, "_WAIT_SECONDS", 0.2)
    with served(work, videos=1) as client, ThreadPoolExecutor(1) as pool:
        video = address(rows(client)[0], "/video")
        first = pool.submit(client.get, video)
        begun.wait(60)
        assert "too many videos" in client.get(video).json()["error"]
        release.set()
        assert first.result().status_code == 200
        monkeypatch.setattr(routing, "_WAIT_SECONDS", 60)
        with client.stream("GET", video):
            pass  # a page that moves on frees its place too
        assert client.get(video).status_code == 200
