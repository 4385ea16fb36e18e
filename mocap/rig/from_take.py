"""Calibration of a take that has none: mirrored cameras, time offsets, and then the rig."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from calib.camera import Rig
from calib.errors import CalibrationError
from calib.quality import Calibration
from mocap.data import Detections, Progress, Stat, View
from mocap.errors import MocapError
from mocap.rig.correction.check import CheckPlan, check_take
from mocap.rig.from_people import calibrate_people
from mocap.rig.sync.handedness import find_mirrored
from mocap.rig.sync.offsets import (
    DEFAULT_MAX_OFFSET,
    SyncResult,
    clear_sound_offsets,
    parse_offsets,
    resolve_offsets,
)
from mocap.rig.sync.timeline import DRIFTS, OFFSETS, align
from mocap.rows import RowWriter, blocks
from mocap.skeleton import mirror_order

# The rig is found again if its offsets turn out to have been wrong by more frames than this.
_STALE_FRAMES = 0.3


@dataclass(frozen=True)
class CameraSigmas:
    """The standard deviations of a camera that was calibrated from people."""

    focal_sigma: float  # relative
    rotation_sigma: float  # degrees


FROM_PEOPLE = Stat("calibrated_from_people", dict[str, CameraSigmas])


@dataclass(frozen=True, eq=False)
class TakeCalibration:
    """A rig, with what else was found on the way to it."""

    calibration: Calibration
    sync: SyncResult
    plan: CheckPlan  # for checking the same take with this rig

    def with_findings(self, detections: Detections) -> Detections:
        """Return the detections with the calibration's uncertainty and notes."""
        cameras, quality = self.calibration.rig.cameras, self.calibration.quality
        focal_lengths = ", ".join(
            f"{camera.name} {camera.focal:.0f} px +-{q.focal_margin:.0%}"
            for camera, q in zip(cameras, quality, strict=True)
        )
        note = f"Calibrated from the people. Focal lengths, with 95% intervals: {focal_lengths}."
        notes = (*detections.notes, *self.sync.warnings, note, *self.calibration.notes)
        sigmas = {
            q.name: CameraSigmas(float(q.focal_sigma), float(q.rotation_sigma)) for q in quality
        }
        return replace(detections, notes=notes).with_stat(FROM_PEOPLE, sigmas)


def require_height(height: float | None) -> float:
    """Return the people's height, without which a calibration from them has no scale."""
    if height is None:
        raise MocapError(
            "Calibrating from people needs their height, which sets the scale. Give their mean "
            "height in metres, as in `height=1.75`."
        )
    return height


def calibrate_take(
    detections: Detections,
    sync: str,
    height: float,
    intrinsics: Rig | None = None,
    *,
    size: tuple[int, int] | None = None,
    max_offset: float = DEFAULT_MAX_OFFSET,
    seed: int = 0,
    progress: Progress | None = None,
) -> TakeCalibration:
    """`calibrate_people` for cameras that may be out of sync or mirrored."""
    names = [view.name for view in detections.views]
    if sync.lower() in ("auto", "check"):
        sync, known = "auto", clear_sound_offsets(detections)
        known |= {names[0]: 0.0}
    else:
        known = dict.fromkeys(names, 0.0) | parse_offsets(sync, names).offsets
    mirrored = find_mirrored(detections, known, max_offset)
    views = [
        _exchange_sides(view, detections.joint_names) if view.name in mirrored else view
        for view in detections.views
    ]
    found = resolve_offsets(sync, replace(detections, views=tuple(views)), max_offset=max_offset)
    plan = CheckPlan(found.offsets, mirrored, clocks=bool(found.methods), search=False)

    def calibrate(aligned: Detections) -> Calibration:
        return calibrate_people(
            aligned, height, intrinsics, size=size, mirrored=mirrored, seed=seed, progress=progress
        )

    try:
        result = calibrate(align(detections, found.offsets))
    except CalibrationError:
        # A detector that takes backs for fronts misleads both the mirror check and the sync.
        guessed = [name for name in names if name not in known and found.offsets[name]]
        if not (mirrored or guessed):
            raise
        mirrored, found = (), SyncResult(dict.fromkeys(names, 0.0) | known)
        plan = replace(plan, offsets=found.offsets, mirrored=mirrored)
        result = calibrate(align(detections, found.offsets))
    if plan.clocks:  # the rig now gives the offsets more exactly, and any drift
        checked = check_take(detections, result.rig, replace(plan, cameras=False)).detections
        offsets, drifts = checked.stat(OFFSETS) or found.offsets, checked.stat(DRIFTS)
        change = max(abs(offsets[name] - found.offsets[name]) for name in names)
        if drifts or change * detections.fps > _STALE_FRAMES:
            with suppress(CalibrationError):  # the first rig is valid, and stays
                result = calibrate(align(detections, offsets, drifts))
        found, plan = replace(found, offsets=offsets), replace(plan, offsets=offsets)
    notes = (*result.notes, *_mirror_notes(mirrored, names))
    return TakeCalibration(replace(result, notes=notes), found, plan)


def _exchange_sides(view: View, joint_names: tuple[str, ...]) -> View:
    writer, order = RowWriter(view.landmarks.shape[1:], "f4"), mirror_order(joint_names)
    for block in blocks(len(view.keypoints)):
        writer.append(view.landmarks[block][:, order])
    return view.with_landmarks(writer.finish())


def _mirror_notes(mirrored: tuple[str, ...], names: list[str]) -> tuple[str, ...]:
    if not mirrored:
        return ()
    note = f"The image of {', '.join(mirrored)} is mirrored, and was flipped back to calibrate."
    if 2 * len(mirrored) == len(names):
        others = ", ".join(name for name in names if name not in mirrored)
        note += (
            f" It may as well be that of {others}: people look the same in a mirror. If left and "
            "right come out exchanged, flip that footage and run again."
        )
    return (note,)
