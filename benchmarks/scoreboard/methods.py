"""The methods and the baselines, side by side on the cameras that have masks, and on PETS."""

import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatch
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import dsde
from benchmarks import subsense
from benchmarks.scoreboard.cameras import LEFT_OUT, SEQUENCES, Camera
from benchmarks.scoreboard.stages import Board, code_digest, copy_of, source_files
from benchmarks.scoreboard.tables import Table, cell
from dsde.errors import InputError
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace

PETS = "pets"
ESTIMATORS = ("cd", "ds", "gpa-cd", "gpa-ds", "tuned")
PAPER_PIXELS, PAPER_WINDOW, PAPER_MIN_AREA = 540 * 960, 33, 5500
_CODE = ("dsde/density", "dsde/methods", "dsde/tracking", "dsde/stages/detect", "dsde/stages/evaluate")
_SMOOTHED_AND_NOT = {
    "`robust`": ("robust", "robust-cd"),
    "`paper`, scaled constants: DS − CD": ("scaled-ds", "scaled-cd"),
    "`paper`, scaled constants: GPA-DS − GPA-CD": ("scaled-gpa-ds", "scaled-gpa-cd"),
}
_SUMMARY = {  # a column's measure, its cameras, and the factor to its unit
    "Pixel F": ("pixel_f1", SEQUENCES, 1),
    "Pixel F, left out": ("pixel_f1", LEFT_OUT, 1),
    "Image F1": ("image_f1", SEQUENCES, 1),
    "Mean IoU": ("mean_iou", SEQUENCES, 1),
    "Median IoU": ("median_iou", SEQUENCES, 1),
    "ms a frame": ("seconds_per_frame", SEQUENCES, 1000),
    "PETS box F1": ("box_f1", [PETS], 1),
    "PETS IDF1": ("idf1", [PETS], 1),
    "PETS ms a frame": ("seconds_per_frame", [PETS], 1000),
}

Measures = Mapping[str, Mapping[str, Any]]  # by camera, then by measure


class Row(NamedTuple):
    title: str
    make_run: Callable[[Path, str], object]


def scaled_constants(height: int, width: int) -> dict[str, int]:
    """The window and the smallest region cover the same share of the frame as in the paper."""
    share = height * width / PAPER_PIXELS
    window = 2 * round((PAPER_WINDOW * math.sqrt(share) - 1) / 2) + 1
    return {"window": window, "min_area": round(PAPER_MIN_AREA * share)}


def run_robust(work: Path, run: str, **fitting: Any) -> None:
    dsde.fit(work, method="robust", **fitting)
    dsde.detect(work, run=run, method="robust", masks=True)


def run_paper(work: Path, run: str, *, estimator: str, scaled: bool) -> None:
    cube = Cube.open(Workspace(work))
    dsde.fit(work, method="paper", estimator=estimator)
    constants = scaled_constants(cube.height, cube.width) if scaled else {}
    dsde.detect(work, run=run, method="paper", masks=True, **constants)


def run_baseline(work: Path, run: str, **settings: Any) -> None:
    dsde.baseline(work, run=run, **{"method": run} | settings)


def all_rows(backbone: Path) -> dict[str, Row]:
    rows = {
        "robust": Row("`robust`", run_robust),
        "robust-cd": Row("`robust`, no spatial smoothing", partial(run_robust, estimator="cd")),
    }
    for kind, words in (("paper", "paper's constants"), ("scaled", "scaled constants")):
        for estimator in ESTIMATORS:
            title = f"`paper`, {'tuned' if estimator == 'tuned' else estimator.upper()}, {words}"
            rows[f"{kind}-{estimator}"] = Row(
                title, partial(run_paper, estimator=estimator, scaled=kind == "scaled")
            )
    return rows | {
        "mog2": Row("MOG2", run_baseline),
        "knn": Row("KNN", run_baseline),
        "median": Row("Median background", run_baseline),
        "rpca": Row("RPCA at 120×160", run_baseline),
        "lrpca": Row("LRPCA", run_baseline),
        "b-sssr": Row("B-SSSR", run_baseline),
        "patchcore": Row("PatchCore on MobileNet", partial(run_baseline, backbone=backbone)),
        "rpca-full": Row(
            "RPCA at the working size, one frame in 10",
            partial(run_baseline, method="rpca", full_size=True, stride=10),
        ),
        "patchcore-resnet": Row(
            "PatchCore on ResNet-50, one frame in 25",
            partial(run_baseline, method="patchcore", backbone="microsoft/resnet-50", stride=25),
        ),
        "network": Row(
            "DETR alone, one frame in 50",
            partial(run_baseline, detector="facebook/detr-resnet-50", stride=50),
        ),
        "subsense": Row("SuBSENSE", subsense.run_subsense),
    }


