"""Prepare the input of matching: camera selection, synchronisation and a metric calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from calib.camera import Rig
from calib.names import filter_by_camera
from calib.quality import Calibration
from mocap.data import Detections
from mocap.errors import MocapError
from mocap.pipeline.settings import TakeSettings, non_default_fields
from mocap.rig.correction.check import CheckPlan, check_take, plan_clocks
from mocap.rig.correction.findings import corrections
from mocap.rig.orientation import orient_to_views
from mocap.rig.prepare import pair_rig, prepare_rig


def select_cameras(detections: Detections, cameras: Sequence[str] | None) -> Detections:
    """Keep the named cameras, in their natural order; all of them for None."""
    views = filter_by_camera({view.name: view for view in detections.views}, cameras, "the take")
    return replace(detections, views=tuple(views.values()))


def require_two_cameras(cameras: Sequence[str]) -> None:
    """Raise unless there are enough cameras to triangulate."""
    if len(cameras) < 2:
        raise MocapError(
            f"There is only one camera ({', '.join(cameras)}), and 3D motion needs at least two. "
            "Give a folder with the recordings of two or more, and check --cameras."
        )


def calibrate(
    detections: Detections, take: TakeSettings
) -> tuple[Detections, Calibration, CheckPlan]:
    """Calibrate from the people. The detections gain the calibration's notes and stats."""
    from mocap.rig.from_take import calibrate_take

    detections = select_cameras(detections, take.cameras)
    require_two_cameras([view.name for view in detections.views])
    found = calibrate_take(detections, take.sync, take.height)
    calibration = found.calibration
    sigmas = {
        q.name: {"focal_sigma": q.focal_sigma, "rotation_sigma": q.rotation_sigma}
        for q in calibration.quality
    }
    focal_lengths = ", ".join(
        f"{camera.name} {camera.focal:.0f} px +-{q.focal_margin:.0%}"
        for camera, q in zip(calibration.rig.cameras, calibration.quality, strict=True)
    )
    note = f"Calibrated from the people. Focal lengths, with 95% intervals: {focal_lengths}."
    notes = (*detections.notes, *found.sync.warnings, note, *calibration.notes)
    stats = {**detections.stats, "calibrated_from_people": sigmas}
    return replace(detections, notes=notes, stats=stats), calibration, found.plan


def prepare(
    detections: Detections, rig: Rig, take: TakeSettings, plan: CheckPlan | None = None
) -> tuple[Detections, Rig]:
    """Select the cameras, correct their clocks and calibration, and put them on one timeline.

    `plan` replaces what `take.sync` asks for, where a calibration from people has found more.
    """
    detections = select_cameras(detections, take.cameras)
    require_two_cameras([view.name for view in detections.views])
    rig = orient_to_views(rig, detections)
    rig, notes = pair_rig(rig, {view.name: view.size for view in detections.views})
    unsynced: tuple[str, ...] = ()
    if plan is None:
        plan, unsynced = plan_clocks(take.sync, detections, rig)
        if take.height:
            notes += (f"--height is not used, since there is a calibration: {rig.source}.",)
    checked = check_take(detections, rig, replace(plan, cameras=take.rig == "refine"))
    metric, world_notes = prepare_rig(checked.rig, checked.detections, units=take.units, up=take.up)
    detections = checked.with_findings(metric.file_unit / rig.file_unit)
    if all(plan.offsets.get(x["camera"]) for x in corrections(detections.stats, "offset")):
        notes += unsynced  # the check has not found what --sync auto left open
    settings = {**detections.settings, "take": non_default_fields(take)}
    notes = tuple(dict.fromkeys((*detections.notes, *notes, *world_notes)))
    return replace(detections, settings=settings, notes=notes), metric
