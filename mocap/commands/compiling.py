"""Explains the wait in the first run, in which Numba compiles the stages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

NOTICE = "Compiling for this machine. It takes up to a minute, and is kept for later runs."


class _Watch(event.Listener):
    def __init__(self, tell: Callable[[str], None]) -> None:
        self.tell = tell

    def on_start(self, _: event.Event) -> None:
        self.tell(NOTICE)

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def watching(tell: Callable[[str], None]) -> Iterator[None]:
    """Calls `tell` for each function that is compiled in here, and not read from the cache."""
    with event.install_listener("numba:compile", _Watch(tell)):
        yield
