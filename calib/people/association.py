"""Multi-view association of people's detections: greedy grouping of two-view matches.

A group is one person in one frame. Every match between two cameras is triangulated and projected
into the others to propose a group, and the best supported proposals are kept.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from calib import arrays
from calib.camera import Camera
from calib.epipolar import MIN_JOINTS, essential_matrix, match_people

_MAX_PAIRS = 40  # This covers all pairs of up to nine cameras, and bounds the time for more.
# Rays nearer to parallel give no usable depth. A ray that misses the point by the scale's angle has
# half its weight.
_MIN_PARALLAX = np.radians(2.0)
_RAY_ANGLE_SCALE = 0.01  # radians


@dataclass(frozen=True, eq=False)
class Groups:
    """N people, each in one frame, and their detection in each of V cameras."""

    frames: np.ndarray  # int [N]
    members: np.ndarray  # int [N, V] -1 for none

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, rows: np.ndarray) -> Groups:
        return Groups(self.frames[rows], self.members[rows])

    @property
    def view_counts(self) -> np.ndarray:
        """int [N] how many cameras see each."""
        return (self.members >= 0).sum(1)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Values [T, V, P, ...] of all detections to those of the members [N, V, ...], or NaN."""
        gathered = values[self.frames[:, None], np.arange(values.shape[1]), self.members]
        gathered[self.members < 0] = np.nan
        return gathered


@dataclass(frozen=True, eq=False)
class MultiViewKeypoints:
    """T synchronised frames of V cameras, with at most P people of J joints in an image."""

    pixels: np.ndarray  # [T, V, P, J, 2] NaN where unseen

    @cached_property
    def sizes(self) -> np.ndarray:
        """[T, V, P] each detection's diagonal in pixels; NaN where it has too few joints."""
        sizes = arrays.extent(self.pixels)
        enough = np.isfinite(self.pixels[..., 0]).sum(-1) >= MIN_JOINTS
        return np.where(enough & (sizes > 0), sizes, np.nan)

    @cached_property
    def usable(self) -> np.ndarray:
        """bool [T, V, P] whether there is a detection with enough joints."""
        return np.isfinite(self.sizes)

    @cached_property
    def occupied(self) -> np.ndarray:
        """bool [T, V] whether an image shows anybody."""
        return np.asarray(self.usable.any(-1))


def associate(
    keypoints: MultiViewKeypoints,
    cameras: Mapping[int, Camera],
    threshold: float,
    max_pairs: int = _MAX_PAIRS,
) -> Groups:
    """Group the detections of the posed cameras, which are keyed by their index in `keypoints`.

    `threshold` is the largest median error of a member, as a fraction of its size.
    """
    planes = {v: camera.normalise(keypoints.pixels[:, v]) for v, camera in cameras.items()}
    pairs = arrays.subsample(np.array(list(combinations(cameras, 2))), max_pairs)
    proposals = [_propose_groups(keypoints, cameras, planes, a, b, threshold) for a, b in pairs]
    candidates = Groups(
        np.concatenate([groups.frames for groups, _ in proposals]),
        np.concatenate([groups.members for groups, _ in proposals]),
    )
    taken = np.zeros(keypoints.usable.shape, bool)
    kept = []
    for n in np.argsort(-np.concatenate([scores for _, scores in proposals]), kind="stable"):
        members = candidates.members[n]
        detections = (candidates.frames[n], np.flatnonzero(members >= 0), members[members >= 0])
        if not taken[detections].any():
            taken[detections] = True
            kept.append(n)
    return candidates[np.sort(np.array(kept, int))]


def _propose_groups(
    keypoints: MultiViewKeypoints,
    cameras: Mapping[int, Camera],
    planes: Mapping[int, np.ndarray],
    a: int,
    b: int,
    threshold: float,
) -> tuple[Groups, np.ndarray]:
    """The matches of cameras a and b, extended to all cameras, and a soft count of their views."""
    essential = essential_matrix(cameras[a], cameras[b])
    frames, p, q, _ = match_people(essential, planes[a], planes[b], threshold)
    groups = Groups(frames, np.full((len(frames), keypoints.pixels.shape[1]), -1))
    groups.members[:, a], groups.members[:, b] = p, q
    bodies = triangulate({v: cameras[v] for v in (a, b)}, groups.gather(keypoints.pixels))
    scores = np.zeros(len(groups))
    for v, camera in cameras.items():
        costs = reprojection_costs(keypoints, v, camera, frames, bodies)
        groups.members[:, v] = assign_nearest(costs, frames, threshold)
        scores += (groups.members[:, v] >= 0) * np.maximum(1 - costs.min(1) / threshold, 0)
    return groups[groups.view_counts >= 2], scores[groups.view_counts >= 2]


def reprojection_costs(
    keypoints: MultiViewKeypoints, v: int, camera: Camera, frames: np.ndarray, bodies: np.ndarray
) -> np.ndarray:
    """[N, P] the median error of bodies [N, J, 3] against each detection, over its size."""
    errors = np.linalg.norm(camera.project(bodies)[:, None] - keypoints.pixels[frames, v], axis=-1)
    return np.fmin(arrays.median(errors, MIN_JOINTS) / keypoints.sizes[frames, v], np.inf)


def assign_nearest(costs: np.ndarray, frames: np.ndarray, threshold: float) -> np.ndarray:
    """[N] each body's cheapest detection; -1 if over the threshold or cheaper for another body."""
    choice, lowest = costs.argmin(1), costs.min(1)
    order = np.argsort(lowest, kind="stable")
    winners = order[np.unique((frames * costs.shape[1] + choice)[order], return_index=True)[1]]
    return np.where(np.isin(np.arange(len(costs)), winners) & (lowest < threshold), choice, -1)


def triangulate(cameras: Mapping[int, Camera], pixels: np.ndarray) -> np.ndarray:
    """Pixels [N, V, J, 2] to points [N, J, 3], by the midpoint method with Cauchy reweighting.

    A point is NaN if it has fewer than two rays or too little parallax, or is behind a camera.
    """
    rays = np.stack([camera.rays(pixels[:, v]) for v, camera in cameras.items()], 2)
    centres = np.array([camera.centre for camera in cameras.values()])
    visible, rays = np.isfinite(rays[..., 0]), np.nan_to_num(rays)
    weights = visible.astype(float)
    for _ in range(3):
        weighted = rays * weights[..., None]
        matrix = weights.sum(-1)[..., None, None] * np.eye(3) - weighted.swapaxes(-1, -2) @ rays
        rhs = weights @ centres - (weighted * (rays * centres).sum(-1, keepdims=True)).sum(-2)
        points = np.linalg.solve(matrix + 1e-9 * np.eye(3), rhs[..., None])[..., 0]
        offsets = points[..., None, :] - centres
        depth = (offsets * rays).sum(-1)
        sine2 = 1 - depth**2 / ((offsets**2).sum(-1) + 1e-30)
        weights = visible / (1 + sine2 / _RAY_ANGLE_SCALE**2)
    count = np.maximum(visible.sum(-1), 1)
    has_parallax = np.linalg.norm(rays.sum(-2), axis=-1) / count < np.cos(_MIN_PARALLAX / 2)
    valid = (count >= 2) & has_parallax & ((depth > 0) | ~visible).all(-1)
    return np.where(valid[..., None], points, np.nan)
