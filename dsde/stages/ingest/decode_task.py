"""Decoding a recording, or a part of a long one, into its place in the cube: ingest's tasks."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count, cycle, groupby, islice
from typing import Any, NamedTuple

from dsde.footage.ahead import read_ahead
from dsde.footage.decoding import Decoding, Timing
from dsde.footage.likeness import EDGE_FRAMES, THUMBNAIL
from dsde.footage.pixels import frame_from_video, resize
from dsde.footage.seeking import FrameIndex, IrregularError, Seeker
from dsde.footage.skimming import Skim, Skimmer
from dsde.footage.video import Damage
from dsde.frames import Frame, Image
from dsde.methods.scoring import Scoring
from dsde.runtime.cluster import report_progress, stop_if_cancelled
from dsde.stages.ingest.plan import InputFile
from dsde.store.blocks import Block
from dsde.store.cube import Cube
from dsde.store.lone_frames import write_lone_frame
from dsde.store.parts import Findings, Part, write_part

_FRAMES_BETWEEN_REPORTS = 256
_FRAMES_AHEAD = 16
_PIXELS_AHEAD = 2**25  # of pictures at the source's size

Numbered = tuple[int, Frame]  # by its position in the recording


@dataclass(frozen=True)
class Placement:
    """Where a recording goes. It may not write past `room` frames, where the next one starts."""

    cube: Cube
    offset: int
    room: int | None
    fps: float | None
    keep_frames: bool
    spare_core: bool


class ToScore(NamedTuple):
    """How to score a part while it is decoded, and where its findings go."""

    scoring: Scoring
    part: Part
    fps: float


@dataclass
class Outcome:
    """What a task saw. Frames are numbered within the recording, but for `edge_frames`."""

    timing: Timing = field(default_factory=Timing)
    # Frames in blocks that it shares with its neighbours. The driver writes those: one writer a chunk.
    edge_frames: dict[int, Frame] = field(default_factory=dict)
    colour_from: int | None = None
    grey_blocks: list[int] = field(default_factory=list)  # written with no chroma
    opening: list[Image] = field(default_factory=list)  # thumbnails of its first frames, and of its last
    ending: list[Image] = field(default_factory=list)
    damage: Damage = field(default_factory=Damage)
    notes: dict[str, Any] = field(default_factory=dict)  # fields of the Recording


def decode_recording(file: InputFile, place: Placement, scoring: Scoring | None, topic: str) -> Outcome:
    """Decode from the start, keeping the frames or, with `scoring`, scoring them as they come."""
    pictures = _PIXELS_AHEAD // (file.probe.height * file.probe.width)
    ahead = min(max(pictures, 1), _FRAMES_AHEAD) if place.spare_core else 0
    only = range(file.start, 2**62 if file.stop is None else file.stop)
    decoding = Decoding(file.source, place.cube.height, place.cube.width, place.fps, ahead=ahead, only=only)
    outcome = Outcome()
    decoded = read_ahead(decoding, _FRAMES_AHEAD) if ahead and not place.keep_frames else decoding
    frames = _watched(enumerate(outcome.timing.noting(decoded, file.source)), 0, outcome, topic)
    if place.keep_frames:
        _store(islice(frames, place.room), place, None, outcome)
    elif scoring is not None:
        findings = _score(frames, 0, scoring, file.probe.fps)
        write_part(place.cube.workspace, scoring.part(file.id, 0, len(outcome.timing.times)), findings)
    deque(frames, 0)  # whatever was not used still counts
    outcome.notes = {name: getattr(decoding, name) for name in ("lost_frames", "problems", "warnings")}
    return outcome


def decode_part(
    path: str,
    index: FrameIndex,
    first: int,
    part: range,
    skim: Skim | None,
    place: Placement,
    topic: str,
    to_score: ToScore | None = None,
) -> Outcome | None:
    """Decode the frames of `part`, by an index that starts at frame `first`.

    None if anything is amiss: only reading the whole file gives the account of its damage. A skimmed
    file is never read whole, so its damage is noted where it is met.
    """
    outcome, size = Outcome(), (place.cube.height, place.cube.width)
    own = range(part.start - first, part.stop - first)
    wanted: Sequence[int] = own
    if to_score and place.cube.workspace.exists(to_score.part.key):  # by a command that was then stopped
        wanted, to_score = sorted({*own[:EDGE_FRAMES], *own[-EDGE_FRAMES:]}), None
    try:
        with Seeker(path, index, outcome.damage if skim else None) as video:
            skimmer = skim and Skimmer(video, index, skim, size)
            found = skimmer.frames(own) if skimmer else _every_frame(video, index, wanted, size)
            frames = _watched(
                ((first + n, frame) for n, frame in found), part.start, outcome, topic, part.stop
            )
            if place.keep_frames:
                _store(frames, place, part, outcome)
            elif to_score:
                findings = _score(frames, part.start, to_score.scoring, to_score.fps)
                write_part(place.cube.workspace, to_score.part, findings)
            deque(frames, 0)
    except IrregularError:
        return None
    if skimmer:
        outcome.notes["key_frames"] = [first + frame for frame in skimmer.looks]
        outcome.notes["decoded"] = [[first + a, first + b, why] for a, b, why in skimmer.decoded]
    return outcome


def _score(frames: Iterable[Numbered], start: int, scoring: Scoring, fps: float) -> Findings:
    """Consecutive frames from `start`, which is the start of a span."""
    stride = scoring.settings.stride
    chosen = (frame for _, frame in islice(frames, 0, None, stride))
    return scoring.find(chosen, count(start, stride), range(2**62), fps)


def _every_frame(
    video: Seeker, index: FrameIndex, frames: Sequence[int], size: tuple[int, int]
) -> Iterator[Numbered]:
    for number, picture in zip(frames, video.pictures(frames), strict=True):
        if (picture.height, picture.width) != index.size:
            raise IrregularError
        yield number, frame_from_video(picture, *size, index.orientation)


def _watched(
    frames: Iterable[Numbered], start: int, outcome: Outcome, topic: str, stop: int | None = None
) -> Iterator[Numbered]:
    """Passes the frames on, noting their colour and their two ends, and reporting progress."""
    last: deque[Numbered] = deque(maxlen=EDGE_FRAMES)
    reported = start
    for number, frame in frames:
        if outcome.colour_from is None and frame.chroma is not None:
            outcome.colour_from = number
        if number == len(outcome.opening) < EDGE_FRAMES:
            outcome.opening.append(resize(frame.luma, *THUMBNAIL))
        if last and number != last[-1][0] + 1:
            last.clear()
        last.append((number, frame))
        if number % _FRAMES_AHEAD == 0 or len(last) == 1:
            stop_if_cancelled()
        if number - reported >= _FRAMES_BETWEEN_REPORTS:
            report_progress(topic, number - reported)
            reported = number
        yield number, frame
    if last and stop in (None, last[-1][0] + 1):
        outcome.ending = [resize(frame.luma, *THUMBNAIL) for _, frame in last]


def _store(frames: Iterable[Numbered], place: Placement, part: range | None, outcome: Outcome) -> None:
    """Write the blocks that are this task's alone: those within `part`, or else those that it fills."""
    depth = place.cube.block_frames
    # With a spare core, one block is compressed while the next is decoded.
    buffers = cycle([Block(place.cube) for _ in range(1 + place.spare_core)])

    def write(block: int, buffer: Block, slots: list[int], colour: bool) -> None:
        if len(slots) == 1:
            write_lone_frame(place.cube, block * depth + slots[0], buffer.get(slots[0]), colour=colour)
        else:
            buffer.keep_only(slots)
            buffer.write(block, colour=colour)

    writing: Future[None] | None = None
    with ThreadPoolExecutor(1) as compressor:
        for block, members in groupby(frames, lambda each: (place.offset + each[0]) // depth):
            first, buffer, slots = block * depth - place.offset, next(buffers), []
            for number, frame in members:  # at once, while the frame is in the cache
                slots.append(number - first)
                buffer.put(slots[-1], frame)
            if writing is not None:
                writing.result()
            if len(slots) < depth and not (part and first in part and first + depth - 1 in part):
                outcome.edge_frames |= {block * depth + slot: buffer.get(slot) for slot in slots}
                continue
            colour = outcome.colour_from is not None and outcome.colour_from < first + depth
            outcome.grey_blocks += [] if colour else [block]
            if place.spare_core:
                writing = compressor.submit(write, block, buffer, slots, colour)
            else:
                write(block, buffer, slots, colour)
        if writing is not None:
            writing.result()
