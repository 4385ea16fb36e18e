"""Gait analysis of every person, and its CSV files: the library side of `mocap gait`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from mocap.analysis.gait.cycles import analyse_gait
from mocap.analysis.gait.parameters import ANGLES, PARAMETERS, STEP_PARAMETERS, Gait, Period
from mocap.data import Body, Motion
from mocap.io.tables import Record, write_table
from mocap.pipeline.analyses import body_to_analyse, curve_rows, discard_others, person_file

FOLDER = "gait"
_FLAGS = ("side", "mode", "treadmill", "generated", "generated_share")
# The attribute of a `Cycle` that each column holds.
_CYCLE_TIMES = {
    "foot_strike_s": "start",
    "opposite_toe_off_s": "opposite_toe_off",
    "opposite_foot_strike_s": "opposite_strike",
    "toe_off_s": "toe_off",
    "next_foot_strike_s": "end",
}
# Each table's columns, by its subfolder.
COLUMNS = {
    "": ("cycle", *_FLAGS, *_CYCLE_TIMES, *PARAMETERS, "steady"),
    "steps": ("step", *_FLAGS, "foot_strike_s", *STEP_PARAMETERS, "steady"),
    "events": ("time_s", "frame", "side", "event", "generated"),
    "curves": ("cycle", *_FLAGS, "steady", "percent", *(f"{name}_deg" for name in ANGLES)),
}


def gait(motion: Motion, folder: Path | str | None = None) -> dict[str, Gait]:
    """Find each person's foot strikes, toe-offs, steps and gait cycles. See docs/gait.md.

    This is not a medical device.

    Args:
        motion: A `Body`, or any other 3D motion, to which one is then fitted.
        folder: Where to write `person_<id>.csv`, and the same in `steps/`, `events/` and
            `curves/`. Files of the same names are replaced. None writes nothing.

    Returns:
        For each person their `events`, `steps` and `cycles`, and `notes` on what is missing and
        why. A person who neither walks nor runs has none of the three.

    Raises:
        MocapError: The motion has no people.

    Example:
        >>> walk = mocap.gait(mocap.import_path("walk.c3d"))["0"]
        >>> speeds = [cycle.parameters["speed_m_s"] for cycle in walk.measured()]
    """
    body = body_to_analyse(motion)
    people = {person: analyse_gait(body, person) for person in motion.people}
    if folder is not None:
        discard_others(Path(folder), list(_write_files(people, Path(folder), body)))
    return people


def _write_files(people: dict[str, Gait], folder: Path, body: Body) -> Iterator[Path]:
    for person, result in people.items():
        tables = {
            "": _cycle_rows(result),
            "steps": _step_rows(result),
            "events": _event_rows(result, body),
            "curves": _curve_rows(result),
        }
        for subfolder, rows in tables.items():
            path = person_file(folder / subfolder, person)
            write_table(path, COLUMNS[subfolder], rows)
            yield path


def _flags(period: Period) -> Record:
    return {name: getattr(period, name) for name in (*_FLAGS, "steady")}


def _cycle_rows(result: Gait) -> Iterator[Record]:
    for number, cycle in enumerate(result.cycles, 1):
        times = {column: getattr(cycle, name) for column, name in _CYCLE_TIMES.items()}
        yield {"cycle": number, **_flags(cycle), **times, **cycle.parameters}


def _step_rows(result: Gait) -> Iterator[Record]:
    for number, step in enumerate(result.steps, 1):
        yield {"step": number, **_flags(step), "foot_strike_s": step.strike, **step.parameters}


def _event_rows(result: Gait, body: Body) -> Iterator[Record]:
    for event in result.events:
        frame = (event.time - body.world.time_offset) * body.fps
        values = (event.time, frame, event.side, event.kind, event.generated)
        yield dict(zip(COLUMNS["events"], values, strict=True))


def _curve_rows(result: Gait) -> Iterator[Record]:
    for number, cycle in enumerate(result.cycles, 1):
        yield from curve_rows({"cycle": number, **_flags(cycle)}, cycle.curves)
