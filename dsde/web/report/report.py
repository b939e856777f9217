"""The report stage: a page of a run's incidents and events, made again only where the run has changed."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from itertools import pairwise, product
from typing import TYPE_CHECKING, cast

from dsde.errors import DamagedStoreError
from dsde.locations import Location
from dsde.pictures.drawing import jpeg, reduced
from dsde.pictures.rendering import FORMAT_1_FOLDER, Drawn, Format1Pictures, draw_plans, frames_at_hand
from dsde.pictures.run_view import RunView, first_frame
from dsde.pictures.sections import Entry, Item, Section, Sections, joined_marks, stored_items, stored_starts
from dsde.pictures.shots import Plan, Shot, emptiest_frame, plan_shot
from dsde.runtime.cluster import check_cluster_choice, cluster
from dsde.store import tables
from dsde.store.cube import Cube
from dsde.store.judged import Judged
from dsde.store.lock import writing
from dsde.store.runs import REPORT, Run
from dsde.store.verdicts import CONFIRMED
from dsde.store.versions import digest
from dsde.store.workspace import Workspace
from dsde.web.report.content import Judgements, Stretch, judged_mark
from dsde.web.report.page import BRIEF, FULL, SCENE, write_page

if TYPE_CHECKING:
    from distributed import Client

STAGE = "report"

_VERSION = 1  # of what a section holds
_DRAWN_TOGETHER = 16  # periods
# How many frames back a long event's preview is taken from: in a scan, and otherwise.
_SHORT_REACH, _LONG_REACH = 2**12, 2**17
_SCENE_LASTS = 2**16  # frames, after which the camera's view is drawn again
_SCENE_SIDE = 640


def report(
    work: Location,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
) -> str:
    """Write the page of a run's ranked incidents and its events, which opens from disk with no network.

    It shows the verdicts as they stand, and only what is new is drawn. After footage has been added to a
    run, the page holds few pictures and loads the others from the folder beside it; call this once more for
    a page that holds up to 16 MB of them.

    Args:
        work: The workspace.
        run: The run's name.
        workers: How many local workers draw the pictures. Default: one a core.
        scheduler: The address of a Dask scheduler to use instead.

    Returns:
        The path of `runs/NAME/report.html`.

    Example:
        >>> dsde.report("work").endswith("runs/default/report.html")
        True
    """
    workspace = Workspace(work)
    check_cluster_choice(workers, scheduler)
    Run.open(workspace, run)
    with writing(workspace), ExitStack() as held:
        cube, stored = Cube.open(workspace), Run.open(workspace, run)
        client = cache(lambda: held.enter_context(cluster(workers, scheduler)))
        key = digest(_VERSION, stored.has_done("incidents"), stored.record.as_json().get("classifier"))
        with stored.stage(STAGE, key) as due:
            sections = Sections.open(stored)
            try:
                _Update(cube, sections, client).make(due[0].start if due else None)
            except DamagedStoreError:  # if it was a section, this mends it
                _Update(cube, sections.emptied(), client).make(0)
        workspace.remove(stored.key(FORMAT_1_FOLDER))
    return workspace.url(stored.key(REPORT))


class _Update:
    def __init__(self, cube: Cube, sections: Sections, client: Callable[[], "Client"]) -> None:
        self.cube, self.sections, self.run, self._client = cube, sections, sections.run, client
        self._frames = min(self.run.record.frames, cube.frames)
        self._format_1, self._files = Format1Pictures(self.run), stored_starts(self.run)
        self._judgements = Judgements.read(cube.workspace)
        self._known: dict[str, Item] = {}
        self._causes: list[str] = []
        self._drawn_bytes = 0

    def make(self, changed_from: int | None) -> None:
        appending = bool(self.sections.entries) and changed_from is not None
        appending = appending and (changed_from or 0) >= self.sections.entries[0]["stop"]
        work = self._stale(changed_from)
        periods = math.ceil(sum(len(frames) for frames, _ in work) / tables.PERIOD_FRAMES)
        for batch in _batches(work):
            self._remake(batch, periods, _SHORT_REACH if appending else _LONG_REACH)
        for entry in [each for each in self.sections.entries if each["start"] >= self._frames]:
            self.sections.remove(entry, self.sections.read(entry))
        settled = self.run.record.settled
        self.sections.compact(self._frames if settled is None else settled)
        self._draw_scene()
        self.sections.verdicts = self._judgements.version
        self.sections.save()
        if self._causes:
            logging.getLogger("dsde").warning(
                "some of the report's pictures could not be drawn: %s", self._causes[0]
            )
        room = min(BRIEF.picture_bytes + self._drawn_bytes, FULL.picture_bytes)
        write_page(self.cube, self.sections, BRIEF._replace(picture_bytes=room) if appending else FULL)

    def _stale(self, changed_from: int | None) -> list[tuple[range, Entry | None]]:
        """The frames of each section to make, and its entry if it has one."""
        entries = {each["start"]: each for each in self.sections.entries if each["start"] < self._frames}
        # New frames get a section of their own, so that the pictures before them are not written again.
        reached = max((each["stop"] for each in entries.values()), default=first_frame(self.run))
        edges = [*entries, *tables.fixed_edges(reached, self._frames), self._frames]
        stale, judged_anew = [], self._judged_anew()
        for start, stop in pairwise(edges):
            entry = entries.get(start)
            # With nothing else to do, see whether the footage of missing pictures is back.
            changed = entry and (entry["undrawn"] if changed_from is None else stop > changed_from)
            changed = changed or start in judged_anew
            if (entry is None or entry["stop"] != stop or changed) and stop > first_frame(self.run):
                stale.append((range(start, stop), entry))
        return stale

    def _judged_anew(self) -> set[int]:
        """The starts of the sections that do not show the verdicts which now stand."""
        if self.sections.verdicts == self._judgements.version or not self.sections.entries:
            return set()
        rows = (
            Judged(self.cube, self.run)
            .rows(*self._judgements)
            .dropna(subset=["verdict", "muted"], how="all")
            .sort_values("end_frame")
        )
        marks, ends = [judged_mark(row) for row in rows.itertuples()], rows.end_frame.to_numpy()
        return {
            each["start"]
            for each in self.sections.entries
            if each.get("judged")
            != joined_marks(marks[slice(*ends.searchsorted([each["start"], each["stop"]]))])
        }

    def _remake(self, batch: list[tuple[range, Entry | None]], periods: int, reach: int) -> None:
        start, stop = batch[0][0].start, batch[-1][0].stop
        self._recall(start, stop)
        parts = list(pairwise([*tables.fixed_edges(max(start, first_frame(self.run)), stop), stop]))
        made: list[tuple[int, Section]] = []
        for first in range(0, len(parts), _DRAWN_TOGETHER):
            stretches = [
                Stretch(self.cube, self.run, self._judgements, *part, reach)
                for part in parts[first : first + _DRAWN_TOGETHER]
            ]
            self._add_pictures(stretches, max(1, periods / len(stretches)))
            for (place, (frames, _)), stretch in product(enumerate(batch), stretches):
                if shared := range(max(frames.start, stretch.start), min(frames.stop, stretch.stop)):
                    made.append((place, stretch.section(shared.start, shared.stop)))
        for place, (frames, entry) in enumerate(batch):
            if entry is not None:
                self.sections.remove(entry, self.sections.read(entry))
            section = Section.join([part for at, part in made if at == place])
            section.start = frames.start
            self.sections.add(section, entry["level"] if entry else 0, entry)

    def _recall(self, start: int, stop: int) -> None:
        """The stored pictures of these frames. What grows moves on, so those just recalled stay too."""
        before = {
            key: item for key, item in self._known.items() if item["endFrame"] >= start - tables.PERIOD_FRAMES
        }
        first = max((each for each in self._files if each <= start), default=0)
        files = (each for each in self._files if first <= each < stop)
        items = [item for each in files for item in stored_items(self.run, each) if "film" in item]
        self._known = before | {_identity(item): item for item in items}

    def _add_pictures(self, stretches: list[Stretch], scale: float) -> None:
        """Where the footage is gone, earlier pictures of it stay, or there are none."""
        new: list[tuple[Stretch, Item, Shot]] = []
        for stretch in stretches:
            for item, shot in stretch.subjects:
                if item["endFrame"] < self.sections.pictures_from and item.get("verdict") != CONFIRMED:
                    continue
                earlier = cast("Drawn | None", self._known.get(_identity(item))) or self._format_1.of(shot)
                if earlier is not None:
                    stretch.add_pictures(item, shot, earlier)
                if earlier is None or earlier["name"] != shot.name:
                    new.append((stretch, item, shot))
        if not new:
            return
        among = round(len(new) * scale)
        plans: dict[Shot, Plan] = {shot: plan_shot(stretch.view, shot, among) for stretch, _, shot in new}
        drawn, causes = draw_plans(self._client(), self.cube, list(plans.values()))
        self._causes += causes
        for stretch, item, shot in new:
            if shot in drawn:
                stretch.add_pictures(item, shot, drawn[shot])
                self._drawn_bytes += len(item["film"]) + len(item["thumbnail"])

    def _draw_scene(self) -> None:
        workspace, key, shown = self.run.workspace, self.run.key(SCENE), self.sections.scene_frame
        present = workspace.exists(key) and workspace.read_bytes(key)
        if present and shown is not None and 0 < self._frames - shown < _SCENE_LASTS:
            return
        stop = min(self.cube.kept[-1][1], self._frames) if self.cube.kept else self._frames
        stop = stop if stop > first_frame(self.run) else self._frames
        frame = emptiest_frame(RunView.of(self.cube, self.run, stop - tables.PERIOD_FRAMES, stop))
        for number, picture in frames_at_hand(self.cube, [] if frame is None else [frame], []):
            workspace.write_bytes(key, present := jpeg(reduced(picture, _SCENE_SIDE), 62))
            self.sections.scene_frame = number
        if not present and (old := self._format_1.scene()):
            workspace.write_bytes(key, old)


def _identity(item: Item) -> str:
    """What an item is known by from one report to the next. An event's number changes with the settings."""
    return item.get("incident") or f"{item['start']}-{item['end']}"


def _batches(work: list[tuple[range, Entry | None]]) -> Iterator[list[tuple[range, Entry | None]]]:
    """Neighbouring sections, few enough to hold in memory and enough to keep the workers busy."""
    batch: list[tuple[range, Entry | None]] = []
    for frames, entry in work:
        too_long = batch and frames.stop - batch[0][0].start > _DRAWN_TOGETHER * tables.PERIOD_FRAMES
        if too_long or (batch and batch[-1][0].stop != frames.start):
            yield batch
            batch = []
        batch.append((frames, entry))
    if batch:
        yield batch
