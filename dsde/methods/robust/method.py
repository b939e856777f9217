"""Fit, refresh and load the robust model.

Each scene state has `counts`, `density`, `surprise` and `background` for each channel, and `poses`.
Luma of the commonest state has the bare names; the rest are prefixed, as in `state1_cb_counts`.
"""

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dsde.frames import Frame
from dsde.methods.contract import FitRequest, Method
from dsde.methods.robust.background import LARGE_FRAME, EmptyScene
from dsde.methods.robust.registration import Reference, thumbnail, with_colour
from dsde.methods.robust.states import Signature, assign_states, label_states, spread
from dsde.methods.robust.tables import KNOTS, Channel, median_levels, surprise_table
from dsde.runtime.cluster import run_tasks, submit
from dsde.runtime.frames import read_frames
from dsde.settings.detect import ScoringSettings
from dsde.settings.fit import FitSettings
from dsde.store.cube import Cube
from dsde.store.models import Draft, Model

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client

    from dsde.methods.robust.detector import RobustDetector

ENOUGH_FRAMES = 400
SCENE_FRAMES = 100  # from which the empty scene is found
SCENE_PIXELS = 2**27  # fewer, if they are very large
CHROMA_BANDWIDTH = 0.5  # of luma's
OUTLIER_FLOOR = 0.004
KEPT_POSES = 4000
WORTH_A_WARNING = 0.05
NEVER_EMPTY = (
    "the scene was never seen empty, so anyone who stayed in one place throughout is part of the background; "
    "if someone did, add footage of the empty scene, or use --model"
)
_CHANNELS = ("", "cb_", "cr_")


def _fit(request: FitRequest) -> dict[str, Any]:
    """Write the tables of every scene state in the sample. Light that `base` never saw is a new state."""
    cube, sample, settings, draft, client, base, _ = request
    sample = _thinned(sample) if cube.height * cube.width >= LARGE_FRAME else sample
    return _Fitting(cube, settings, draft, client, base).run(sample)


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


def _thumbnails(cube: Cube, frames: NDArray[np.int64], colour: bool) -> NDArray[np.float32]:
    return np.stack([thumbnail(with_colour(frame, colour)) for frame in read_frames(cube, frames)])


