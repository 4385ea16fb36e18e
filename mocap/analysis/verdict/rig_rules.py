"""The verdict's threshold rules on the cameras, on what was corrected, and on the up direction."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import median
from typing import Any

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
from mocap.world.vertical import MAX_DOUBT

# Tuned on the seeds below 1050 of `python -m benchmarks.verdict`; docs/viewing.md lists them.
# In each pair, a value above the first is CHECK, and above the second POOR.
REPROJECTION_METRES = (0.03, 0.06)
_SHIFT_METRES = (0.02, 0.09)
_BUMP_SHARE = 0.3  # of a corrected bump counts, since the frames before it hold the world in place
_OUTLIER_RATIO = 2.5  # a camera's error over the median of the others'
_MIN_OUTLIER_METRES = REPROJECTION_METRES[0] / 2
_MIN_SEEN_SHARE = 0.1
_SLIGHT_METRES = 0.04
_QUORUM = 3  # cameras that agree, and so can outvote any error
_MAX_DOUBT_OF_GIVEN_UP = 0.5  # the user's word settles what the take leaves open

_FAULTS = {
    "offset": "a time offset",
    "drift": "clock drift",
    "mirror": "a mirrored image",
    "pose": "a wrong pose",
    "bump": "a bump",
}


def check_cameras(metrics: TakeMetrics) -> Results:
    return {camera.name: _check_camera(camera, metrics) for camera in metrics.cameras}


def rig_findings(metrics: TakeMetrics, checks: Results) -> Iterator[Finding]:
    yield from _disagreement(metrics, checks)
    yield from _world_shift(metrics)
    yield from _up_direction(metrics)
    if corrected := _rig_check(metrics, "corrected"):
        names = dict.fromkeys(x["camera"] for x in corrected)
        yield Finding(
            Level.GOOD,
            "Faults of the rig were corrected",
            join_facts([f"{name}: {_name_faults(corrected, name)}" for name in names]),
            "`--sync none` and `--rig fixed` turn the corrections off.",
        )
    if len(checks) == 2:
        yield Finding(
            Level.GOOD,
            "Only two cameras",
            "A calibration that is wrong along their epipolar lines may go unnoticed.",
            "A third camera shows that, outvotes wrong keypoints, and sees more of the joints.",
        )


def _rig_check(metrics: TakeMetrics, key: str) -> list[dict[str, Any]]:
    """What the check before matching "corrected", or left as "uncertain" (docs/calibration.md)."""
    return metrics.motion.stats.get("rig_check", {}).get(key, [])


def _name_faults(found: list[dict[str, Any]], camera: str) -> str:
    kinds = (_FAULTS.get(x["kind"], "an unexplained fault") for x in found if x["camera"] == camera)
    return " and ".join(dict.fromkeys(kinds))


def _check_camera(camera: CameraMetrics, metrics: TakeMetrics) -> tuple[Level, str]:
    level = grade(camera.metres, REPROJECTION_METRES)
    flagged, unused = max(level, Level.CHECK), math.isnan(camera.pixels)
    error = f"off by {camera.pixels:.1f} px, which is {camera.metres * 1000:.0f} mm at the person"
    others = [c.metres for c in metrics.cameras if c is not camera and math.isfinite(c.metres)]
    if camera.suspect:
        return Level.POOR if unused else flagged, camera.suspect
    if camera.seen_share < _MIN_SEEN_SHARE:
        share = f"matched to the people in {camera.seen_share:.0%} of their frames"
        return flagged, f"{share}, and {error}" if level else share
    if left := _name_faults(_rig_check(metrics, "uncertain"), camera.name):
        return flagged, f"{left}, not corrected"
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
        "sync, or the detector may fail in its view: `mocap report --video` shows which. "
        "Calibrate again, give its offset with `--sync`, or leave it out with `--cameras`.",
    ):
        if not majority:
            yield finding
        elif good < 2 * len(flagged):
            yield replace(finding, level=Level.CHECK)
        else:
            facts = f"{finding.facts} The other {good} agree, and outvote this."
            yield replace(finding, level=Level.GOOD, facts=facts)


def _world_shift(metrics: TakeMetrics) -> Iterator[Finding]:
    """A take shows how the cameras stand to each other, but not where they stand in the room.

    Unless most have kept their calibration, each one's error moves the people, and these errors
    are taken to be independent.
    """
    shifts = {camera.name: 0.0 for camera in metrics.cameras}
    distances = {camera.name: camera.distance for camera in metrics.cameras}
    for x in _rig_check(metrics, "corrected") + _rig_check(metrics, "uncertain"):
        if x["kind"] in ("pose", "bump"):
            angle = math.hypot(math.radians(x["degrees"]), x.get("focal", 0))
            shift = math.hypot(angle * distances[x["camera"]], x.get("metres", 0))
            located = x["kind"] == "bump" and "reason" not in x
            shifts[x["camera"]] += shift * (_BUMP_SHARE if located else 1)
    if 2 * sum(shift > 0 for shift in shifts.values()) < len(shifts) or not shifts:
        return
    shift = math.hypot(*shifts.values()) / len(shifts)
    if level := grade(shift, _SHIFT_METRES):
        yield Finding(
            level,
            "The position in the room is uncertain",
            f"Too few cameras have kept their calibration, so the whole motion may be displaced by "
            f"about {100 * shift:.0f} cm, and slightly rotated or scaled.",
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
            "Look at the take in `mocap view`. If it is tilted, give the direction with `--up`.",
        )
