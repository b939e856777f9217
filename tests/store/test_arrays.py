import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import DamagedStoreError
from dsde.store.arrays import StoredArray, write_group
from dsde.store.parts import from_ranges, to_ranges
from dsde.store.workspace import Workspace


def store(folder, values, chunks):
    array = StoredArray(Workspace(folder), "g/a", ("y", "x"), values.shape, chunks, values.dtype.name)
    for index in array.indices():
        array.write_chunk(index, values[array.extent(index)])
    write_group(array.workspace, "g", {"a": array.metadata()}, {})
    return array


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    chunks=st.tuples(st.integers(1, 10), st.integers(1, 10)),
    dtype=st.sampled_from(["uint8", "uint16", "float32", "bool"]),
)
def test_zarr_reads_what_we_write(tmp_path_factory, shape, chunks, dtype):
    folder = tmp_path_factory.mktemp("array")
    values = np.random.default_rng(0).integers(3, size=shape).astype(dtype)
    array = store(folder, values, chunks)
    for read in (zarr.open_group(folder / "g", mode="r")["a"][:], array.read(), array.lazy().compute()):
        np.testing.assert_array_equal(read, values, strict=True)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:50] + b"\0\0" + path.read_bytes()[52:]),
    ],
    ids=["missing", "empty", "truncated", "flipped"],
)
def test_a_bad_chunk_is_an_error_that_names_it(tmp_path, damage):
    array = store(tmp_path, np.random.default_rng(0).integers(256, size=(40, 40), dtype=np.uint8), (20, 20))
    damage(tmp_path / "g/a/c/1/0")
    with pytest.raises(DamagedStoreError, match="g/a/c/1/0"):
        array.read()


@given(st.sets(st.integers(0, 60)))
def test_frame_numbers_survive_being_stored_as_ranges(numbers):
    frames = np.array(sorted(numbers), np.int64)
    np.testing.assert_array_equal(from_ranges(to_ranges(frames)), frames)
