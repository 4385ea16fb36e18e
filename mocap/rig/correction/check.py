"""Check a take's rig, and put what is certain into its keypoints and its calibration.

A mirrored image and a bump are undone in the keypoints, so that every later stage sees one
ordinary camera that stands still.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from calib.camera import Rig
from mocap.data import KEYPOINT, RELATIVE, Detections, View
from mocap.rig.correction.estimate import (
    DRIFT,
    FOCAL,
    GEOMETRY,
    LENS,
    OFFSET,
    POSITION,
    ROTATION,
    Estimate,
    mirror_axis,
    to_pixels,
)
from mocap.rig.correction.findings import (
    RIG_CHECK,
    SUSPECTS,
    Bump,
    CameraFit,
    Disagreement,
    Drift,
    Fault,
    Mirror,
    Offset,
    Part,
    Pose,
    Reason,
    RigCheck,
    Unsteady,
)
from mocap.rig.correction.sample import Sampler
from mocap.rig.correction.search import Diagnosis, diagnose
from mocap.rig.sync.offsets import DEFAULT_MAX_OFFSET, clear_sound_offsets, resolve_offsets
from mocap.rig.sync.timeline import align
from mocap.rows import RowWriter, blocks
from mocap.skeleton import mirror_order

# Fewer frames with people prove nothing, and more cameras take too much memory.
_MIN_FRAMES, _MAX_CAMERAS = 12, 40


@dataclass(frozen=True)
class CheckPlan:
    """What is known before the check, and what it may correct."""

    offsets: Mapping[str, float] = field(default_factory=dict)  # seconds, by camera
    mirrored: tuple[str, ...] = ()
    clocks: bool = True  # correct offsets and drift
    search: bool = True  # also far from `offsets`
    cameras: bool = True  # correct poses, bumps and mirroring

    @property
    def parts(self) -> tuple[Part, ...]:
        """The parts of the rig that may be corrected."""
        allowed: dict[Part, bool] = {"clocks": self.clocks, "cameras": self.cameras}
        return tuple(part for part in allowed if allowed[part])


@dataclass(frozen=True, eq=False)
class CheckedTake:
    """A take with its corrections applied."""

    detections: Detections  # on one timeline
    rig: Rig  # in the given world frame and unit
    plan: CheckPlan
    diagnosis: Diagnosis | None  # None if nothing was checked

    def with_findings(self, metres: float) -> Detections:
        """The detections with the check's findings and notes. `metres` is the rig's unit."""
        check = RigCheck(position_error=0.0)
        if self.diagnosis:
            check = _summarise(self.diagnosis, self.plan, self.detections.fps, metres)
        # What the calibration's own take left open is still open.
        error = np.hypot(check.position_error or 0, self.rig.position_error * metres)
        check = replace(check, position_error=round(float(error), 5))
        detections = self.detections.with_stat(RIG_CHECK, check)
        detections = detections.with_stat(SUSPECTS, check.suspects())
        return replace(detections, notes=(*detections.notes, *check.notes()))


def plan_clocks(
    sync: str, detections: Detections, rig: Rig | None, max_offset: float = DEFAULT_MAX_OFFSET
) -> tuple[CheckPlan, tuple[str, ...]]:
    """What a value of `sync=` asks the check to start from and to do, and warnings."""
    if sync.lower() == "check":
        return CheckPlan(clear_sound_offsets(detections)), ()
    found = resolve_offsets(sync, detections, rig, max_offset=max_offset)
    estimated = bool(found.methods)  # and not given by the user
    return CheckPlan(found.offsets, clocks=estimated), found.warnings


def check_take(detections: Detections, rig: Rig, plan: CheckPlan) -> CheckedTake:
    """Check and correct a take. The rig's cameras are the views', in any unit."""
    names = rig.names
    offsets = np.array([plan.offsets.get(name, 0.0) for name in names])
    mirrored = frozenset(names.index(name) for name in plan.mirrored)
    start = Estimate.as_given(rig.cameras, offsets - offsets[0])
    estimate = start = replace(start, mirrored=mirrored, swapped=mirrored)
    diagnosis = None
    if _is_checkable(detections):
        diagnosis = diagnose(Sampler(detections), start, plan.search)
        estimate = diagnosis.explanation.estimate
    clocks = (estimate if plan.clocks else start).values
    if not plan.cameras:
        estimate = start
    elif diagnosis and diagnosis.explanation.withheld:
        estimate = estimate.with_given_geometry()
    aligned = align(
        detections,
        dict(zip(names, clocks[:, OFFSET].tolist(), strict=True))
        if plan.offsets or clocks[:, OFFSET].any()
        else None,
        {name: rate for name, rate in zip(names, clocks[:, DRIFT].tolist(), strict=True) if rate},
    )
    order = mirror_order(detections.joint_names)
    views = tuple(_correct_view(view, estimate, v, order) for v, view in enumerate(aligned.views))
    corrected = replace(rig, cameras=tuple(map(estimate.camera, range(len(names)))))
    return CheckedTake(replace(aligned, views=views), corrected, plan, diagnosis)


def _is_checkable(detections: Detections) -> bool:
    seeing = sum((view.counts > 0).sum() >= _MIN_FRAMES for view in detections.views)
    return seeing >= 2 and len(detections.views) <= _MAX_CAMERAS


def _correct_view(view: View, estimate: Estimate, v: int, order: np.ndarray) -> View:
    """The view's keypoints as the camera would have filmed them unmirrored, and never bumped."""
    bumps = [step.frame for step in estimate.steps if step.rotations[v].any()]
    if v not in estimate.mirrored and not bumps:
        return view
    camera, frames = estimate.camera(v), np.repeat(view.frames, view.counts)
    writer = RowWriter(view.landmarks.shape[1:], np.float32)
    for block in blocks(len(frames)):
        keypoints = np.array(view.landmarks[block])
        at_origin = (keypoints[..., :2] == 0).all(-1)  # how some detectors write "unseen"
        if v in estimate.mirrored:
            keypoints[..., 0] = 2 * mirror_axis(camera) - keypoints[..., 0]
            keypoints[..., RELATIVE][..., :1] *= -1
        if bumps and (after := frames[block] >= min(bumps)).any():
            plane = camera.normalise(keypoints[after, :, :2])
            plane = estimate.undo_steps(v, frames[block][after], plane)
            keypoints[after, :, :2] = to_pixels(camera, plane)
        keypoints[at_origin | np.isnan(keypoints[..., 0]), KEYPOINT] = np.nan, np.nan, 0
        writer.append(
            keypoints[:, order] if v in estimate.mirrored & estimate.swapped else keypoints
        )
    return view.with_landmarks(writer.finish())


