"""Runs the product a stage at a time, and keeps the workspace as it stands after each.

A kept workspace is named by all that made it: the footage, the settings and the code of its stage and those
before. The next stage works on a copy made of hard links, which is safe because dsde only replaces files
whole. Several checkouts can so share one scratch folder.
"""

import ast
import inspect
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import FileLock

import dsde
from benchmarks.scoreboard import parameters
from benchmarks.scoreboard.cameras import Camera
from dsde.errors import InputError
from dsde.runtime.cluster import forget_loaded
from dsde.settings.base import nearest_name
from dsde.settings.detect import ScoringSettings
from dsde.store.versions import digest

ROOT = Path(__file__).parents[2]
NOTE = "scoreboard.json"
KEPT_PER_STAGE = 24  # of each camera; the longest unused go first


@dataclass(frozen=True)
class Stage:
    name: str
    function: str  # in `dsde`
    code: tuple[str, ...]  # patterns under dsde/ of the source that decides its result

    def takes(self, setting: str) -> bool:
        if self.name == "score":
            return setting in ScoringSettings.model_fields
        return setting in inspect.signature(getattr(dsde, self.function)).parameters

    @property
    def files(self) -> list[Path]:
        return source_files(f"dsde/{pattern}" for pattern in self.code)


_STAGES = (
    Stage("ingest", "ingest", ("footage/decoding.py", "footage/sizing.py", "store/versions.py")),
    Stage("fit", "fit", ("density", "methods/robust", "methods/paper", "stages/fit", "store/models.py")),
    Stage("score", "detect", ("methods/*.py", "store/parts.py", "frames.py", "regions.py")),
    Stage("track", "detect", ("tracking", "stages/detect", "boxes.py", "store/runs.py", "store/tables.py")),
    Stage("describe", "describe", ("stages/describe", "networks")),
    Stage("incidents", "incidents", ("stages/incidents", "stages/classify", "settings/incidents.py")),
)
STAGES = [stage for stage in _STAGES if hasattr(dsde, stage.function)]


@dataclass(frozen=True)
class Result:
    """A kept workspace, to read only. `cpu` has each stage's seconds; `warm`: a cache saved some."""

    work: Path
    cpu: dict[str, float]
    warm: bool


@dataclass
class Board:
    """`settings` go to every camera. Stages up to `keep` are reused even if their code has changed."""

    data: Path
    scratch: Path
    settings: Mapping[str, Any] = field(default_factory=dict)
    keep: str | None = None

    def run(self, camera: Camera, until: str = "incidents", **changes: Any) -> Result:
        """Take the camera as far as the stage `until`. `changes` are settings and named parameters."""
        values = _with_tracking_table({**camera.settings, **self.settings, **changes})
        owners = {name: _first_stage_of(name) for name in values}
        names, footage = [stage.name for stage in STAGES], self.data / camera.footage
        asked, made, work = _footage_digest(footage), "", None
        for place, stage in enumerate(STAGES[: names.index(until) + 1]):
            own = {name: _content(value) for name, value in sorted(values.items()) if owners[name] is stage}
            asked = digest(asked, own)
            target = (
                self.scratch / camera.name / f"{stage.name}-{digest(made, asked, code_digest(stage.files))}"
            )
            last_used = target.with_name(f".{stage.name}-{digest(str(ROOT), asked)}.last")
            if self.keep and place <= names.index(self.keep) and last_used.exists():
                earlier = target.with_name(last_used.read_text())
                target = earlier if earlier.exists() else target
            target.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(target.with_name(f".{target.name}.lock")):
                if not target.exists():
                    print(f"{camera.name}: {stage.name}", file=sys.stderr, flush=True)
                    _make(stage, footage, work, target, values)
            os.utime(target)
            last_used.write_text(target.name)
            made, work = target.name, target
        assert work is not None
        note = json.loads((work / NOTE).read_text())
        return Result(work, note["cpu"], note["warm"])


@contextmanager
def copy_of(work: Path | None, folder: Path | None = None) -> Iterator[Path]:
    """A copy of a kept workspace that may be written to, and is then thrown away."""
    with TemporaryDirectory(prefix=".making-", dir=folder or (work and work.parent)) as temporary:
        copy = Path(temporary) / "work"
        if work is not None:
            shutil.copytree(work, copy, True, shutil.ignore_patterns(".lock", "figures-*"), os.link)
        yield copy


