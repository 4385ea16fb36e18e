"""The `mocap gait` command."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Out, Stage

if TYPE_CHECKING:
    from mocap.analysis.curves import Measures
    from mocap.data import Body


def gait(stage: Stage = None, out: Out = DEFAULT_OUT) -> None:
    """Measure each step and cycle of walking or running, into OUT/gait. Not a medical device."""
    from mocap.analysis.curves import DISCLAIMER
    from mocap.pipeline import gait as library
    from mocap.pipeline.analyses import person_file

    folder = out / library.FOLDER
    with locked_body(out, stage) as body:
        people = library.gait(body, folder)
    for person, result in people.items():
        for mode in result.modes:
            print_means(f"Person {person}, {mode}", result.sample(mode))
        for note in result.notes:
            console.say(f"Person {person}: {note}")
    cycles = ", ".join(str(person_file(folder, person)) for person in people)
    others = {name: folder / name for name in ("steps", "events", "curves")}
    console.summary("Written", {"cycles": cycles, **others})
    console.say(DISCLAIMER)
    console.next_step(["report", *(["--stage", stage] if stage else [])], out)


@contextmanager
def locked_body(out: Path, stage: str | None) -> Iterator[Body]:
    """Open a folder's body, and hold the folder's lock so that results can be written."""
    from mocap.io.filesystem import lock_folder
    from mocap.io.stagefile.workspace import find_stage_file
    from mocap.pipeline.body import opened_body
    from mocap.rows import spill_to

    find_stage_file(out, stage)  # Refuse a wrong folder before the lock creates it.
    with (
        lock_folder(out, lambda note: console.notes([note])),
        opened_body(out, stage) as body,
        spill_to(out),
    ):
        yield body


def print_means(title: str, sample: Measures) -> None:
    """Print a table with a column for each side."""
    counts = sample.counts.items()
    sides = [s for s in ("left", "right", "both") if any(s in own for _, own in sample.rows())]
    rows: list[list[object]] = [[name, *(own.get(s, "") for s in sides)] for name, own in counts]
    for shown, values in sample.rows():
        cells = [shown.format_mean(values[side]) if side in values else "" for side in sides]
        rows.append([f"{shown.label} ({shown.unit})", *cells])
    console.table(["", *sides], rows, f"{title}: mean ± standard deviation")