def _summarise(diagnosis: Diagnosis, plan: CheckPlan, fps: float, metres: float) -> RigCheck:
    explanation, corrected, uncertain = diagnosis.explanation, [], []
    for fault in _findings(diagnosis, plan, fps, metres):
        known = isinstance(fault, Mirror) and fault.camera in plan.mirrored
        if fault.reason:
            uncertain.append(fault)
        elif explanation.withheld and isinstance(fault, Pose | Bump):
            uncertain.append(structs.replace(fault, reason="ambiguous"))
        elif known or fault.part in plan.parts:
            corrected.append(fault)
        else:
            uncertain.append(structs.replace(fault, reason="disabled"))
    names = [camera.name for camera in explanation.estimate.given]
    applied = plan.cameras and not explanation.withheld
    return RigCheck(
        checked=plan.parts if diagnosis.compared.any() else (),
        cameras=dict(zip(names, _camera_fits(diagnosis), strict=True)),
        corrected=tuple(corrected),
        uncertain=tuple(uncertain),
        position_error=metres
        * (explanation.position_error if applied else explanation.uncorrected_error),
    )


def _camera_fits(diagnosis: Diagnosis) -> Iterator[CameraFit]:
    fit = diagnosis.fit
    agreement = np.where(diagnosis.compared, fit.agreement, np.nan)
    sigmas = np.where(np.isfinite(fit.camera_errors), diagnosis.explanation.offset_sigmas, np.nan)
    for values in zip(agreement, fit.camera_errors, sigmas, strict=True):
        yield CameraFit(*(round(float(x), 5) if np.isfinite(x) else None for x in values))


def _findings(diagnosis: Diagnosis, plan: CheckPlan, fps: float, metres: float) -> Iterator[Fault]:
    estimate, frames = diagnosis.explanation.estimate, diagnosis.fit.sample.frames
    reason: Reason | None
    for v, (camera, values) in enumerate(zip(estimate.given, estimate.values, strict=True)):
        name = camera.name
        seconds = float(estimate.ambiguous.get(v, values[OFFSET]))
        reason = "ambiguous" if v in estimate.ambiguous else None
        if not (plan.clocks or reason):  # The user's offset is applied, so the rest is the fault.
            seconds -= float(estimate.given_offsets[v])
        if seconds:
            yield Offset(camera=name, seconds=seconds, frames=seconds * fps, reason=reason)
        unexplained = v in estimate.ignored and diagnosis.compared[v]
        if estimate.exchanged and len(estimate.ignored) == len(estimate.given):
            unexplained = False  # The one camera that remains has none to be compared with.
        if v in estimate.exchanged or (unexplained and v not in estimate.ambiguous):
            partners = [estimate.given[u].name for u in estimate.exchanged if u != v]
            fits = partners[0] if v in estimate.exchanged else None
            yield Disagreement(camera=name, reason="unexplained", fits=fits)
        if turn := diagnosis.explanation.unsteady.get(v):
            reason = "ambiguous" if len(diagnosis.explanation.unsteady) > 1 else "unexplained"
            yield Unsteady(camera=name, reason=reason, degrees=float(np.degrees(turn)))
        if rate := float(values[DRIFT]):
            yield Drift(camera=name, rate=rate, frames=rate * int(np.ptp(frames)))
        if v in estimate.mirrored:
            yield Mirror(camera=name)
        if values[GEOMETRY].any():
            yield Pose(
                camera=name,
                degrees=_degrees(values[ROTATION]),
                metres=float(np.linalg.norm(values[POSITION])) * metres,
                focal=float(np.expm1(values[FOCAL])),
                lens=bool(values[LENS].any()),
            )
        for step in sorted(estimate.steps, key=lambda step: step.frame):
            if degrees := _degrees(step.rotations[v]):
                rotation = tuple(step.rotations[v].tolist())
                yield Bump(camera=name, frame=step.frame, degrees=degrees, rotation=rotation)


def _degrees(rotation: np.ndarray) -> float:
    return float(np.degrees(np.linalg.norm(rotation)))
