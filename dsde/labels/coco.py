"""COCO JSON: a data set with images and annotations, or a detector's list of results."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dsde.errors import InputError
from dsde.labels.matching import UNMATCHED
from dsde.labels.tables import first_fault, write_json
from dsde.labels.truth import Labels, Reading, box_table, from_corner_and_size, listed, track_ids


def _as_text(value: Any) -> Any:
    """7, 7.0 and "7" are one id."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if isinstance(value, int) else value


_Id = Annotated[str, BeforeValidator(_as_text)]
_Extent = Annotated[float, Field(ge=0)]


class _Entry(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, str_strip_whitespace=True)


class _Image(_Entry):
    id: _Id
    file_name: str = Field(min_length=1)
    width: _Extent | None = None
    height: _Extent | None = None
    source: Any = None
    source_frame: int | None = Field(None, ge=0, lt=2**53)


class _Attributes(_Entry):
    """CVAT's addition to an annotation."""

    track_id: _Id | None = None


class _Annotation(_Entry):
    image_id: _Id
    bbox: tuple[float, float, _Extent, _Extent]
    category_id: _Id | None = None
    iscrowd: bool | None = None
    score: float | None = None
    file_name: str | None = None
    track_id: _Id | None = None
    attributes: _Attributes | list[Any] | None = None

    @property
    def from_cvat(self) -> bool:
        return isinstance(self.attributes, _Attributes)

    @property
    def track(self) -> str | None:
        return self.attributes.track_id if isinstance(self.attributes, _Attributes) else self.track_id


class _Category(_Entry):
    id: _Id
    name: str


class _DataSet(_Entry):
    images: list[_Image]
    annotations: list[_Annotation]
    categories: list[_Category] = []


def read_coco(content: Any, reading: Reading) -> Labels:
    """`content` is the parsed JSON."""
    data = _parse(content, reading)
    only_ids = isinstance(content, list) and all(each.file_name == each.id for each in data.images)
    entries = _match(data.images, reading, only_ids)
    position = {image.id: row for row, image in enumerate(data.images)}
    if len(position) < len(data.images):
        raise InputError(f"{reading.path}: two images have the same id")
    orphans = [each.image_id for each in data.annotations if each.image_id not in position]
    if orphans:
        raise InputError(f"{reading.path}: an annotation is for image {orphans[0]!r}, which is not listed")

    rows = np.array([position[each.image_id] for each in data.annotations], np.intp)
    names = {category.id: category.name for category in data.categories}
    # CVAT sets iscrowd on every object that was painted as a mask.
    crowds = [bool(each.iscrowd) and not each.from_cvat for each in data.annotations]
    notes: tuple[str, ...] = ()
    if crowds and all(crowds):
        crowds = [False] * len(crowds)
        notes = ("Every box has iscrowd=1, as tools write masks, so each was read as one object.",)
    boxes = box_table(
        entries[rows],
        from_corner_and_size([each.bbox for each in data.annotations]),
        label=[names.get(each.category_id or "", each.category_id or "") for each in data.annotations],
        score=[1.0 if each.score is None else each.score for each in data.annotations],
        ignore=crowds,
        track=track_ids(each.track for each in data.annotations),
        height=[data.images[row].height or np.nan for row in rows],
        width=[data.images[row].width or np.nan for row in rows],
    )
    return Labels("coco", entries, listed(entries), boxes, notes=notes)


def write_coco(path: Path, frames: pd.DataFrame, boxes: pd.DataFrame, description: str) -> None:
    """`frames` has frame, source, source_frame, still, height and width. Ids count from 1."""
    in_video = frames.source + "/" + frames.source_frame.astype(str).str.zfill(6) + ".jpg"
    images = frames.assign(id=frames.frame + 1, file_name=frames.source.where(frames.still, in_video))
    categories = {name: number for number, name in enumerate(sorted(set(boxes.label)) or ["object"], 1)}
    sizes = boxes[["x0", "y0"]].assign(w=boxes.x1 - boxes.x0, h=boxes.y1 - boxes.y0)
    annotations = {
        "id": boxes.detection + 1,
        "image_id": boxes.frame + 1,
        "category_id": boxes.label.map(categories),
        "bbox": pd.Series(sizes.to_numpy().tolist(), boxes.index, dtype=object),
        "segmentation": pd.Series([[]] * len(boxes), boxes.index, dtype=object),  # CVAT insists on it
        "area": boxes.area,
        "iscrowd": 0,
        "score": boxes.score.fillna(1),
        "track_id": boxes.track + 1,
    }
    head = {
        "info": {"description": description},
        "licenses": [],
        "categories": [{"id": id, "name": name} for name, id in categories.items()],
    }
    shown = ["id", "file_name", "height", "width", "frame", "source", "source_frame"]
    write_json(path, head, images=images[shown], annotations=pd.DataFrame(annotations))


def _parse(content: Any, reading: Reading) -> _DataSet:
    try:
        if not isinstance(content, list):
            return _DataSet.model_validate(content)
        results = _DataSet.model_validate({"images": [], "annotations": content}).annotations
        names = {each.image_id: each.file_name or each.image_id for each in results}
        images = [{"id": image, "file_name": name} for image, name in names.items()]
        return _DataSet.model_validate({"images": images, "annotations": results})
    except ValidationError as error:
        raise InputError(f"{reading.path}: is not COCO JSON; {first_fault(error)}") from None


def _match(images: list[_Image], reading: Reading, only_ids: bool) -> NDArray[np.int64]:
    matcher, names = reading.matcher, [each.file_name for each in images]
    if images and all(isinstance(each.source, str) and each.source_frame is not None for each in images):
        entries = matcher.within(
            [each.source for each in images], [each.source_frame or 0 for each in images]
        )
    elif only_ids and (ours := _by_our_ids(names, reading)) is not None:
        entries = ours
    else:
        entries = matcher.pictures(names)
    matcher.require_any(entries, names[0] if images else None)
    matcher.require_distinct(entries, names)
    return entries


def _by_our_ids(ids: list[str], reading: Reading) -> NDArray[np.int64] | None:
    """Results name their images by id alone. If those could be the ids of `write_coco`, they are."""
    if not all(each.isascii() and each.isdigit() and len(each) < 18 for each in ids):
        return None
    frames = reading.matcher.numbered([int(each) for each in ids], first=1)
    return None if (frames == UNMATCHED).any() else frames
