from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import InputError
from dsde.store import verdicts as module
from dsde.store.judged import kept_rows
from dsde.store.verdict_files import read_verdicts, write_verdicts
from dsde.store.verdicts import Verdicts
from dsde.store.workspace import Workspace
from tests.support.catalogues import catalogue, recording, walk

FIRST, SECOND = recording("a.mp4", 0), recording("b.mp4", 100)


@pytest.fixture
def workspace(tmp_path):
    return Workspace(tmp_path / "work")


@pytest.fixture
def cube(workspace):
    return catalogue(workspace, [FIRST, SECOND])


def incidents(*rows):
    return pd.DataFrame(rows, columns=["track", "start_frame", "end_frame", "reason", "rule"])


def imported(log, file):
    return log.merge(line.entry for line in read_verdicts(file))


def said(standing, cube, listed, detections):
    return standing.on_incidents(cube, listed, detections).verdict.fillna("").tolist()


def test_no_verdicts_match_nothing(workspace, cube):
    standing, seen = Verdicts(workspace).read(), walk(0, range(20))
    assert said(standing, cube, incidents((0, 0, 9, "unsafe", False)), seen) == [""]
    assert standing.labels(cube, seen).label.isna().all()
    assert standing.spans(cube).empty
    assert standing.feet().empty


def test_undoing_brings_back_the_verdict_before(workspace, cube):
    log = Verdicts(workspace)
    first = log.add(cube, walk(0, range(20)), "confirmed", by="Ann", note="=1+1 <b>")
    second = log.amend(first, by="Bo", verdict="dismissed")
    assert Verdicts(workspace).read().table[["by", "verdict"]].to_numpy().tolist() == [["Bo", "dismissed"]]
    log.undo(second)
    assert Verdicts(workspace).read().table[["by", "note"]].to_numpy().tolist() == [["Ann", "=1+1 <b>"]]
    log.undo(first)
    assert len(log.read()) == 0


@given(st.integers(1, 5), st.integers(-4, 4), st.integers(85, 115))
def test_a_verdict_stays_on_its_person_whatever_the_ids(tmp_path_factory, stride, shift, swap):
    workspace = Workspace(tmp_path_factory.mktemp("work"))
    cube, log = catalogue(workspace, [FIRST, SECOND]), Verdicts(workspace)
    log.add(cube, walk(0, range(60, 140)), "confirmed", label="unsafe", reason="unsafe")
    frames = range(40, 160, stride)
    person, other = walk(7, frames, x=shift), walk(0, frames, x=40)
    person.loc[person.frame >= swap, "track"], other.loc[other.frame >= swap, "track"] = 0, 7
    both = pd.concat([person, other], keys=["person", "other"])
    labels = log.read().labels(cube, both).label
    clear = person.frame.between(60, 139) & ((person.frame - swap).abs() > 6)
    assert (labels["person"][clear] == "unsafe").all()
    assert labels["person"][~person.frame.between(60, 139)].isna().all()
    assert labels["other"][(other.frame - swap).abs() > 6].isna().all()


def test_a_verdict_answers_its_own_question_only(workspace, cube):
    log, seen = Verdicts(workspace), pd.concat([walk(3, range(200)), walk(4, range(200), x=60)])
    log.add(cube, walk(0, range(10, 30)), "dismissed", reason="unusual")
    log.add(cube, walk(0, range(110, 130)), "confirmed", reason="rails", rule=True)
    expected = {
        (3, 12, 34, "unsafe", False): "dismissed",
        (3, 10, 29, "rails", True): "",
        (4, 10, 29, "unusual", False): "",
        (3, 28, 60, "unusual", False): "",
        (3, 105, 140, "rails", True): "confirmed",
        (3, 110, 129, "down", True): "",
        (3, 110, 129, "unsafe", False): "",
    }
    assert said(log.read(), cube, incidents(*expected), seen) == list(expected.values())


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ({"name": "moved/b.mp4"}, True),
        ({"content": "grown", "size": SECOND.size + 1}, True),
        ({"content": "written over", "size": SECOND.size + 1, "clock": "2031-01-01T00:00:00"}, False),
        ({"content": "other", "name": "c.mp4"}, False),
    ],
)
def test_a_verdict_follows_its_recording(workspace, cube, tmp_path, change, found):
    log = Verdicts(workspace)
    log.add(cube, walk(0, range(110, 130)), "confirmed")
    again = catalogue(Workspace(tmp_path / "again"), [replace(SECOND, offset=0, **change)])
    spans = log.read().spans(again)[["start_frame", "end_frame"]].to_numpy().tolist()
    assert spans == ([[10, 29]] if found else [])


