"""Looks for people in one picture: proposals from tiles of three sizes, each then verified."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mocap.detection.blazepose.networks import BlazeNetworks
from mocap.detection.blazepose.pose import Pose, radius, same_person, shift

LEVELS = (1.0, 0.57, 0.33)  # a tile's side over the picture's long side
UPWARDS = ((0, -1), (1, 0), (0, 1), (-1, 0))  # where heads point, by the camera's quarter turns
_TILE_STEP = 0.65  # of its side
_MIN_PROPOSAL = 0.3
_MOST_PROPOSALS = 24  # verified in one search
_SMALLEST_RADIUS = 24  # pixels
_KNOWN = 0.25  # radii: a proposal this near a known region is not verified
_SETTLED = 0.1  # radii: a crop this near the region that it yields was the right crop
_HOPELESS = 0.3  # quality
_CERTAIN = 0.66  # quality plus a fifth of the proposal's score


def tiles(image: np.ndarray, level: int, turn: int) -> list[np.ndarray]:
    """Overlapping squares that cover the picture, as regions."""
    side = LEVELS[level] * max(image.shape[:2])
    ys, xs = (
        np.linspace(side / 2, length - side / 2, 1 + int(np.ceil(spare / side / _TILE_STEP)))
        if (spare := length - side) > 0.05 * side
        else [length / 2]
        for length in image.shape[:2]
    )
    return [(x, y) + np.array([(0, 0), UPWARDS[turn]]) * side / 2 for y in ys for x in xs]


def quarter_turn(region: np.ndarray) -> int:
    """The index in UPWARDS that is nearest to where the head points."""
    return int(np.argmax(np.array(UPWARDS) @ (region[1] - region[0])))


def settle(
    networks: BlazeNetworks, image: np.ndarray, regions: Sequence[np.ndarray], tries: int
) -> list[Pose]:
    """The best pose from each region, which is cropped again for as long as it moves."""
    best = networks.poses(image, regions)
    moving = {i: (regions[i], pose) for i, pose in enumerate(best)}
    for _ in range(tries - 1):
        again = {
            i: pose.region
            for i, (cropped, pose) in moving.items()
            if pose.quality >= _HOPELESS and shift(pose.region, cropped) > _SETTLED
        }
        poses = networks.poses(image, list(again.values()))
        moving = {i: (again[i], pose) for i, pose in zip(again, poses, strict=True)}
        for i, (_, pose) in moving.items():
            best[i] = max(best[i], pose, key=lambda p: p.quality)
    return best


def search(
    networks: BlazeNetworks, image: np.ndarray, squares: Sequence[np.ndarray], known: Sequence[Pose]
) -> list[Pose]:
    """The people in these tiles who are not among the known ones."""
    tried, found = [pose.region for pose in known], []
    for score, region in networks.propose(image, squares, _MIN_PROPOSAL):
        if len(tried) >= len(known) + len(found) + _MOST_PROPOSALS:
            break
        if not _plausible(region, image) or any(shift(old, region) < _KNOWN for old in tried):
            continue
        tried.append(region)
        (pose,) = settle(networks, image, [region], tries=4)
        if pose.quality + score / 5 >= _CERTAIN and _plausible(pose.region, image):
            found.append(pose)
            tried.append(pose.region)
    new: list[Pose] = []
    for pose in sorted(found, key=lambda pose: -pose.quality):
        if not any(same_person(pose, other) for other in (*known, *new)):
            new.append(pose)
    return new


def _plausible(region: np.ndarray, image: np.ndarray) -> bool:
    return _SMALLEST_RADIUS <= radius(region) <= 2 * max(image.shape[:2])
