"""Find people and objects in archived fixed-camera video, and classify unsafe acts.

The names in `__all__`, `dsde.flows` and the command line are the public interface.
Everything else is internal.
"""

from importlib import import_module
from typing import Any

from dsde.errors import DamagedStoreError, DsdeError, InputError
from dsde.privacy import silence_telemetry

silence_telemetry()

__version__ = "0.1.0"

# Imported on first use, so that `dsde --help` loads no numerical library.
_HOMES = {
    "baseline": "dsde.pipeline.evaluating.baseline",
    "classify": "dsde.pipeline.classifying.classify",
    "demo": "dsde.pipeline.demo",
    "detect": "dsde.pipeline.detecting.detect",
    "estimate_density": "dsde.exploration.estimate",
    "evaluate": "dsde.pipeline.evaluating.evaluate",
    "export": "dsde.pipeline.outputs.export",
    "fit": "dsde.pipeline.fitting.fit",
    "import_detections": "dsde.pipeline.evaluating.importing",
    "info": "dsde.pipeline.upkeep.info",
    "ingest": "dsde.pipeline.ingesting.ingest",
    "open": "dsde.pipeline.browse",
    "prune": "dsde.pipeline.upkeep.prune",
    "report": "dsde.pipeline.outputs.report",
    "rescore": "dsde.pipeline.operations.rescore",
    "run": "dsde.pipeline.run",
    "scan": "dsde.pipeline.operations.scan",
    "simulate": "dsde.pipeline.evaluating.simulate",
    "train": "dsde.pipeline.classifying.train",
    "verify": "dsde.pipeline.upkeep.verify",
}

__all__ = ["DamagedStoreError", "DsdeError", "InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dsde' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
