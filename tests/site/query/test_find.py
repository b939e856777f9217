import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dsde
from dsde.errors import InputError
from dsde.networks.describer import unit
from dsde.site.query import likeness, sql
from dsde.stages.describe.appearance import Appearance
from dsde.stages.describe.sketches import estimated_likeness, sketch, write_sketches
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.s3 import BUCKET, s3_server

LOWER_LEFT = "0,60 40,96"


def tracks(work, *phrase, **settings):
    return [row["track"] for row in dsde.find(work, *phrase, **settings)]


def give_vectors(work, vector_of_crop):
    """As a describer would, for every tenth frame."""
    run = Run.open(Workspace(work), "default")
    crops = run.detections().query("frame % 10 == 0")[["frame", "detection", "track", "x0", "y0", "x1", "y1"]]
    vectors = unit(np.array([vector_of_crop(*each) for each in zip(crops.track, crops.frame, strict=True)]))
    with run.updating() as record:
        record.describer = {"sha256": "a" * 64, "text": "b" * 64, "width": vectors.shape[1], "size": [8, 8]}
    crops["key"] = Appearance(record.describer).key
    with run.writing_as("describe", run.record.stages["describe"].key):
        run.write(
            "vectors", run.periods[0], crops.assign(vector=[each.tobytes() for each in vectors.astype("<f2")])
        )
        write_sketches(run, run.periods[0])


def test_with_nothing_to_rank_by_the_latest_come_first(site):
    rows = dsde.find(site, limit=3)
    assert [(row["camera"], row["track"]) for row in rows] == [("gate", 5), ("yard", 5), ("gate", 4)]
    assert rows[0]["source"] == "20260321_090000.mp4"
    assert (rows[0]["source_frame"], rows[0]["clock"][:19]) == (139, "2026-03-21T09:00:13")
    assert (rows[0]["start_frame"], rows[0]["end_frame"]) == (510, 569)


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"end": "2026-03-14"}, [0]),
        ({"start": "2026-03-15", "end": "2026-03-16"}, [1, 2, 3]),
        ({"start": "2026-03-16T14:00:05Z", "end": "2026-03-16 09:00:06"}, [2]),  # in the middle of its walk
        ({"zone": LOWER_LEFT}, [1, 2, 4, 5]),
        ({"zone": "0,0 128,0 128,96"}, [0, 3]),
        ({"colour": "Red"}, [0, 2]),
        ({"colour": ["red", "blue"]}, []),
        ({"colour": "red", "start": "2026-03-16 09:00:19", "end": "2026-03-17"}, []),
        ({"colour": "green", "zone": LOWER_LEFT, "start": "2026-03-16"}, [5]),
    ],
)
def test_filters(gate, filters, expected):
    assert sorted(tracks(gate, **filters)) == expected


def test_a_result_in_a_zone_is_the_stretch_that_was_inside(gate):
    row = dsde.find(gate, zone=LOWER_LEFT, limit=1)[0]
    assert (row["start_frame"], row["end_frame"]) == (510, 526)


@pytest.mark.slow
def test_a_zone_may_have_a_thousand_corners(gate):
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    circle = " ".join(f"{64 + 9 * np.cos(each):.4f},{40 + 9 * np.sin(each):.4f}" for each in angles)
    assert tracks(gate, zone=circle) == [3, 0]


def test_a_class_takes_in_its_group_and_a_camera_with_none_says_so(site, gate, caplog):
    run = Run.open(Workspace(gate), "default")
    named = run.tracks().assign(object=["person", "car", "it's'; --", "truck", "person", "unknown"])
    run.write("tracks", run.periods[0], named)
    assert tracks(site, object="vehicle") == [3, 1]
    assert "yard: was not searched: its tracks have no class" in caplog.text
    assert tracks(gate, object="It's'; --") == [2]
    assert tracks(gate, object="animal") == []
    with pytest.raises(InputError, match="no class 'persn'; its tracks are: car"):
        dsde.find(gate, object="persn")


def test_an_example_finds_its_like_on_every_camera_at_their_best_moment(site, gate, monkeypatch):
    looks, noise = np.eye(64)[[0, 1, 2, 0, 3, 4]], np.random.default_rng(0).normal(0, 0.02, (600, 64))
    for work in (gate, gate.with_name("yard")):
        give_vectors(work, lambda track, frame: looks[track] + (frame == 450) * looks[0] + noise[frame])
    monkeypatch.setattr(likeness, "_SHORT_LIST", 1)  # so that the sketches decide which crops are read
    monkeypatch.setattr(likeness, "_CROPS_PER_RESULT", 4)
    rows = dsde.find(site, like="gate:0", limit=5)
    assert {(row["camera"], row["track"]) for row in rows[:3]} == {("yard", 0), ("gate", 3), ("yard", 3)}
    assert [(row["track"], row["frame"]) for row in rows[3:]] == [(4, 450)] * 2
    assert rows[3]["score"] == pytest.approx(0.5**0.5, abs=0.05)
    assert tracks(gate, like=0, zone="50,60 80,96", limit=1) == [4]
    assert tracks(gate, like=0, start="2026-03-21", limit=1) == [4]
    with pytest.raises(InputError, match="has no track 77"):
        dsde.find(gate, like=77)
    with Run.open(Workspace(gate), "default").updating() as record:
        record.describer["sha256"] = "c" * 64
    with pytest.raises(InputError, match="of an earlier describer"):
        dsde.find(gate, like=0)


