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
    "baseline": "dsde.pipeline.baseline",
    "classify": "dsde.pipeline.classify",
    "demo": "dsde.pipeline.demo",
    "detect": "dsde.pipeline.detect",
    "estimate_density": "dsde.exploration.estimate",
    "evaluate": "dsde.pipeline.evaluate",
    "export": "dsde.pipeline.export",
    "fit": "dsde.pipeline.fit",
    "import_detections": "dsde.pipeline.importing",
    "info": "dsde.pipeline.info",
    "ingest": "dsde.pipeline.ingest",
    "open": "dsde.pipeline.browse",
    "prune": "dsde.pipeline.prune",
    "report": "dsde.pipeline.report",
    "rescore": "dsde.pipeline.rescore",
    "run": "dsde.pipeline.run",
    "scan": "dsde.pipeline.scan",
    "simulate": "dsde.pipeline.simulate",
    "train": "dsde.pipeline.train",
    "verify": "dsde.pipeline.verify",
}

__all__ = ["DamagedStoreError", "DsdeError", "InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dsde' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
