"""The `dsde` command: its subcommands, and how failures become exit codes."""

import atexit
import gc
import io
import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import dsde
from dsde.cli.options import printable
from dsde.errors import DsdeError, InputError

# Each command's module in dsde.cli, in the order of the help page.
COMMANDS = {
    "demo": "run",
    "init": "init",
    "run": "run",
    "ingest": "ingest",
    "fit": "detect",
    "detect": "detect",
    "describe": "describe",
    "evaluate": "evaluate",
    "baseline": "baseline",
    "import": "evaluate",
    "train": "classify",
    "classify": "classify",
    "incidents": "incidents",
    "review": "review",
    "verdicts": "review",
    "find": "query",
    "summary": "query",
    "report": "report",
    "export": "report",
    "simulate": "simulate",
    "scan": "scan",
    "serve": "scan",
    "status": "scan",
    "rescore": "rescore",
    "promote": "rescore",
    "info": "maintain",
    "verify": "maintain",
    "prune": "maintain",
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dsde {dsde.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find people and objects in archived fixed-camera video, and classify unsafe acts.

    Start with `dsde demo`, then `dsde run VIDEO -o WORK`.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name, module in COMMANDS.items():
        commands = import_module(f"dsde.cli.{module}")
        app.command(name)(getattr(commands, name, None) or getattr(commands, f"{name}_"))
    return app


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr)


def _talk_on_standard_error() -> None:
    from rich.console import Console

    from dsde.runtime.progress import show_progress_on

    show_progress_on(Console(stderr=True))
    log = logging.getLogger("dsde")
    log.handlers, log.propagate = [_Warnings()], False
    log.setLevel(logging.INFO)


def _avoid_idle_work() -> None:
    gc.set_threshold(50_000)  # the default spends a fifth of start-up searching imports for cycles
    atexit.register(gc.freeze)  # and Python searches them all again as it exits
    # Or OpenBLAS's threads spin for a tenth of a second after each product. NumPy is not yet imported.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale lacks must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    _avoid_idle_work()
    _talk_on_standard_error()
    try:
        build_app()(prog_name="dsde")
    except (DsdeError, OSError) as error:
        print(f"error: {printable(' '.join(str(error).splitlines()))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
