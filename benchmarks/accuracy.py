"""Measure every method on the public footage, and rewrite the tables in docs/accuracy.md.

    python -m benchmarks.accuracy DATA [--only METHOD...] [--resume]

Each method's figures are kept in the scratch folder, so `--only` measures a few rows again and keeps
the rest.
"""

import argparse
import json
import math
import sys
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import dsde
from benchmarks import subsense
from benchmarks.accuracy_tables import PETS, SEQUENCES, rewrite_tables
from dsde.runtime.cluster import cluster
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace

ROOT = Path(__file__).parents[1]
ESTIMATORS = ("cd", "ds", "gpa-cd", "gpa-ds", "tuned")
PAPER_PIXELS, PAPER_WINDOW, PAPER_MIN_AREA = 540 * 960, 33, 5500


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


def footage_and_labels(data: Path, sequence: str) -> tuple[Path, Path]:
    if sequence == PETS:
        return data / "pets2009/vtest.avi", data / "pets2009/gt.txt"
    return data / "masks" / sequence / "input", data / "masks" / sequence


def result_file(scratch: Path, row: str, sequence: str) -> Path:
    return scratch / "results" / row / f"{sequence}.json"


def measure(rows: dict[str, Row], data: Path, scratch: Path, sequence: str) -> None:
    """Measure those of `rows` that have no result for this sequence."""
    missing = [name for name in rows if not result_file(scratch, name, sequence).exists()]
    if not missing:
        return
    footage, labels = footage_and_labels(data, sequence)
    work = scratch / "workspaces" / sequence
    Workspace(work).remove("")
    dsde.ingest(footage, work, fps=None if sequence == PETS else 25)
    # Rows of one estimator come together, so that they share a fit.
    for name in sorted(missing, key=lambda name: name.partition("-")[::-1]):
        rows[name].make_run(work, name)
        (measures,) = dsde.evaluate(work, labels=labels, run=name, report=False)["runs"]
        Workspace(scratch).write_json(f"results/{name}/{sequence}.json", measures)
        headline = "box_f1" if sequence == PETS else "pixel_f1"
        print(f"{sequence:9} {name:14} {headline} {measures.get(headline)}", file=sys.stderr, flush=True)
    Workspace(work).remove("")


def finished_results(rows: dict[str, Row], scratch: Path, present: list[str]) -> dict[str, dict[str, Any]]:
    results = {}
    for name in rows:
        files = {sequence: result_file(scratch, name, sequence) for sequence in present}
        if all(file.exists() for file in files.values()):
            results[name] = {sequence: json.loads(file.read_text()) for sequence, file in files.items()}
    return results


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds masks/ and pets2009/")
    parser.add_argument("--only", nargs="*", metavar="METHOD", help="rows to measure, such as 'robust*'")
    parser.add_argument("--resume", action="store_true", help="keep what an interrupted run measured")
    parser.add_argument("--backbone", type=Path, help="PatchCore's ONNX network (default: in DATA/../models)")
    parser.add_argument("--scratch", type=Path, default=ROOT / "benchmarks/scratch/accuracy")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/accuracy.md")
    parser.add_argument("--workers", type=int)
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    backbone = arguments.backbone or arguments.data.resolve().parent / "models/mobilenet_v1_classifier.onnx"
    rows = all_rows(backbone)
    patterns = ["*"] if arguments.only is None else arguments.only
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in rows):
            sys.exit(f"no row is named '{pattern}'; the rows are {', '.join(rows)}")
    chosen = {name: row for name, row in rows.items() if any(fnmatch(name, each) for each in patterns)}
    for name, ready, need in (
        ("subsense", subsense.is_installed(), "pybgs"),
        ("patchcore", backbone.is_file(), backbone),
        *((name, find_spec("transformers"), "dsde[networks]") for name in ("patchcore-resnet", "network")),
    ):
        if not ready and chosen.pop(name, None):
            print(f"{name} is not measured: it needs {need}", file=sys.stderr)
    present = [each for each in (*SEQUENCES, PETS) if footage_and_labels(arguments.data, each)[0].exists()]
    if not present:
        sys.exit(f"{arguments.data}: holds none of the data sets; docs/data.md says how to lay them out")
    scratch = arguments.scratch.resolve()
    for name in () if arguments.resume else chosen:
        Workspace(scratch).remove(f"results/{name}")
    if chosen:
        with cluster(arguments.workers):
            for sequence in present:
                measure(chosen, arguments.data, scratch, sequence)
    titles = {name: row.title for name, row in rows.items()}
    print(rewrite_tables(arguments.page, titles, finished_results(rows, scratch, present)))


if __name__ == "__main__":
    try:
        main()
    except dsde.DsdeError as error:
        sys.exit(f"error: {error}")
