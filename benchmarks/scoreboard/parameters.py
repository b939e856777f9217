"""Changes a named parameter inside dsde, such as `dsde.tracking.tracker.DEFAULTS.max_gap`, for one trial."""

import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core.dispatcher import Dispatcher

from dsde.errors import InputError


def is_parameter(name: str) -> bool:
    """A setting's name has no dot."""
    return "." in name


def home_of(name: str) -> Path:
    """The source file that defines the parameter."""
    return Path(inspect.getfile(_locate(name)[0]))


@contextmanager
def changed(values: Mapping[str, Any]) -> Iterator[None]:
    """Set these parameters, and restore them afterwards. Only workers that are threads see the change."""
    with ExitStack() as undo:
        for name, value in values.items():
            module, path = _locate(name)
            _change(undo, name, module, path, value)
        yield


def _locate(name: str) -> tuple[ModuleType, list[str]]:
    words = name.removeprefix("dsde.").split(".")
    for length in range(len(words) - 1, 0, -1):
        try:
            return import_module(".".join(["dsde", *words[:length]])), words[length:]
        except ModuleNotFoundError:
            continue
    raise InputError(f"{name}: names no module of dsde; write a parameter as dsde.tracking.tracker.NAME")


def _change(undo: ExitStack, name: str, module: ModuleType, path: list[str], value: Any) -> None:
    *parents, last = path
    owner: Any = module
    for word in parents:
        owner = getattr(owner, word, None)
    if inspect.isclass(owner) or inspect.isfunction(owner):
        _change_default(undo, name, owner, last, value)
    elif not hasattr(owner, last):
        raise InputError(f"{name}: {module.__name__} has no {'.'.join(path)}")
    elif isinstance(owner, tuple):  # a NamedTuple, which can only be replaced
        _change(undo, name, module, parents, owner._replace(**{last: value}))
    elif owner is module:
        _change_global(undo, name, last, getattr(module, last), value)
    else:
        _set(undo, owner, last, value)


def _change_global(undo: ExitStack, name: str, word: str, old: Any, value: Any) -> None:
    """Also in each module that imported it by name."""
    for module in [each for key, each in sys.modules.items() if key.startswith("dsde.")]:
        if word in vars(module) and vars(module)[word] is old:
            for each in vars(module).values():
                if isinstance(each, Dispatcher) and word in each.py_func.__code__.co_names:
                    raise InputError(f"{name}: is compiled into {each.__name__}(); pass it as an argument")
            _set(undo, module, word, value)


def _change_default(undo: ExitStack, name: str, owner: Any, argument: str, value: Any) -> None:
    """The default of a function's argument, or of a field of a dataclass or NamedTuple."""
    function = owner
    if inspect.isclass(owner):
        function = owner.__new__ if issubclass(owner, tuple) else owner.__init__
    if inspect.isfunction(function):
        if argument in (named := function.__kwdefaults__ or {}):
            return _set(undo, function, "__kwdefaults__", {**named, argument: value})
        defaults, code = function.__defaults__ or (), function.__code__
        names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
        if argument in names:
            values = dict(zip(names, defaults, strict=True)) | {argument: value}
            return _set(undo, function, "__defaults__", tuple(values.values()))
    raise InputError(f"{name}: {owner.__name__} has no default for '{argument}'")


def _set(undo: ExitStack, owner: Any, word: str, value: Any) -> None:
    undo.callback(object.__setattr__, owner, word, getattr(owner, word))
    object.__setattr__(owner, word, value)  # which a frozen dataclass allows
