"""Run dsde as a user would on every labelled camera, and print how right it is.

    python -m benchmarks.scoreboard DATA [--cameras lecture 'room2*' task:unusual] [--sheet FOLDER]
    python -m benchmarks.scoreboard DATA --sweep sensitivity=0.4,0.5,0.6 --set unusual_per_day=10
    python -m benchmarks.scoreboard DATA --methods 'robust*' mog2 --studies '*' --write

Stages are kept in the scratch folder, and made again only when their settings or code have changed.
"""

import argparse
import ast
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.scoreboard import methods
from benchmarks.scoreboard.cameras import CAMERAS, Camera, choose
from benchmarks.scoreboard.figures import Figures, measure
from benchmarks.scoreboard.sheet import draw_sheets
from benchmarks.scoreboard.stages import ROOT, STAGES, Board, Result
from benchmarks.scoreboard.sweep import MEASURES, sweep
from benchmarks.scoreboard.tables import Table, cell
from dsde.errors import DsdeError, InputError
from dsde.runtime.cluster import cluster

# Further rows. Each is a module here, with `NEEDS` (a path under DATA) and `measure(board)`, which gives
# a result in words under each row's title.
STUDIES = (
    "zone",
    "bytetrack",
    "floor",
    "drawn_speeds",
    "running",
    "counts",
    "left",
    "joined_falls",
    "unusual",
    "replay",
    "words",
    "phrase_search",
)
COLUMNS = (
    *("Minutes", "Found", "Wrong", "Wrong an hour", "Repeats", "First ten right", "Frame AUC"),
    *("IDF1", "Box F1", "Pixel F", "CPU minutes an hour"),
)


def camera_row(figures: Figures, result: Result) -> list[str]:
    cpu = sum(result.cpu.values()) / 60 / figures.hours
    return [
        cell(60 * figures.hours, ".1f"),
        f"{figures.found} of {figures.acts}" if figures.acts else "",
        cell(figures.wrong, "d"),
        cell(None if figures.wrong is None else figures.wrong / figures.hours, ".0f"),
        cell(figures.repeats, "d"),
        f"{figures.first_right} of {figures.first_rows}" if figures.acts else "",
        *map(cell, (figures.frame_auc, figures.idf1, figures.box_f1, figures.pixel_f1)),
        "over " * result.warm + cell(cpu, ".1f"),
    ]


def score_cameras(board: Board, cameras: Sequence[Camera], arguments: argparse.Namespace) -> Table:
    rows, notes = {}, []
    for camera in cameras:
        result = board.run(camera, arguments.until)
        rows[camera.name] = camera_row(measure(camera, board.data, result), result)
        if arguments.verbose:
            spent = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in result.cpu.items())
            notes.append(f"{result.work}  CPU s: {spent}")
        if arguments.sheet:
            notes += map(str, draw_sheets(camera, board.data, result, arguments.sheet))
    print(*notes, sep="\n")
    return Table("Camera", COLUMNS, rows)


def run_studies(board: Board, patterns: Sequence[str]) -> Table:
    rows = {}
    for pattern in patterns:
        if not (names := [name for name in STUDIES if fnmatch(name, pattern)]):
            raise InputError(f"no study is named '{pattern}'; choose among {', '.join(STUDIES)}")
        for study in (import_module(f"benchmarks.scoreboard.{name}") for name in names):
            if (board.data / study.NEEDS).exists():
                rows |= {title: [result] for title, result in study.measure(board).items()}
    return Table("What", ["Result"], rows)


def parse_arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, stages = parser.add_argument, [stage.name for stage in STAGES]
    add("data", type=Path, help="the folder of public data; see docs/data.md")
    add("--cameras", nargs="+", default=["*"], metavar="NAME", help="names, patterns or task:falls")
    add("--describer", help="as for `dsde run`")
    add("--detector", help="as for `dsde run`")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting, tracking.NAME or dsde.module.NAME",
    )
    add("--sweep", action="append", default=[], metavar="NAME=A,B", help="as --set; several make a grid")
    add("--by", choices=MEASURES, help="what a sweep maximises (default: each camera's own measure)")
    add("--until", choices=stages[3:], default="incidents", help="stop after this stage")
    add("--keep", choices=stages, help="reuse the stages up to this one, though their code has changed")
    add("--fresh", action="store_true", help="reuse nothing, so that the CPU times are all of this run")
    add("--sheet", type=Path, metavar="FOLDER", help="draw contact sheets of what went wrong")
    add("--methods", nargs="+", default=[], metavar="NAME", help="compare these methods and baselines too")
    add("--studies", nargs="+", default=[], metavar="NAME", help=f"also measure: {', '.join(STUDIES)}")
    add("--no-cameras", action="store_true", help="give only --methods and --studies")
    add("--backbone", type=Path, help="PatchCore's ONNX network (default: in DATA/../models)")
    add("--write", action="store_true", help="put the measured rows in the manual")
    add("--page", type=Path, default=ROOT / "docs/accuracy.md")
    add("--scratch", type=Path, default=ROOT / "benchmarks/scratch/scoreboard")
    add("--workers", type=int, default=min(4, os.cpu_count() or 1), choices=range(1, 5), help="threads")
    add("--verbose", "-v", action="store_true", help="print each workspace, and each stage's CPU time")
    arguments = parser.parse_args(words)
    if arguments.write and (
        arguments.set or arguments.sweep or arguments.keep or arguments.until != "incidents"
    ):
        parser.error("--write records the defaults, so it cannot go with --set, --sweep, --keep or --until")
    return arguments


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"'{text}': write it as NAME=VALUE")
    return name, value


def _value(text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        return text


def main(words: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(words)
    data, cameras = arguments.data.resolve(), choose(arguments.data, arguments.cameras)
    networks = {name: value for name in ("describer", "detector") if (value := getattr(arguments, name))}
    settings = networks | {name: _value(value) for name, value in map(_assignment, arguments.set)}
    grid = {name: list(map(_value, values.split(","))) for name, values in map(_assignment, arguments.sweep)}
    backbone = arguments.backbone or data.parent / "models/mobilenet_v1_classifier.onnx"
    every_method = methods.all_rows(backbone)
    compared = methods.choose_rows(every_method, arguments.methods, backbone)

    def show(table: Table, marker: str, order: Sequence[str] = ()) -> None:
        if table.rows:
            print(table.aligned(), end="\n\n", flush=True)
            if arguments.write:
                table.write(arguments.page, marker, order)

    arguments.scratch.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        scratch = arguments.scratch.resolve()
        if arguments.fresh:
            scratch = Path(held.enter_context(TemporaryDirectory(prefix="fresh-", dir=scratch)))
        board = Board(data, scratch, settings, arguments.keep)
        held.enter_context(cluster(arguments.workers))
        if grid:
            print(sweep(board, cameras, grid, arguments.by, arguments.until))
        elif not arguments.no_cameras:
            table = score_cameras(board, cameras, arguments)
            show(table, "-".join(["cameras", *networks]), [camera.name for camera in CAMERAS])
        show(run_studies(board, arguments.studies), "studies")
        if compared:
            titles = {name: row.title for name, row in every_method.items()}
            for marker, table in methods.tables(titles, methods.compare(board, cameras, compared)).items():
                show(table, marker, list(titles.values()))


if __name__ == "__main__":
    logging.getLogger("dsde").setLevel(logging.ERROR)
    try:
        main()
    except DsdeError as error:
        sys.exit(f"error: {error}")
