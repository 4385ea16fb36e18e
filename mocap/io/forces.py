"""Read measured ground reaction forces from OpenSim's .mot files and from C3D files."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calib.text import open_text
from mocap.data import World
from mocap.errors import MocapError
from mocap.io.parsing import explain_parse_errors, parse_row, read_rows

_METRES = {"mm": 0.001, "cm": 0.01, "m": 1.0}
_MAX_METRES = 100.0  # No laboratory is larger, so such centres of pressure are in millimetres.


class NoPlatesError(MocapError):
    """A C3D file holds markers alone."""


@dataclass(frozen=True, eq=False)
class ForcePlate:
    """What one plate does to whatever stands on it, in ground axes, at N increasing times."""

    times: np.ndarray  # [N] seconds
    force: np.ndarray  # [N, 3] newtons
    point: np.ndarray  # [N, 3] the centre of pressure in metres
    torque: np.ndarray  # [N, 3] newton metres about that point


def read_forces(path: Path, world: World) -> list[ForcePlate]:
    """Read each plate. A .mot is in ground axes already, and a C3D file in the take's own."""
    if path.suffix.lower() == ".c3d":
        return _read_c3d(path, world)
    remedy = "Give an OpenSim .mot file of ground reaction forces, or a C3D file."
    with explain_parse_errors(path, "ground reaction forces", remedy), open_text(path) as file:
        rows = read_rows(file, "time")
        names = [name.strip(' "').lower() for name in next(rows)[1]]
        by_line = {line: parse_row(cells, len(names), line) for line, cells in rows}
        if len(table := np.array(list(by_line.values()))) < 2:
            raise ValueError("it has fewer than two rows")
        is_later = np.isfinite(table[:, 0]) & (np.diff(table[:, 0], prepend=-np.inf) > 0)
        if not is_later.all():
            line = list(by_line)[is_later.argmin()]
            raise ValueError(f"line {line} has no time, or none after that of the line before")
        columns = dict(zip(names, table.T, strict=True))
        if len(set(filter(None, names))) < len(list(filter(None, names))):
            raise ValueError("two of its columns have the same name")
        prefixes = [name.removesuffix("vx") for name in names if name.endswith("vx")]
        if not prefixes:
            raise ValueError("it has no columns like ground_force_vx and ground_force_px")
        return [_mot_plate(table[:, 0], columns, prefix) for prefix in prefixes]


def _mot_plate(times: np.ndarray, columns: dict[str, np.ndarray], prefix: str) -> ForcePlate:
    def vector(stem: str) -> np.ndarray:
        return np.column_stack([columns[stem + axis] for axis in "xyz"])

    force, point = vector(prefix + "v"), vector(prefix + "p")
    stems = (prefix + "m", re.sub("force", "torque", prefix), re.sub("force", "moment", prefix))
    torque = next((vector(stem) for stem in stems if stem + "y" in columns), np.zeros(force.shape))
    if (is_unknown := ~np.isfinite(force).all(axis=1)).any():
        raise ValueError(f"{prefix}v has no value at {times[is_unknown][0]:g} s")
    # A plate that carries nothing has no centre of pressure, and exports have NaN or infinity.
    is_loaded = force[:, 1] > max(force[:, 1].max() / 2, 0)
    if (is_unknown := is_loaded & ~np.isfinite(point).all(axis=1)).any():
        raise ValueError(f"{prefix}p has no value at {times[is_unknown][0]:g} s")
    point, torque = (np.nan_to_num(own, posinf=0, neginf=0) for own in (point, torque))
    if is_loaded.any() and np.abs(point[is_loaded]).max(axis=1).mean() > _MAX_METRES:
        raise ValueError(f"the centres of pressure in {prefix}p are not in metres")
    return ForcePlate(times, force, point, torque)


def _read_c3d(path: Path, world: World) -> list[ForcePlate]:
    import ezc3d

    from mocap.io.motion.c3d import read_c3d

    with explain_parse_errors(path, "a C3D file"):
        read_c3d(path)  # This refuses a damaged file, on which ezc3d could crash.
    try:
        content = ezc3d.c3d(str(path), extract_forceplat_data=True)
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise MocapError(
            f"The force plates of {path} cannot be read ({error}). Export them as a .mot file."
        ) from error
    if not content["data"]["platform"]:
        raise NoPlatesError(f"{path} has no force plates. Leave `forces=` out to estimate them.")
    points, analogs = content["header"]["points"], content["header"]["analogs"]
    start, rotation = points["first_frame"] / points["frame_rate"], world.to_ground[:, :3]
    plates = []
    for plate in content["data"]["platform"]:
        metres = _METRES.get(plate["unit_position"].strip().lower(), _METRES["mm"])
        force, point, torque = (
            np.nan_to_num(plate[name].T, posinf=0, neginf=0)
            for name in ("force", "center_of_pressure", "Tz")
        )
        times = start + np.arange(len(force)) / analogs["frame_rate"]
        in_ground = (
            force @ rotation.T,
            world.in_ground(metres * point),
            metres * torque @ rotation.T,
        )
        plates.append(ForcePlate(times, *in_ground))
    return plates
