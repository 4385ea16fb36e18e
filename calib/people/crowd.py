"""The people that cameras see at the same instants, and which detections are one person.

A group is one person at one instant. `Groups.members` names its detection in each camera.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from calib import arrays, rotations
from calib.camera import Camera
from calib.people import epipolar

LEAST_JOINTS = 6
_MOST_PAIRS = 40
_LEAST_PARALLAX = np.radians(2.0)


@dataclass(frozen=True, eq=False)
class Crowd:
    """T instants, V cameras, at most P people in a picture, J joints."""

    pixels: np.ndarray  # [T, V, P, J, 2] NaN where unseen

    @cached_property
    def sizes(self) -> np.ndarray:
        """[T, V, P] pixels across each detection; NaN where it has too few joints to use."""
        sizes = arrays.extent(self.pixels)
        enough = np.isfinite(self.pixels[..., 0]).sum(-1) >= LEAST_JOINTS
        return np.where(enough & (sizes > 0), sizes, np.nan)

    @cached_property
    def present(self) -> np.ndarray:
        """bool [T, V, P]"""
        return np.isfinite(self.sizes)

    @cached_property
    def busy(self) -> np.ndarray:
        """bool [T, V] whether a picture shows anybody."""
        return np.asarray(self.present.any(-1))

    def of(self, groups: Groups, values: np.ndarray) -> np.ndarray:
        """Values [T, V, P, ...] to those of the groups' members [N, V, ...]; NaN for none."""
        taken = values[groups.instants[:, None], np.arange(values.shape[1]), groups.members]
        taken[groups.members < 0] = np.nan
        return taken


@dataclass(frozen=True, eq=False)
class Groups:
    instants: np.ndarray  # int [N]
    members: np.ndarray  # int [N, V] -1 for none

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: np.ndarray) -> Groups:
        return Groups(self.instants[rows], self.members[rows])

    @property
    def views(self) -> np.ndarray:
        return (self.members >= 0).sum(1)


def pair_costs(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Points [T, P, J, 2] and [T, Q, J, 2] to [T, P, Q]: median distance over the body's size."""
    gaps = epipolar.distances(fundamental, a[:, :, None], b[:, None])
    size = np.fmin(arrays.extent(a)[:, :, None], arrays.extent(b)[:, None])
    return np.fmin(arrays.median(gaps, LEAST_JOINTS) / (size + 1e-12), np.inf)


def reprojection_costs(
    crowd: Crowd, v: int, camera: Camera, instants: np.ndarray, bodies: np.ndarray
) -> np.ndarray:
    """[N, P] how far bodies [N, J, 3] land from each detection, over that detection's size."""
    misses = np.linalg.norm(camera.project(bodies)[:, None] - crowd.pixels[instants, v], axis=-1)
    return np.fmin(arrays.median(misses, LEAST_JOINTS) / crowd.sizes[instants, v], np.inf)


def nearest_free(costs: np.ndarray, instants: np.ndarray, limit: float) -> np.ndarray:
    """[N] each body's cheapest detection; -1 if above the limit or cheaper for another body."""
    choice, least = costs.argmin(1), costs.min(1)
    order = np.argsort(least, kind="stable")
    winners = order[np.unique((instants * costs.shape[1] + choice)[order], return_index=True)[1]]
    return np.where(np.isin(np.arange(len(costs)), winners) & (least < limit), choice, -1)


def triangulate(cameras: Mapping[int, Camera], pixels: np.ndarray) -> np.ndarray:
    """Pixels [N, V, J, 2] to points [N, J, 3]; NaN without two rays that cross in front."""
    rays = np.stack([camera.rays(pixels[:, v]) for v, camera in cameras.items()], 2)
    centres = np.array([camera.centre for camera in cameras.values()])
    known, rays = np.isfinite(rays[..., 0]), np.nan_to_num(rays)
    weights = known.astype(float)
    for _ in range(3):
        weighted = rays * weights[..., None]
        matrix = weights.sum(-1)[..., None, None] * np.eye(3) - weighted.swapaxes(-1, -2) @ rays
        pull = weights @ centres - (weighted * (rays * centres).sum(-1, keepdims=True)).sum(-2)
        points = np.linalg.solve(matrix + 1e-9 * np.eye(3), pull[..., None])[..., 0]
        reach = points[..., None, :] - centres
        depth = (reach * rays).sum(-1)
        angle2 = 1 - depth**2 / ((reach**2).sum(-1) + 1e-30)
        weights = known / (1 + angle2 / 0.01**2)
    count = np.maximum(known.sum(-1), 1)
    crossing = np.linalg.norm(rays.sum(-2), axis=-1) / count < np.cos(_LEAST_PARALLAX / 2)
    good = (count >= 2) & crossing & ((depth > 0) | ~known).all(-1)
    return np.where(good[..., None], points, np.nan)


def group(crowd: Crowd, cameras: Mapping[int, Camera], limit: float) -> Groups:
    """Sort the posed cameras' detections into people, those whom most cameras see first.

    `limit` is the largest median error, as a share of a detection's size.
    """
    planes = {v: camera.normalise(crowd.pixels[:, v]) for v, camera in cameras.items()}
    pairs = arrays.spread(np.array(list(combinations(cameras, 2))), _MOST_PAIRS)
    found = [_from_pair(crowd, cameras, planes, a, b, limit) for a, b in pairs]
    candidates = Groups(
        *(np.concatenate([getattr(g, k) for g, _ in found]) for k in ("instants", "members"))
    )
    taken = np.zeros(crowd.present.shape, bool)
    kept = []
    for n in np.argsort(-np.concatenate([merit for _, merit in found]), kind="stable"):
        members = candidates.members[n]
        places = (candidates.instants[n], np.flatnonzero(members >= 0), members[members >= 0])
        if not taken[places].any():
            taken[places] = True
            kept.append(n)
    return candidates[np.sort(np.array(kept, int))]


def _from_pair(
    crowd: Crowd,
    cameras: Mapping[int, Camera],
    planes: Mapping[int, np.ndarray],
    a: int,
    b: int,
    limit: float,
) -> tuple[Groups, np.ndarray]:
    """The people that two cameras agree on, joined by the other cameras, and each one's merit."""
    turn = cameras[b].rotation @ cameras[a].rotation.T
    shift = cameras[b].translation - turn @ cameras[a].translation
    costs = pair_costs(rotations.cross_matrix(shift) @ turn, planes[a], planes[b])
    instants, p, q = arrays.mutual_best(costs, limit)
    groups = Groups(instants, np.full((len(instants), crowd.pixels.shape[1]), -1))
    groups.members[:, a], groups.members[:, b] = p, q
    bodies = triangulate({v: cameras[v] for v in (a, b)}, crowd.of(groups, crowd.pixels))
    merit = np.zeros(len(groups))
    for v, camera in cameras.items():
        misses = reprojection_costs(crowd, v, camera, instants, bodies)
        groups.members[:, v] = nearest_free(misses, instants, limit)
        merit += (groups.members[:, v] >= 0) * np.maximum(1 - misses.min(1) / limit, 0)
    return groups[groups.views >= 2], merit[groups.views >= 2]
