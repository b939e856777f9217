"""Arguments and options that commands share, and the way they print."""

import inspect
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Annotated, Any, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from dsde.settings.base import Settings

Command = Callable[..., None]

INCOMPLETE_INPUT = 3  # the exit code when some input was skipped or damaged
_CLUSTER = "Cluster"

Work = Annotated[str, typer.Argument(metavar="WORK", help="The workspace: a folder or an s3:// address.")]
Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT...", help="Video files, folders of video, or folders of stills.")
]
Output = Annotated[
    str, typer.Option("-o", "--output", metavar="WORK", help="The workspace: a folder or an s3:// address.")
]
OtherModel = Annotated[str | None, typer.Option(metavar="WORK", help="Use the model of this workspace.")]
RunName = Annotated[str, typer.Option("--run", metavar="NAME", help="The run's name.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Local workers. Default: one a core.", rich_help_panel=_CLUSTER)
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.", rich_help_panel=_CLUSTER)
]
Upgrade = Annotated[bool, typer.Option("--upgrade", help="Redo what an earlier version of the method made.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def with_settings(model: type[Settings]) -> Callable[[Command], Command]:
    """Give a command an option for each field of `model`. Those that the user set arrive in its `**`."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        fields = {
            name: field
            for name, field in model.model_fields.items()
            if name not in signature.parameters and not _is_table(field)
        }

        @wraps(command)
        def with_options(**values: Any) -> None:
            command(**{name: v for name, v in values.items() if name not in fields or v not in (None, [])})

        parameters = [*own, *(_option(model, name, field) for name, field in fields.items())]
        with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_options.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_options

    return decorate


def _is_table(field: FieldInfo) -> bool:
    """A group of settings, such as [floor], is written in a file and has no option."""
    groups = (isinstance(each, type) and issubclass(each, Settings) for each in get_args(field.annotation))
    return get_origin(field.annotation) is dict or any(groups)


def _option(model: type[Settings], name: str, field: FieldInfo) -> inspect.Parameter:
    flag = f"--{name.replace('_', '-')}"
    kind: Any = field.annotation
    if get_origin(kind) is tuple:
        kind = list[kind.__args__[0]]
    default = field.get_default(call_default_factory=True)
    shown = "" if default in (None, [], ()) or isinstance(default, bool) else f" Default: {default}."
    declarer = next(each for each in reversed(model.__mro__) if name in getattr(each, "model_fields", ()))
    option = typer.Option(
        f"{flag}/--no-{flag[2:]}" if default is True else flag,
        help=f"{field.description or ''}{shown}",
        show_default=False,
        rich_help_panel=declarer.__name__.removesuffix("Settings") or "Settings",
    )
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def printable(text: str) -> str:
    """File names and labels may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    print(printable(text))


def print_json(content: Any) -> None:
    json.dump(content, sys.stdout, indent=2)
    print()


def show(summary: Any, lines: Callable[[Any], Iterable[str]], as_json: bool) -> None:
    """Print a stage's summary, as JSON or in the words of `lines`."""
    if as_json:
        print_json(summary)
    else:
        say("\n".join(lines(summary)))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(printable(title)), title_justify="left", box=box.SIMPLE_HEAD)
    for column in columns:
        table.add_column(Text(printable(column)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
