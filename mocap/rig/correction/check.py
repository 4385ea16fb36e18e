"""Check a take's rig, and put what is certain into its keypoints and its calibration.

A mirrored image and a bump are undone in the keypoints, so that every later stage sees one
ordinary camera that stands still.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.camera import Rig
from calib.distortion import distort
from mocap.data import Detections, View
from mocap.rig.correction import findings
from mocap.rig.correction.estimate import (
    DRIFT,
    FOCAL,
    GEOMETRY,
    OFFSET,
    POSITION,
    ROTATION,
    Estimate,
    mirror_axis,
    unrotate,
)
from mocap.rig.correction.findings import CLOCK_KINDS, Finding
from mocap.rig.correction.sample import Sampler
from mocap.rig.correction.search import Diagnosis, diagnose
from mocap.rig.sync.offsets import DEFAULT_MAX_OFFSET, clear_sound_offsets, resolve_offsets
from mocap.rig.sync.timeline import align
from mocap.rows import RowWriter, blocks
from mocap.skeleton import mirror_order

_MIN_FRAMES, _MAX_CAMERAS = 12, 40  # chosen: fewer prove nothing, and more take too much memory


@dataclass(frozen=True)
class CheckPlan:
    """What is known before the check, and what it may correct."""

    offsets: Mapping[str, float] = field(default_factory=dict)  # seconds, by camera
    mirrored: tuple[str, ...] = ()
    clocks: bool = True  # correct offsets and drift
    search: bool = True  # also far from `offsets`
    cameras: bool = True  # correct poses, bumps and mirroring


@dataclass(frozen=True, eq=False)
class CheckedTake:
    """A take with its corrections applied."""

    detections: Detections  # on one timeline
    rig: Rig  # in the given world frame and unit
    plan: CheckPlan
    diagnosis: Diagnosis | None  # None if nothing was checked

    def with_findings(self, metres: float) -> Detections:
        """The detections with the check's stats and notes. `metres` is the rig's unit."""
        plan, diagnosis = self.plan, self.diagnosis
        check: dict[str, Any] = {"checked": [], "cameras": {}, "corrected": [], "uncertain": []}
        if diagnosis:
            if diagnosis.compared.any():
                check["checked"] = ["clocks"] * plan.clocks + ["cameras"] * plan.cameras
            check["cameras"] = dict(zip(self.rig.names, _camera_stats(diagnosis), strict=True))
            for found in _findings(diagnosis, plan, self.detections.fps, metres):
                allowed = plan.clocks if found["kind"] in CLOCK_KINDS else plan.cameras
                if not allowed and not (
                    found["kind"] == "mirror" and found["camera"] in plan.mirrored
                ):
                    found.setdefault("reason", "disabled")
                check["uncertain" if "reason" in found else "corrected"].append(found)
        return replace(
            self.detections,
            stats={**self.detections.stats, findings.STATS_KEY: check},
            notes=(*self.detections.notes, *findings.describe(check)),
        )


def plan_clocks(
    sync: str, detections: Detections, rig: Rig | None, max_offset: float = DEFAULT_MAX_OFFSET
) -> tuple[CheckPlan, tuple[str, ...]]:
    """What a value of --sync asks the check to start from and to do, and warnings."""
    if sync.lower() == "check":
        return CheckPlan(clear_sound_offsets(detections)), ()
    found = resolve_offsets(sync, detections, rig, max_offset=max_offset)
    estimated = bool(found.methods)  # and not given by the user
    return CheckPlan(found.offsets, clocks=estimated, search=estimated), found.warnings


def check_take(detections: Detections, rig: Rig, plan: CheckPlan) -> CheckedTake:
    """Check and correct a take. The rig's cameras are the views', in any unit."""
    names = rig.names
    offsets = np.array([plan.offsets.get(name, 0.0) for name in names])
    mirrored = frozenset(names.index(name) for name in plan.mirrored)
    start = Estimate.as_given(rig.cameras).with_values(np.s_[:, OFFSET], offsets - offsets[0])
    estimate = start = replace(start, mirrored=mirrored, swapped=mirrored)
    diagnosis = None
    if (plan.clocks or plan.cameras) and _is_checkable(detections):
        diagnosis = diagnose(Sampler(detections), start, plan.search)
        estimate = diagnosis.fit.estimate
    clocks = (estimate if plan.clocks else start).values
    estimate = estimate if plan.cameras else start
    aligned = align(
        detections,
        dict(zip(names, clocks[:, OFFSET].tolist(), strict=True))
        if plan.offsets or clocks[:, OFFSET].any()
        else None,
        {name: rate for name, rate in zip(names, clocks[:, DRIFT].tolist(), strict=True) if rate},
    )
    order = mirror_order(detections.joint_names)
    views = tuple(_correct_view(view, estimate, v, order) for v, view in enumerate(aligned.views))
    corrected = replace(rig, cameras=diagnosis.cameras) if diagnosis and plan.cameras else rig
    return CheckedTake(replace(aligned, views=views), corrected, plan, diagnosis)


def _is_checkable(detections: Detections) -> bool:
    seeing = sum((view.counts > 0).sum() >= _MIN_FRAMES for view in detections.views)
    return seeing >= 2 and len(detections.views) <= _MAX_CAMERAS


def _correct_view(view: View, estimate: Estimate, v: int, order: np.ndarray) -> View:
    """The view's keypoints as the camera would have filmed them unmirrored, and never bumped."""
    bumps = [bump.frame for bump in estimate.bumps if bump.view == v]
    if v not in estimate.mirrored and not bumps:
        return view
    camera, frames = estimate.camera(v), np.repeat(view.frames, view.counts)
    writer = RowWriter(view.keypoints.shape[1:], np.float32)
    for block in blocks(len(frames)):
        keypoints = np.array(view.keypoints[block])
        at_origin = (keypoints[..., :2] == 0).all(-1)  # how some detectors write "unseen"
        if v in estimate.mirrored:
            keypoints[..., 0] = 2 * mirror_axis(camera) - keypoints[..., 0]
        if bumps and (after := frames[block] >= min(bumps)).any():
            turns = estimate.bump_rotations(v, frames[block][after])
            plane = unrotate(camera.normalise(keypoints[after, :, :2]), turns)
            plane = distort(plane, camera.distortion, camera.fisheye)
            keypoints[after, :, :2] = plane @ camera.matrix[:2, :2].T + camera.matrix[:2, 2]
        keypoints[at_origin | np.isnan(keypoints[..., 0])] = np.nan, np.nan, 0
        writer.append(
            keypoints[:, order] if v in estimate.mirrored & estimate.swapped else keypoints
        )
    return replace(view, keypoints=writer.finish())


