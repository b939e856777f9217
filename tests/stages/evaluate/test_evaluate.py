import json
import shutil
import subprocess
import sys

import pytest

import dsde
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.browser import chromium, opened
from tests.support.clips import PAPER, write_clip
from tests.support.labelled import BOXES, FRAMES, VISIT, WRITERS, write_csv, write_masks, write_mot

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def work(tmp_path_factory, shared_cluster):
    folder = tmp_path_factory.mktemp("evaluate")
    write_clip(folder / "in" / HOSTILE / "clip.mp4", FRAMES, [VISIT])
    dsde.ingest(folder / "in", folder / "work")
    dsde.fit(folder / "work", method="paper")
    dsde.detect(folder / "work", **PAPER)
    dsde.baseline(folder / "work", method="median")
    return folder / "work"


def measures(work, labels, run, **settings):
    return dsde.evaluate(work, labels=labels, run=run, report=False, **settings)["runs"][0]


@pytest.mark.parametrize("kind", WRITERS)
def test_labels_imported_in_any_format_score_perfectly_against_the_masks(work, tmp_path, kind):
    imported = dsde.import_detections(work, detections=WRITERS[kind](tmp_path / "tool"), run="tool")
    assert (imported["format"], imported["detections"]) == (kind, len(BOXES))
    result = measures(work, write_masks(tmp_path / "truth"), "tool")
    assert [result[name] for name in ("image_f1", "box_f1", "mean_iou")] == [1, 1, 1]
    assert result["pixel_f1"] == (1 if kind == "masks" else None)


@pytest.mark.parametrize(
    ("method", "least"), [("mog2", 0.8), ("knn", 0.8), ("median", 0.9), ("rpca", 0.9), ("patchcore", 0.4)]
)
def test_each_baseline_finds_the_block_and_leaves_empty_frames_empty(work, tmp_path, method, least):
    summary = dsde.baseline(work, method=method)
    assert (summary["run"], summary["events"]) == (method, 1)
    result = measures(work, write_masks(tmp_path), method)
    assert result["pixel_f1"] > least
    # PatchCore's threshold is a percentile of normal patches, so an empty frame passes it now and then.
    assert result["image_precision"] >= (0.9 if method == "patchcore" else 1)
    assert result["seconds_per_frame"] == summary["seconds_per_frame"] > 0


def test_runs_are_compared_on_the_frames_that_all_scored_and_that_are_labelled(work, tmp_path):
    dsde.baseline(work, method="median", run="sparse", stride=2, end=3)
    summary = dsde.evaluate(work, labels=write_masks(tmp_path, range(20, 60)), run=["default", "sparse"])
    assert [summary["labels"][name] for name in ("total", "matched", "frames")] == [40, 28, 28]
    assert summary["frames"] == 5
    assert [run["counts"]["image"]["true_positives"] for run in summary["runs"]] == [5, 5]
    assert summary["notes"] == [
        "12 of 40 labels match no frame.",
        "Run 'default' was made without --masks, so it has no pixel measures.",
        "Run 'sparse' did not score 23 labelled frames; they are left out.",
    ]
    with pytest.raises(dsde.InputError, match="none of its 2 labelled frames was scored by 'sparse'"):
        dsde.evaluate(work, labels=write_masks(tmp_path / "late", [40, 41]), run="sparse")


def test_tracks_are_measured_where_the_labels_have_ids(work, tmp_path):
    found = Run.open(Workspace(work), "default").detections()
    one_person = measures(work, write_mot(tmp_path), "default")  # the block jumps, so its track breaks
    assert one_person["idf1"] == found.track.value_counts().max() / len(VISIT)
    assert one_person["id_switches"] == found.track.nunique() - 1 > 0
    named = found[["frame", "x0", "y0", "x1", "y1"]].assign(track_id=found.track.map("person {}".format))
    named.to_csv(tmp_path / "named.csv", index=False)
    assert measures(work, tmp_path / "named.csv", "default")["idf1"] == 1
    assert measures(work, write_csv(tmp_path), "default")["idf1"] is None


