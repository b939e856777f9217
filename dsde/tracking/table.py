"""The table of trackers, and a run's choice from it."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from dsde.errors import InputError
from dsde.settings.base import Settings, nearest_name, shortened
from dsde.settings.detect import TrackSettings
from dsde.tracking import nearest, offline
from dsde.tracking.contract import Scene, Tracker
from dsde.tracking.parameters import Parameters

TRACKERS = {
    "offline": Tracker(offline.follow, Parameters, version=2),
    "nearest": Tracker(nearest.follow, nearest.Parameters),
}


@dataclass(frozen=True)
class Choice:
    """A tracker with its parameters."""

    name: str
    parameters: Settings

    @classmethod
    def of(cls, settings: TrackSettings) -> Self:
        if (name := settings.tracker) not in TRACKERS:
            raise InputError(
                f"tracker: none is named '{shortened(name)}'; did you mean '{nearest_name(name, TRACKERS)}'?"
            )
        return cls(name, TRACKERS[name].parameters.parse(settings.tracking, "tracking"))

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides its tracks, as JSON. The version stands for the defaults."""
        changed = self.parameters.model_dump(mode="json", exclude_defaults=True)
        return {"name": self.name, "version": TRACKERS[self.name].version, "parameters": changed}

    def follow(self, observations: pd.DataFrame, scene: Scene) -> pd.DataFrame:
        return TRACKERS[self.name].follow(observations, scene, self.parameters)