def test_sketches_of_merged_periods_estimate_each_by_its_own_centre():
    random = np.random.default_rng(0)
    periods = [unit(random.normal(size=765) + random.normal(0, 0.5, (count, 765))) for count in (300, 1, 200)]
    target = periods[0][0]
    estimates = estimated_likeness(pa.concat_tables(pa.table(sketch(each)) for each in periods), target)
    assert np.abs(estimates - np.concatenate(periods) @ target).max() < 0.05


def test_it_says_what_it_could_not_search(site, gate, caplog):
    run = Run.open(Workspace(gate), "default")
    with run.updating() as record:
        record.stages["describe"].until = 300
    assert tracks(site, colour="green", start="2026-03-16 09:00", end="2026-03-16 10:00") == [3]
    assert caplog.messages == [
        "new: was not searched: has not been scanned yet",
        "gate: searched 10 s; could not search 60 min not recorded, 10 s not yet described",
        "yard: searched 20 s; could not search 60 min not recorded",
    ]
    assert tracks(gate, start="2026-04-01") == []
    assert "no footage from 2026-04-01; its footage runs from 2026-03-14 23:59 to" in caplog.text


def test_a_search_follows_files_that_were_replaced_or_dropped_since_the_last(gate):
    run = Run.open(Workspace(gate), "default")
    whole = run.tracks()
    assert len(tracks(gate)) == 6
    run.write("tracks", run.periods[0], whole[whole.track != 4])
    assert tracks(gate) == [5, 3, 2, 1, 0]
    with run.updating() as record:
        record.edges = [300]
    for table, column in (("tracks", "end_frame"), ("detections", "frame")):
        rows = pd.read_parquet(gate / f"runs/default/{table}.parquet")
        run.write(table, range(300, 600), rows[rows[column] >= 300])
    assert tracks(gate) == [5, 3]


def test_a_damaged_camera_is_named_and_hides_no_other(site, gate, caplog):
    next(gate.glob("runs/default/tracks.parquet/*")).write_bytes(b"PAR1")
    assert {row["camera"] for row in dsde.find(site)} == {"yard"}
    assert "000000000000.parquet is corrupt" in caplog.text
    with pytest.raises(dsde.DamagedStoreError):
        dsde.find(gate)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"camera": "gat"}, "has no camera 'gat'; did you mean 'gate'"),
        ({"run": "keen"}, "gate, yard: has no run named 'keen'; its runs are: default"),
        ({"start": "2026-03-16", "end": "2026-03-14"}, "ends before it begins"),
        ({"colour": "mauve"}, "'mauve' is not one of black"),
        ({"zone": "1,1 2,2 3,3"}, "encloses nothing"),
        ({"zone": "500,500 600,600"}, "outside its picture of 128 by 96"),
        ({"phrase": "a dog"}, "needs a describer"),
        ({"phrase": " "}, "a phrase needs"),
        ({"like": 3}, "as in 'gate:3'"),
    ],
)
def test_refusals(site, settings, words):
    with pytest.raises(InputError, match=words):
        dsde.find(site, **settings)


@pytest.mark.parametrize("name", ["it's [1]*", "track=7"])
def test_a_workspace_may_have_any_name(gate, name):
    assert tracks(shutil.copytree(gate, gate.with_name(name)), zone=LOWER_LEFT) == [5, 4, 2, 1]


@pytest.mark.parametrize("fixture", ["format-1.zip", "format-2.zip"])
def test_older_workspaces_are_searched_as_they_are(tmp_path, fixture):
    zipfile.ZipFile(Path(__file__).parents[2] / "fixtures" / fixture).extractall(tmp_path)
    work = next(tmp_path.rglob("recordings.json")).parent
    before = sorted(tmp_path.rglob("*"))
    every = dsde.read_table(work, "tracks").track.tolist()
    assert sorted(tracks(work, zone="0,0 9999,9999", limit=1000)) == sorted(every) != []
    assert dsde.summary(work)["period"]["passages"] == len(every)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
def test_duckdb_reads_an_object_store_with_no_extension(gate, monkeypatch):
    with s3_server():
        remote = Workspace(f"s3://{BUCKET}/gate")
        for key in Workspace(gate).sizes(""):
            if not key.startswith(("frames.zarr/", "cache/")):
                remote.write_bytes(key, (gate / key).read_bytes())
        monkeypatch.delattr(Run, "read")  # which would stand in if DuckDB failed
        assert (
            dsde.find(remote.location, zone=LOWER_LEFT, colour="red")
            == dsde.find(gate, zone=LOWER_LEFT, colour="red")
            != []
        )
        query = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
        assert sql._database(remote).execute(query).fetchall() == [("false",)] * 2


def test_rows_count_once_while_periods_are_being_merged(gate):
    run = Run.open(Workspace(gate), "default")
    whole = run.detections()
    run.record.edges = [0, 300]  # the first file already holds the second's rows
    run.write("detections", range(300, 600), whole[whole.frame >= 300])
    found = sql.select(run, "detections", [range(600)], "SELECT detection FROM rows").to_pandas()
    pd.testing.assert_series_equal(found.detection, whole.detection)
