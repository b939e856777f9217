"""A block that holds one frame, as skimming leaves around each key frame, at the cost of one frame.

Zstd streams may be joined, so its chunks are written as blank frames, the frame, and blank frames. Any
reader decodes that as an ordinary chunk; these functions never touch the blanks, whose bytes are known.
"""

from functools import cache

import numpy as np

from dsde.errors import DamagedStoreError
from dsde.frames import NEUTRAL_CHROMA, Frame, Image
from dsde.store.arrays import StoredArray, compress, decompress
from dsde.store.blocks import block_chunks
from dsde.store.cube import Cube


def write_lone_frame(cube: Cube, number: int, frame: Frame, *, colour: bool) -> None:
    block, slot = divmod(number, cube.block_frames)
    for array, image in ((cube.luma, frame.luma), (cube.chroma, frame.chroma))[: 1 + colour]:
        before, after = _blanks(array, slot)
        for strip, index in enumerate(block_chunks(array, block)):
            values = np.full(array.chunks[1:], array.fill_value, np.uint8)
            if image is not None:
                part = image[..., strip * cube.strip_rows : (strip + 1) * cube.strip_rows, :]
                values[..., : part.shape[-2], :] = part
            cube.workspace.write_bytes(array.chunk_key(index), before + compress(values) + after)


def read_lone_frame(cube: Cube, number: int, *, colour: bool = True) -> Frame | None:
    """None if its block was not written by `write_lone_frame`, or is damaged."""
    block, slot = divmod(number, cube.block_frames)
    try:
        luma = _read(cube.luma, block, slot)
        chroma = _read(cube.chroma, block, slot) if colour and cube.has_chroma(block) else None
    except (DamagedStoreError, RuntimeError, ValueError):
        return None
    return Frame(luma, None if chroma is None or (chroma == NEUTRAL_CHROMA).all() else chroma)


def _read(array: StoredArray, block: int, slot: int) -> Image:
    before, after = _blanks(array, slot)
    strips = []
    for index in block_chunks(array, block):
        data = array.workspace.read_required(array.chunk_key(index))
        if not (data.startswith(before) and data.endswith(after)):
            raise ValueError
        values = decompress(data[len(before) : len(data) - len(after)])
        strips.append(np.frombuffer(values, np.uint8).reshape(array.chunks[1:]))
    return np.ascontiguousarray(np.concatenate(strips, axis=-2)[..., : array.shape[-2], :])


def _blanks(array: StoredArray, slot: int) -> tuple[bytes, bytes]:
    blank = _blank(array.chunks[1:], array.fill_value)
    return blank * slot, blank * (array.chunks[0] - slot - 1)


@cache
def _blank(shape: tuple[int, ...], value: int) -> bytes:
    return compress(np.full(shape, value, np.uint8))