def _make(stage: Stage, footage: Path, before: Path | None, target: Path, values: Mapping[str, Any]) -> None:
    note = json.loads((before / NOTE).read_text()) if before else {"cpu": {}, "warm": False}
    function, track = getattr(dsde, stage.function), next(each for each in STAGES if each.name == "track")
    settings = {
        name: value for name, value in values.items() if name in inspect.signature(function).parameters
    }
    named = {name: value for name, value in values.items() if parameters.is_parameter(name)}
    # Scoring cannot be run without tracking. This says whether the tracks that it leaves are the wanted ones.
    tracked = digest(code_digest(track.files), repr(settings), repr(named))
    shared_cache = target.parent / "cache"
    shared_cache.mkdir(exist_ok=True)
    with copy_of(before, target.parent) as work, parameters.changed(named):
        uses_network = bool(settings.get("detector") or settings.get("describer"))
        note["warm"] |= uses_network and any(shared_cache.iterdir())
        start = _cpu_seconds()
        if stage.name == "ingest":
            function(footage, work, **settings)
        elif stage is not track or note["tracked"] != tracked:
            if stage is track:
                _keep_only_regions(work)
            with _cache_shared(work, shared_cache if uses_network else None):
                summary = function(work, **settings)
        spent = _cpu_seconds() - start
        if stage.name == "score":
            scoring = min(spent, summary["seconds_per_frame"] * summary["scored"])
            note["cpu"] |= {"score": scoring, "track": spent - scoring}
            note["tracked"] = tracked
        elif stage is not track or note["tracked"] != tracked:
            note["cpu"][stage.name] = spent
        forget_loaded()
        (work / NOTE).unlink(missing_ok=True)  # a hard link to the stage before's
        (work / NOTE).write_text(json.dumps(note))
        work.rename(target)
    for old in sorted(target.parent.glob(f"{stage.name}-*"), key=os.path.getmtime)[:-KEPT_PER_STAGE]:
        shutil.rmtree(old, ignore_errors=True)


@contextmanager
def _cache_shared(work: Path, shared: Path | None) -> Iterator[None]:
    """Lend the workspace what networks have answered in the camera's other trials, and keep what it adds."""

    def link(source: str, target: str) -> None:
        Path(target).unlink(missing_ok=True)
        os.link(source, target)

    def merge(source: Path, target: Path) -> None:
        with FileLock(work.parents[1] / ".cache.lock"):
            shutil.copytree(source, target, copy_function=link, dirs_exist_ok=True)

    if shared:
        merge(shared, work / "cache")
    yield
    if shared:
        merge(work / "cache", shared)


def _keep_only_regions(work: Path) -> None:
    """dsde makes a run that has lost its record again from its regions, without scoring."""
    for each in (work / "runs/default").iterdir():
        if each.name != "regions.parquet":
            shutil.rmtree(each) if each.is_dir() else each.unlink()


def _with_tracking_table(values: Mapping[str, Any]) -> dict[str, Any]:
    """`tracking.NAME` is an entry of the setting `tracking`."""
    prefix = "tracking."
    table = {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
    others = {name: value for name, value in values.items() if not name.startswith(prefix)}
    return others | {"tracking": {**others.get("tracking", {}), **table}} if table else others


def _first_stage_of(name: str) -> Stage:
    if parameters.is_parameter(name):
        home = parameters.home_of(name).resolve()
        return next((stage for stage in STAGES if home in stage.files), STAGES[1])
    if stage := next((stage for stage in STAGES if stage.takes(name)), None):
        return stage
    known = [each for stage in STAGES for each in inspect.signature(getattr(dsde, stage.function)).parameters]
    raise InputError(f"unknown setting '{name}'; did you mean '{nearest_name(name, known)}'?")


def source_files(patterns: Iterable[str]) -> list[Path]:
    found = (path.resolve() for pattern in patterns for path in ROOT.glob(pattern))
    return sorted(file for path in found for file in (path.rglob("*.py") if path.is_dir() else [path]))


def code_digest(files: Sequence[Path]) -> str:
    return digest([_meaning(file.read_text(encoding="utf-8")) for file in files])


@cache
def _meaning(source: str) -> str:
    """A digest that comments, docstrings and layout leave unchanged."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return digest(ast.dump(tree))


def _content(value: Any) -> str:
    """A setting that names a TOML file changes when the file does."""
    return Path(value).read_text(encoding="utf-8") if str(value).endswith(".toml") else repr(value)


def _footage_digest(footage: Path) -> str:
    files = sorted(footage.iterdir()) if footage.is_dir() else [footage]
    return digest(str(footage.resolve()), [(each.name, each.stat().st_size) for each in files])


def _cpu_seconds() -> float:
    return sum(os.times()[:4])
