"""Progress bars on standard error. They stay hidden unless the command line turns them on."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from dsde.runtime.sharing import SharedContext

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

Item = TypeVar("Item")

Listener = Callable[[str, float], None]  # takes a bar's description, and the share that is done

_console: "Console | None" = None
_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


def show_progress_on(console: "Console | None") -> None:
    global _console
    _console = console


@contextmanager
def telling_progress_to(listener: Listener) -> Iterator[None]:
    """Inside, bars are not drawn, and `listener` hears of each step."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Gives the function that advances the bar. With no total, the bar only shows that work goes on."""
    if (listener := _listener.get()) is not None:
        done = 0.0

        def tell(amount: float) -> None:
            nonlocal done
            done += amount
            listener(description, min(1, done / total) if total else 0)

        yield tell
        return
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
