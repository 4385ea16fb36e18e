"""Every person's forces and moments, and their files: the library side of `mocap kinetics`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mocap.analysis.kinetics.dynamics import missing_joints
from mocap.analysis.kinetics.settings import KineticsSettings
from mocap.analysis.kinetics.stage import STANCE_COLUMNS, Kinetics, analyse_kinetics
from mocap.analysis.stretches import has_path
from mocap.body.model import SUFFIX
from mocap.body.signals import true_runs
from mocap.data import Body, Motion
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path
from mocap.io.forces import read_forces
from mocap.io.motion.mot import write_mot
from mocap.io.opensim_setup import write_external_loads, write_inverse_dynamics_setup
from mocap.io.tables import write_table
from mocap.pipeline import kinematics
from mocap.pipeline.analyses import body_to_analyse, discard_others, person_file
from mocap.rows import Rows, blocks
from mocap.skeleton import SIDES

FOLDER = "kinetics"
# The stems of each foot's columns. OpenSim's own examples have the right foot first.
_STEMS = {
    side: {
        "force": f"ground_force{SUFFIX[side]}_v",
        "point": f"ground_force{SUFFIX[side]}_p",
        "torque": f"ground_torque{SUFFIX[side]}_",
    }
    for side in ("right", "left")
}
_LOAD_COLUMNS = [stem + axis for own in _STEMS.values() for stem in own.values() for axis in "xyz"]
_MIN_SPLINE_ROWS = 6  # OpenSim fits splines, which need this many rows.


def kinetics(
    motion: Motion, folder: Path | str | None = None, settings: KineticsSettings | None = None
) -> dict[str, Kinetics]:
    """Find each foot's ground reaction, and the joints' moments and powers. See docs/kinetics.md.

    This is not a medical device.

    Args:
        motion: A `Body`, or any other 3D motion, to which one is then fitted.
        folder: Where to write. Files of the same names are replaced. None writes nothing.
        settings: The mass, and measured forces; None for the defaults.

    Returns:
        For each person who has the joints that it needs: `times`, `forces`,
        `centres_of_pressure`, `torques`, `moments`, `powers`, `coordinate_names`, `stances`,
        `mass` and `notes`.

    Raises:
        MocapError: Nobody has those joints, or the measured forces do not fit the motion.

    Example:
        >>> body = mocap.load("mocap-out/body.h5")
        >>> result = mocap.kinetics(body, settings=mocap.KineticsSettings(mass=59))["0"]
        >>> left_vertical_newtons = result.forces[:, 0, 1]
    """
    settings, body = settings or KineticsSettings(), body_to_analyse(motion)
    people = _select_people(body, list(motion.people), settings)
    plates = read_forces(Path(settings.forces), body.world) if settings.forces else None
    results = {person: analyse_kinetics(body, person, settings, plates) for person in people}
    if folder is not None:
        written = [path for p in results for path in _write_files(results[p], Path(folder), p)]
        discard_others(Path(folder), written, only=settings.person)
    return results


def _select_people(body: Body, everybody: list[str], settings: KineticsSettings) -> list[str]:
    if settings.person is not None and settings.person not in everybody:
        raise MocapError(
            f"There is no person {settings.person!r}. Choose from {', '.join(everybody)}."
        )
    asked = everybody if settings.person is None else [settings.person]
    missing = {person: missing_joints(body, person, trunk=not settings.forces) for person in asked}
    people = [person for person in asked if not missing[person]]
    if not people:
        raise MocapError(
            f"Kinetics needs both {missing[asked[0]]}, which person {asked[0]} lacks. If they are "
            "there under other names, import the file again with `mapping=`."
        )
    if not all(has_path(body, person) for person in people):
        raise MocapError(
            "The camera moves, so the body's accelerations are unknown, and there are no forces. "
            "Film from a tripod."
        )
    if len(people) > 1 and (settings.mass or settings.forces):
        raise MocapError(
            f"`mass=` and `forces=` belong to one person, and there are {len(people)}: "
            f"{', '.join(people)}. Choose one with `person=`."
        )
    return people


def _write_files(result: Kinetics, folder: Path, person: str) -> Iterator[Path]:
    """Files in body weights have names of their own, so that no tool takes them for newtons."""
    unit, everything = "" if result.mass else "_bw", slice(0, len(result.times))
    stances, forces = person_file(folder, person), person_file(folder, person, f"_grf{unit}.mot")
    write_table(stances, STANCE_COLUMNS, result.stances)
    _write_rows(forces, result, _LOAD_COLUMNS, lambda rows: _loads(result, rows), everything)
    yield from (stances, forces)
    for kind, values in (("moment", result.moments), ("power", result.powers)):
        path = person_file(folder, person, f"_{kind}s{unit}.sto")
        names = [f"{name}_{kind}" for name in result.coordinate_names]
        _write_rows(path, result, names, values.__getitem__, everything)
        yield path
    if result.mass:
        yield from _write_opensim_setup(result, folder, person)


def _write_opensim_setup(result: Kinetics, folder: Path, person: str) -> Iterator[Path]:
    """OpenSim cannot read unknown forces, so the setup covers the longest period without any."""
    steps = np.diff(result.times, prepend=result.times[0])
    follows = steps < 1.5 * np.median(steps)  # A person may be absent from some frames.
    runs = true_runs(_is_known(result.forces) & _is_known(result.moments, np.any) & follows)
    start, stop = max(runs.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - start < _MIN_SPLINE_ROWS:
        return
    forces = person_file(folder, person, "_grf.mot")
    if stop - start < len(result.times):
        forces = person_file(folder, person, "_id_loads.mot")
        _write_rows(forces, result, _LOAD_COLUMNS, lambda r: _loads(result, r), slice(start, stop))
    loads, setup = (person_file(folder, person, f"_id_{n}.xml") for n in ("loads", "setup"))
    write_external_loads(loads, forces.name, {f"calcn{SUFFIX[s]}": _STEMS[s] for s in _STEMS})
    model = Path("..", kinematics.FOLDER)
    properties = {
        # OpenSim looks for the model from its working folder, and for the rest from the setup's.
        "model_file": str((folder / person_file(model, person, ".osim")).resolve()),
        "time_range": f"{result.times[start]:.8f} {result.times[stop - 1]:.8f}",
        "external_loads_file": loads.name,
        "coordinates_file": person_file(model, person, ".mot").as_posix(),
        "lowpass_cutoff_frequency_for_coordinates": f"{result.cutoff:g}",
        "output_gen_force_file": "opensim_" + person_file(folder, person, "_moments.sto").name,
    }
    write_inverse_dynamics_setup(setup, properties)
    yield from (forces, loads, setup)


def _is_known(values: Rows, combine: Callable[..., np.ndarray] = np.all) -> np.ndarray:
    """bool [T]: the rows in which all values are known, or any."""
    parts = (np.isfinite(values[rows]) for rows in blocks(len(values)))
    return np.concatenate([combine(part.reshape(len(part), -1), axis=1) for part in parts])


def _loads(result: Kinetics, rows: slice) -> np.ndarray:
    """[rows, _LOAD_COLUMNS]"""
    kinds = (result.forces[rows], result.centres_of_pressure[rows], result.torques[rows])
    return np.hstack([kind[:, SIDES.index(side)] for side in _STEMS for kind in kinds])


def _write_rows(
    path: Path,
    result: Kinetics,
    names: Sequence[str],
    read: Callable[[slice], np.ndarray],
    span: slice,
) -> None:
    count = span.stop - span.start
    shifted = (slice(span.start + b.start, span.start + b.stop) for b in blocks(count))
    parts = (np.column_stack([result.times[rows], read(rows)]) for rows in shifted)
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        write_mot(names, count, parts, file, title=path.stem, in_degrees=False)
