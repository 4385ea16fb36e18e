"""Apply a take's settings to its cameras before matching. `mocap.rig` does the work."""

from __future__ import annotations

from dataclasses import replace

from calib.camera import Rig
from calib.quality import Calibration
from mocap.data import Detections
from mocap.pipeline.settings import TakeSettings, non_default_fields
from mocap.rig.correction.check import CheckPlan
from mocap.rig.prepare import require_two_cameras, select_cameras
from mocap.rig.take import prepare_take


def calibrate(
    detections: Detections, take: TakeSettings
) -> tuple[Detections, Calibration, CheckPlan]:
    """Calibrate from the people. The detections gain the calibration's notes and uncertainty."""
    from mocap.rig.from_take import calibrate_take, require_height

    detections = _select(detections, take)
    found = calibrate_take(detections, take.sync, require_height(take.height))
    return found.with_findings(detections), found.calibration, found.plan


def prepare(
    detections: Detections, rig: Rig, take: TakeSettings, plan: CheckPlan | None = None
) -> tuple[Detections, Rig]:
    """Select the cameras, correct their clocks and calibration, and put them on one timeline.

    `plan` replaces what `take.sync` asks for, where a calibration from people has found more.
    """
    detections, notes = _select(detections, take), detections.notes
    if take.height and plan is None:
        notes += (f"`height=` does not set the scale, since there is a calibration: {rig.source}.",)
    settings = {**detections.settings, "take": non_default_fields(take)}
    return prepare_take(
        replace(detections, settings=settings, notes=notes),
        rig,
        plan or take.sync,
        refine=take.rig == "refine",
        units=take.units,
        up=take.up,
    )


def _select(detections: Detections, take: TakeSettings) -> Detections:
    detections = select_cameras(detections, take.cameras)
    require_two_cameras([view.name for view in detections.views])
    return detections
