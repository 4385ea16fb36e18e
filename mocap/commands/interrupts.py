"""Makes Ctrl-C end a command with the status 130, wherever it strikes.

Python prints and drops an exception that is raised in a finaliser or a weak reference's callback,
where h5py spends much of its time. Compiled code may drop it too, or turn it into another.
"""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

INTERRUPTED = 130
_signals: list[int] = []


def interrupt(number: int, frame: FrameType | None) -> NoReturn:
    """A signal handler that stops the command as Ctrl-C does."""
    _signals.append(number)
    raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """After an interrupt the block ends in SystemExit(130), whatever became of the exception."""
    usual_hook = sys.unraisablehook
    in_main = threading.current_thread() is threading.main_thread()
    takes_over = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def dropped(event: sys.UnraisableHookArgs) -> None:
        if issubclass(event.exc_type, KeyboardInterrupt):
            sys.setprofile(_raise_at_next_call)
        elif not _signals:  # an interrupt leaves half-built objects, whose finalisers may fail
            usual_hook(event)

    sys.unraisablehook = dropped
    if takes_over:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        if takes_over:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if _signals:
            _signals.clear()
            raise SystemExit(INTERRUPTED) from None


@contextmanager
def until_interrupted() -> Iterator[None]:
    """For work whose normal end is Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        _signals.clear()


def _raise_at_next_call(frame: FrameType, event: str, argument: object) -> None:
    if event == "call":
        sys.setprofile(None)
        raise KeyboardInterrupt