def _empty_scene(cube: Cube, frames: NDArray, colour: bool, earlier: tuple[Model, int] | None) -> EmptyScene:
    """`earlier` names stored counts, whose exposure and position the new ones must share."""
    chosen = spread(frames, min(SCENE_FRAMES, max(SCENE_PIXELS // (cube.height * cube.width), 20)))
    pictures = [with_colour(frame, colour) for frame in read_frames(cube, chosen)]
    if earlier is None:
        return EmptyScene(pictures)
    reference = Reference(_background(*earlier))
    return EmptyScene([reference.register(picture)[0] for picture in pictures], reference.background)


def _findings(scene: EmptyScene) -> dict[str, Any]:
    return {"own_bandwidth": scene.bandwidth, "shadow": list(scene.shadow), "seen_empty": scene.seen_empty}


class _Fitting:
    """States are fitted one after another, so that memory does not grow with their number."""

    def __init__(
        self, cube: Cube, settings: FitSettings, draft: Draft, client: "Client", previous: Model | None
    ) -> None:
        self.cube, self.settings, self.draft, self.client, self.previous = (
            cube,
            settings,
            draft,
            client,
            previous,
        )
        self.channels = previous.attrs["channels"] if previous else 3 if cube.colour else 1
        self.known = previous.attrs["states"] if previous else []

    def run(self, sample: NDArray[np.int64]) -> dict[str, Any]:
        assigned, labels = np.empty(0, np.int64), [record["label"] for record in self.known]
        if len(sample):
            thumbnails = self._survey(sample)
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
            {**self._fit_state(state, sample[assigned == state]), "label": label}
            for state, label in enumerate(labels)
        ]
        warning = {} if any(each.get("seen_empty", True) for each in states) else {"warning": NEVER_EMPTY}
        return {**states[0]["smoothing"][0], "channels": self.channels, "states": states, **warning}

    def _survey(self, sample: NDArray[np.int64]) -> NDArray[np.float32]:
        from dsde.methods.robust.counting import are_stored, batches

        if are_stored(self.cube, sample):
            parts = batches(self.cube, sample)
        else:
            parts = np.split(sample, np.flatnonzero(np.diff(self.cube.locate(sample.tolist()))) + 1)
        calls = [(self.cube, part, self.channels > 1) for part in parts]
        return np.concatenate(run_tasks(self.client, _thumbnails, calls, "Surveying"))

    def _known_signatures(self) -> list[Signature]:
        if self.previous is None:
            return []
        return [Signature(thumbnail(_background(self.previous, state))) for state in range(len(self.known))]

    def _fit_state(self, state: int, frames: NDArray[np.int64]) -> dict[str, Any]:
        earlier = self.previous if state < len(self.known) else None
        record = dict(self.known[state]) if earlier else {"frames": 0}
        record["frames"] += len(frames)
        counts: list[da.Array] = []
        poses = np.empty((0, 3), np.float32)
        if len(frames):
            counts, poses, found = self._count(frames, (earlier, state) if earlier else None)
            record = found | record | {"seen_empty": found["seen_empty"] or record.get("seen_empty", False)}
        if earlier:
            dtype = np.uint16 if record["frames"] < 2**16 else np.uint32
            stored = [earlier.lazy(f"{_prefix(state, k)}counts").astype(dtype) for k in range(self.channels)]
            counts = [old + new for old, new in zip(stored, counts, strict=True)] if counts else stored
            poses = np.concatenate([earlier.array(f"{_prefix(state)}poses"), poses])[-KEPT_POSES:]
        self.draft.write({f"{_prefix(state)}poses": ((f"{_prefix(state)}sample", "pose"), poses)})
        bandwidth = self.settings.bandwidth or record["own_bandwidth"]
        record["smoothing"] = [self._write_tables(state, k, each, bandwidth) for k, each in enumerate(counts)]
        return record

    def _count(
        self, frames: NDArray[np.int64], earlier: tuple[Model, int] | None
    ) -> tuple[list["da.Array"], NDArray[np.float32], dict[str, Any]]:
        from dsde.methods.robust.counting import count_background

        scene = submit(self.client, _empty_scene, self.cube, frames, self.channels > 1, earlier)
        found = self.client.submit(_findings, scene).result()
        return *count_background(self.cube, frames, scene, self.channels, self.client), found

    def _write_tables(self, state: int, channel: int, counts: "da.Array", bandwidth: float) -> dict[str, Any]:
        from dsde.runtime.halo import density_tables

        bandwidth *= CHROMA_BANDWIDTH if channel else 1
        settings = self.settings.model_copy(update={"bandwidth": bandwidth})
        density, parameters = density_tables(counts, settings)
        surprise = density.map_blocks(
            partial(surprise_table, outlier_floor=OUTLIER_FLOOR),
            chunks=(*counts.chunks[:2], (KNOTS,)),
            meta=_no_levels(3),
        )
        prefix, place = _prefix(state, channel), ("chroma_y", "chroma_x") if channel else ("y", "x")
        self.draft.write(
            {
                f"{prefix}counts": ((*place, "level"), counts),
                f"{prefix}density": ((*place, "level"), density),
                f"{prefix}surprise": ((*place, "knot"), surprise),
                f"{prefix}background": (
                    place,
                    counts.map_blocks(median_levels, drop_axis=2, meta=_no_levels(2)),
                ),
            }
        )
        return parameters


def _no_levels(dimensions: int) -> NDArray[np.uint8]:
    return np.empty((0,) * dimensions, np.uint8)


ROBUST = Method(
    version=2,
    options=("sensitivity",),
    fit=_fit,
    load=load_robust,
    advice="If something was there, try a higher --sensitivity, or --size source for small, distant figures.",
    explain=lambda model, settings, frame: load_robust(model, settings, None).explain(frame),
)
