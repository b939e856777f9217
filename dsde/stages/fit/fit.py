"""The fit stage: per-pixel density tables from a sample of the cube."""

import logging
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.locations import Location
from dsde.methods.contract import FitRequest, find_method
from dsde.runtime.cluster import cluster
from dsde.runtime.progress import progress_bar
from dsde.runtime.repair import find_sound_model, forget_model_damage, repair_noted_damage
from dsde.settings.fit import FEWEST_FRAMES, FitSettings
from dsde.settings.ingest import IngestSettings
from dsde.settings.signatures import takes
from dsde.stages.fit.sampling import choose_sample
from dsde.stages.ingest.ingest import foresee
from dsde.stages.ingest.plan import IngestPlan
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.models import Draft, Model, new_model, settle_draft
from dsde.store.versions import digest
from dsde.store.workspace import Workspace

if TYPE_CHECKING:
    from distributed import Client

_FORESEEN = "cache/foreseen"


@takes(FitSettings)
def fit(
    work: Location,
    *,
    refresh: bool = False,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Build a workspace's model, unless it is already built from this footage with these settings.

    The model is a table of each pixel's density, from a sample of the frames. A warning is logged if the
    scene was never seen empty.

    Args:
        work: The workspace.
        refresh: Add a sample of the footage that came since the last fit to the stored counts. No old
            footage is read.
        upgrade: Fit afresh if the model was made by an earlier version of the method. Otherwise it is kept.
        workers: How many local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use in their place.

    Returns:
        The model's summary: `method`, `method_version`, `id`, `estimator`, `frames_sampled`, `frames_seen`,
        `refreshes`, `fitted_at`, `path`, whether it was `fitted` now, and any `warning`.

    Example:
        >>> _ = dsde.ingest("clip.mp4", "fitted")
        >>> dsde.fit("fitted", sample_frames=50)["frames_sampled"]
        50
        >>> dsde.fit("fitted", sample_frames=50)["fitted"]
        False
    """
    workspace, options = Workspace(work), FitSettings.parse(settings)
    check_enough_frames(Cube.open(workspace).frames, workspace.location)
    with writing(workspace):
        repair_noted_damage(workspace)
        settle_draft(workspace, options.method)
        cube, previous = Cube.open(workspace), find_sound_model(workspace, options.method)
        if upgrade and previous is not None and previous.version < find_method(options.method).version:
            previous = None
        base = previous if refresh else None
        if base is not None:
            options = FitSettings.parse(base.attrs["settings"] | settings)
        if previous is not None and _is_current(previous, cube, options):
            return {**summarise(previous), "fitted": False}
        seen = base.attrs["frames_seen"] if base else 0
        sample = choose_sample(cube, options.sample_frames, options.seed, seen)
        if (
            base is not None
            and len(sample) < FEWEST_FRAMES
            and base.attrs["settings"] == options.model_dump()
        ):
            return {**summarise(base), "fitted": False}
        if base is None:
            check_enough_frames(len(sample), f"{workspace.location} (frames kept, or still at their source)")
        with cluster(workers, scheduler) as client:
            model = _store_model(workspace, cube, sample, options, base, previous, client)
        return {**summarise(model), "fitted": True}


def fit_ahead(plan: IngestPlan, ingest: IngestSettings, options: FitSettings) -> Model | None:
    """A first model, before the footage is decoded, so that frames can be scored in that one pass.

    The sample is read through the files' indexes, and is the one that `fit` would take afterwards. None if
    that cannot be done, or would gain nothing. The caller holds the lock.
    """
    if ingest.keep_frames or ingest.skim or plan.cube.recordings or plan.expected_frames < FEWEST_FRAMES:
        return None
    workspace = plan.cube.workspace
    workspace.remove(_FORESEEN)
    try:
        if (cube := foresee(plan, ingest, Workspace(workspace.url(_FORESEEN)))) is None:
            return None
        settle_draft(workspace, options.method)
        previous = find_sound_model(workspace, options.method)
        if (
            previous
            and _is_current(previous, cube, options)
            and previous.attrs["footage"] == cube.fingerprint
        ):
            return previous
        with cluster(None, None) as client:
            sample = choose_sample(cube, options.sample_frames, options.seed)
            return _store_model(workspace, cube, sample, options, None, None, client)
    except InputError:  # a damaged file, of which ingest gives the account
        return None
    finally:
        workspace.remove(_FORESEEN)


def _store_model(
    workspace: Workspace,
    cube: Cube,
    sample: NDArray[np.int64],
    options: FitSettings,
    base: Model | None,
    previous: Model | None,
    client: "Client",
) -> Model:
    with new_model(workspace, options.method) as draft, progress_bar("Fitting", None):
        model = _build(cube, sample, options, base, previous, draft, client)
    forget_model_damage(workspace, options.method)
    if "warning" in model.attrs and not (base and "warning" in base.attrs):
        logging.getLogger("dsde").warning("%s: %s", workspace.location, model.attrs["warning"])
    return model


def check_enough_frames(frames: int, where: str) -> None:
    if frames < FEWEST_FRAMES:
        raise InputError(
            f"{where}: too few frames to learn a background ({frames}; at least {FEWEST_FRAMES})"
        )


def _is_current(model: Model, cube: Cube, options: FitSettings) -> bool:
    """Footage is only ever appended, so the same number of frames is the same footage."""
    made_from = model.attrs["settings"], model.attrs["frames_seen"], model.attrs["refreshes"]
    return made_from == (options.model_dump(), cube.frames, 0)


def _build(
    cube: Cube,
    sample: NDArray[np.int64],
    options: FitSettings,
    base: Model | None,
    previous: Model | None,
    draft: Draft,
    client: "Client",
) -> Model:
    """Fit afresh, or on top of `base`."""
    counted = digest(cube.fingerprint, sample.tolist(), base and base.attrs["counted"])
    method = find_method(options.method)
    is_same = previous and (previous.attrs["counted"], previous.version) == (counted, method.version)
    parameters = method.fit(
        FitRequest(cube, sample, options, draft, client, base, previous if is_same else None)
    )
    settings = options.model_dump()
    return draft.finish(
        {
            **parameters,
            "id": digest(counted, settings, method.version),
            "method_version": base.version if base else method.version,
            "method": options.method,
            "settings": settings,
            "height": cube.height,
            "width": cube.width,
            "footage": cube.fingerprint,
            "counted": counted,
            "frames_seen": cube.frames,
            "frames_sampled": len(sample) + (base.attrs["frames_sampled"] if base else 0),
            "refreshes": base.attrs["refreshes"] + 1 if base else 0,
            "fitted_at": datetime.now(UTC).isoformat(timespec="seconds"),
        }
    )


def summarise(model: Model) -> dict[str, Any]:
    shown = ("method", "id", "frames_sampled", "frames_seen", "refreshes", "fitted_at", "warning")
    return {
        **{name: model.attrs[name] for name in shown if name in model.attrs},
        "method_version": model.version,
        "estimator": model.attrs["settings"]["estimator"],
        "path": model.workspace.url(model.key),
    }
