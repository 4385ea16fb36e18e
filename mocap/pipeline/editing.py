"""Adding and undoing the edits of the take in an output folder. See docs/edits.md."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from mocap.errors import MocapError
from mocap.io.filesystem import lock_folder
from mocap.io.stagefile.edit_list import Edit, append_edit, read_edits, remove_edit
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import (
    CHAIN,
    MOTION_STAGES,
    current_stages,
    has_other_edits,
    stage_file,
)
from mocap.pipeline.edits.applying import apply_edit
from mocap.pipeline.edits.identity import with_sightings
from mocap.pipeline.runner import Listener, Run, start_run
from mocap.pipeline.settings import Request
from mocap.rows import spill_to
from mocap.stages.inbetween.settings import InbetweenSettings

# The settings of in-betweening that an edit holds in fields of its own, or has no use for.
_EDIT_FIELDS = ("person", "text", "seed", "frames", "device")


def edit(out: Path | str, edit: Edit, *, listener: Listener | None = None) -> Edit:
    """Add an edit to a take's `edits.toml`, and update its stage files, as `mocap edit` does.

    Args:
        out: The folder of the stage files.
        edit: The edit, with the ids that the people have now.
        listener: Receives the progress and the warnings.

    Returns:
        The edit as it is stored.

    Raises:
        MocapError: The edit does not fit the take, which then stays as it was.

    Example:
        >>> start = mocap.edit("mocap-out", mocap.Edit("trim", range=":20"))
    """
    out = Path(out)
    with _editing(out, listener, "refined" if edit.kind == "repair" else "matches") as run:
        if _file_to_edit(out, edit) is None:
            run.execute()
        path = _file_to_edit(out, edit)
        if path is None:
            raise MocapError(f"{out} holds no motion to edit. Run `mocap run INPUT` first.")
        with opened(path) as take, spill_to(out):
            edit = with_sightings(edit, take)
            apply_edit(take, edit)  # so that an edit which does not fit changes nothing
        append_edit(out, edit)
        run.execute()
    return edit


def undo(
    out: Path | str = "mocap-out", number: int | None = None, *, listener: Listener | None = None
) -> Edit:
    """Remove an edit from a take's `edits.toml`, and update its stage files.

    Args:
        out: The folder of the stage files.
        number: The edit's place in the file, counted from 1; None for the last.
        listener: Receives the progress and the warnings.

    Returns:
        The edit that was removed.

    Example:
        >>> start = mocap.edit("mocap-out", mocap.Edit("trim", range=":20"))
        >>> undone = mocap.undo("mocap-out")
    """
    with _editing(Path(out), listener) as run:
        edits = read_edits(out)
        number = len(edits) if number is None else number
        if not 1 <= number <= len(edits):
            raise MocapError(
                f"There is no such edit to undo: {out} has {len(edits)}. See `mocap edit list`."
            )
        remove_edit(Path(out), number - 1)
        run.execute()
    return edits[number - 1]


def keep_repair(
    out: Path, source: Path, frames: tuple[int, int], s: InbetweenSettings
) -> Edit | None:
    """Record as an edit what `inbetween` regenerated in `source`, if that is the folder's take."""
    current = current_stages(out)
    motions = [path for stage, path in current.items() if stage in MOTION_STAGES]
    is_own = any(path.samefile(source) for path in current.values())
    if not motions or s.samples > 1 or not (is_own or _is_repair_of(source, motions[-1])):
        return None
    options = asdict(s).items() - asdict(InbetweenSettings()).items()
    settings = {name: value for name, value in sorted(options) if name not in _EDIT_FIELDS}
    if s.ckpt:
        settings["ckpt"] = str(Path(s.ckpt).absolute())
    people, span = (s.person,) if s.person else (), "{}:{}".format(*frames)
    repair = Edit("repair", people, span, text=s.text, seed=s.seed, settings=settings)
    if "refined" in current:
        return edit(out, repair)
    with lock_folder(out), opened(motions[-1]) as take:
        repair = with_sightings(repair, take)
        append_edit(out, repair)
    return repair


def _is_repair_of(path: Path, take: Path) -> bool:
    """Tell whether a file is the take's `inbetween.h5`, with the same people and no others."""
    if path.resolve() != stage_file(take.parent, "inbetween").resolve():
        return False
    with opened(path) as repaired, opened(take) as motion:
        spans = [
            {
                name: track.frames[[0, -1]].tolist()
                for name, track in each.people.items()
                if len(track.frames)
            }
            for each in (repaired, motion)
        ]
    return spans[0] == spans[1]


def apply_edits(out: Path, listener: Listener | None = None) -> None:
    """Update a take's stage files after its `edits.toml` has been changed by hand."""
    with _editing(out, listener) as run:
        run.execute()


@contextmanager
def _editing(out: Path, listener: Listener | None, at_least: str = "matches") -> Iterator[Run]:
    """Yield a run as far as the take has been computed, and then update its report, if any."""
    with start_run(out, Request("edit"), listener=listener) as run:
        computed = [stage for stage in CHAIN if stage_file(out, stage).is_file()]
        run = replace(run, last=max(at_least, run.first, *computed, key=CHAIN.index))
        yield run
        if (out / "report.html").is_file():
            run.update_report()


def _file_to_edit(out: Path, edit: Edit) -> Path | None:
    """Return the stage file in which an edit takes effect; None unless that is up to date."""
    stages = ["refined"] if edit.kind == "repair" else CHAIN[1:-1]
    paths = (path for stage, path in current_stages(out).items() if stage in stages)
    path = next(paths, None)
    return None if path is None or has_other_edits(path) else path
