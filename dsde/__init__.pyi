# Written by `make stub`, so that editors show each function's settings. Do not edit.
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from dsde.errors import DamagedStoreError as DamagedStoreError
from dsde.errors import DsdeError as DsdeError
from dsde.errors import InputError as InputError
from dsde.locations import Location

__version__: str
__all__: list[str]

def baseline(
    work: Location,
    *,
    run: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    backbone: str | None = None,
    input_size: int | None = None,
    input_scaling: Literal["symmetric", "unit", "imagenet", "caffe", "none"] | None = None,
    layer: str | None = None,
    detector: str | None = None,
    objects: list[str] = [],
    detector_confidence: float | None = None,
    min_event: float = 0.4,
    merge_gap: float = 2.0,
    padding: float = 1.0,
    method: Literal["mog2", "knn", "median", "rpca", "lrpca", "b-sssr", "patchcore", "network"] = "mog2",
    threshold: float | None = None,
    min_area: int | None = None,
    start: float | None = None,
    end: float | None = None,
    stride: int = 1,
    masks: bool = True,
    seed: int = 0,
    full_size: bool = False,
    window_frames: int | None = None,
    rank: int = 1,
    superpixels: int = 2500,
    graphs: bool = True,
) -> dict[str, Any]:
    """Find objects with another method, such as MOG2, LRPCA or a detector alone, for comparison."""

def classify(
    work: Location,
    *,
    run: str = "default",
    classifier: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    backbone: str | None = None,
    alert: list[str] = [],
    min_act: float = 0.5,
    min_confidence: float = 0.6,
) -> dict[str, Any]:
    """Add `label` and `confidence` to a run's detections, tracks and events, and count them by class."""

def demo(work: Location = "demo-workspace", *, workers: int | None = None) -> dict[str, Any]:
    """Draw a mine laneway, and take it through every stage to a report and a ranked list of incidents."""

def describe(
    work: Location,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    describer: str | None = None,
    object_classes: list[str] | None = None,
    optical_flow: bool = True,
) -> dict[str, Any]:
    """Measure how each track moves and what it looks like, and store that with the run."""

def detect(
    work: Location,
    *,
    run: str = "default",
    model: Location | None = None,
    keep_scored: bool = False,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    method: str = "robust",
    sensitivity: float = 0.5,
    alpha1: float = 0.06,
    alpha2: float = 0.42,
    window: int = 33,
    min_area: int | None = None,
    include: list[str] = [],
    exclude: list[str] = [],
    start: float | None = None,
    end: float | None = None,
    stride: int = 1,
    skim: bool = False,
    masks: bool = False,
    min_event: float = 0.4,
    merge_gap: float = 2.0,
    padding: float = 1.0,
    tracker: str = "offline",
    tracking: dict[str, float] = {},
    detector: str | None = None,
    objects: list[str] = [],
    detector_confidence: float | None = None,
) -> dict[str, Any]:
    """Find objects, tracks and events in a workspace's footage, and store them as a named run."""

def estimate_density(
    data: Any,
    estimator: Literal["cd", "ds", "gpa-cd", "gpa-ds", "tuned"] = "gpa-ds",
    *,
    dim: Any | None = None,
    value_range: tuple[float, float] | None = None,
    levels: Any | str | None = None,
    **settings: Any,
) -> Any:
    """Estimate the density of the values at each place in a stack of images."""

def evaluate(
    work: Location,
    labels: Location | None = None,
    *,
    run: str | Iterable[str] = "default",
    format: Literal["masks", "mot", "coco", "yolo", "csv", "minelaneway", "cvat", "label-studio"]
    | None = None,
    first_frame: int | None = None,
    frame_step: float | None = None,
    label_size: str | None = None,
    classes: list[str] = [],
    encoding: str | None = None,
    unlisted: Literal["skip", "empty"] | None = None,
    acts: list[str] = [],
    iou: float = 0.5,
    report: bool = True,
    worst: int = 12,
) -> dict[str, Any]:
    """Measure one run, or several side by side, against labels, and write a report."""

def export(
    work: Location,
    *,
    format: str,
    output: Location,
    run: str = "default",
    table: Literal["detections", "events", "tracks", "incidents"] = "detections",
    label: list[str] = [],
    event: list[int] = [],
    incident: list[str] = [],
    boxes: bool = True,
    blur: bool = False,
    labels: str | None = None,
    verdicts: bool = False,
    every: float | None = None,
    validation: float = 0.2,
    overwrite: bool = False,
) -> str:
    """Write a run as tables, labels for another tool, a detector's training set, pictures or video."""

def find(
    work: Location,
    phrase: str | None = None,
    *,
    camera: str | Sequence[str] | None = None,
    start: str | Any | None = None,
    end: str | Any | None = None,
    run: str | None = None,
    zone: str | None = None,
    object: list[str] = [],
    colour: list[str] = [],
    like: str | None = None,
    limit: int = 20,
) -> list[dict[str, Any]]:
    """Search the tracks of a camera or a whole site. What could not be searched is logged as a warning."""

