"""Runs the command line so that a user's fault ends in a message, and not in a traceback."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from pathlib import Path

from calib.errors import CalibrationError
from mmdm.errors import ModelError
from mocap.commands import console
from mocap.errors import MocapError
from mocap.store.atomic import is_disk_full, write_error


def run_guarded(app: Callable[[], object]) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        app()
    except (MocapError, CalibrationError, ModelError, OSError) as error:
        console.error(explain(error))
        raise SystemExit(1) from None


def explain(error: Exception) -> str:
    """An error in the user's words."""
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    if is_disk_full(error):
        return str(write_error(Path(error.filename or "the results"), error))
    return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
