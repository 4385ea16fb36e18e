"""Multi-scale sliding-window search for people, with each proposal verified by its landmarks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocap.io.video.planes import Image
from mocap.stages.detection.blazepose.networks import BlazePoseNetworks, CropRequest, Landmarker
from mocap.stages.detection.blazepose.occlusion import is_spurious, lies_on_others
from mocap.stages.detection.blazepose.pose import (
    JOINT_NAMES,
    ImagePerson,
    ImagePose,
    is_same_person,
    region_distance,
    region_radius,
)

# Up in the image is one of these, by how the camera is turned.
UP_DIRECTIONS = ((0, -1), (1, 0), (0, 1), (-1, 0))

# More tiles, proposals and crops find more people, and each costs a run of a network.
# Each pyramid level's tiles are this share of the image's long side.
TILE_SIDES = (1.0, 0.57, 0.33)
_TILE_STEP = 0.65  # Tiles are at most this many of their sides apart.
_MAX_UNCOVERED = 0.05  # A single tile serves an image that exceeds it by this share.
_MAX_PROPOSALS = 24  # One search verifies at most this many proposals.
_MAX_CROPS = 5  # One proposal gets at most this many crops.

# Tuned (see the package's docstring).
_MIN_RADIUS = 24  # pixels
_MAX_RADIUS = 2  # A radius is at most this many long sides of the image.
_MIN_PROPOSAL_SCORE = 0.3
# A proposal needs this score if its hips and face are both on known people.
_MIN_SCORE_ON_OTHERS = 0.8
_FACE_LEVEL = 0.75  # The face is this many radii above the mid-hip.
_DUPLICATE_DISTANCE = 0.25  # A proposal within this many radii of a known region is skipped.
# A crop has converged if the region that it yields is within this many radii.
_CONVERGED_DISTANCE = 0.1
# That distance grows by this with each crop, since in a crowd regions never settle.
_RELAXATION = 0.05
# A pose of this quality is allowed this much more distance.
_CONFIDENT_QUALITY, _CONFIDENT_SLACK = 0.8, 0.1
_RETRY_SCALES = (0.87, 1.15)  # A region is tried again at these scales.
_REJECT_QUALITY = 0.3  # A pose below this quality is not worth another crop.
# A pose is accepted if quality + score / divisor reaches this.
_ACCEPT_SCORE, _PROPOSAL_DIVISOR = 0.7, 5

# Tuned on `boxing`, where one boxer hides the other and both fit poorly.
_FIRST_ACCEPT_SCORE = 0.6  # This lower score is enough while the image shows nobody else.
_DOUBTFUL_QUALITY = 0.4


def make_tiles(image: Image, level: int, orientation: int) -> list[np.ndarray]:
    """Overlapping squares of one pyramid level that cover the image, as regions."""
    side = TILE_SIDES[level] * max(image.shape[:2])
    ys, xs = (
        np.linspace(side / 2, length - side / 2, 1 + int(np.ceil(excess / side / _TILE_STEP)))
        if (excess := length - side) > _MAX_UNCOVERED * side
        else [length / 2]
        for length in image.shape[:2]
    )
    centred = np.array([(0, 0), UP_DIRECTIONS[orientation]]) * side / 2
    return [centred + np.array((x, y)) for y in ys for x in xs]


def nearest_orientation(region: np.ndarray) -> int:
    """The index in UP_DIRECTIONS that is nearest to where the head points."""
    return int(np.argmax(np.array(UP_DIRECTIONS) @ (region[1] - region[0])))


def estimate_with_retries(
    landmarker: Landmarker,
    image: Image,
    requests: Sequence[CropRequest],
    target_quality: Sequence[float],
) -> list[ImagePose]:
    """The best pose for each request, cropped again if it has moved or its quality is too low.

    Where the network cannot tell front from back, it collapses left and right onto each other. A
    crop of a slightly different size usually resolves that.
    """
    poses = landmarker.estimate(image, requests)

    def retry(bodies: dict[int, ImagePerson]) -> None:
        retried = landmarker.estimate(image, [(body, requests[i][1]) for i, body in bodies.items()])
        for i, pose in zip(bodies, retried, strict=True):
            poses[i] = max(poses[i], pose, key=lambda p: p.quality)

    slack = [_CONFIDENT_SLACK * (pose.quality >= _CONFIDENT_QUALITY) for pose in poses]
    retry({i: p for i, p in enumerate(poses) if _needs_recrop(p, requests[i][0], slack[i])})
    for scale in _RETRY_SCALES:
        poor = [i for i, pose in enumerate(poses) if pose.quality < target_quality[i]]
        retry({i: _scale_region(requests[i][0], scale) for i in poor})
    return poses


def find_people(
    networks: BlazePoseNetworks,
    image: Image,
    tiles: Sequence[np.ndarray],
    known: Sequence[ImagePose],
    arbiter: Landmarker | None = None,
) -> list[ImagePose]:
    """Find the people in these tiles who are not among the known ones.

    A doubtful pose is estimated again by `arbiter`, a slower and better network.
    """
    tried: list[np.ndarray] = []
    people = list(known)
    for score, region in networks.propose(image, tiles, _MIN_PROPOSAL_SCORE):
        visited = [*tried, *(pose.region for pose in people)]
        is_duplicate = any(region_distance(r, region) < _DUPLICATE_DISTANCE for r in visited)
        if not has_plausible_size(region, image.shape[:2]) or is_duplicate:
            continue
        hip_and_face = ImagePerson(region[0] + (region - region[0]) * _FACE_LEVEL, region)
        if score < _MIN_SCORE_ON_OTHERS and lies_on_others(hip_and_face, people):
            continue
        tried.append(region)
        pose = _verify(networks.landmarker, image, region, people)
        needed = (_ACCEPT_SCORE if people else _FIRST_ACCEPT_SCORE) - score / _PROPOSAL_DIVISOR
        if pose and arbiter and _DOUBTFUL_QUALITY <= pose.quality < needed:
            (pose,) = arbiter.estimate(image, [(pose, people)])
        if pose and pose.quality >= needed:
            people.append(pose)
        if len(tried) == _MAX_PROPOSALS:
            break
    return people[len(known) :]


def _verify(
    landmarker: Landmarker, image: Image, region: np.ndarray, people: Sequence[ImagePose]
) -> ImagePose | None:
    """Crop repeatedly until the region converges. None for a false positive or a known person."""
    body = ImagePerson(np.full((len(JOINT_NAMES), 2), np.nan), region)
    for attempt in range(_MAX_CROPS):
        (pose,) = landmarker.estimate(image, [(body, people if attempt else ())])
        if pose.quality < _REJECT_QUALITY or not has_plausible_size(pose.region, image.shape[:2]):
            return None
        if any(is_same_person(pose, other) for other in people):
            return None
        if (attempt or not people) and not _needs_recrop(pose, body, attempt * _RELAXATION):
            return None if is_spurious(pose, people) else pose
        body = pose
    return None


def _scale_region(body: ImagePerson, factor: float) -> ImagePerson:
    return ImagePerson(body.points, body.region[0] + (body.region - body.region[0]) * factor)


def _needs_recrop(pose: ImagePose, cropped: ImagePerson, slack: float = 0.0) -> bool:
    return (
        pose.quality >= _REJECT_QUALITY
        and region_distance(pose.region, cropped.region) > _CONVERGED_DISTANCE + slack
    )


def has_plausible_size(region: np.ndarray, image_size: Sequence[int]) -> bool:
    """Whether a person could have this region in an image with these two sides."""
    return _MIN_RADIUS <= region_radius(region) <= _MAX_RADIUS * max(image_size)
