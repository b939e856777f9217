"""What all groups of settings share: validation with messages that a user can act on."""

import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from dsde.errors import InputError


def nearest_name(name: str, valid: Iterable[str]) -> str:
    return get_close_matches(name[:100].lower(), list(valid), n=1, cutoff=0)[0]


def shortened(text: str, length: int = 60) -> str:
    """A user's text, cut in the middle to fit in a message."""
    return text if len(text) <= length else f"{text[: length // 2]}…{text[-length // 2 :]}"


def _has_a_centre(side: int) -> int:
    if side % 2 == 0:
        raise ValueError(f"must be odd (got {side})")
    return side


OddSide = Annotated[int, AfterValidator(_has_a_centre)]


class Settings(BaseModel):
    """A group of settings. Each field becomes a CLI option, with its description as the help."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_names(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for name in values:
                if name not in cls.model_fields:
                    nearest = nearest_name(str(name), cls.model_fields)
                    raise ValueError(f"unknown setting '{shortened(str(name))}'; did you mean '{nearest}'?")
        return values

    @field_validator("*", mode="before")
    @classmethod
    def _paths_are_text(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @classmethod
    def parse(cls, values: Mapping[str, Any], origin: str = "") -> Self:
        """Validate `values`, or raise InputError. `origin` names the file that they came from."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            cause = first["msg"].removeprefix("Value error, ")
            if first["type"] not in ("value_error", "missing"):
                cause += f" (got {shortened(repr(first['input']), 100)})"
            raise InputError(": ".join(filter(None, [origin, place, shortened(cause, 1000)]))) from None

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """The entries of `values` that belong to this group."""
        return {name: value for name, value in values.items() if name in cls.model_fields}
