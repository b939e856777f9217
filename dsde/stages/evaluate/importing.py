"""Taking in another tool's detections as an ordinary run."""

import logging
import os
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from dsde.errors import InputError
from dsde.labels.formats import read_labels
from dsde.labels.masks import load_mask
from dsde.labels.truth import Labels
from dsde.locations import Location
from dsde.regions import FrameResult, Region
from dsde.runtime.progress import track
from dsde.settings.evaluate import ImportSettings
from dsde.settings.signatures import takes
from dsde.stages.detect.detect import summarise
from dsde.stages.detect.publish import publish_boxes, publish_results
from dsde.stages.evaluate.baseline import refuse_to_replace_detection
from dsde.stages.evaluate.evaluate import source_sizes
from dsde.stages.evaluate.measures import has_identities
from dsde.store.cube import Cube
from dsde.store.lock import writing
from dsde.store.workspace import Workspace

METHOD = "imported"


@takes(ImportSettings)
def import_detections(work: Location, *, detections: Location, run: str, **settings: Any) -> dict[str, Any]:
    """Store another tool's boxes or masks as the run named `run`, to compare with `evaluate`.

    Args:
        work: The workspace, which holds the footage that the tool saw.
        detections: The tool's output, in any format that `evaluate` reads. Its track ids are kept.
        run: A name for the new run.

    Returns:
        The run's summary, as `detect` gives it, with the `format` and how many entries `matched` of their
        `total`.

    Example:
        >>> dsde.import_detections("work", detections="boxes.csv", run="other-tool")["format"]
        'csv'
    """
    options, workspace = ImportSettings.parse(settings), Workspace(work)
    Cube.open(workspace)
    with writing(workspace):
        cube = Cube.open(workspace)
        refuse_to_replace_detection(workspace, run)
        found = read_labels(detections, cube.index(), source_sizes(cube), options, detections=True)
        if found.frame_labels is not None:
            raise InputError(f"{detections}: has no box columns, such as x0,y0,x1,y1")
        recorded = options.model_dump(mode="json") | {"format": found.format, "path": os.fspath(detections)}
        if found.masks:
            stored = publish_results(
                cube, run, _results(cube, found), method=METHOD, settings=recorded, masks=True
            )
        else:
            least = -np.inf if options.min_score is None else options.min_score
            boxes = found.boxes[found.boxes.score >= least].round(dict.fromkeys(("x0", "y0", "x1", "y1"), 0))
            boxes = boxes[(boxes.x1 > boxes.x0) & (boxes.y1 > boxes.y0)]
            boxes = boxes if has_identities(boxes) else boxes.drop(columns="track")
            stored = publish_boxes(cube, run, boxes, method=METHOD, settings=recorded)
    for note in found.notes:
        logging.getLogger("dsde").warning("%s", note)
    return {
        **summarise(stored),
        "format": found.format,
        "matched": found.matched,
        "total": len(found.entries),
    }


def _results(cube: Cube, found: Labels) -> Iterator[tuple[int, FrameResult]]:
    """The masks as they are, with no clean-up, at the working size."""
    sizes = source_sizes(cube)
    for frame in track(found.frames.tolist(), "Importing"):
        mask = load_mask(found.masks[frame], tuple(sizes[frame].tolist())).foreground.view(np.uint8)
        working = cv2.resize(mask, (cube.width, cube.height), interpolation=cv2.INTER_NEAREST_EXACT)
        _, numbers, stats, _ = cv2.connectedComponentsWithStats(working, connectivity=8)
        regions = [
            Region(x, y, x + width, y + height, area, 1.0, numbers[y : y + height, x : x + width] == number)
            for number, (x, y, width, height, area) in enumerate(stats[1:].tolist(), 1)
        ]
        yield frame, FrameResult(regions)
