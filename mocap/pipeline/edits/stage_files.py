"""Stage files with edits. The result before them is kept, so that changing them is quick."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mocap.io.filesystem import atomic_path, discard, temporary_copy
from mocap.io.stagefile.edit_list import Edit, edits_of, without
from mocap.io.stagefile.hdf5 import opened, read_inputs, save
from mocap.io.stagefile.workspace import edits_in, unedited_file
from mocap.pipeline.edits.applying import apply_pending


def save_edited(value: Any, path: Path, inputs: dict[str, Any], edits: Sequence[Edit]) -> None:
    """Save a newly computed result, with the edits that are due at its stage."""
    if without(edits, edits_of(value)):
        save(value, unedited_file(path), inputs=inputs)
        value = apply_pending(value, edits)
    else:
        discard(unedited_file(path))
    save(value, path, inputs=inputs)


def lasting_edits(path: Path, edits: Sequence[Edit]) -> list[Edit]:
    """Return the other edits in a stage file that only computing it again would remove."""
    return without(edits_in(_least_edited(path)), edits)


def edit_again(path: Path, edits: Sequence[Edit]) -> bool:
    """Give a stage file these edits without computing its stage. Return whether it changed."""
    shown, start = edits_in(path), _least_edited(path)
    if start == path and not without(edits, shown):
        return False
    if start == path:
        with atomic_path(unedited_file(path)) as partial:
            shutil.copyfile(path, partial)
    elif shown == list(edits[: len(shown)]):
        start = path  # earlier repairs need not be generated again
    with temporary_copy(start) as copy, opened(copy) as value:
        save(apply_pending(value, edits), path, inputs=read_inputs(path))
    return True


def _least_edited(path: Path) -> Path:
    """Return the unedited copy of a stage file, or the file itself if it has none."""
    copy = unedited_file(path)
    is_of_this_file = copy.is_file() and read_inputs(copy) == read_inputs(path)
    return copy if is_of_this_file and len(edits_in(copy)) < len(edits_in(path)) else path
