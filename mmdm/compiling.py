"""Compiling functions with Numba, cached on disk.

This uses Numba's internals: run the tests before raising its upper bound in setup.cfg.
"""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])
FAST_MATH = {"contract", "arcp", "nsz", "reassoc"}  # NaN and infinity keep their meaning
_LIBRARIES = ("math", "numba", "numpy")  # what they provide does not change with our sources


class _QuickCache(FunctionCache):
    """A cache that is keyed on all the code that is compiled into a function.

    Numba's own looks only at the function's file, and so misses a change in what it calls. This
    one also loads machine code without the compiler and SciPy, which take a tenth of a short run.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__(dispatcher.py_func)
        self._options = _options_of(dispatcher)
        _file_digest(inspect.getfile(dispatcher.py_func))  # as it was imported, before any upgrade

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._cache_file._source_stamp = _source_digest(self._py_func), self._options
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _source_digest(function: FunctionType) -> str:
    """Hash the files of a function and of all that it calls, and the constants that they read."""
    reached, waiting, digest = {function}, [function], hashlib.sha256()
    while waiting:
        own, callees = _describe(waiting.pop())
        digest.update(own)
        waiting += [callee for callee in callees if callee not in reached]
        reached.update(callees)
    return digest.hexdigest()


@cache
def _describe(function: FunctionType) -> tuple[bytes, list[FunctionType]]:
    """Return the digest of a function's file and constants, and the functions that it calls."""
    digest, callees = hashlib.sha256(_file_digest(inspect.getfile(function))), []
    for value in _values_read(function):
        if isinstance(value, Dispatcher):
            callees.append(value.py_func)
            value = _options_of(value)
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            callees.append(value)
        elif isinstance(value, type):
            digest.update(repr(getattr(value, "_fields", value.__name__)).encode())
        elif not callable(value) and not isinstance(value, ModuleType):
            with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
                digest.update(repr(value).encode())
    return digest.digest(), callees


@cache
def _file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _options_of(dispatcher: Dispatcher) -> list[tuple[str, Any]]:
    options = dispatcher.targetoptions.items()
    return sorted((name, sorted(x) if isinstance(x, set) else x) for name, x in options)


def _values_read(function: FunctionType) -> Iterator[Any]:
    """Yield the globals that a function names, also those of our modules, and its defaults."""
    names = list(_names_in(function.__code__))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [value for value in found if isinstance(value, ModuleType)]:
        if not _is_library(module.__name__):
            found += [vars(module)[name] for name in names if name in vars(module)]
    yield from found
    yield from function.__defaults__ or ()
    yield from (cell.cell_contents for cell in function.__closure__ or ())


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """`numba.njit` with a cache, without the GIL, and with NumPy's result for a division by 0."""

    def decorate(function: _Function) -> _Function:
        dispatcher: Any = njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError):  # no folder can be written to: compile in every run
            dispatcher._cache = _QuickCache(dispatcher)
        return dispatcher

    return decorate