def test_writers_that_pack_side_by_side_lose_nothing(workspace, cube, monkeypatch):
    monkeypatch.setattr(module, "_PACK_AT", 4)
    monkeypatch.setattr(module, "_MOST_PACKS", 4)

    def review(reviewer):
        log, saved = Verdicts(workspace), []
        for number in range(15):
            saved.append(log.add(cube, walk(0, [number], x=reviewer), "confirmed"))
            log.pack()
            assert set(saved) <= set(log.read().table.id)
        return saved

    with ThreadPoolExecutor(3) as pool:
        saved = np.concatenate(list(pool.map(review, range(3))))
    assert sorted(Verdicts(workspace).read().table.id) == sorted(saved)
    assert len(workspace.names("verdicts")) < 20


def test_a_corrupt_file_is_named_and_spoils_no_other(workspace, cube):
    Verdicts(workspace).add(cube, walk(0, range(5)), "confirmed")
    for name in ("empty.json", "cut.parquet"):
        workspace.write_bytes(f"verdicts/{name}", b"")
    log = Verdicts(workspace)
    assert len(log.read()) == 1
    assert log.damaged() == ["verdicts/cut.parquet", "verdicts/empty.json"]


def test_export_and_import_keep_all_and_add_nothing_twice(workspace, cube, tmp_path):
    log, file = Verdicts(workspace), tmp_path / "verdicts.jsonl"
    log.add(cube, walk(0, range(90, 110)), "confirmed", note="two\nlines\u2028入口")
    log.undo(log.add(cube, walk(0, range(5)), "dismissed"))
    assert write_verdicts(file, {"": log}) == 3
    other = Verdicts(Workspace(tmp_path / "other"))
    assert (imported(other, file), imported(other, file)) == (3, 0)
    pd.testing.assert_frame_equal(other.read().spans(cube), log.read().spans(cube))

    file.write_text(file.read_text().replace('"dismissed"', '"maybe"'))
    with pytest.raises(InputError, match=r"verdicts\.jsonl: line 2 is not a verdict: verdict"):
        imported(Verdicts(Workspace(tmp_path / "third")), file)
    assert not (tmp_path / "third").exists()


def test_a_crossing_that_moves_a_few_frames_keeps_its_verdict(workspace, cube):
    log, seen = Verdicts(workspace), walk(3, range(200))
    log.add(cube, walk(0, range(50, 52)), "confirmed", reason="line", rule=True)
    listed = incidents((3, 55, 56, "line", True), (3, 90, 91, "line", True))
    assert said(log.read(), cube, listed, seen) == ["confirmed", ""]


def test_a_verdict_does_not_pass_to_someone_who_walks_by(workspace, cube):
    log = Verdicts(workspace)
    log.add(cube, walk(0, range(100)).assign(x0=50, x1=74), "confirmed", label="unsafe", reason="unusual")
    passer = walk(3, range(200))
    assert said(log.read(), cube, incidents((3, 40, 60, "unusual", False)), passer) == [""]
    assert log.read().labels(cube, passer).label.isna().all()


def test_an_act_whose_results_were_dropped_is_placed_from_its_verdict_alone(workspace, cube):
    log = Verdicts(workspace)
    log.add(cube, walk(0, range(110, 131)), "confirmed", reason="rails", rule=True)
    [row] = kept_rows(cube, log.read(), [], detections=None, since=200).values()
    names = ("reason", "start_frame", "peak_frame", "end_frame", "x0", "start_time", "end_time")
    assert [row[name] for name in names] == ["rails", 110, 120, 130, 120, 11, 13]
