import json
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import xarray as xr

from dsde.store import catalogue, view
from dsde.store.cube import Cube
from dsde.store.view import update_view
from dsde.store.workspace import Workspace
from tests.support.sites import entry


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(catalogue, "_SMALL_PAGE", (3, 40))
    monkeypatch.setattr(catalogue, "_LARGE_PAGE", (9, 150))
    monkeypatch.setattr(catalogue, "_RECENT_INDEX_ENTRIES", 60)
    monkeypatch.setattr(catalogue, "_INDEX_BUCKETS", 4)
    monkeypatch.setattr(view, "COORDINATE_CHUNK", 64)


def timing(recording):
    return {"times": [frame / 10 for frame in range(recording.frames)]}


def grown(folder, count):
    cube = Cube.empty(Workspace(folder), 8, 8)
    for number in range(count):
        cube = cube.append(recording := entry(number, cube.frames, 5), timing(recording))
    return cube


def assert_holds(cube, expected):
    assert list(cube.recordings) == expected
    positions = np.repeat(np.arange(len(expected)), [each.frames for each in expected])
    frames = np.random.default_rng(0).permutation(cube.frames)
    np.testing.assert_array_equal(cube.locate(frames), positions[frames])
    for each in expected:
        assert cube.timing(each) == timing(each)
        assert cube.recordings.find("id", each.id) == [each]
        assert cube.recordings.find("path", each.path) == [x for x in expected if x.path == each.path]
    unpacked = replace(cube, recordings=catalogue.Catalogue.of(cube.workspace, expected))
    assert (cube.fingerprint, cube.not_kept) == (unpacked.fingerprint, unpacked.not_kept)


@pytest.mark.parametrize("seed", range(2))
def test_it_behaves_as_a_list_through_appends_moves_and_prunes(tmp_path, seed):
    random, cube, expected = np.random.default_rng(seed), Cube.empty(Workspace(tmp_path), 8, 8), []
    for number in range(70):
        action = random.choice(["add", "move", "prune"], p=[0.8, 0.1, 0.1]) if expected else "add"
        if action == "add":
            expected.append(entry(number, cube.frames, int(random.integers(1, 30))))
            cube = cube.append(expected[-1], timing(expected[-1]))
        else:
            position = random.integers(len(expected))
            change = {"path": f"/moved/{number % 2}"} if action == "move" else {"stored": False}
            expected[position] = replace(expected[position], **change)
            cube = cube.amend([expected[position]])
        if number % 9 == 6:
            update_view(cube)
    assert cube.recordings.has_buckets
    assert_holds(Cube.open(cube.workspace), expected)
    assert cube.recordings.find("name", "absent.mp4") == []
    update_view(cube)
    opened, index = xr.open_zarr(tmp_path / "frames.zarr"), cube.index()
    for name in view.COORDINATES:
        assert opened[name].values.tolist() == index[name].tolist()


def test_old_pages_are_merged_and_an_append_reads_none_of_them(tmp_path, monkeypatch):
    update_view(grown(tmp_path, 92))
    assert len(list(tmp_path.glob("timing/*"))) == 10 + 2
    keys, read = [], Workspace.read_bytes
    monkeypatch.setattr(Workspace, "read_bytes", lambda self, key: keys.append(key) or read(self, key))
    cube = Cube.open(Workspace(tmp_path))
    recording = entry(92, cube.frames, 5)
    assert cube.recordings.find("content", recording.content) == []
    update_view(cube.append(recording, timing(recording)))
    assert "recordings.json" in keys
    assert not [key for key in keys if key.endswith((".json.zst", ".parquet"))]


def test_a_reader_outlasts_the_packing_of_what_it_has_yet_to_read(tmp_path):
    cube = grown(tmp_path, 8)
    expected, reader = list(cube.recordings), pickle.loads(pickle.dumps(cube))
    for number in range(8, 20):
        cube = cube.append(recording := entry(number, cube.frames, 5), timing(recording))
    assert not (tmp_path / reader.recordings.pages[0].key).exists()
    assert_holds(reader, expected)
    assert reader.narrowed_to(expected[1]).timing(expected[1]) == timing(expected[1])


class Killed(BaseException):
    pass


def test_a_kill_at_any_point_of_the_migration_from_format_1_loses_nothing(tmp_path, monkeypatch):
    expected = [entry(number, 5 * number, 5, stored=number > 3) for number in range(18)]
    layout = {"height": 8, "width": 8, "block_frames": 16, "strip_rows": 2, "skipped": []}
    steps = [0]

    def dying(change):
        def change_or_die(*arguments, **options):
            steps[0] -= 1
            if steps[0] == 0:
                raise Killed
            change(*arguments, **options)

        return change_or_die

    monkeypatch.setattr(Workspace, "write_bytes", dying(Workspace.write_bytes))
    monkeypatch.setattr(Workspace, "remove", dying(Workspace.remove))
    for step in range(1, 200):
        (folder := tmp_path / str(step) / "timing").mkdir(parents=True)
        for each in expected:
            (folder / f"{each.id}.json").write_text(json.dumps(timing(each)))
        record = {"format_version": 1, **layout, "recordings": [asdict(each) for each in expected]}
        (folder.parent / "recordings.json").write_text(json.dumps(record))
        workspace, steps[0] = Workspace(folder.parent), step
        try:
            Cube.open(workspace).save()
            break
        except Killed:
            assert_holds(Cube.open(workspace), expected)
            assert_holds(Cube.open(workspace).save(), expected)
    assert 20 < step < 199
    assert len(Cube.open(workspace).recordings.pages) == 3


def test_an_emptied_head_is_read_from_its_copy(tmp_path):
    expected = list(grown(tmp_path, 5).recordings)
    (tmp_path / "recordings.json").write_bytes(b"")
    assert_holds(Cube.open(Workspace(tmp_path)), expected)
