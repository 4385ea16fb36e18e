"""Conversion of calibration files to TOML or EasyMocap YAML, with backups of what is replaced."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from calib.camera import Rig
from calib.formats import read_rig, write_rig
from calib.formats.files import CALIBRATION_FILE, render_rig
from calib.names import pair_names
from mocap.errors import MocapError
from mocap.rig.prepare import Notes, override_world

_YAML_SUFFIXES = (".yml", ".yaml")


def convert_rig(
    source: Path,
    target: Path | None,
    out: Path,
    format: str | None,
    *,
    units: str | None = None,
    up: str | None = None,
    cameras: Sequence[str] | None = None,
) -> tuple[list[Path], Notes]:
    """Return the files written, and warnings. Without `format`, the target's suffix decides."""
    rig = override_world(read_rig(source), units, up)
    if cameras:
        kept = pair_names(cameras, rig.names, where=rig.source).values()
        rig = replace(rig, cameras=tuple(c for c in rig.cameras if c.name in kept), unposed=())
    if format is None:
        format = "easymocap" if target and target.suffix.lower() in _YAML_SUFFIXES else "toml"
    target = target or out
    suffixes = _YAML_SUFFIXES if format.lower() == "easymocap" else (".toml",)
    if target.suffix and target.suffix.lower() not in suffixes and not target.is_dir():
        raise MocapError(
            f"{target} is not a valid name for {format}. Give a folder or a {suffixes[0]} file."
        )
    if suffixes != _YAML_SUFFIXES and target.suffix.lower() not in suffixes:
        target = target / CALIBRATION_FILE
    files, notes = write_with_backup(rig, target, format, {})
    return files, (*notes, *_conversion_notes(rig))


def write_with_backup(
    rig: Rig, path: Path, format: str, about: Mapping[str, Any]
) -> tuple[list[Path], Notes]:
    """`write_rig`, but a different file of the same name is kept as NAME.old1, NAME.old2 ..."""
    notes = []
    for file, text in render_rig(rig, path, format, about).items():
        if file.is_file() and file.read_bytes() != text.encode(errors="replace"):
            names = (file.with_name(f"{file.name}.old{n}") for n in range(1, 10**6))
            copy = shutil.copy2(file, next(name for name in names if not name.exists()))
            notes.append(f"The earlier {file.name} is kept as {copy}.")
    return write_rig(rig, path, format, about), tuple(notes)


def _conversion_notes(rig: Rig) -> Notes:
    notes = []
    if not rig.metric:
        notes.append(f"{rig.source} names no unit, so its lengths are kept. `units=` gives metres.")
    if rig.unposed:
        notes.append(f"Left out, as they have no pose: {', '.join(rig.unposed)}.")
    if not all(camera.size for camera in rig.cameras):
        notes.append(f"{rig.source} has no image sizes. Fill them in for tools that need them.")
    return tuple(notes)
