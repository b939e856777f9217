"""Writes what follows from the code: the manual's reference pages, and the type stub for editors.

MkDocs runs this as a hook. `python -m docs.reference` rewrites `dsde/__init__.pyi`.
"""

import inspect
import re
import subprocess
import sys
import types
import typing
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import griffe
import typer

import dsde
from dsde.cli.app import build_app
from dsde.settings.base import Settings
from dsde.settings.incidents import Rule
from dsde.settings.site import CameraSettings, SiteSettings

STUB = Path(__file__).parents[1] / "dsde/__init__.pyi"
_STUB_HEAD = """\
# Written by `make stub`, so that editors show each function's settings. Do not edit.
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from dsde.errors import DamagedStoreError as DamagedStoreError
from dsde.errors import DsdeError as DsdeError
from dsde.errors import InputError as InputError
from dsde.locations import Location

__version__: str
__all__: list[str]
"""


def public_functions() -> dict[str, Any]:
    return {name: each for name in sorted(dsde.__all__) if inspect.isfunction(each := getattr(dsde, name))}


def flow_functions() -> dict[str, Any]:
    flows = import_module("dsde.flows")
    return {name: getattr(flows, name).fn for name in sorted(flows.__all__)}


def sections(function: Any) -> list[Any]:
    return griffe.Docstring(inspect.getdoc(function) or "").parse(
        "google", warnings=False, returns_multiple_items=False, returns_named_value=False
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        return " ".join(text.split()).replace("|", "&#124;").replace("<", "&lt;")

    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in (columns, ["---"] * len(columns), *rows))


def _default(value: Any) -> str:
    return "" if value is inspect.Parameter.empty or value is None or value in ([], ()) else f"`{value!r}`"


def _function(title: str, function: Any) -> Iterator[str]:
    parameters = inspect.signature(function).parameters
    yield f"## {title}"
    rows = []
    for section in sections(function):
        if section.kind.value in ("parameters", "other parameters"):
            for each in section.value:
                known = parameters.get(each.name)
                rows.append((f"`{each.name}`", _default(known and known.default), each.description))
            continue
        if rows:
            yield _table(("Parameter", "Default", "Meaning"), rows)
            rows = []
        if section.kind.value == "text":
            yield section.value
        elif section.kind.value == "returns":
            # Griffe would take the words before a colon for a type.
            returned = inspect.cleandoc(function.__doc__).partition("Returns:\n")[2].partition("\n\n")[0]
            yield "**Returns:** " + " ".join(returned.split())
        elif section.kind.value == "admonition":
            yield f"```pycon\n{section.value.description}\n```"
    if rows:
        yield _table(("Parameter", "Default", "Meaning"), rows)


def _functions(title: str, module: str, functions: dict[str, Any]) -> Iterator[str]:
    yield f"# {title}"
    for name, function in functions.items():
        yield from _function(f"{module}.{name}", function)


def _commands() -> Iterator[str]:
    yield "# Commands"
    for name, command in typer.main.get_command(build_app()).commands.items():  # type: ignore[attr-defined]
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield f"## dsde {name}"
        yield f"`{' '.join(['dsde', name, *(each.metavar or each.name.upper() for each in arguments)])}`"
        yield inspect.cleandoc(command.help or "")
        rows = [
            (
                each.metavar or each.name
                if each in arguments
                else " ".join([*each.opts, *each.secondary_opts]),
                each.help or "",
            )
            for each in command.params
        ]
        yield _table(("Option", "Meaning"), [(f"`{flags}`", words) for flags, words in rows])


def _settings() -> Iterator[str]:
    yield "# dsde.toml"
    groups: dict[str, type[Settings]] = {
        "At the top of the file": SiteSettings,
        "Under `[defaults]` or `[cameras.NAME]`": CameraSettings,
        "Under `[[cameras.NAME.rules]]`, or `[[rules]]` in a rules file": Rule,
    }
    for title, model in groups.items():
        yield f"## {title}"
        rows = [
            (
                f"`{name}`",
                "" if each.is_required() else _default(each.get_default(call_default_factory=True)),
                each.description or "",
            )
            for name, each in model.model_fields.items()
        ]
        yield _table(("Key", "Default", "Meaning"), rows)


def pages() -> dict[str, str]:
    made = {
        "commands": _commands(),
        "settings": _settings(),
        "python": _functions("Python functions", "dsde", public_functions()),
        "flows": _functions("Prefect flows", "dsde.flows", flow_functions()),
    }
    return {f"reference/{name}.md": "\n\n".join(blocks) + "\n" for name, blocks in made.items()}


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    for path, content in pages().items():
        files.append(File.generated(config, path, content=content))


def _type(kind: Any) -> str:
    """An annotation in the stub's words. A type that is not public is `Any`."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if isinstance(kind, str | typing.ForwardRef):
        text = str(getattr(kind, "__forward_arg__", kind))
        return text if text in ("Location", "Location | None") else "Any"
    if origin is typing.Annotated:
        return _type(arguments[0])
    if origin is typing.Literal:
        return f"Literal[{', '.join(map(repr, arguments))}]"
    if origin in (typing.Union, types.UnionType):
        text = " | ".join(dict.fromkeys(map(_type, arguments)))
        return text.replace("str | PathLike", "Location").replace("PathLike", "Location")
    if kind == list[Rule]:
        return "Location | Sequence[Mapping[str, Any]]"
    name = getattr(origin or kind, "__name__", "Any")
    if name in ("list", "dict", "tuple", "Iterable", "Sequence", "Mapping") and arguments:
        return f"{name}[{', '.join('...' if each is ... else _type(each) for each in arguments)}]"
    plain = {
        "NoneType": "None",
        "DataArray": "xr.DataArray",
        "DataTree": "xr.DataTree",
        "PathLike": "PathLike",
    }
    return "None" if kind is None else name if kind in (str, int, float, bool) else plain.get(name, "Any")


def stub() -> str:
    blocks = [_STUB_HEAD]
    for name, function in public_functions().items():
        signature, entries = inspect.signature(function), []
        for each in signature.parameters.values():
            if each.kind is each.KEYWORD_ONLY and "*" not in entries:
                entries.append("*")
            stars = "**" if each.kind is each.VAR_KEYWORD else ""
            default = "" if each.default is each.empty else f" = {each.default!r}"
            default = re.sub(r" = .{40,}| = <.*", " = ...", default)
            entries.append(f"{stars}{each.name}: {_type(each.annotation)}{default}")
        summary = function.__doc__.partition("\n")[0]
        blocks.append(
            f'def {name}({", ".join(entries)}) -> {_type(signature.return_annotation)}:\n    """{summary}"""'
        )
    text = "\n".join(blocks)
    for step in (["check", "--select=F401", "--fix", "--quiet"], ["format"]):
        command = [sys.executable, "-m", "ruff", *step, "--stdin-filename", str(STUB)]
        text = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    return text


if __name__ == "__main__":
    STUB.write_text(stub())
