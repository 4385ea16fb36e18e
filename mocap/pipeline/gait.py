"""Gait analysis of every person, and its CSV files: the library side of `mocap gait`."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import quote

from mocap.analysis.gait.cycles import PARAMETERS, Cycle, Gait, analyse_gait
from mocap.analysis.gait.signals import time_offset
from mocap.data import Motion
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path

_CYCLE_COLUMNS = (
    "cycle", "side", "mode", "treadmill", "generated", "generated_share", "foot_strike_s",
    "opposite_toe_off_s", "opposite_foot_strike_s", "toe_off_s", "next_foot_strike_s", *PARAMETERS,
)  # fmt: skip
_EVENT_COLUMNS = ("time_s", "frame", "side", "event", "generated")


def gait(motion: Motion, folder: Path | str | None = None) -> dict[str, Gait]:
    """Find each person's foot strikes, toe-offs and gait cycles. docs/gait.md describes them.

    This is not a medical device.

    Args:
        motion: The 3D motion, from triangulation or any later stage.
        folder: Where to write `person_<id>.csv` and `events/person_<id>.csv`. Files of the same
            names are replaced. None writes nothing.

    Returns:
        For each person their `events`, their `cycles`, and `notes` on what is missing and why.
        A person who neither walks nor runs has no events and no cycles.

    Raises:
        MocapError: The motion has no people.

    Example:
        >>> walk = mocap.gait(mocap.import_path("walk.c3d"))["0"]
        >>> speeds = [cycle.parameters["speed_m_s"] for cycle in walk.measured()]
    """
    if not motion.people:
        raise MocapError("There is nobody in this motion, so no gait. See `mocap info`.")
    people = {person: analyse_gait(motion, track) for person, track in motion.people.items()}
    if folder is not None:
        _write_files(people, Path(folder), motion)
    return people


def cycles_path(folder: Path, person: str) -> Path:
    return folder / f"person_{quote(person, safe='')}.csv"


def _write_files(people: dict[str, Gait], folder: Path, motion: Motion) -> None:
    fps, offset = motion.fps, time_offset(motion)
    for person, result in people.items():
        path = cycles_path(folder, person)
        cycles = (_cycle_row(number, cycle) for number, cycle in enumerate(result.cycles, 1))
        _write_table(path, _CYCLE_COLUMNS, cycles)
        events = (
            (e.time, (e.time - offset) * fps, e.side, e.kind, int(e.generated))
            for e in result.events
        )
        _write_table(folder / "events" / path.name, _EVENT_COLUMNS, events)


def _cycle_row(number: int, cycle: Cycle) -> list[object]:
    flags = int(cycle.treadmill), int(cycle.generated), cycle.generated_share
    times = cycle.start, cycle.opposite_toe_off, cycle.opposite_strike, cycle.toe_off, cycle.end
    return [number, cycle.side, cycle.mode, *flags, *times, *cycle.parameters.values()]


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_format_cell, row) for row in rows)


def _format_cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.4f}" if math.isfinite(value) else ""
    return value
