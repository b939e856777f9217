"""The table of methods, and the setting that chooses one."""

from pydantic import Field, field_validator

from dsde.settings.base import Settings

# Where each `dsde.methods.contract.Method` lives. It is named, not imported, so that reading settings
# loads no numerical library.
METHODS = {
    "robust": "dsde.methods.robust.method:ROBUST",
    "paper": "dsde.methods.paper.method:PAPER",
}


class MethodSettings(Settings):
    method: str = Field("robust", description=f"How objects are found: {', '.join(METHODS)}.")

    @field_validator("method")
    @classmethod
    def _is_in_the_table(cls, method: str) -> str:
        if method not in METHODS:
            raise ValueError(f"must be {' or '.join(map(repr, METHODS))} (got {method!r})")
        return method
