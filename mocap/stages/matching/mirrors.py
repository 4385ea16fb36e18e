"""Detection of mirror images, by fitting a plane of reflection to two people's joints.

A mirror, a window or a polished floor gives an image that all cameras agree on, like a real person.
"""

from __future__ import annotations

import numpy as np

from calib.arrays import subsample
from mocap.data import MatchedPerson
from mocap.geometry.keypoint_blocks import multiview_rows
from mocap.skeleton import mirror_order
from mocap.stages.matching.inputs import MatchInput, PoseSample

# Looser values find more images, but risk dropping a real person who mirrors a partner.
_FRAMES = 12  # in which two people are compared
_MIN_JOINTS = 30  # that both have, in all of those frames
# A reflected joint may be off by so many standard deviations, plus a margin in metres.
_INLIER_SIGMAS, _INLIER_MARGIN = 1.5, 0.01
_MAX_TOLERANCE = 0.2  # metres
_MIN_INLIER_SHARE = 0.8
_MAX_UNEXPLAINED_MOTION = 0.3  # a share of the two people's variance
_IDENTICAL = 0.03  # metres within which no two real people have the same pose
_MIN_SEEN_SHARE = 0.2  # of the frames, for a camera to count as seeing the image
_MIN_OVERLAP = 0.7  # of the longer time, for two people's distances to be comparable


def _centre_by_joint(points: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Subtract from points [N, 3] the mean of those of the same `joint` [N]."""
    same = joint[:, None] == joint
    return points - same @ points / same.sum(1, keepdims=True)


def _is_reflection(
    person: PoseSample, image: PoseSample, order: np.ndarray, centres: np.ndarray
) -> bool:
    """Whether one fixed plane reflects `person` onto `image`, with the cameras in front of it.

    Two real people may move alike, but not to within the noise, and not while every camera that
    sees one of them is on the other's side of the plane.
    """
    variance = person.variance[:, order] + image.variance
    known = np.isfinite(variance)
    if known.sum() < max(_MIN_JOINTS, np.isfinite(image.variance).sum() / 2):
        return False
    a, b = person.points[:, order][known], image.points[known]
    normal = (a - b).mean(axis=0)
    normal /= np.linalg.norm(normal) + 1e-12
    offset = ((a + b) / 2 @ normal).mean()
    if not (centres @ normal > offset).all():
        return False
    reflected = a - 2 * (a @ normal - offset)[:, None] * normal
    residuals = np.linalg.norm(reflected - b, axis=-1)
    tolerance = _INLIER_SIGMAS * np.sqrt(variance)[known] + _INLIER_MARGIN
    if np.mean(residuals < np.minimum(tolerance, _MAX_TOLERANCE)) < _MIN_INLIER_SHARE:
        return False
    # With enough noise, any two people who stand still pass that test. So their motion must match.
    joint = np.nonzero(known)[1]
    motions = [_centre_by_joint(points, joint) for points in (reflected, b)]
    unexplained = ((motions[0] - motions[1]) ** 2).sum()
    same_motion = unexplained < _MAX_UNEXPLAINED_MOTION * np.square(motions).sum()
    return bool(same_motion or np.median(residuals) < _IDENTICAL)


def _camera_distances(poses: PoseSample, centres: np.ndarray) -> np.ndarray:
    """[V] metres from the cameras to the mean of the poses."""
    known = poses.points[np.isfinite(poses.variance)]
    return np.linalg.norm(known.sum(0) / max(len(known), 1) - centres, axis=-1)


def find_mirror_images(take: MatchInput, people: list[MatchedPerson]) -> np.ndarray:
    """Return bool [len(people)]: those who are another's reflection."""
    images, centres = np.zeros(len(people), bool), take.model.cameras["centre"]
    if len(people) < 2:
        return images
    starts, ends = np.array([person.frames[[0, -1]] for person in people]).T
    lengths = ends - starts
    # A detector takes an image for a person, so it usually calls their left hand the right.
    orders = mirror_order(take.joints.names), np.arange(len(take.joints.names))
    samples = [person.frames[subsample(multiview_rows(person), _FRAMES)] for person in people]
    poses = [take.sample_poses(*pair) for pair in zip(people, samples, strict=True)]
    distances = np.array([_camera_distances(own, centres) for own in poses])
    for i, (image, frames) in enumerate(zip(poses, samples, strict=True)):
        seen_by = image.inliers.any(1).sum(0) > _MIN_SEEN_SHARE * len(frames)
        overlap = np.minimum(ends, ends[i]) - np.maximum(starts, starts[i])
        # An image is further from every camera than its source. The samples can show that only for
        # two people who are present at much the same time.
        nearer = (distances < distances[i])[:, seen_by].all(1)
        comparable = overlap >= _MIN_OVERLAP * np.maximum(lengths, lengths[i])
        for other in np.flatnonzero((overlap >= lengths[i] / 2) & (nearer | ~comparable)):
            person = take.sample_poses(people[other], frames)
            images[i] |= any(_is_reflection(person, image, o, centres[seen_by]) for o in orders)
    return images
