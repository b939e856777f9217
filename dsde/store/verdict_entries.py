"""The entries of the log of verdicts, as they are checked and stored."""

from collections.abc import Sequence
from datetime import UTC
from typing import Annotated, Literal, Self

import pyarrow as pa
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

CONFIRMED, DISMISSED = "confirmed", "dismissed"

Id = Annotated[str, Field(pattern=r"^[0-9a-f]{16,32}$")]
Whole = Annotated[int, Field(ge=-(2**31), lt=2**31)]


class Sighting(BaseModel):
    """Where the subject is in one recording: a box, in source pixels, in each of some frames."""

    content: str
    name: str
    clock: str | None
    size: int = Field(ge=0, lt=2**63)
    offset: int = Field(0, ge=0, lt=2**62)  # where the cube had the recording: only a short cut
    width: Whole = Field(gt=0)
    height: Whole = Field(gt=0)
    frames: list[Whole] = Field(min_length=1)
    boxes: list[tuple[Whole, Whole, Whole, Whole]]

    @model_validator(mode="after")
    def _a_box_in_each_frame(self) -> Self:
        if len(self.boxes) != len(self.frames):
            raise ValueError("needs one box for each frame")
        return self


class Entry(BaseModel):
    """A verdict, the undoing of one, or a note on someone else's.

    Of the verdicts on one `subject`, the latest that no other `replaces` stands.
    """

    model_config = ConfigDict(allow_inf_nan=False)

    id: Id
    at: AwareDatetime
    by: str = Field(max_length=200)
    undoes: Id | None = None
    replaces: Id | None = None
    subject: Id | None = None
    verdict: Literal["confirmed", "dismissed"] | None = None
    label: str | None = Field(None, min_length=1, max_length=200)  # the class to train on
    reason: str | None = None  # the incident's; none for a track
    rule: bool = False  # the reason is a rule's name
    rule_id: str | None = None  # outlasts a change of that name
    note: str = Field("", max_length=4000)
    incident: str | None = None  # only a short cut in matching
    source: str | None = None
    source_time: float | None = None
    clock: str | None = None
    duration: float | None = None
    path: list[Sighting] = []

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.undoes is None and not (self.subject and bool(self.verdict) == bool(self.path)):
            raise ValueError("needs a subject, a verdict and a path")
        self.at = self.at.astimezone(UTC)
        return self


_TEXT = pa.string()
_SIGHTING = pa.struct(
    {"content": _TEXT, "name": _TEXT, "clock": _TEXT, "size": pa.int64(), "offset": pa.int64()}
    | {"width": pa.int32(), "height": pa.int32()}
    | {"frames": pa.list_(pa.int32()), "boxes": pa.list_(pa.list_(pa.int32()))}
)
SCHEMA = pa.schema(
    dict.fromkeys(Entry.model_fields, _TEXT)
    | {"at": pa.timestamp("us", "UTC"), "rule": pa.bool_(), "path": pa.list_(_SIGHTING)}
    | {"source_time": pa.float64(), "duration": pa.float64()}
)


def first_cause(error: ValidationError) -> str:
    first = error.errors()[0]
    return ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))


def as_table(entries: Sequence[Entry]) -> pa.Table:
    return pa.Table.from_pylist([entry.model_dump() for entry in entries], SCHEMA)