def _camera_stats(diagnosis: Diagnosis) -> Iterator[dict[str, float | None]]:
    fit = diagnosis.fit
    columns = {
        "agreement": np.where(diagnosis.compared, fit.agreement, np.nan),
        "error": fit.camera_errors,
        "offset_sigma": np.where(np.isfinite(fit.camera_errors), diagnosis.offset_sigmas, np.nan),
    }
    for values in zip(*columns.values(), strict=True):
        plain = (round(float(value), 5) if np.isfinite(value) else None for value in values)
        yield dict(zip(columns, plain, strict=True))


def _findings(
    diagnosis: Diagnosis, plan: CheckPlan, fps: float, metres: float
) -> Iterator[Finding]:
    estimate, frames = diagnosis.fit.estimate, diagnosis.fit.sample.frames
    first = plan.offsets.get(estimate.given[0].name, 0.0)
    for v, (camera, values) in enumerate(zip(estimate.given, estimate.values, strict=True)):
        found: list[Finding] = []
        seconds = float(estimate.ambiguous.get(v, values[OFFSET]))
        if seconds != (0 if plan.clocks else plan.offsets.get(camera.name, 0.0) - first):
            unsure = {"reason": "ambiguous"} if v in estimate.ambiguous else {}
            found.append({"kind": "offset", "seconds": seconds, "frames": seconds * fps, **unsure})
        if v in estimate.ignored and diagnosis.compared[v] and v not in estimate.ambiguous:
            found.append({"kind": "disagreement", "reason": "unexplained"})
        if rate := float(values[DRIFT]):
            found.append({"kind": "drift", "rate": rate, "frames": rate * int(np.ptp(frames))})
        if v in estimate.mirrored:
            found.append({"kind": "mirror"})
        if values[GEOMETRY].any():
            moved = float(np.linalg.norm(values[POSITION])) * metres
            change = {"metres": moved, "focal": float(np.expm1(values[FOCAL]))}
            found.append({"kind": "pose", "degrees": _degrees(values[ROTATION]), **change})
        for bump in sorted(estimate.bumps, key=lambda bump: bump.frame):
            if bump.view == v:
                turn = {"degrees": _degrees(bump.rotation), "rotation": bump.rotation.tolist()}
                found.append({"kind": "bump", "frame": bump.frame, **turn})
        yield from ({"camera": camera.name, **finding} for finding in found)


def _degrees(rotation: np.ndarray) -> float:
    return float(np.degrees(np.linalg.norm(rotation)))
