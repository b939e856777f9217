"""Progress bars on standard error. They stay hidden unless the command line turns them on."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from dsde.runtime.sharing import SharedContext

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

Item = TypeVar("Item")

_console: "Console | None" = None


def show_progress_on(console: "Console | None") -> None:
    global _console
    _console = console


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Gives the function that advances the bar. With no total, the bar only shows that work goes on."""
    if _console is None:
        yield lambda amount: None
        return
    with _bars.held() as bars:
        task = bars.add_task(description, total=total)
        yield lambda amount: bars.advance(task, amount)
        bars.update(task, total=total or 1)
        bars.update(task, completed=total or 1)


def _new_display() -> "Progress":
    from rich import progress

    columns = (
        progress.TextColumn("{task.description:<22}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    return progress.Progress(*columns, console=_console, refresh_per_second=4, redirect_stdout=False)


_bars = SharedContext(_new_display)  # a terminal has room for one live display


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    with progress_bar(description, len(items) if isinstance(items, Sized) else total) as advance:
        for item in items:
            yield item
            advance(1)
