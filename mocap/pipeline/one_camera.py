"""Apply a take's settings when it has one camera. `mocap.monocular` does the work."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calib.camera import Rig, at_origin, has_pose
from calib.errors import CalibrationError
from calib.formats.files import find_calibration, read_intrinsics
from calib.names import pair_names, try_pairing
from mocap.data import Detections, Matches
from mocap.errors import MocapError
from mocap.pipeline.settings import TakeSettings, non_default_fields
from mocap.rig.prepare import override_world
from mocap.stages.matching.settings import MatchSettings


def require_scale(camera: str, height: float | None, subject: str | None) -> float:
    """The height in metres, without which one view has no scale. A subject's comes first."""
    if subject:
        from mocap.body.person import shared_generic_tree
        from mocap.body.scaling import standing_joints
        from mocap.body.subject import load_subject
        from mocap.rig.from_people import standing_height

        shape = load_subject(subject)
        joints = standing_joints(shared_generic_tree(), shape).as_dict()
        return (standing_height(joints) if shape.scales else None) or shape.height
    if height is None:
        raise MocapError(
            f"There is only one camera ({camera}), which cannot tell how large a person is. Give "
            "their height in metres, as in `height=1.75`, or `subject=`."
        )
    return height


def find_lens(camera: str, named: str | None, source: Path | None) -> Rig | None:
    """The calibration that is `named`, or else one beside the input that has this camera.

    It need not have a pose. If a named one has a single camera, its name does not matter.
    """
    if named:
        rig = read_intrinsics(named)
        if len(rig.cameras) == 1:
            rig = replace(rig, cameras=(replace(rig.cameras[0], name=camera),))
        pair_names([camera], rig.names, where=rig.source)
        cameras = tuple(each if has_pose(each) else at_origin(each) for each in rig.cameras)
        return replace(rig, cameras=cameras, unposed=())
    with suppress(CalibrationError):
        found = source and find_calibration(source.parent if source.is_file() else source)
        if found and try_pairing([camera], read_intrinsics(found).names)[0]:
            return find_lens(camera, str(found), None)
    return None


def match_alone(
    detections: Detections,
    rig: Rig | None,
    take: TakeSettings,
    settings: MatchSettings | None = None,
    subject: str | None = None,
) -> Matches:
    """The matching stage for detections that have one view."""
    from mocap.monocular.matching import match_one_view

    height = require_scale(detections.views[0].name, take.height, subject)
    stored = {**detections.settings, "take": non_default_fields(take)}
    return match_one_view(
        replace(detections, settings=stored),
        rig and override_world(rig, take.units, take.up),
        height,
        settings,
        is_mean_height=subject is None,
    )
