"""Decoding one recording into its place in the cube: the task that ingest is made of."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

from dsde.footage.ahead import read_ahead
from dsde.footage.decoding import Decoded, Decoding, Timing
from dsde.footage.discovery import Source
from dsde.frames import Frame
from dsde.methods.scoring import Scoring
from dsde.runtime.cluster import report_progress, stop_if_cancelled
from dsde.stages.ingest.plan import Arrival
from dsde.store.blocks import Block
from dsde.store.cube import Cube
from dsde.store.parts import write_part

_FRAMES_BETWEEN_REPORTS = 64
_FRAMES_AHEAD = 16
_PIXELS_AHEAD = 2**25  # of pictures at the source's size


@dataclass(frozen=True)
class Placement:
    """Where a recording goes. It may not write past `room` frames, where the next one starts."""

    cube: Cube
    offset: int
    room: int | None
    fps: float | None
    keep_frames: bool
    spare_core: bool


@dataclass
class Outcome(Timing):
    # Frames in blocks that it shares with its neighbours. The driver writes those: one writer a chunk.
    edge_frames: dict[int, Frame] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


def decode_recording(arrival: Arrival, place: Placement, scoring: Scoring | None, topic: str) -> Outcome:
    """Decode, keeping the frames or, with `scoring`, scoring them as they come."""
    pictures = _PIXELS_AHEAD // (arrival.probe.height * arrival.probe.width)
    ahead = min(max(pictures, 1), _FRAMES_AHEAD) if place.spare_core else 0
    decoding = Decoding(arrival.source, place.cube.height, place.cube.width, place.fps, ahead=ahead)
    outcome = Outcome()
    decoded = read_ahead(decoding, _FRAMES_AHEAD) if ahead and not place.keep_frames else decoding
    frames = _recorded(decoded, arrival.source, outcome, topic)
    if place.keep_frames:
        _store(frames, place, outcome)
    elif scoring is not None:
        stride = scoring.settings.stride
        findings = scoring.find(islice(frames, 0, None, stride), count(0, stride), range(2**62))
        write_part(place.cube.workspace, scoring.part(arrival.id, 0, len(outcome.times)), findings)
    for _ in frames:  # whatever was not used still counts
        pass
    outcome.notes = {name: getattr(decoding, name) for name in ("lost_frames", "problems", "warnings")}
    return outcome


def _recorded(decoding: Iterable[Decoded], source: Source, outcome: Outcome, topic: str) -> Iterator[Frame]:
    for decoded in decoding:
        outcome.note(decoded, source)
        if len(outcome.times) % _FRAMES_BETWEEN_REPORTS == 0:
            stop_if_cancelled()
            report_progress(topic, _FRAMES_BETWEEN_REPORTS)
        yield decoded.frame


def _store(frames: Iterator[Frame], place: Placement, outcome: Outcome) -> None:
    depth, buffer = place.cube.block_frames, Block(place.cube)

    def write(block: int, batch: list[Frame], colour: bool) -> None:
        for slot, frame in enumerate(batch):
            buffer.put(slot, frame)
        buffer.write(block, colour=colour)

    allowed = islice(frames, place.room)
    number = place.offset
    writing: Future[None] | None = None
    with ThreadPoolExecutor(1) as compressor:
        while batch := list(islice(allowed, depth - number % depth)):
            if writing is not None:
                writing.result()
            if len(batch) < depth:
                outcome.edge_frames.update(enumerate(batch, number))
            elif place.spare_core:  # compress this block while the next is decoded
                writing = compressor.submit(write, number // depth, batch, outcome.colour_from is not None)
            else:
                write(number // depth, batch, outcome.colour_from is not None)
            number += len(batch)
        if writing is not None:
            writing.result()
