"""The triangulation stage for any number of cameras: `mocap.triangulate`."""

from __future__ import annotations

from mocap.data import Matches, Motion, Progress
from mocap.stages.triangulation.settings import TriangulateSettings


def triangulate(
    matches: Matches,
    settings: TriangulateSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Motion:
    """Triangulate every person's joints. With one camera they are lifted: see docs/methods.md.

    Args:
        matches: The result of `match`, which holds the calibration and the measured noise.
        settings: The defaults if None.
        progress: Called with the frames done and their total, both summed over the people.

    Returns:
        The motion in metres. A joint that two or more views agree on has a position and a
        covariance. Any other is NaN, and has the ray of one view if a camera sees it. A
        detector's guesses at a hidden limb, and keypoints beyond the body's reach, count as unseen.
        BlazePose's keypoints are first moved to the joint centres.

    Example:
        >>> import mocap
        >>> motion = mocap.triangulate(mocap.load("mocap-out/matches.h5"))
        >>> positions = motion.people["0"].positions[:]  # [frames, joints, 3]
    """
    from mocap.stages.anatomy.correction import at_joint_centres

    if (settings or TriangulateSettings()).anatomy:
        matches = at_joint_centres(matches)
    if len(matches.rig.cameras) == 1:
        from mocap.monocular.lifting import lift_matches

        return lift_matches(matches, settings, progress)
    from mocap.monocular.stretches import lift_stretches
    from mocap.stages.triangulation import stage

    return lift_stretches(matches, stage.triangulate(matches, settings, progress=progress))
