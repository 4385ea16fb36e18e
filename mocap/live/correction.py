"""The offline check of a rig, run on the last seconds when the cameras disagree."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calib.camera import Rig
from mocap.data import Detections
from mocap.pipeline.live_settings import LiveSettings
from mocap.rig.correction.check import CheckPlan
from mocap.rig.correction.findings import Bump, Drift, Offset, Pose, RigCheck
from mocap.rig.sync.timeline import OFFSETS
from mocap.rig.take import prepare_take


@dataclass(frozen=True, eq=False)
class Correction:
    rig: Rig
    offsets: np.ndarray  # [V] seconds
    notes: list[str]


def correct_rig(
    take: Detections, rig: Rig, offsets: np.ndarray, settings: LiveSettings
) -> Correction | None:
    """None unless a fault is certain, and is mended by new cameras and offsets alone."""
    given = dict(zip(rig.names, offsets.tolist(), strict=True))
    plan = CheckPlan(given, clocks=settings.estimates_offsets)
    checked, rig = prepare_take(take, rig, plan, units=settings.units, up=settings.up)
    check, found = RigCheck.of(checked), checked.stat(OFFSETS) or given
    faults = [fault for fault in check.corrected if not isinstance(fault, Drift)]
    if not faults or not all(isinstance(fault, Pose | Bump | Offset) for fault in faults):
        return None
    return Correction(
        replace(rig, cameras=tuple(map(check.with_bumps, rig.cameras))),
        np.array([found[name] for name in rig.names]),
        [f"{fault.camera} {fault}. That is corrected until live capture ends." for fault in faults],
    )
