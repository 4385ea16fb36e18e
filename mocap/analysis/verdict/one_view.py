"""The verdict's findings on a take with one camera: what it cannot measure, and what would help."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from calib.arrays import median
from mocap.analysis.verdict.findings import Finding, Level
from mocap.analysis.verdict.metrics import TakeMetrics
from mocap.body.landmarks import Joints
from mocap.body.monocular import ONE_VIEW
from mocap.geometry.vectors import dot, unit
from mocap.rows import sample_rows

_SAMPLE_ROWS = 200
_FRONTAL_DEGREES, _LATERAL_DEGREES = 25, 65  # between the line of sight and the sagittal plane
_OBLIQUE = "30 to 45 degrees off their front"
_FOCAL_SOURCES = {"metadata": "the video's metadata and the take", "take": "the take"}


def one_view_findings(take: TakeMetrics) -> Iterator[Finding]:
    if (view := take.motion.stat(ONE_VIEW)) is None:
        return
    degrees = _viewing_angle(take)
    if degrees < _FRONTAL_DEGREES:
        seen = "from the front or from behind, so flexion, step length and speed lie in depth"
        advice = f"For those, film from the side, or from {_OBLIQUE}."
    elif degrees > _LATERAL_DEGREES:
        seen = "from the side, so adduction and step width lie in depth, and far limbs are hidden"
        advice = f"For those, film from the front, or from {_OBLIQUE}."
    else:
        seen = "at an angle, which shows flexion and adduction each in part"
        advice = "Film from the side for flexion and step length, or from the front for adduction."
    yield Finding(
        Level.CHECK,
        "One camera does not measure depth",
        "Depth is inferred from the body's proportions, its usual motion and the floor. The person "
        f"is seen mostly {seen}. A limb's rotation about itself is little more than its usual "
        "value, and the hands get no angles. All lengths scale with the height that was given.",
        f"{advice} A second camera at a right angle measures all of them.",
    )
    if view.camera_moves:
        yield Finding(
            Level.CHECK,
            "The camera moves",
            "The people are kept in place. There are joint angles, but no path, step lengths or "
            "forces, and the pelvis's tilt and list include the camera's own.",
            "Stand the camera on a tripod or a shelf.",
        )
        return
    if view.camera_moves is None:
        yield Finding(
            Level.GOOD,
            "The camera is taken to stand still",
            "There is no background to check that by. If it moved, the path is wrong.",
            "Give the video itself, with something other than a blank wall in view.",
        )
    if view.focal_source in _FOCAL_SOURCES:
        yield Finding(
            Level.GOOD,
            "The camera is not calibrated",
            f"The focal length is estimated from {_FOCAL_SOURCES[view.focal_source]}, to about "
            f"{view.focal_sigma:.0%}. Distances and speeds towards the camera may be off by as "
            "much; those across the image are not.",
            "Give a calibration with `calib=`. It need not hold the camera's pose.",
        )


def _viewing_angle(take: TakeMetrics) -> float:
    """The main subject's median degrees: 0 from the front or behind, and 90 from the side."""
    motion, person = take.motion, max(take.people, key=lambda person: person.observations)
    assert motion.rig is not None
    points = sample_rows(motion.people[person.name].positions, _SAMPLE_ROWS)
    joints = Joints(motion.joint_names, points)
    sight = joints.middle("hip") - motion.rig.cameras[0].centre
    level = unit(sight - np.outer(sight @ motion.up, motion.up))
    across = unit(joints.across("hip") + joints.across("shoulder"))
    return float(np.degrees(np.arcsin(median(np.abs(dot(level, across)), empty=0).clip(max=1))))
