"""The one place where numba's options are set."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


class _Notice(event.Listener):
    """Tells the user why the first run is slow to start."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("dsde.methods"):
            self.said = True
            logging.getLogger("dsde").info("Compiling, which takes about a minute, once after installing.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile a hot loop: free of the GIL so that threads scale, and cached so that workers start fast."""
    return cast(Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def kernel_of(signature: str) -> Callable[[Function], Function]:
    """As `kernel`, for a helper that others call with constants: numba would compile it again for each."""
    compile_now: Any = numba.njit(signature, nogil=True, cache=True, error_model="numpy")
    return compile_now
