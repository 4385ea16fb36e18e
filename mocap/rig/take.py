"""A take's rig made ready for matching: paired with the views, checked, and in metres."""

from __future__ import annotations

from dataclasses import replace

from calib.camera import Rig
from mocap.data import Detections
from mocap.rig.correction.check import CheckPlan, check_take, plan_clocks
from mocap.rig.correction.findings import Offset, RigCheck
from mocap.rig.orientation import orient_to_views
from mocap.rig.prepare import Notes, face_the_scene, pair_rig, prepare_rig


def prepare_take(
    detections: Detections,
    rig: Rig,
    sync: str | CheckPlan = "check",
    *,
    refine: bool = True,
    units: str | None = None,
    up: str | None = None,
) -> tuple[Detections, Rig]:
    """Correct the cameras' clocks and, if `refine`, their calibration. Put them on one timeline.

    `sync` is the option of that name, or the plan that a calibration from people has made.
    """
    rig = orient_to_views(rig, detections)
    rig, notes = pair_rig(rig, {view.name: view.size for view in detections.views})
    rig, turned = face_the_scene(rig, detections)
    notes += turned
    unsynced: Notes = ()
    plan, unsynced = plan_clocks(sync, detections, rig) if isinstance(sync, str) else (sync, ())
    checked = check_take(detections, rig, replace(plan, cameras=refine))
    metric, world_notes = prepare_rig(checked.rig, checked.detections, units=units, up=up)
    detections = checked.with_findings(metric.file_unit / rig.file_unit)
    shifted = [x.camera for x in RigCheck.of(detections).corrected if isinstance(x, Offset)]
    if all(plan.offsets.get(name) for name in shifted):
        notes += unsynced  # The check has not found the offsets that the estimate left open.
    notes = tuple(dict.fromkeys((*detections.notes, *notes, *world_notes)))
    return replace(detections, notes=notes), metric
