"""Checks that people's keypoints determine the rig: agreement, parallax and posterior variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calib import arrays
from calib.errors import CalibrationError
from calib.people.association import Groups, MultiViewKeypoints
from calib.people.reconstruction import Reconstruction
from calib.quality import CameraQuality, image_coverage

# Past a _WARN limit the user is warned, and past a _MIN or _MAX limit the rig is refused. Stricter
# limits refuse usable takes, and looser ones let a wrong rig through.
_MIN_SHARED_FRAMES = 10
_MIN_MATCHED_FRACTION = 0.5  # This share of a camera's shared frames must have a match.
_MIN_VOXELS_PER_JOINT = 4.0
_MIN_PARALLAX = 8.0  # degrees
_WARN_NOISE, _MAX_NOISE = 0.02, 0.03  # These are fractions of a person's size.
_WARN_ROTATION_SIGMA, _MAX_ROTATION_SIGMA = 0.5, 3.0  # degrees
_WARN_FOCAL_SIGMA = 0.065  # relative

# The fit takes keypoint errors to be independent, but a detector's depend on the view and the pose,
# and real principal points are off centre. Tuned on ZJU and Shelf: the focal lengths' errors there
# are this multiple of the fit's standard deviation, and no less than the floor.
_FOCAL_SIGMA_FACTOR, _FOCAL_SIGMA_FLOOR = 2.0, 0.02
_PAIR_ROTATION_FACTOR = 2.0  # The same holds for the rotation between only two cameras.

SYNC_ADVICE = (
    "Check that the videos are of one take and in sync (`sync=`), and that no camera moved."
)
_FILMING_ADVICE = (
    "Film 20 seconds in which someone walks through the whole space, in view of all cameras."
)


def check_shared_frames(keypoints: MultiViewKeypoints, names: Sequence[str]) -> None:
    """Refuse, before the search, a camera that seldom sees people when another does."""
    for name, count in zip(names, _count_shared_frames(keypoints), strict=True):
        if count < _MIN_SHARED_FRAMES:
            raise CalibrationError(
                f"{name} sees a person together with another camera in {count} frames, and at "
                f"least {_MIN_SHARED_FRAMES} are needed. {_FILMING_ADVICE} Or leave it out with "
                "`cameras=`."
            )


def validate(
    keypoints: MultiViewKeypoints, result: Reconstruction, names: Sequence[str]
) -> tuple[tuple[CameraQuality, ...], tuple[str, ...]]:
    """Return each camera's quality and any warnings. Raise if the rig cannot be trusted."""
    _check_agreement(keypoints, result, names)
    _check_geometry(result, names)
    quality = tuple(_camera_quality(keypoints, result, v, name) for v, name in enumerate(names))
    notes = []
    if result.noise > _WARN_NOISE:
        notes.append(f"The cameras agree poorly on the people's joints. {SYNC_ADVICE}")
    if uncertain := [
        q.name
        for q in quality
        if q.rotation_sigma > _WARN_ROTATION_SIGMA or q.focal_sigma > _WARN_FOCAL_SIGMA
    ]:
        notes.append(
            f"The people cover little space, so {', '.join(uncertain)} may be inaccurate. "
            f"{_FILMING_ADVICE}"
        )
    return quality, tuple(notes)


def _count_shared_frames(keypoints: MultiViewKeypoints) -> np.ndarray:
    """int [V] the frames in which a camera, and at least one other, sees somebody."""
    occupied = keypoints.occupied
    return (occupied & (occupied.sum(1, keepdims=True) >= 2)).sum(0)


def _check_agreement(
    keypoints: MultiViewKeypoints, result: Reconstruction, names: Sequence[str]
) -> None:
    groups, shared = result.groups, _count_shared_frames(keypoints)
    # Any two cameras can be made to agree roughly, so a third must agree wherever there is one.
    needed = np.minimum(keypoints.occupied.sum(1), 3).clip(2)[groups.frames]
    confirmed = groups[groups.view_counts >= needed]
    if unmatched := [
        name
        for v, name in enumerate(names)
        if _count_matched_frames(confirmed, v) < _MIN_MATCHED_FRACTION * shared[v]
    ]:
        raise CalibrationError(
            f"The people in {', '.join(unmatched)} do not match those in the other cameras. "
            f"{SYNC_ADVICE}"
        )
    if result.noise > _MAX_NOISE:
        raise CalibrationError(
            f"The cameras disagree on the joints by {result.noise:.0%} of a person's size. "
            f"{SYNC_ADVICE}"
        )


def _count_matched_frames(groups: Groups, v: int) -> int:
    return len(np.unique(groups.frames[groups.members[:, v] >= 0]))


def _check_geometry(result: Reconstruction, names: Sequence[str]) -> None:
    if result.voxels_per_joint < _MIN_VOXELS_PER_JOINT:
        raise CalibrationError(
            f"The people hardly move, so they do not determine the cameras. {_FILMING_ADVICE}"
        )
    widest = max(result.parallax(0, v) for v in range(1, len(names)))
    if widest < _MIN_PARALLAX:
        raise CalibrationError(
            f"The cameras see the people from nearly one direction ({widest:.0f} degrees apart). "
            "Set them 45 to 120 degrees apart."
        )
    worst = int(result.fit.rotation_sigma.argmax())
    if not result.fit.rotation_sigma[worst] < _MAX_ROTATION_SIGMA:
        other = " Or add a third camera, or use a board." if len(names) == 2 else ""
        raise CalibrationError(
            f"The people cover too little space to calibrate {names[worst]}: its rotation is "
            f"uncertain by {result.fit.rotation_sigma[worst]:.0f} degrees. {_FILMING_ADVICE}{other}"
        )


def _camera_quality(
    keypoints: MultiViewKeypoints, result: Reconstruction, v: int, name: str
) -> CameraQuality:
    pixels = result.groups.gather(keypoints.pixels)[:, v]
    fitted = _FOCAL_SIGMA_FACTOR * float(result.fit.focal_sigma[v])
    factor = _PAIR_ROTATION_FACTOR if len(result.cameras) == 2 else 1
    return CameraQuality(
        name=name,
        images=_count_matched_frames(result.groups, v),
        error=float(arrays.median(result.errors[:, v].ravel())),
        coverage=image_coverage(pixels, result.cameras[v].size),
        focal_sigma=float(np.hypot(fitted, _FOCAL_SIGMA_FLOOR)) if fitted else 0.0,
        rotation_sigma=factor * float(result.fit.rotation_sigma[v]),
    )
