"""The cube's pixels, a block of consecutive frames at a time."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from dsde.frames import NEUTRAL_CHROMA, Frame, Image
from dsde.store.arrays import ChunkIndex, StoredArray
from dsde.store.cube import Cube


def block_chunks(array: StoredArray, block: int) -> list[ChunkIndex]:
    planes = (0,) * (len(array.shape) - 3)
    return [(block, *planes, strip, 0) for strip in range(array.grid[-2])]


class Strips:
    """One block of an array, held as its chunks so that they compress and decompress with no copy."""

    def __init__(self, array: StoredArray) -> None:
        self._array = array
        self._rows = array.chunks[-2]
        self._chunks = np.full((array.grid[-2], *array.chunks), array.fill_value, np.uint8)

    def read(self, block: int) -> None:
        for index, chunk in zip(block_chunks(self._array, block), self._chunks, strict=True):
            self._array.read_padded(index, chunk)

    def write(self, block: int) -> None:
        for index, chunk in zip(block_chunks(self._array, block), self._chunks, strict=True):
            self._array.write_chunk(index, chunk)

    def get(self, slot: int) -> Image:
        height = self._array.shape[-2]
        parts = [chunk[slot, ..., : height - i * self._rows, :] for i, chunk in enumerate(self._chunks)]
        return np.concatenate(parts, axis=-2)

    def put(self, slot: int, image: Image | None) -> None:
        if image is None:
            self._chunks[:, slot] = self._array.fill_value
            return
        for i, chunk in enumerate(self._chunks):
            part = image[..., i * self._rows : (i + 1) * self._rows, :]
            chunk[slot, ..., : part.shape[-2], :] = part


class Block:
    """A reusable buffer for one block's luma and chroma."""

    def __init__(self, cube: Cube) -> None:
        self._cube = cube
        self._luma, self._chroma = Strips(cube.luma), Strips(cube.chroma)
        self._has_chroma = False
        self._filled: set[int] = set()

    def read(self, block: int, *, colour: bool = True) -> None:
        self._luma.read(block)
        self._has_chroma = colour and self._cube.has_chroma(block)
        if self._has_chroma:
            self._chroma.read(block)

    def write(self, block: int, *, colour: bool) -> None:
        self._luma.write(block)
        if colour:
            self._chroma.write(block)

    def get(self, slot: int) -> Frame:
        chroma = self._chroma.get(slot) if self._has_chroma else None
        return Frame(self._luma.get(slot), None if chroma is None or _is_neutral(chroma) else chroma)

    def put(self, slot: int, frame: Frame) -> None:
        self._luma.put(slot, frame.luma)
        self._chroma.put(slot, frame.chroma)
        self._has_chroma = True
        self._filled.add(slot)

    def keep_only(self, slots: Iterable[int]) -> None:
        """Blank whatever else has been put here."""
        for slot in self._filled.difference(slots):
            self._luma.put(slot, None)
            self._chroma.put(slot, None)
            self._filled.remove(slot)


def _is_neutral(chroma: Image) -> bool:
    return bool((chroma[:, ::32, ::32] == NEUTRAL_CHROMA).all() and (chroma == NEUTRAL_CHROMA).all())


def read_stored(cube: Cube, frames: Iterable[int], *, colour: bool = True) -> Iterator[Frame]:
    """Frames that the cube keeps, reading each block once if they ascend."""
    buffer = Block(cube)
    for block, wanted in groupby(frames, lambda frame: int(frame) // cube.block_frames):
        buffer.read(block, colour=colour)
        for frame in wanted:
            yield buffer.get(int(frame) % cube.block_frames)


def read_stored_strip(cube: Cube, frames: Iterable[int], strip: int) -> Iterator[Image]:
    """One strip of luma of the frames, touching no other strip's chunks."""
    chunk = np.empty(cube.luma.chunks, np.uint8)
    rows = min(cube.strip_rows, cube.height - strip * cube.strip_rows)
    for block, wanted in groupby(frames, lambda frame: int(frame) // cube.block_frames):
        cube.luma.read_padded((block, strip, 0), chunk)
        for frame in wanted:
            yield chunk[int(frame) % cube.block_frames, :rows].copy()


def write_frames(cube: Cube, block: int, frames: dict[int, Frame]) -> None:
    """Write a block that `cube` lists, from its frames by number."""
    buffer = Block(cube)
    for number, frame in frames.items():
        buffer.put(number % cube.block_frames, frame)
    buffer.write(block, colour=cube.has_chroma(block))
