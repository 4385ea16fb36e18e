"""The verdict's threshold rules on the cameras, on what was corrected, and on the up direction."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from calib.units import describe_up
from mocap.analysis.verdict.findings import (
    Finding,
    Level,
    Results,
    combine_results,
    grade,
    join_facts,
)
from mocap.analysis.verdict.metrics import CameraMetrics, TakeMetrics
from mocap.rig.correction.findings import SUSPECTS, Bump, Drift, Mirror, Offset, Pose, RigCheck
from mocap.world.vertical import MAX_DOUBT

# In each pair, a value above the first is CHECK, and above the second POOR.
REPROJECTION_METRES = (0.03, 0.06)
_POSITION_METRES = (0.03, 0.15)
# A camera stands out if its error is this many times the median of the others', and not negligible.
_OUTLIER_RATIO, _MIN_OUTLIER_METRES = 2.5, REPROJECTION_METRES[0] / 2
_MIN_SEEN_SHARE = 0.1
_SLIGHT_METRES = 0.04  # A majority of cameras outvotes an error below this.
_QUORUM = 3  # This many cameras that agree outvote any error.
_MAX_DOUBT_OF_GIVEN_UP = 0.5  # The user's word settles what the take leaves open.

_FAULTS = {
    Offset: "a time offset",
    Drift: "clock drift",
    Mirror: "a mirrored image",
    Pose: "a wrong calibration",
    Bump: "a bump",
}


def check_cameras(metrics: TakeMetrics) -> Results:
    suspects = RigCheck.of(metrics.motion).suspects() | (metrics.motion.stat(SUSPECTS) or {})
    return {c.name: _check_camera(c, metrics, suspects.get(c.name)) for c in metrics.cameras}


def rig_findings(metrics: TakeMetrics, checks: Results) -> Iterator[Finding]:
    check = RigCheck.of(metrics.motion)
    yield from _disagreement(metrics, checks)
    yield from _position_error(check, len(checks))
    yield from _up_direction(metrics)
    if check.corrected:
        names = dict.fromkeys(fault.camera for fault in check.corrected)
        yield Finding(
            Level.GOOD,
            "Faults of the rig were corrected",
            join_facts([f"{name}: {_name_corrections(check, name)}" for name in names]),
            '`sync="none"` and `rig="fixed"` turn the corrections off.',
        )
    if len(checks) == 2:
        yield Finding(
            Level.GOOD,
            "Only two cameras",
            "A calibration that is wrong along their epipolar lines may go unnoticed.",
            "A third camera shows that, outvotes wrong keypoints, and sees more of the joints.",
        )


def _name_corrections(check: RigCheck, camera: str) -> str:
    kinds = (_FAULTS[type(fault)] for fault in check.corrected if fault.camera == camera)
    return " and ".join(dict.fromkeys(kinds))


def _check_camera(
    camera: CameraMetrics, metrics: TakeMetrics, fault: str | None
) -> tuple[Level, str]:
    level = grade(camera.metres, REPROJECTION_METRES)
    flagged, unused = max(level, Level.CHECK), math.isnan(camera.pixels)
    error = f"off by {camera.pixels:.1f} px, which is {camera.metres * 1000:.0f} mm at the person"
    others = [c.metres for c in metrics.cameras if c is not camera and math.isfinite(c.metres)]
    if fault:
        return Level.POOR if unused else flagged, fault
    if camera.seen_share < _MIN_SEEN_SHARE:
        share = f"matched to the people in {camera.seen_share:.0%} of their frames"
        return flagged, f"{share}, and {error}" if level else share
    if others and camera.metres > max(_OUTLIER_RATIO * median(others), _MIN_OUTLIER_METRES):
        return flagged, f"{error}, far more than the others"
    return level, error


def _disagreement(metrics: TakeMetrics, checks: Results) -> Iterator[Finding]:
    """Cameras that are outvoted do the result no harm. A slight error needs only a majority."""
    flagged = [camera for camera in metrics.cameras if checks[camera.name][0]]
    good, slight = len(checks) - len(flagged), all(c.metres < _SLIGHT_METRES for c in flagged)
    majority = good > len(flagged) and (good >= _QUORUM or slight)
    for finding in combine_results(
        "Not every camera agrees with the result",
        checks,
        "A camera may have moved since the calibration, carry another camera's name, or be out of "
        "sync, or the detector may fail in its view: `mocap report` with `video=True` shows "
        "which. "
        "Calibrate again, give its offset with `sync=`, or leave it out with `cameras=`.",
    ):
        if not majority:
            yield finding
        elif good < 2 * len(flagged):
            yield replace(finding, level=Level.CHECK)
        else:
            facts = f"{finding.facts} The other {good} agree, and outvote this."
            yield replace(finding, level=Level.GOOD, facts=facts)


def _position_error(check: RigCheck, cameras: int) -> Iterator[Finding]:
    """A take shows how the cameras stand to each other, but not where they stand in the room."""
    if check.position_error is None:  # An older file has only the corrections to judge by.
        changed = {fault.camera for fault in check.corrected if isinstance(fault, Pose)}
        level, amount = Level.CHECK if changed and 2 * len(changed) >= cameras else Level.GOOD, ""
    else:
        level = grade(check.position_error, _POSITION_METRES)
        amount = f" by about {100 * check.position_error:.0f} cm"
    if level:
        yield Finding(
            level,
            "The position in the room is uncertain",
            "The calibration is in doubt, and this take cannot settle it. The motion may be "
            f"displaced{amount}, and slightly rotated or scaled.",
            "Joint angles and timing suffer far less. For positions and lengths, calibrate again.",
        )


def _up_direction(metrics: TakeMetrics) -> Iterator[Finding]:
    given = metrics.motion.settings.get("take", {}).get("up") is not None
    if (estimate := metrics.up) is None:
        return
    used, best = describe_up(metrics.motion.up), describe_up(estimate.up)
    if estimate.doubt(metrics.motion.up) > (_MAX_DOUBT_OF_GIVEN_UP if given else MAX_DOUBT):
        evidence = f"suggest {best}" if estimate.doubt() <= MAX_DOUBT else "leave it open"
        yield Finding(
            Level.CHECK,
            "The up direction is in doubt",
            f"It is taken as {used}, but the cameras and the people {evidence}.",
            "Look at the take in `mocap view`. If it is tilted, give the direction with `up=`.",
        )
