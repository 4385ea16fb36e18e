"""Runs the command line so that a user's fault ends in a message, and not in a traceback."""

from __future__ import annotations

import atexit
import gc
import io
import sys
from collections.abc import Callable

from mocap.commands import console
from mocap.commands.interrupts import INTERRUPTED, interruptible

_YOUNG_OBJECTS = 10_000


def run_guarded(app: Callable[[], object]) -> None:
    # Loading PyTorch and Numba makes a million lasting objects, which need no sweeping.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        with interruptible():
            app()
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
    except (ValueError, OSError) as error:
        from mocap.pipeline.faults import USER_FAULTS, explain

        if not isinstance(error, USER_FAULTS):
            raise
        console.error(explain(error))
        raise SystemExit(1) from None
