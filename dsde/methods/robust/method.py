"""Fit, refresh and load the robust model.

Each state has `poses`, `machines`, and for each channel `counts`, `density`, `surprise` and `background`.
Luma of the commonest state has the bare names; the rest are prefixed, as in `state1_cb_counts`.
"""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame
from dsde.methods.contract import FitRequest, Method
from dsde.methods.robust.background import EmptyScene
from dsde.methods.robust.building import Counts
from dsde.methods.robust.counting import count_background
from dsde.methods.robust.registration import LARGE_FRAME, Reference, thumbnail, with_colour
from dsde.methods.robust.sample import Held, Sample, sampled_frames
from dsde.methods.robust.states import Signature, assign_states, label_states, spread
from dsde.methods.robust.tables import Channel
from dsde.runtime.cluster import submit
from dsde.settings.detect import ScoringSettings
from dsde.store.cube import Cube
from dsde.store.models import Model

if TYPE_CHECKING:
    from distributed import Future

    from dsde.methods.robust.detector import RobustDetector

ENOUGH_FRAMES = 400
SCENE_FRAMES = 100  # from which the empty scene is found
SCENE_PIXELS = 2**27  # fewer, if they are very large
A_MOMENT = 3, 64  # frames; the most allows for a sample of key frames
CHROMA_BANDWIDTH = 0.5  # of luma's
KEPT_POSES = 4000
WORTH_A_WARNING = 0.05
NEVER_EMPTY = (
    "the scene was never seen empty, so anyone who stayed in one place throughout is part of the background; "
    "if someone did, add footage of the empty scene, or use --model"
)
_CHANNELS = ("", "cb_", "cr_")


def state_backgrounds(model: Model) -> list[tuple[int, Frame]]:
    """Each state's label and empty scene."""
    return [(each["label"], _background(model, state)) for state, each in enumerate(model.attrs["states"])]


def _fit(request: FitRequest) -> dict[str, Any]:
    """Write the tables of every scene state in the sample. Light that `base` never saw is a new state."""
    return _Fitting(request).run()


