"""The simulation study: a task for each replication, each stored when it ends."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsde import __version__
from dsde.errors import DamagedStoreError
from dsde.locations import Location
from dsde.runtime.cluster import check_cluster_choice, cluster, stop_if_cancelled
from dsde.runtime.progress import progress_bar
from dsde.settings.signatures import takes
from dsde.settings.simulate import DEFAULT_OUTPUT, SimulationSettings
from dsde.stages.simulate.plots import box_plots
from dsde.stages.simulate.replication import mean_image, replicate
from dsde.store.lock import writing
from dsde.store.versions import FORMAT_VERSION, check_version, digest
from dsde.store.workspace import Workspace

Rows = list[dict[str, Any]]


@takes(SimulationSettings)
def simulate(
    output: Location = DEFAULT_OUTPUT,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> Rows:
    """Run the paper's simulation study, with `tuned` beside its four estimators.

    Args:
        output: A folder for medians.csv, replications.csv, boxplots.png and study.json. Replications that it
            holds from the same settings are not run again.
        workers: How many local workers. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        A row for each `n` and `estimator`, with the median `mse` and `seconds_per_frame`.

    Example:
        >>> import numpy as np
        >>> np.save("mean.npy", np.full((12, 12), 0.4))
        >>> rows = dsde.simulate("study", mean="mean.npy", n=[50], replications=1, test_points=20)
        >>> [row["estimator"] for row in rows]
        ['cd', 'ds', 'gpa-cd', 'gpa-ds', 'tuned']
    """
    options = SimulationSettings.parse(settings)
    check_cluster_choice(workers, scheduler)
    mean = mean_image(options.mean, options.mean_window)
    folder, study = Workspace(output), _study_name(mean, options)
    keys = {
        (n, replication): f"replications/{study}/n{n}-{replication:04d}.json"
        for replication in range(options.replications)
        for n in sorted(set(options.n), reverse=True)
    }
    with writing(folder):
        if missing := [(key, *case) for case, key in keys.items() if not _is_stored(folder, key)]:
            _run(folder, mean, options, missing, workers, scheduler)
        rows = pd.DataFrame([row for case in sorted(keys) for row in folder.read_json(keys[case])["rows"]])
        medians = (
            rows.groupby(["n", "estimator"], sort=False)[["mse", "seconds_per_frame"]].median().reset_index()
        )
        folder.write_bytes("replications.csv", rows.to_csv(index=False).encode())
        folder.write_bytes("medians.csv", medians.to_csv(index=False).encode())
        folder.write_bytes("boxplots.png", box_plots(rows))
        record = {
            "format_version": FORMAT_VERSION,
            "study": study,
            "settings": options.model_dump(mode="json"),
        }
        folder.write_json("study.json", record)
    return medians.to_dict("records")


def _study_name(mean: NDArray, options: SimulationSettings) -> str:
    """From all that decides a replication's result, so more sizes or replications join the same study."""
    deciding = options.model_dump(mode="json", exclude={"mean", "mean_window", "n", "replications"})
    return digest(hashlib.sha256(mean.tobytes()).hexdigest(), mean.shape, deciding, __version__)


def _is_stored(folder: Workspace, key: str) -> bool:
    try:
        record = folder.read_json(key)
        check_version(record, folder.url(key))
    except DamagedStoreError:
        return False
    return "rows" in record


def _run(
    folder: Workspace,
    mean: NDArray,
    options: SimulationSettings,
    missing: list[tuple[str, int, int]],
    workers: int | None,
    scheduler: str | None,
) -> None:
    from distributed import as_completed

    with cluster(workers, scheduler) as client, progress_bar("Simulating", len(missing)) as advance:
        image = client.submit(np.asarray, mean)  # sent once; unlike scatter, it survives a worker's death
        keys = {
            client.submit(_replicate, image, options, n, replication, pure=False): key
            for key, n, replication in missing
        }
        try:
            # Stored here and not by the task, so that workers elsewhere need not see the folder.
            for future in as_completed(keys):
                folder.write_json(keys[future], {"format_version": FORMAT_VERSION, "rows": future.result()})
                advance(1)
        finally:
            client.cancel(list(keys))


def _replicate(mean: NDArray, options: SimulationSettings, n: int, replication: int) -> Rows:
    return replicate(mean, options, n, replication, stop_if_cancelled)
