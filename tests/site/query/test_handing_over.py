"""What leaves dsde carries the verdicts of this moment: exports, evidence and evaluations."""

import hashlib
import io
import json
import shutil
import zipfile
from dataclasses import replace

import av
import numpy as np
import pandas as pd
import pytest

import dsde
from dsde.errors import InputError
from dsde.footage.cutting import copy_stretch
from dsde.footage.discovery import Source
from dsde.footage.probing import probe
from dsde.stages.detect.publish import publish_boxes
from dsde.stages.export.clips import keep_clips
from dsde.store.cube import Cube
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.site.query.conftest import CLIPS, RULES
from tests.support.judging import judge


def evidence(work, incident, **settings):
    path = dsde.export(work, format="evidence", incident=[incident], output=work.parent / "e.zip", **settings)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packets(file):
    with av.open(file) as video:
        return [bytes(each) for each in video.demux(video=0) if each.size]


def pictures(file):
    with av.open(file) as video:
        return [each.to_ndarray(format="rgb24") for each in video.decode(video=0)]


def test_an_incident_dismissed_since_the_scan_is_not_sent_out_as_open(gate, tmp_path):
    incident = judge(gate, 0, "dismissed", note="=1+1")
    rows = pd.read_csv(dsde.export(gate, format="csv", table="incidents", output=tmp_path / "a.csv"))
    assert rows.iloc[-1][["incident", "verdict", "note", "by"]].tolist() == [
        incident,
        "dismissed",
        "'=1+1",
        "ana",
    ]
    dsde.export(gate, format="clips", incident=[incident], output=tmp_path / "clips")
    assert [each.name.endswith("-dismissed.mp4") for each in (tmp_path / "clips").iterdir()] == [True]


def test_evidence_has_the_clip_the_sources_own_packets_the_verdicts_and_checksums(pristine_site, gate):
    incident = judge(gate, 1, "confirmed", note="seen by the foreman")
    files = evidence(gate, incident)
    sums = dict(line.split("  ")[::-1] for line in files.pop("SHA256SUMS").decode().splitlines())
    assert sums == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    account, source = json.loads(files["incident.json"]), pristine_site.parent / "footage" / CLIPS[1]
    assert (account["camera"], account["timezone"], account["clock"][:19]) == (
        "gate",
        "America/Chicago",
        "2026-03-16T09:00:02",
    )
    assert [(each["by"], each["verdict"], each["stands"]) for each in account["verdicts"]] == [
        ("ana", "confirmed", True)
    ]
    assert 'note "seen by the foreman"' in files["README.txt"].decode()
    [about] = account["sources"]
    assert about["sha256"] == hashlib.sha256(source.read_bytes()).hexdigest()
    cut = packets(io.BytesIO(files[about["file"]]))
    assert 100 <= len(cut) < 110 and cut == packets(source)[: len(cut)]
    assert len(pictures(io.BytesIO(files["clip.mp4"]))) == 100  # with two seconds on each side


def test_blurred_evidence_holds_no_other_picture(gate):
    incident = judge(gate, 1, "confirmed")
    plain, blurred = evidence(gate, incident), evidence(gate, incident, blur=True)
    assert sorted(blurred) == ["README.txt", "SHA256SUMS", "clip.mp4", "incident.json"]
    one, other = (pictures(io.BytesIO(each["clip.mp4"]))[50].astype(int) for each in (plain, blurred))
    assert np.abs(one - other)[60:68].max() > 30  # the head


def test_with_its_footage_gone_evidence_has_the_kept_clip_and_cannot_be_blurred(gate):
    incident, workspace = judge(gate, 1, "confirmed"), Workspace(gate)
    cube, run = Cube.open(workspace), Run.open(workspace, "default")
    keep_clips(cube, run, run.incidents().query("incident == @incident"))
    cube.amend(replace(each, path=f"{each.path}.gone", stored=False) for each in cube.recordings)
    shutil.rmtree(gate / "frames.zarr/luma")
    files = evidence(gate, incident)
    assert files["clip.mp4"] == (gate / f"clips/{incident}.mp4").read_bytes()
    assert f"{CLIPS[1]} is gone" in files["README.txt"].decode()
    with pytest.raises(InputError, match="kept clip is not blurred"):
        evidence(gate, incident, blur=True)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.ts", "libx264"), ("a.mkv", "libx264"), ("a.avi", "mpeg4")]
)
def test_a_stretch_is_cut_from_its_key_frame_and_decodes_to_the_same_pictures(tmp_path, name, codec):
    source = tmp_path / name
    with av.open(source, "w") as video:
        stream = video.add_stream(
            codec, 10, {"g": "20", "sc_threshold": "1000000000" if codec == "mpeg4" else "0"}
        )
        stream.width, stream.height = 64, 48
        for number in range(80):
            picture = np.full((48, 64, 3), 3 * number, np.uint8)
            video.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        video.mux(stream.encode())
    cut = copy_stretch(str(source), probe(Source(str(source), name)).index, range(27, 45), tmp_path / "cut")
    assert cut.lead_seconds == pytest.approx(0.7)
    copied = pictures(cut.path)
    np.testing.assert_array_equal(copied[:25], pictures(source)[20:45])
    assert len(copied) < 32


@pytest.mark.parametrize("exported", [None, "verdicts.csv", "verdicts.jsonl"])
def test_verdicts_are_labels_for_any_run(gate, tmp_path, exported):
    with pytest.raises(InputError, match="has no verdict on this footage"):
        dsde.evaluate(gate)
    for position, verdict in enumerate(["confirmed", "confirmed", "dismissed"]):
        judge(gate, position, verdict)
    boxes = Run.open(Workspace(gate), "default").detections().query("track not in (2, 4)")
    publish_boxes(Cube.open(Workspace(gate)), "shy", boxes, method="drawn", settings={})
    dsde.incidents(gate, run="shy", rules=RULES, optical_flow=False, unusual_per_day=0)
    if labels := exported and tmp_path / exported:
        dsde.verdicts(gate, export=labels)
        shutil.rmtree(gate / "verdicts")
    result = dsde.evaluate(gate, labels, run=["default", "shy"])
    names = ("acts", "acts_found", "dismissed", "false_incidents", "unjudged")
    assert [[run[name] for name in names] for run in result["runs"]] == [[2, 1, 1, 1, 1], [2, 0.5, 1, 0, 1]]
    assert "3 of 3 verdicts" in (gate / "comparison.html").read_text()