def fit(
    work: Location,
    *,
    refresh: bool = False,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    method: str = "robust",
    estimator: Literal["cd", "ds", "gpa-cd", "gpa-ds", "tuned"] = "gpa-ds",
    bandwidth: float | None = None,
    gpa_bandwidth: float | None = None,
    grid_points: int = 500,
    grid: Literal["random", "even"] = "random",
    radius: int = 1,
    borders: Literal["renormalise", "zero"] = "renormalise",
    seed: int = 0,
    sample_frames: int = 2000,
) -> dict[str, Any]:
    """Build a workspace's model, unless it is already built from this footage with these settings."""

def import_detections(
    work: Location,
    *,
    detections: Location,
    run: str,
    format: Literal["masks", "mot", "coco", "yolo", "csv", "minelaneway", "cvat", "label-studio"]
    | None = None,
    first_frame: int | None = None,
    frame_step: float | None = None,
    label_size: str | None = None,
    classes: list[str] = [],
    encoding: str | None = None,
    min_event: float = 0.4,
    merge_gap: float = 2.0,
    padding: float = 1.0,
    min_score: float | None = None,
) -> dict[str, Any]:
    """Store another tool's boxes or masks as the run named `run`, to compare with `evaluate`."""

def incidents(
    work: Location,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    rules: Location | Sequence[Mapping[str, Any]] | None = None,
    floor: Any | None = None,
    unusual_per_day: int = 5,
    unusual_smoothing: float = 0.5,
    optical_flow: bool = True,
) -> dict[str, Any]:
    """Rank what someone should look at: broken rules, the classifier's alerts, and unusual acts."""

def info(work: Location) -> dict[str, Any]:
    """Describe a workspace's footage, models and runs."""

def ingest(
    inputs: Location | Iterable[Location],
    work: Location,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    timezone: str | None = None,
    site_timezone: str | None = None,
    clock_format: str | None = None,
    one_camera: bool = False,
    rotate: int | None = None,
    size: str | None = None,
    fps: float | None = None,
    keep_frames: bool = True,
    skim: bool = False,
) -> dict[str, Any]:
    """Add one camera's footage to a workspace, creating it if need be."""

def init(
    folder: Location,
    config: Location = "dsde.toml",
    *,
    timezone: str | None = None,
    site_timezone: str | None = None,
    clock_format: str | None = None,
    one_camera: bool = False,
    rotate: int | None = None,
    describer: str | None = None,
) -> dict[str, Any]:
    """Survey a recorder's folder, and write a `dsde.toml` with an entry for each camera in it."""

def open(work: Location) -> xr.DataTree:
    """Open a workspace or a site for reading, as a tree of labelled datasets with a `.dsde` accessor."""

