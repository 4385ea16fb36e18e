"""The calibrations that matching leaves in the output folder: made from people, or refined."""

from __future__ import annotations

import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calib.camera import Rig
from calib.formats.files import CALIBRATION_FILE, REFINED_FILE
from mocap.data import Detections
from mocap.pipeline.match_input import calibrate
from mocap.pipeline.settings import TakeSettings
from mocap.rig.conversion import write_with_backup
from mocap.rig.correction.check import CheckPlan
from mocap.rig.correction.findings import Bump, Pose, RigCheck

_MADE_BY = "mocap run --height"


def calibrate_and_save(
    detections: Detections, take: TakeSettings, out: Path, source: Path | None
) -> tuple[Detections, Rig, CheckPlan]:
    """Calibrate from the people of the input `source`, and write the file for later takes."""
    detections, calibration, plan = calibrate(detections, take)
    about = {"adjusted": True, "made_by": _MADE_BY} | ({"made_from": str(source)} if source else {})
    (file,), backups = write_with_backup(calibration.rig, out / CALIBRATION_FILE, "toml", about)
    notes = (*detections.notes, f"The calibration is saved as {file}.", *backups)
    return replace(detections, notes=notes), calibration.rig, plan


def is_made_by_run(file: Path, out: Path) -> bool:
    """Whether `calibrate_and_save` wrote this file to this output folder."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if file.samefile(out / CALIBRATION_FILE):
            return bool(tomllib.loads(file.read_text("utf-8"))["metadata"]["made_by"] == _MADE_BY)
    return False


def save_refined(rig: Rig, detections: Detections, out: Path, given: str) -> tuple[str, ...]:
    """Write a corrected rig as it stood at the take's end, but never over the file `given`."""
    check = RigCheck.of(detections)
    if not any(isinstance(fault, Pose | Bump) for fault in check.corrected):
        return ()
    file = out / REFINED_FILE
    if file.resolve() == Path(given).resolve():
        file = file.with_stem(f"{file.stem}-again")
    cameras = tuple(check.with_bumps(camera) for camera in rig.cameras)
    final = replace(rig, cameras=cameras, position_error=check.position_error or 0.0)
    _, backups = write_with_backup(final, file, "toml", {"adjusted": True})
    return (f"The corrected calibration is saved as {file}.", *backups)
