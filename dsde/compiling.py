"""The one place where numba's options are set."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a hot loop: free of the GIL so that threads scale, and cached so that workers start fast."""
    return cast(Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


def kernel_of(signature: str) -> Callable[[Function], Function]:
    """As `kernel`, for a helper that others call with constants: numba would compile it again for each."""
    compile_now: Any = numba.njit(signature, nogil=True, cache=True, error_model="numpy")
    return compile_now
