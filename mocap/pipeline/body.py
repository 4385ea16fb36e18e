"""The body of the take in an output folder, for every command that reads one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from mocap.data import Body, Progress
from mocap.io.stagefile.hdf5 import opened, read_inputs
from mocap.io.stagefile.workspace import (
    current_stages,
    find_motion_file,
    find_stage_file,
    is_made_from,
    stage_file,
)
from mocap.pipeline.history import read_history
from mocap.pipeline.runner import Listener, start_run
from mocap.pipeline.settings import Request, resolve
from mocap.rows import spill_to


@contextmanager
def opened_body(
    out: Path, stage: str | None = None, progress: Progress | None = None
) -> Iterator[Body]:
    """Open the body of a motion stage, by default of the last, and leave its arrays on disk.

    That is `body.h5` if it is up to date. Otherwise the body is fitted with the folder's
    remembered settings, and is saved as `body.h5` unless a stage is named.
    """
    path = stage_file(out, "body")
    if stage is not None and stage.removesuffix(".h5") in ("body", "fit"):
        stage = None
    if not _is_up_to_date(out, stage):
        source = find_motion_file(out, stage)
        if stage is not None:
            from mocap.body.stage import fit

            settings = resolve(read_history(out).requests).fit
            with opened(source) as motion, spill_to(out):
                yield fit(motion, settings, progress=progress)
            return
        with start_run(out, Request("body"), listener=_ProgressListener(progress)) as run:
            run.fit(source)
    with opened(path) as body:
        yield body


def _is_up_to_date(out: Path, stage: str | None) -> bool:
    """By default, a body also stands if the user saved it, or chose the stage that it is from."""
    path, source = stage_file(out, "body"), find_stage_file(out, stage)
    if stage is None and "body" in current_stages(out):
        inputs = read_inputs(path)
        if source == path or not inputs or inputs.get("named"):
            return True
    return is_made_from(path, source)


class _ProgressListener(Listener):
    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress

    def running_stage(self, stage: str, reason: str) -> AbstractContextManager[Progress | None]:
        return nullcontext(self._progress)
