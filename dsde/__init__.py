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
    "baseline": "dsde.stages.evaluate.baseline",
    "classify": "dsde.stages.classify.classify",
    "demo": "dsde.stages.demo",
    "describe": "dsde.stages.describe.describe",
    "detect": "dsde.stages.detect.detect",
    "estimate_density": "dsde.explore.estimate",
    "evaluate": "dsde.stages.evaluate.evaluate",
    "export": "dsde.stages.export.export",
    "find": "dsde.site.query.find",
    "fit": "dsde.stages.fit.fit",
    "import_detections": "dsde.stages.evaluate.importing",
    "incidents": "dsde.stages.incidents.incidents",
    "info": "dsde.site.maintain.info",
    "ingest": "dsde.stages.ingest.ingest",
    "init": "dsde.site.init",
    "open": "dsde.site.query.tree",
    "promote": "dsde.site.rescore.promote",
    "prune": "dsde.site.maintain.prune",
    "read_table": "dsde.site.query.tables",
    "report": "dsde.web.report.report",
    "rescore": "dsde.site.rescore.rescore",
    "review": "dsde.web.review.review",
    "run": "dsde.stages.run",
    "scan": "dsde.site.scan.scan",
    "simulate": "dsde.stages.simulate.simulate",
    "status": "dsde.site.scan.status",
    "summary": "dsde.site.query.summary",
    "train": "dsde.stages.classify.train",
    "verdicts": "dsde.site.verdicts",
    "verify": "dsde.site.maintain.verify",
}

__all__ = ["DamagedStoreError", "DsdeError", "InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dsde' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