def _thinned(sample: NDArray[np.int64]) -> NDArray[np.int64]:
    """Down to a quarter, in whole bursts, since reading is most of the cost. Objects are not counted, and
    neighbours are pooled, so a few hundred frames fill a table."""
    step = min(max(len(sample) // ENOUGH_FRAMES, 1), 4)
    return sample[np.arange(len(sample)) // 4 % step == 0]


def load_robust(
    model: Model, settings: ScoringSettings, watched: NDArray[np.bool_] | None
) -> "RobustDetector":
    """A detector from the compact tables; the counts and densities stay on disk."""
    from dsde.methods.robust.detector import RobustDetector, State, evidence_gain

    states, gain = [], evidence_gain(settings.sensitivity)
    for state, record in enumerate(model.attrs["states"]):
        prefixes = [_prefix(state, channel) for channel in range(model.attrs["channels"])]
        scene = [
            Channel.of(model.array(f"{p}background"), model.array(f"{p}surprise"), gain) for p in prefixes
        ]
        poses = model.array(f"{_prefix(state)}poses")
        states.append(State(scene, poses, record["label"], record.get("shadow", (1, 1))))
    return RobustDetector(states, settings.sensitivity, settings.min_area, watched)


def _prefix(state: int, channel: int = 0) -> str:
    return (f"state{state}_" if state else "") + _CHANNELS[channel]


def _background(model: Model, state: int) -> Frame:
    luma, *chroma = (model.array(f"{_prefix(state, k)}background") for k in range(model.attrs["channels"]))
    return Frame(luma, np.stack(chroma) if chroma else None)


def _empty_scene(
    cube: Cube,
    frames: NDArray,
    later: dict[int, int],
    colour: bool,
    earlier: tuple[Model, int] | None,
    *held: Held,
) -> EmptyScene:
    """`earlier` names stored counts, whose exposure and position the new ones must share."""
    numbers = np.union1d(frames, np.array([*later.values()], np.int64))
    reference = Reference(_background(*earlier)) if earlier else None
    read = {}
    for number, frame in zip(numbers.tolist(), sampled_frames(cube, numbers, held), strict=True):
        read[number] = reference.register(frame)[0] if reference else with_colour(frame, colour)
    pictures, seconds = [read[each] for each in frames], {k: read[each] for k, each in later.items()}
    return EmptyScene(pictures, seconds, reference.background if reference else None)


def _a_moment_later(chosen: NDArray[np.int64], frames: NDArray[np.int64]) -> dict[int, int]:
    """For every second position in `chosen`, the next of the `frames` if it follows soon."""
    following = frames[np.searchsorted(frames, chosen + A_MOMENT[0]).clip(max=len(frames) - 1)]
    is_soon = (following >= chosen + A_MOMENT[0]) & (following <= chosen + A_MOMENT[1])
    return {k: int(following[k]) for k in np.flatnonzero(is_soon)[::2].tolist()}


def _findings(scene: EmptyScene) -> dict[str, Any]:
    return {"own_bandwidth": scene.bandwidth, "shadow": list(scene.shadow), "seen_empty": scene.seen_empty}


def _machines(scene: EmptyScene) -> NDArray[np.bool_]:
    return scene.machines


class _Fitting:
    """States are fitted one after another, so that memory does not grow with their number."""

    def __init__(self, request: FitRequest) -> None:
        self.cube, frames, self.settings, self.draft, self.client, self.previous, _ = request
        self.frames = _thinned(frames) if self.cube.height * self.cube.width >= LARGE_FRAME else frames
        self.channels = self.previous.attrs["channels"] if self.previous else 3 if self.cube.colour else 1
        self.known = self.previous.attrs["states"] if self.previous else []
        self.sample = Sample(self.cube, self.frames, self.channels > 1, self.client)

    def run(self) -> dict[str, Any]:
        assigned, labels = np.empty(0, np.int64), [record["label"] for record in self.known]
        if len(self.frames):
            thumbnails = self.sample.thumbnails()
            assigned = assign_states(thumbnails, self._known_signatures())
            labels = label_states(thumbnails, assigned, labels)
            if (unplaced := np.mean(assigned < 0)) > WORTH_A_WARNING:
                logging.getLogger("dsde").warning(
                    "%s: %.0f%% of the sampled frames match no steady view, and no object will be found in "
                    "such frames; is this one fixed camera?",
                    self.cube.workspace.location,
                    100 * unplaced,
                )
        states = [
            {**self._fit_state(state, self.frames[assigned == state]), "label": label}
            for state, label in enumerate(labels)
        ]
        warning = {} if any(each.get("seen_empty", True) for each in states) else {"warning": NEVER_EMPTY}
        return {**states[0]["smoothing"][0], "channels": self.channels, "states": states, **warning}

    def _known_signatures(self) -> list[Signature]:
        if self.previous is None:
            return []
        return [Signature(thumbnail(_background(self.previous, state))) for state in range(len(self.known))]

    def _fit_state(self, state: int, frames: NDArray[np.int64]) -> dict[str, Any]:
        earlier = self.previous if state < len(self.known) else None
        record = dict(self.known[state]) if earlier else {"frames": 0}
        record["frames"] += len(frames)
        prefixes = [_prefix(state, channel) for channel in range(self.channels)]
        bands: list[Future] = []
        poses = np.empty((0, 3), np.float32)
        machines = np.zeros((self.cube.height, self.cube.width), np.bool_)
        if earlier and f"{prefixes[0]}machines" in earlier.arrays:
            machines |= earlier.array(f"{prefixes[0]}machines") > 0
        if len(frames):
            scene = self._find_empty_scene(frames, (earlier, state) if earlier else None)
            found = submit(self.client, _findings, needs=[scene]).result()
            machines |= submit(self.client, _machines, needs=[scene]).result()
            bands, poses = count_background(self.sample, frames, scene)
            record = found | record | {"seen_empty": found["seen_empty"] or record.get("seen_empty", False)}
        counts = Counts(self.client, self.cube, bands)
        if earlier:
            stored = [earlier.arrays[f"{prefix}counts"] for prefix in prefixes]
            counts = counts.plus(stored, np.uint16 if record["frames"] < 2**16 else np.uint32)
            poses = np.concatenate([earlier.array(f"{prefixes[0]}poses"), poses])[-KEPT_POSES:]
        self.draft.write({f"{prefixes[0]}poses": ((f"{prefixes[0]}sample", "pose"), poses)})
        self.draft.write({f"{prefixes[0]}machines": (("y", "x"), machines.view(np.uint8))})
        luma = self.settings.bandwidth or record["own_bandwidth"]
        bandwidths = [luma, *[luma * CHROMA_BANDWIDTH] * (self.channels - 1)]
        settings = [self.settings.model_copy(update={"bandwidth": each}) for each in bandwidths]
        record["smoothing"] = counts.write_tables(self.draft, prefixes, settings, machines)
        return record

    def _find_empty_scene(self, frames: NDArray[np.int64], earlier: tuple[Model, int] | None) -> "Future":
        cube = self.cube
        chosen = spread(frames, min(SCENE_FRAMES, max(SCENE_PIXELS // (cube.height * cube.width), 20)))
        later = _a_moment_later(chosen, frames)
        held = self.sample.held_among(np.array([*chosen, *later.values()]))
        return submit(self.client, _empty_scene, cube, chosen, later, self.channels > 1, earlier, needs=held)


ROBUST = Method(
    version=3,
    options=("sensitivity",),
    fit=_fit,
    load=load_robust,
    advice="If something was there, try a higher --sensitivity, or --size source for small, distant figures.",
    explain=lambda model, settings, frame: load_robust(model, settings, None).explain(frame),
)
