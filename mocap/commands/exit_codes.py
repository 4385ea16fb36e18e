"""Exit codes: 1 with a message after bad input, and 130 after Ctrl-C, without a traceback.

Ctrl-C needs care. Python prints and discards an exception raised in a finaliser or in a weak
reference's callback, where h5py spends much of its time. Compiled code may also discard it, or
turn it into another exception. So the signal is recorded, and the exception is raised again.
"""

from __future__ import annotations

import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

from mocap.commands import console

_EXIT_INTERRUPTED = 130  # the shells' convention: 128 + SIGINT

_received_signals: list[int] = []


def run_with_exit_codes(app: Callable[[], object]) -> None:
    """Call `app` as the process's main function, turning user errors and Ctrl-C into exit codes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        with _exit_on_interrupt():
            app()
    except KeyboardInterrupt:
        raise SystemExit(_EXIT_INTERRUPTED) from None
    except (ValueError, OSError) as error:
        from mocap.pipeline.errors import USER_ERRORS, error_message

        if not isinstance(error, USER_ERRORS):
            raise
        console.error(error_message(error))
        raise SystemExit(1) from None


def _raise_interrupt(number: int, frame: FrameType | None) -> NoReturn:
    """Handle a signal as Ctrl-C: record it, and raise KeyboardInterrupt."""
    _received_signals.append(number)
    raise KeyboardInterrupt


@contextmanager
def _exit_on_interrupt() -> Iterator[None]:
    """End the block with SystemExit(130) after an interrupt, whatever became of the exception."""
    previous_hook = sys.unraisablehook
    in_main = threading.current_thread() is threading.main_thread()
    install_handler = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def on_unraisable(event: sys.UnraisableHookArgs) -> None:
        if issubclass(event.exc_type, KeyboardInterrupt):
            sys.setprofile(_raise_at_next_call)
        elif not _received_signals:  # after Ctrl-C, finalisers of half-built objects may fail
            previous_hook(event)

    sys.unraisablehook = on_unraisable
    if install_handler:
        signal.signal(signal.SIGINT, _raise_interrupt)
    try:
        yield
    finally:
        sys.unraisablehook = previous_hook
        if install_handler:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if _received_signals:
            _received_signals.clear()
            raise SystemExit(_EXIT_INTERRUPTED) from None


@contextmanager
def until_interrupted() -> Iterator[None]:
    """Treat Ctrl-C as the normal end of the block, as for a server."""
    try:
        yield
    except KeyboardInterrupt:
        _received_signals.clear()


def _raise_at_next_call(frame: FrameType, event: str, argument: object) -> None:
    if event == "call":
        sys.setprofile(None)
        raise KeyboardInterrupt
