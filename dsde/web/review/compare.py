"""The Compare page: what a re-score gained and lost, and its promotion."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from fastapi import APIRouter, Query

import dsde
from dsde.settings.rescore import change_in_words
from dsde.settings.timezones import clock_at
from dsde.site.rescore.acts import GAINED, compare_acts, count_changes
from dsde.site.rescore.candidate import Candidate
from dsde.site.rescore.promote import Promotion, candidates
from dsde.site.rescore.rescore import changed_settings
from dsde.site.rescore.targets import Target
from dsde.stages.pipeline import running_stages_with
from dsde.store.runs import Run
from dsde.store.verdict_entries import CONFIRMED
from dsde.web.review.routing import Text, TheSite
from dsde.web.review.site import OF_RUN, Camera, GoneError, Site
from dsde.web.review.subjects import as_json

_ROWS = 200

router = APIRouter(prefix="/compare")


def _rescores_of(site: Site, camera: Camera) -> tuple[dict[str, dict[str, Any]], str | None]:
    """Each of its finished re-scores by name, and the one that was last promoted."""
    results = camera.now().results
    if not results.exist:
        return {}, None
    last, found = Promotion.find(results.run), {}
    folder = site.config.parent if site.config else Path()
    target = Target(camera.name, camera.workspace, camera.run, camera.settings, folder)
    for name, asked in candidates(camera.workspace, camera.run).items():
        if asked.finished:
            changed = changed_settings(target.settings(results.run), asked)
            found[name] = {
                "period": [each and clock_at(each, results.cube.zone).isoformat() for each in asked.instants],
                "settings": [change_in_words(setting, **values) for setting, values in changed.items()],
                "live": last is not None and last.is_of(Run.open(camera.workspace, name)),
            }
    return found, last.run if last else None


def rescores(site: Site) -> dict[str, Any]:
    runs: dict[str, dict[str, Any]] = {}
    promoted, problems = set(), []
    for camera, found, problem in site.each(partial(_rescores_of, site)):
        own, last = found or ({}, None)
        promoted.add(last)
        problems.append(problem)
        for name, facts in own.items():
            run = runs.setdefault(name, facts | {"name": name, "cameras": []})
            run["cameras"].append(camera.name)
            run["live"] &= facts["live"]
            run["settings"] = [*dict.fromkeys([*run["settings"], *facts["settings"]])]
    return {
        "runs": list(runs.values()),
        "promoted": sorted(filter(None, promoted)),
        "problems": list(filter(None, problems)),
    }


def _acts(name: str, camera: Camera) -> pd.DataFrame | None:
    other = camera.with_run(name).now(fresh=True).results
    if not other.exist or Candidate.find(camera.workspace, name) is None:
        return None
    acts = compare_acts(other.cube, camera.now().results.run, other.run)
    keys = "i-" + acts.incident
    return acts.assign(camera=camera.name, key=keys.mask(acts.change == GAINED, keys + OF_RUN + name))


def changes(site: Site, name: str, change: str, offset: int) -> dict[str, Any]:
    """Confirmed acts first, since losing one matters most; then those with no verdict, by priority."""
    answers = list(site.each(partial(_acts, name)))
    tables, problems = (
        [each for _, each, _ in answers if each is not None],
        [each for *_, each in answers if each],
    )
    if not tables:
        raise GoneError(problems[0] if problems else f"there is no re-score named '{name}'")
    acts = pd.concat(tables, ignore_index=True)
    rows = acts.assign(confirmed=acts.verdict == CONFIRMED)[acts.change == change]
    rows = rows.sort_values(["confirmed", "priority"], ascending=False)
    return count_changes(acts) | {
        "rows": as_json(rows[offset : offset + _ROWS]),
        "left": max(0, len(rows) - offset - _ROWS),
        "problems": problems,
    }


def _start(site: Site, cameras: list[str], **arguments: Any) -> dict[str, str]:
    """Promote in the background. Gives the camera whose job shows the progress."""
    if not cameras:
        raise GoneError("there is no such re-score; reload the page")
    first = site.camera(cameras[0])
    where = {"work": site.config, "camera": cameras, "against": site.run or "default"}

    def show(stage: str, call: Callable[[], Any]) -> Any:
        first.job.advance(f"Bringing the results up to date: {stage}", (1 + 3 * first.job.share) / 4.4)
        return call()

    def work() -> None:
        alone = {"work": first.workspace.location, "against": first.run}
        with running_stages_with(show):
            dsde.promote(**(where if site.config else alone), **site.cluster, **arguments)
        for name in cameras:
            site.camera(name).outdate()

    first.job.start(work)
    return {"camera": first.name}


@router.get("")
def get_rescores(site: TheSite) -> Any:
    return rescores(site)


@router.get("/changes")
def get_changes(
    site: TheSite,
    run: Annotated[str, Query(max_length=80)],
    change: Literal["gained", "lost"] = "gained",
    offset: Annotated[int, Query(ge=0)] = 0,
) -> Any:
    return changes(site, run, change, offset)


@router.post("/promote")
def post_promote(site: TheSite, run: Text) -> Any:
    found = site.each(partial(_rescores_of, site))
    return _start(site, [camera.name for camera, own, _ in found if own and run in own[0]], run=run)


@router.post("/undo")
def post_undo(site: TheSite, run: Text) -> Any:
    found = site.each(partial(_rescores_of, site))
    return _start(site, [camera.name for camera, own, _ in found if own and run == own[1]], undo=True)
