"""Telling a second take from the first, and clearing the output folder for it."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.io.filesystem import OutputFolder
from mocap.io.sessions import HISTORY_FILE
from mocap.io.stagefile.edit_list import EDITS_FILE
from mocap.io.stagefile.workspace import COMMAND_OF_STAGE, UNEDITED_FOLDER
from mocap.pipeline.inputs import Input, input_files

# What belongs to one take. Calibrations and `subject.toml` are made for later takes too.
_OF_ONE_TAKE = (
    *(f"{stage}.h5" for stage in COMMAND_OF_STAGE),
    *(HISTORY_FILE, EDITS_FILE, UNEDITED_FOLDER, "sync.json", "report.html", "overlay.mp4"),
    *("export", "kinematics", "gait"),
)
_RESULT_SUFFIXES = ("", ".csv", ".html", ".pdf")  # of any other folder or file that a command wrote
_SAMPLE_BYTES = 1 << 16


def recording_hashes(source: Input) -> tuple[str, ...]:
    """Return a quick hash of each camera's files, or of each motion file; none if unreadable."""
    hashes = []
    try:
        for _, files in groupby(input_files(source, None), lambda x: x[0].partition("/")[0]):
            paths = [path for _, path in files]
            sizes = [os.path.getsize(path) for path in paths]
            with open(paths[len(paths) // 2], "rb") as file:
                file.seek(max(sizes[len(paths) // 2] - _SAMPLE_BYTES, 0) // 2)
                sample = file.read(_SAMPLE_BYTES)
            hashes.append(hashlib.sha256(str(sizes).encode() + sample).hexdigest()[:16])
    except (MocapError, CalibrationError, OSError):
        return ()
    return tuple(hashes)


def are_other_takes(first: Iterable[str], second: Iterable[str]) -> bool:
    """Tell whether two takes share no recording. One that is added or replaced changes nothing."""
    first, second = set(first), set(second)
    return bool(first and second) and first.isdisjoint(second)


def set_aside(folder: OutputFolder, in_use: Iterable[Path]) -> None:
    """Move the earlier take's results into a backup folder, but none that the new take reads."""
    needed = {place for path in in_use for place in (path.resolve(), *path.resolve().parents)}
    written = {Path(name).parts[0] for _, name in folder.written() if name}
    results = {name for name in written if Path(name).suffix in _RESULT_SUFFIXES}
    for name in sorted({*_OF_ONE_TAKE, *results}):
        path = folder.path / name
        if path.exists() and path.resolve() not in needed:
            folder.back_up(name)
    folder.warn(
        f"{folder.path} held another take. Its results, edits and options were moved to "
        f"{folder.backup_folder}."
    )
