"""Every person's repetitions, and their CSV files: the library side of `mocap tasks`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from mocap.analysis.curves import LEG_ANGLES
from mocap.analysis.tasks.repetitions import COLUMNS, Tasks, analyse_tasks
from mocap.data import Motion
from mocap.io.tables import Record, write_table
from mocap.pipeline.analyses import body_to_analyse, curve_rows, discard_others, person_file

FOLDER = "tasks"
_LABELS = ("repetition", "task", "generated")
REPETITION_COLUMNS = (*_LABELS, "generated_share", "start_s", "bottom_s", "end_s", *COLUMNS)
CURVE_COLUMNS = (*_LABELS, "side", "percent", *(f"{name}_deg" for name in LEG_ANGLES))


def tasks(motion: Motion, folder: Path | str | None = None) -> dict[str, Tasks]:
    """Find and measure each person's squats, sit-to-stands and jumps. See docs/tasks.md.

    This is not a medical device.

    Args:
        motion: A `Body`, or any other 3D motion, to which one is then fitted.
        folder: Where to write `person_<id>.csv` and `curves/person_<id>.csv`. Files of the same
            names are replaced. None writes nothing.

    Returns:
        For each person their `repetitions`, and `notes` on what is missing and why.

    Raises:
        MocapError: The motion has no people.

    Example:
        >>> jumps = mocap.tasks(mocap.load("mocap-out/body.h5"))["0"].repetitions
        >>> heights = [jump.parameters["jump_height_m"] for jump in jumps]
    """
    body = body_to_analyse(motion)
    people = {person: analyse_tasks(body, person) for person in motion.people}
    if folder is not None:
        discard_others(Path(folder), list(_write_files(people, Path(folder))))
    return people


def _write_files(people: dict[str, Tasks], folder: Path) -> Iterator[Path]:
    for person, result in people.items():
        table, curves = person_file(folder, person), person_file(folder / "curves", person)
        write_table(table, REPETITION_COLUMNS, _repetition_rows(result))
        write_table(curves, CURVE_COLUMNS, _curve_rows(result))
        yield from (table, curves)


def _repetition_rows(result: Tasks) -> Iterator[Record]:
    for number, each in enumerate(result.repetitions, 1):
        labels = (number, each.task, each.generated, each.generated_share)
        values = (*labels, each.start, each.bottom, each.end, *each.parameters.values())
        yield dict(zip(REPETITION_COLUMNS, values, strict=True))


def _curve_rows(result: Tasks) -> Iterator[Record]:
    for number, each in enumerate(result.repetitions, 1):
        labels = {"repetition": number, "task": each.task, "generated": each.generated}
        for side, curves in each.curves.items():
            yield from curve_rows({**labels, "side": side}, curves)
