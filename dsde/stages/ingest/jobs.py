"""One recording's decoding: cut into tasks, and put together again as what the catalogue keeps."""

from dataclasses import replace
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from dsde.errors import InputError
from dsde.footage.decoding import Timing, assumed_rate
from dsde.footage.likeness import Clip
from dsde.footage.seeking import FrameIndex
from dsde.footage.skimming import Skim, merged, plan_skim
from dsde.footage.video import Damage
from dsde.methods.scoring import Scoring
from dsde.runtime.cluster import submit
from dsde.stages.ingest.decode_task import Outcome, Placement, ToScore, decode_part, decode_recording
from dsde.stages.ingest.plan import InputFile

if TYPE_CHECKING:
    from distributed import Client, Future

_PART_FRAMES = 256, 4096
_PARTS_PER_WORKER = 8
_SKIMMED_PART_FRAMES = 2048  # fixed, since each part learns what is restless in its own key frames


def own_index(file: InputFile) -> FrameIndex | None:
    """Of the frames that are to be taken. None if the packets do not give one."""
    try:
        index = Clip(file.source, file.probe).indexed().probe.index
    except InputError:
        return None
    is_as_planned = index is not None and len(index.stamps) == file.probe.expected_frames
    return index[file.start : file.stop] if index and is_as_planned else None


def frame_times(file: InputFile, index: FrameIndex, fps_setting: float | None) -> list[float]:
    facts, stamps = file.probe, index.stamps
    by_count = fps_setting or not facts.timed
    times = (file.start + np.arange(len(stamps))) / facts.fps if by_count else stamps - facts.origin
    return list(np.round(times, 6).tolist())


class Job:
    """A sound video that is long, or is skimmed, is cut into parts at key frames. Others are read whole.

    `share` is how many frames each worker will decode, of all the recordings. `looks` is the fewest
    frames that skimming must hold, or None not to skim.
    """

    def __init__(
        self,
        client: "Client",
        file: InputFile,
        expected: int,
        place: Placement,
        scoring: Scoring | None,
        topic: str,
        *,
        share: int,
        looks: int | None,
    ) -> None:
        self.file, self.expected = file, expected
        self._client, self._place, self._topic = client, place, topic
        self._scoring = None if place.keep_frames else scoring
        self._skims = looks is not None
        self._index = index = own_index(file)
        self._skim: Skim | None = None
        self._parts: list[range] = []
        facts = file.probe
        if index is not None and expected == len(index.stamps):
            if looks is not None:
                self._skim = plan_skim(index, facts.fps, timed=facts.timed, fewest_looks=looks)
                self._parts = self._cut(index, _SKIMMED_PART_FRAMES)
            elif not (facts.unreachable or facts.cut_off):
                length = int(np.clip(share // _PARTS_PER_WORKER, *_PART_FRAMES))
                parts = self._cut(index, length) if self._scoring is None else self._whole_spans(length)
                self._parts = parts if len(parts) > 1 or file.start else []
        self.futures: list[Future] = [self._submit(part) for part in self._parts] or [self._submit_whole()]

    def _cut(self, index: FrameIndex, length: int) -> list[range]:
        """On the first block edge after a key frame: one writer a block, and little is decoded twice."""
        keys, depth = index.key_frames, self._place.cube.block_frames
        count = max(1, round(self.expected / length))
        nearest = np.searchsorted(keys, np.arange(1, count) * self.expected / count)
        cuts = keys[nearest[nearest < len(keys)]]
        cuts = np.unique(cuts + -(self._place.offset + cuts) % depth)
        return [range(a, b) for a, b in pairwise([0, *cuts[cuts < self.expected].tolist(), self.expected])]

    def _whole_spans(self, length: int) -> list[range]:
        assert self._scoring is not None
        if self._scoring.detector_has_context:  # its results would depend on the cuts
            return [range(self.expected)]
        starts = [span.start for span in self._scoring.spans(self.expected)]
        every = max(length // (starts[1] if len(starts) > 1 else length), 1)
        return [range(a, b) for a, b in pairwise([*starts[::every], self.expected])]

    def _submit(self, part: range) -> "Future":
        assert self._index is not None
        reach = self._skim.around(part) if self._skim else slice(part.start, part.stop)
        skim, index = self._skim and self._skim[reach], replace(self._index[reach], sizes=None)
        place = replace(self._place, spare_core=self._place.spare_core and len(self._parts) == 1)
        scored = None
        if self._scoring is not None and skim is None:
            stored = self._scoring.part(self.file.id, part.start, part.stop)
            scored = ToScore(self._scoring, stored, self.file.probe.fps)
        return submit(
            self._client,
            decode_part,
            self.file.source.path,
            index,
            reach.start,
            part,
            skim,
            place,
            self._topic,
            scored,
        )

    def _submit_whole(self) -> "Future":
        file = replace(self.file, probe=replace(self.file.probe, index=None))
        return submit(self._client, decode_recording, file, self._place, self._scoring, self._topic)

    def outcome(self) -> Outcome:
        """Waits for the tasks. Raises InputError if the recording cannot be read."""
        try:
            for future in self.futures:  # all must have ended before anything else writes here
                future.exception()
            outcomes = [future.result() for future in self.futures]
        finally:
            for future in self.futures:
                future.release()
        if self._parts and None in outcomes:
            for part in self._parts if self._scoring else ():  # their frames were numbered by the packets
                assert self._scoring is not None
                self._place.cube.workspace.remove(self._scoring.part(self.file.id, part.start, part.stop).key)
            self._parts, self._skim, self.futures = [], None, [self._submit_whole()]
            return self.outcome()
        outcome = self._joined(outcomes) if self._parts else outcomes[0]
        frames, notes = len(outcome.timing.times), outcome.notes
        if not frames:
            raise InputError("no frame of it can be decoded")
        if self._index is not None and (
            self._parts or (frames == len(self._index.stamps) and not notes["problems"])
        ):
            outcome.timing.index, outcome.timing.damaged = self._index, bool(notes["problems"])
        if self._skims and not self._skim:
            notes |= {"key_frames": [], "decoded": [[0, frames, "not skimmed"]]}
            if not self.file.source.stills:
                notes["warnings"].append("its frames cannot be found by their times, so it was not skimmed")
        return outcome

    def _joined(self, outcomes: list[Outcome]) -> Outcome:
        assert self._index is not None
        file, facts = self.file, self.file.probe
        times = frame_times(file, self._index, self._place.fps)
        damage = Damage(
            *([t for each in outcomes for t in getattr(each.damage, kind)] for kind in vars(Damage()))
        )
        missing = len(set(damage.lost)) + facts.unreachable * (not file.start)
        notes: dict[str, Any] = {
            "lost_frames": missing + facts.cut_off,
            "problems": damage.problems(missing, facts.cut_off, times[-1], facts.origin),
            "warnings": [assumed_rate(facts.fps)] * facts.fps_assumed,
        }
        if self._skim:
            notes["key_frames"] = [frame for each in outcomes for frame in each.notes["key_frames"]]
            notes["decoded"] = merged(chain.from_iterable(each.notes["decoded"] for each in outcomes))
            notes["warnings"] += [f"{self._skim.denser}, so every frame was decoded to skim it"] * bool(
                self._skim.denser
            )
        return Outcome(
            Timing(times),
            edge_frames=outcomes[0].edge_frames | outcomes[-1].edge_frames,
            colour_from=next((each.colour_from for each in outcomes if each.colour_from is not None), None),
            grey_blocks=[block for each in outcomes for block in each.grey_blocks],
            opening=outcomes[0].opening,
            ending=outcomes[-1].ending,
            notes=notes,
        )
