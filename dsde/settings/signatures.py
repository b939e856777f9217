"""Shows a function's settings in its signature and its docstring, so that each is written once."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from dsde.settings.base import Settings

Function = TypeVar("Function", bound=Callable[..., Any])

_INDENT = " " * 4


def takes(model: type[Settings]) -> Callable[[Function], Function]:
    """Declare that a function's `**settings` are the fields of `model`. How it is called is unchanged."""

    def declare(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        fields = {name: each for name, each in model.model_fields.items() if name not in signature.parameters}
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=field.get_default(call_default_factory=True),
                annotation=field.annotation,
            )
            for name, field in fields.items()
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        entries = "".join(
            textwrap.fill(
                f"{name}: {field.description}", 100, initial_indent=_INDENT, subsequent_indent=_INDENT * 2
            )
            + "\n"
            for name, field in fields.items()
        )
        before, returns, after = (inspect.getdoc(function) or "").partition("\n\nReturns:")
        function.__doc__ = f"{before}\n\nKeyword Args:\n{entries.rstrip()}{returns}{after}"
        return function

    return declare
