"""A context that several threads hold at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, TypeVar

Value = TypeVar("Value")


class SharedContext(Generic[Value]):
    """The first to come enters the context that `make` gives, and the last to leave exits it."""

    def __init__(self, make: Callable[[], AbstractContextManager[Value]]) -> None:
        self._make, self._lock, self._entered, self._holders = make, threading.Lock(), ExitStack(), 0

    @contextmanager
    def held(self) -> Iterator[Value]:
        with self._lock:
            if not self._holders:
                self._value = self._entered.enter_context(self._make())
            self._holders += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._entered.close()