def choose_rows(rows: Mapping[str, Row], patterns: Sequence[str], backbone: Path) -> dict[str, Row]:
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in rows):
            raise InputError(f"no method is named '{pattern}'; choose among {', '.join(rows)}")
    chosen = {name: row for name, row in rows.items() if any(fnmatch(name, each) for each in patterns)}
    for name, ready, need in (
        ("subsense", subsense.is_installed(), "pybgs"),
        ("patchcore", backbone.is_file(), backbone),
        *((name, find_spec("transformers"), "dsde[networks]") for name in ("patchcore-resnet", "network")),
    ):
        if not ready and chosen.pop(name, None):
            print(f"{name} is not measured: it needs {need}", file=sys.stderr)
    return chosen


def compare(board: Board, cameras: Sequence[Camera], rows: Mapping[str, Row]) -> dict[str, Measures]:
    """Each row's measures. Those that this code has measured before are read back."""
    results: dict[str, dict[str, Any]] = {name: {} for name in rows}
    code = code_digest(source_files(_CODE))
    for camera in (each for each in cameras if each.name in (*SEQUENCES, PETS)):
        ingested = board.run(camera, "ingest").work
        with copy_of(ingested) as work:
            # Rows of one estimator come together, so that they share a fit.
            for name in sorted(rows, key=lambda name: name.partition("-")[::-1]):
                stored = ingested / f"figures-{name}-{code}.json"
                if not stored.exists():
                    print(f"{camera.name}: {name}", file=sys.stderr, flush=True)
                    rows[name].make_run(work, name)
                    evaluated = dsde.evaluate(work, board.data / str(camera.labels), run=name, report=False)
                    stored.write_text(json.dumps(evaluated["runs"][0]))
                results[name][camera.name] = json.loads(stored.read_text())
    return dict(results)


def tables(titles: Mapping[str, str], results: Mapping[str, Measures]) -> dict[str, Table]:
    """By their markers in the manual. A mean is over the cameras that were measured."""
    summary = {
        titles[name]: [
            cell(factor * _mean(result, measure, cameras), ".3f" if factor == 1 else ".2f")
            for measure, cameras, factor in _SUMMARY.values()
        ]
        for name, result in results.items()
    }
    sequences = {
        titles[name]: [cell(_mean(result, "pixel_f1", [each])) for each in SEQUENCES]
        for name, result in results.items()
    }
    parts = [*(("pixel_f1", [each]) for each in SEQUENCES), ("pixel_f1", SEQUENCES), ("box_f1", [PETS])]
    gains = {
        title: [cell(_mean(results[smooth], *each) - _mean(results[plain], *each), "+z.3f") for each in parts]
        for title, (smooth, plain) in _SMOOTHED_AND_NOT.items()
        if smooth in results and plain in results
    }
    return {
        "summary": Table("Method", list(_SUMMARY), summary),
        "sequences": Table("Method", SEQUENCES, sequences),
        "ablation": Table("Method", [*SEQUENCES, "Mean", "PETS box F1"], gains),
    }


def _mean(result: Measures, measure: str, cameras: Sequence[str]) -> float:
    values = [value for each in cameras if (value := result.get(each, {}).get(measure)) is not None]
    return fmean(values) if values else math.nan
