"""The rows of a run that the user asked to export."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dsde.errors import InputError
from dsde.pictures.run_view import RunView, classes_of
from dsde.settings.export import ExportSettings
from dsde.stages.incidents.table import ranked
from dsde.store.judged import judged_incidents
from dsde.store.tables import UNKNOWN_OBJECT
from dsde.store.versions import digest

_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.I)


@dataclass
class Selection:
    view: RunView
    options: ExportSettings

    def check(self) -> None:
        """Refuse a choice that the run cannot meet."""
        run, options = self.view.run, self.options
        if self.of_incidents and not run.has_done("incidents"):
            raise InputError(f"run '{run.name}' has no incidents yet; run `dsde incidents` first")
        if options.incident and (unknown := set(options.incident) - set(_ids(self._judged))):
            raise InputError(f"run '{run.name}' has no incident '{min(unknown)}'")
        if options.event and (numbers := set(options.event) - set(events := run.events().event)):
            raise InputError(f"run '{run.name}' has no event {min(numbers)}; it has {len(events)}")
        if not options.label or options.labels is not None:
            return
        known = [*self.view.colours, *(self._judged.reason.unique() if self.of_incidents else ())]
        if not known and not self.of_incidents:
            raise InputError(f"run '{run.name}' has no classes to choose from; run `dsde classify` first")
        for label in options.label:
            if label not in known:
                names = ", ".join(dict.fromkeys(known)) or "none"
                raise InputError(f"run '{run.name}' has no class '{label}'; it has: {names}")

    @property
    def of_incidents(self) -> bool:
        return self.options.table == "incidents" or bool(self.options.incident)

    @cached_property
    def _judged(self) -> pd.DataFrame:
        return judged_incidents(self.view.cube, self.view.run).drop(
            columns="notes"
        )  # `note` has them as text

    @cached_property
    def incidents(self) -> pd.DataFrame:
        """With the verdicts of this moment, the highest priority first."""
        rows = ranked(self._chosen(self._judged, self._judged.reason))
        ids = _ids(rows)
        return (
            rows.loc[ids.index[ids.isin(self.options.incident)].unique()] if self.options.incident else rows
        )

    @cached_property
    def detections(self) -> pd.DataFrame:
        """Its index is each row's position in the view."""
        view = self.view
        if not self.options.incident:
            return self._chosen(view.detections, classes_of(view.run, view.detections))
        rows = [
            view.rows_of(each.tracks, each.start_frame, each.end_frame)
            for each in self.incidents.itertuples()
        ]
        return view.detections.iloc[np.unique(np.concatenate([np.empty(0, np.intp), *rows]))]

    @cached_property
    def events(self) -> pd.DataFrame:
        rows = self.view.run.events()
        if self.options.incident:
            return rows[rows.event.isin(self.detections.event)]
        return self._chosen(rows, classes_of(self.view.run, rows))

    @cached_property
    def tracks(self) -> pd.DataFrame:
        """Those with a chosen detection."""
        rows, options = self.view.run.tracks(), self.options
        everything = not (options.label or options.event or options.incident)
        return rows if everything else rows[rows.track.isin(self.detections.track)]

    @cached_property
    def boxes(self) -> pd.DataFrame:
        """The detections, each with a `label`: its class, or else what the detector saw, or else "object"."""
        rows = self.detections
        seen = rows["object"].astype(object).where(rows["object"] != UNKNOWN_OBJECT)
        return rows.assign(label=classes_of(self.view.run, rows).fillna(seen).fillna("object").astype(str))

    @cached_property
    def frames(self) -> pd.DataFrame:
        """The scored rows of the cube's index, with `height`, `width` and `still`."""
        view = self.view
        rows, (width, height) = view.index.loc[view.scored], view.sizes(view.scored).T
        stills = {each: view.cube.recordings[each].stills for each in rows.recording.unique().tolist()}
        return rows.assign(height=height, width=width, still=rows.recording.map(stills))

    def _chosen(self, rows: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
        if self.options.label:
            rows = rows[labels.isin(self.options.label)]
        return rows[rows.event.isin(self.options.event)] if self.options.event else rows


def _ids(incidents: pd.DataFrame) -> pd.Series:
    """Each row's own id, and those of the pieces that a verdict has joined to it."""
    return (incidents.incident + " " + incidents.pieces).str.split().explode()


def file_name(label: str) -> str:
    """A label as a name that is safe on any system, and differs from every other label's."""
    plain = re.sub(r"[^\w -]", "_", label)[:50].strip(" -")
    return (
        label
        if plain == label and not _RESERVED_ON_WINDOWS.fullmatch(label)
        else f"{plain}_{digest(label)[:6]}"
    )
