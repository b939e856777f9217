import logging
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import dsde  # noqa: F401  (turns telemetry off before any test imports Prefect or onnxruntime)

SHARED = Path(__file__).parents[2] / "shared"

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the public data in ../shared")
    return SHARED


@pytest.fixture(scope="module")
def shared_cluster():
    """One real local cluster for a module's stages, in place of one each."""
    from dsde.runtime.cluster import cluster

    with cluster(workers=2) as client:
        yield client


@pytest.fixture(autouse=True)
def one_task_for_each_key():
    """Dask only warns when a key names two tasks, though it can deadlock."""
    log, messages = logging.getLogger("distributed.scheduler"), []

    def note(record):
        messages.append(record.getMessage())
        return True

    log.addFilter(note)
    yield
    log.removeFilter(note)
    assert not [text for text in messages if "different `run_spec`" in text]