def test_unlisted_frames_can_be_declared_empty(work, tmp_path):
    (tmp_path / "few.csv").write_text("frame,label\n12,safe\n0,vacant\n")
    assert measures(work, tmp_path / "few.csv", "median")["image_f1"] == 1
    result = measures(work, tmp_path / "few.csv", "median", unlisted="empty")
    assert (result["image_precision"], result["box_f1"]) == (1 / len(VISIT), None)


def test_ultralytics_output_counts_from_one_and_can_be_filtered(work, tmp_path):
    (tmp_path / "clip_3.txt").write_text("0 .5 .5 .25 .5 .9\n0 .2 .2 .1 .1 .1\n2 .5 .5 .5 .5 .9\n")
    dsde.import_detections(work, detections=tmp_path, run="yolo", classes=[0], min_score=0.25)
    found = Run.open(Workspace(work), "yolo").detections()
    assert found[["frame", "x0", "y0", "x1", "y1", "score"]].to_numpy().tolist() == [[2, 36, 15, 60, 45, 0.9]]
    assert dsde.import_detections(work, detections=tmp_path, run="yolo", min_score=1)["detections"] == 0


@pytest.mark.parametrize("kind", ["coco", "mot", "masks"])
def test_our_own_exports_read_back_exactly(work, tmp_path, kind):
    exported = dsde.export(work, format=kind, output=tmp_path / "out", run="median")
    assert measures(work, exported, "median")["mean_iou"] == 1


def test_peers_do_not_replace_a_detection_run(work, tmp_path):
    with pytest.raises(dsde.InputError, match="choose another --run"):
        dsde.baseline(work, run="default")
    with pytest.raises(dsde.InputError, match="choose another --run"):
        dsde.import_detections(work, detections=write_mot(tmp_path), run="default")


def test_masks_that_were_ingested_as_footage_are_refused(tmp_path, shared_cluster):
    dsde.ingest(write_masks(tmp_path / "sequence"), tmp_path / "work")
    dsde.baseline(tmp_path / "work", method="median")
    with pytest.raises(dsde.InputError, match="ingest only the frames"):
        dsde.evaluate(tmp_path / "work", labels=tmp_path / "sequence", run="median")


def test_measures_stand_when_the_footage_is_gone(tmp_path, shared_cluster):
    write_clip(tmp_path / "in/clip.mp4", FRAMES)
    dsde.ingest(tmp_path / "in", tmp_path / "work", keep_frames=False)
    dsde.baseline(tmp_path / "work", method="median")
    shutil.rmtree(tmp_path / "in")
    summary = dsde.evaluate(tmp_path / "work", labels=write_csv(tmp_path), run="median")
    assert summary["runs"][0]["box_recall"] == 0
    assert "is gone" in summary["notes"][0]


def test_the_report_shows_runs_side_by_side_with_names_as_text(work, tmp_path):
    summary = dsde.evaluate(work, labels=write_masks(tmp_path), run=["default", "median"], worst=3)
    with chromium() as browser, opened(browser, summary["report"]) as page:
        cells = page.locator("#measures tr", has_text="Mean IoU").locator("td").all_inner_texts()
        assert cells == [f"{run['mean_iou']:.3f}" for run in summary["runs"]]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [480] * 6
        assert HOSTILE in page.locator("h3").first.inner_text()


def test_the_commands(work, tmp_path):
    def call(command, *options):
        arguments = [sys.executable, "-m", "dsde", command, work, *options]
        return subprocess.run(arguments, capture_output=True, text=True, check=False)

    labels = write_mot(tmp_path)
    assert "24 of 24 entries" in call("import", "--detections", labels, "--run", "cli").stdout
    summary = json.loads(
        call("evaluate", "--labels", labels, "--run", "cli", "--run", "default", "--json").stdout
    )
    assert [(run["run"], run["box_f1"]) for run in summary["runs"]] == [("cli", 1), ("default", 1)]
    refused = call("baseline", "--method", "knn", "--backbone", "shape")
    assert (refused.returncode, refused.stderr) == (
        2,
        "error: backbone: applies only to --method patchcore\n",
    )
