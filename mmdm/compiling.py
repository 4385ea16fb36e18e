"""Compiling functions with Numba, cached on disk.

This uses Numba's internals: run the tests before raising its upper bound in setup.cfg.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])
FAST_MATH = {"contract", "arcp", "nsz", "reassoc"}  # NaN and infinity keep their meaning


class _QuickCache(FunctionCache):
    """Loads machine code without first loading the compiler and SciPy, a tenth of a short run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """`numba.njit` with a cache, without the GIL, and with NumPy's result for a division by 0."""

    def decorate(function: _Function) -> _Function:
        dispatcher: Any = njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError):  # no folder can be written to: compile in every run
            dispatcher._cache = _QuickCache(function)
        return dispatcher

    return decorate
