"""The table of stages, in the order in which data flows. `dsde.stages.pipeline` runs them."""

from dataclasses import dataclass

from dsde.settings.base import Settings
from dsde.settings.classify import ClassifySettings
from dsde.settings.describe import DescribeSettings
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.settings.incidents import IncidentSettings
from dsde.settings.ingest import IngestSettings


@dataclass(frozen=True)
class Stage:
    name: str  # also that of its function in `dsde`
    settings: type[Settings] = Settings
    steps: tuple[str, ...] = ()  # work that it does first, whose progress is recorded separately


STAGES = (
    Stage("ingest", IngestSettings),
    Stage("fit", FitSettings),
    Stage("detect", DetectSettings),
    Stage("describe", DescribeSettings),
    Stage("classify", ClassifySettings),
    Stage("incidents", IncidentSettings, steps=("unusual",)),
    Stage("report"),
)


def stages_between(first: str, last: str) -> tuple[Stage, ...]:
    names = [stage.name for stage in STAGES]
    return STAGES[names.index(first) : names.index(last) + 1]


def after(name: str) -> str:
    """The name of the next stage."""
    return stages_between(name, STAGES[-1].name)[1].name


def comes_after(step: str, other: str) -> bool:
    """Whether `step` reads what `other` writes. Steps named 'stage:part' have their stage's place."""
    order = [name for stage in STAGES for name in (*stage.steps, stage.name)]
    return order.index(step.partition(":")[0]) > order.index(other.partition(":")[0])
