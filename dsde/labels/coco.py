"""COCO JSON: a data set with images and annotations, or a detector's list of results."""

import json
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dsde.errors import InputError
from dsde.labels.truth import Labels, Reading, box_table, from_corner_and_size, listed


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


class _Annotation(_Entry):
    image_id: _Id
    bbox: tuple[float, float, _Extent, _Extent]
    category_id: _Id | None = None
    iscrowd: bool | None = None
    score: float | None = None
    file_name: str | None = None


class _Category(_Entry):
    id: _Id
    name: str


class _DataSet(_Entry):
    images: list[_Image]
    annotations: list[_Annotation]
    categories: list[_Category] = []


def read_coco(text: str, reading: Reading) -> Labels:
    data = _parse(text, reading)
    entries = _match(data.images, reading)
    position = {image.id: row for row, image in enumerate(data.images)}
    if len(position) < len(data.images):
        raise InputError(f"{reading.path}: two images have the same id")
    orphans = [each.image_id for each in data.annotations if each.image_id not in position]
    if orphans:
        raise InputError(f"{reading.path}: an annotation is for image {orphans[0]!r}, which is not listed")

    rows = np.array([position[each.image_id] for each in data.annotations], np.intp)
    names = {category.id: category.name for category in data.categories}
    boxes = box_table(
        entries[rows],
        from_corner_and_size([each.bbox for each in data.annotations]),
        label=[names.get(each.category_id or "", each.category_id or "") for each in data.annotations],
        score=[1.0 if each.score is None else each.score for each in data.annotations],
        ignore=[bool(each.iscrowd) for each in data.annotations],
        height=[data.images[row].height or np.nan for row in rows],
        width=[data.images[row].width or np.nan for row in rows],
    )
    return Labels("coco", entries, listed(entries), boxes)


def _parse(text: str, reading: Reading) -> _DataSet:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{reading.path}: line {error.lineno}: is not JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{reading.path}: is not COCO JSON") from None
    try:
        if not isinstance(content, list):
            return _DataSet.model_validate(content)
        results = _DataSet.model_validate({"images": [], "annotations": content}).annotations
        names = {each.image_id: each.file_name or each.image_id for each in results}
        images = [{"id": image, "file_name": name} for image, name in names.items()]
        return _DataSet.model_validate({"images": images, "annotations": results})
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        cause = f"{place.lstrip('.')}: {first['msg'].lower()}" if place else "it is not an object"
        raise InputError(f"{reading.path}: is not COCO JSON; {cause}") from None


def _match(images: list[_Image], reading: Reading) -> NDArray[np.int64]:
    if images and all(isinstance(each.source, str) and each.source_frame is not None for each in images):
        numbers = [each.source_frame or 0 for each in images]
        entries = reading.matcher.within([each.source for each in images], numbers)
    else:
        entries = reading.matcher.pictures([each.file_name for each in images])
    reading.matcher.require_any(entries, images[0].file_name if images else None)
    return entries