def promote(
    work: Location,
    run: str | None = None,
    *,
    undo: bool = False,
    camera: str | Iterable[str] | None = None,
    against: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Make a re-score's results and settings the live ones, or go back to those before the last promotion."""

def prune(
    work: Location,
    *,
    keep_days: float | None = None,
    keep_gb: float | None = None,
    keep_pictures_days: float | None = None,
    keep_pictures_gb: float | None = None,
    keep_results_days: float | None = None,
    keep_results_gb: float | None = None,
) -> dict[str, Any]:
    """Drop a workspace's oldest frames, pictures or results, by age or by size. It needs no free space."""

def read_table(
    work: Location,
    table: Literal["incidents", "tracks", "verdicts"],
    *,
    camera: str | Sequence[str] | None = None,
    start: str | Any | None = None,
    end: str | Any | None = None,
    run: str | None = None,
) -> Any:
    """Read a table of one camera or of a whole site, with the verdicts of this moment. It writes nothing."""

def report(
    work: Location, *, run: str = "default", workers: int | None = None, scheduler: str | None = None
) -> str:
    """Write the page of a run's ranked incidents and its events, which opens from disk with no network."""

def rescore(
    work: Location,
    *,
    run: str,
    against: str = "default",
    camera: str | Iterable[str] | None = None,
    start: float | str | Any | None = None,
    end: float | str | Any | None = None,
    model: Location | None = None,
    classifier: Location | None = None,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    method: str = "robust",
    sensitivity: float = 0.5,
    alpha1: float = 0.06,
    alpha2: float = 0.42,
    window: int = 33,
    min_area: int | None = None,
    include: list[str] = [],
    exclude: list[str] = [],
    stride: int = 1,
    skim: bool = False,
    masks: bool = False,
    min_event: float = 0.4,
    merge_gap: float = 2.0,
    padding: float = 1.0,
    tracker: str = "offline",
    tracking: dict[str, float] = {},
    detector: str | None = None,
    objects: list[str] = [],
    detector_confidence: float | None = None,
    describer: str | None = None,
    object_classes: list[str] | None = None,
    optical_flow: bool = True,
    backbone: str | None = None,
    alert: list[str] = [],
    min_act: float = 0.5,
    min_confidence: float = 0.6,
    rules: Location | Sequence[Mapping[str, Any]] | None = None,
    floor: Any | None = None,
    unusual_per_day: int = 5,
    unusual_smoothing: float = 0.5,
) -> dict[str, Any]:
    """Try other settings on stored footage, in a new run, and say which acts that gains and loses."""

def review(
    work: Location,
    *,
    run: str | None = None,
    rules: Location | None = None,
    wait: bool = True,
    port: int | None = None,
    host: str = "127.0.0.1",
    allow_host: list[str] = [],
    blur: bool = False,
    videos: int = 2,
) -> Any:
    """Serve the pages in which to review incidents, draw rules and train, and print the link to them."""

def run(
    inputs: Location | Iterable[Location],
    work: Location,
    *,
    run: str = "default",
    model: Location | None = None,
    labels: Location | None = None,
    upgrade: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    timezone: str | None = None,
    site_timezone: str | None = None,
    clock_format: str | None = None,
    one_camera: bool = False,
    rotate: int | None = None,
    size: str | None = None,
    fps: float | None = None,
    keep_frames: bool = True,
    skim: bool = False,
    method: str = "robust",
    estimator: Literal["cd", "ds", "gpa-cd", "gpa-ds", "tuned"] = "gpa-ds",
    bandwidth: float | None = None,
    gpa_bandwidth: float | None = None,
    grid_points: int = 500,
    grid: Literal["random", "even"] = "random",
    radius: int = 1,
    borders: Literal["renormalise", "zero"] = "renormalise",
    seed: int = 0,
    sample_frames: int = 2000,
    sensitivity: float = 0.5,
    alpha1: float = 0.06,
    alpha2: float = 0.42,
    window: int = 33,
    min_area: int | None = None,
    include: list[str] = [],
    exclude: list[str] = [],
    start: float | None = None,
    end: float | None = None,
    stride: int = 1,
    masks: bool = False,
    min_event: float = 0.4,
    merge_gap: float = 2.0,
    padding: float = 1.0,
    tracker: str = "offline",
    tracking: dict[str, float] = {},
    detector: str | None = None,
    objects: list[str] = [],
    detector_confidence: float | None = None,
    describer: str | None = None,
    object_classes: list[str] | None = None,
    optical_flow: bool = True,
    rules: Location | Sequence[Mapping[str, Any]] | None = None,
    floor: Any | None = None,
    unusual_per_day: int = 5,
    unusual_smoothing: float = 0.5,
) -> dict[str, Any]:
    """Take footage through every stage, to a report and a ranked list of incidents."""

def scan(
    config: Location = "dsde.toml",
    *,
    cameras: Iterable[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, dict[str, Any]]:
    """Take each camera's new recordings through to its incidents, its alerts and its report."""

def simulate(
    output: Location = "dsde-simulation",
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    mean: str | None = None,
    mean_window: int = 5,
    sigma: float = 0.16,
    n: list[int] = [100, 500, 1000],
    replications: int = 10,
    test_points: int = 100,
    radius: int = 1,
    borders: Literal["renormalise", "zero"] = "renormalise",
    seed: int = 0,
) -> list[dict[str, Any]]:
    """Run the paper's simulation study, with `tuned` beside its four estimators."""

def status(
    config: Location = "dsde.toml",
    *,
    cameras: Iterable[str] | None = None,
    prometheus: Location | None = None,
    hours: int = 24,
) -> dict[str, dict[str, Any]]:
    """Say how each camera is doing: its faults, what became of each hour, its backlog and its disk."""

def summary(
    work: Location,
    *,
    start: str | Any | None = None,
    end: str | Any | None = None,
    camera: str | Sequence[str] | None = None,
    run: str | None = None,
) -> dict[str, Any]:
    """Count incidents for each hour examined and each hundred passages, beside the period before."""

def train(
    work: Location | Sequence[Location],
    labels: Location | Sequence[Location] | None = None,
    *,
    run: str = "default",
    workers: int | None = None,
    scheduler: str | None = None,
    backbone: str | None = None,
    input_size: int | None = None,
    input_scaling: Literal["symmetric", "unit", "imagenet", "caffe", "none"] | None = None,
    layer: str | None = None,
    recipe: Literal["tuned", "paper"] = "tuned",
    hold_out: Literal["auto", "camera", "clip", "event", "track"] = "auto",
    splits: int = 100,
    baseline: bool = True,
    max_examples: int = 4000,
    encoding: str | None = None,
    first_frame: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Train a classifier on labelled detections, store it in the workspace, and measure its accuracy."""

def verdicts(
    work: Location, *, export: Location | None = None, merge: Location | None = None
) -> dict[str, Any]:
    """Count the verdicts of a workspace or a site, and copy them to or from a file."""

def verify(work: Location, *, workers: int | None = None, scheduler: str | None = None) -> dict[str, Any]:
    """Check every stored file against its checksum, and note what is damaged for the next run to repair."""
