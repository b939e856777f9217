"""Writes detections and events in the formats of spreadsheets and of other tools."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dsde.wording import inert

UNLABELLED = "object"


def write_csv(path: Path, table: pd.DataFrame) -> None:
    text = {name: table[name].map(inert, na_action="ignore") for name in ("source", "label") if name in table}
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    is_ascii = all(str(cell).isascii() for column in text.values() for cell in column.unique())
    table.assign(**text).to_csv(
        path, index=False, encoding="utf-8" if is_ascii else "utf-8-sig", lineterminator="\r\n"
    )


def write_json(path: Path, head: Mapping[str, Any], **tables: pd.DataFrame) -> None:
    """One object: the entries of `head`, then each table as a list of rows."""
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head).removesuffix("}"))
        for name, table in tables.items():
            file.write(
                f',\n"{name}": {table.to_json(orient="records", date_format="iso", double_precision=6)}'
            )
        file.write("}\n")


def write_mot(path: Path, detections: pd.DataFrame) -> None:
    """MOTChallenge text, in which frames, tracks and pixels count from 1."""
    columns = {
        "frame": detections.frame + 1,
        "id": detections.track + 1,
        "left": detections.x0 + 1,
        "top": detections.y0 + 1,
        "width": detections.x1 - detections.x0,
        "height": detections.y1 - detections.y0,
        "conf": detections.score.fillna(1),
    }
    table = pd.DataFrame(columns).assign(x=-1, y=-1, z=-1)
    table.to_csv(path, index=False, header=False, float_format="%.6g", lineterminator="\n")


def write_coco(path: Path, frames: pd.DataFrame, detections: pd.DataFrame, description: str) -> None:
    """`frames` has frame, source, source_frame, still, height and width. Ids count from 1."""
    in_video = frames.source + "/" + frames.source_frame.astype(str).str.zfill(6) + ".jpg"
    images = frames.assign(id=frames.frame + 1, file_name=frames.source.where(frames.still, in_video))
    labels = detections.get("label", pd.Series(UNLABELLED, detections.index)).fillna(UNLABELLED)
    categories = {name: number for number, name in enumerate(sorted(set(labels)) or [UNLABELLED], 1)}
    sizes = detections[["x0", "y0"]].assign(w=detections.x1 - detections.x0, h=detections.y1 - detections.y0)
    annotations = {
        "id": detections.detection + 1,
        "image_id": detections.frame + 1,
        "category_id": labels.map(categories),
        "bbox": pd.Series(sizes.to_numpy().tolist(), detections.index, dtype=object),
        "area": detections.area,
        "iscrowd": 0,
        "score": detections.score.fillna(1),
        "track_id": detections.track + 1,
    }
    head = {
        "info": {"description": description},
        "licenses": [],
        "categories": [{"id": number, "name": name} for name, number in categories.items()],
    }
    shown = ["id", "file_name", "height", "width", "frame", "source", "source_frame"]
    write_json(path, head, images=images[shown], annotations=pd.DataFrame(annotations))
