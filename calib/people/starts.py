"""First guesses at poses, by sampling who might be who."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from calib import arrays
from calib.camera import Camera
from calib.people import epipolar
from calib.people.crowd import Crowd, nearest_free, pair_costs, reprojection_costs
from calib.resection import at_origin, resect

_SAME_PERSON = 0.025  # of a person's size, as are the next two
_ROUGHLY = 0.2
_JOINT_NOISE = 0.01
_SCORED_INSTANTS = 24
_POLISHED = 4
_LEAST_MATCHES = 4


@dataclass(frozen=True, eq=False)
class Pairing:
    """The people whom two cameras share."""

    fundamental: np.ndarray  # [3, 3]
    a: np.ndarray  # [N, J, 2]
    b: np.ndarray  # [N, J, 2]
    support: float  # a soft count of them


def pair_up(a: np.ndarray, b: np.ndarray, rng: np.random.Generator) -> Pairing | None:
    """The epipolar geometry that suits most of two cameras' people [T, P, J, 2], if any does."""
    here_a, here_b = (np.isfinite(x[..., 0]).any(-1) for x in (a, b))
    options = np.argwhere(here_a[:, :, None] & here_b[:, None])
    instants = np.unique(options[:, 0])
    if len(instants) < _LEAST_MATCHES:
        return None
    noise = _JOINT_NOISE * float(np.nanmedian(arrays.extent(a)))
    tries = int(np.clip(8 * (len(options) / len(instants)), 30, 400))
    t, p, q = np.moveaxis(options[rng.integers(len(options), size=(tries, 2))], -1, 0)
    guesses = epipolar.fit(a[t, p].reshape(tries, -1, 2), b[t, q].reshape(tries, -1, 2), noise)
    few = arrays.spread(instants, _SCORED_INSTANTS)
    scores = [_support(pair_costs(f, a[few], b[few]), 2 * _SAME_PERSON) for f in guesses]
    polished = [_polish(guesses[i], a, b, noise) for i in np.argsort(scores)[-_POLISHED:]]
    best = max(polished, key=lambda result: result.support)
    return best if len(best.a) >= _LEAST_MATCHES else None


def _support(costs: np.ndarray, limit: float) -> float:
    return float((1 - costs[arrays.mutual_best(costs, limit)] / limit).sum())


def _polish(fundamental: np.ndarray, a: np.ndarray, b: np.ndarray, noise: float) -> Pairing:
    for limit in _SAME_PERSON * np.array([2, 2, 1.5, 1, 1]):
        t, p, q = arrays.mutual_best(pair_costs(fundamental, a, b), limit)
        if len(t) < 2:
            break
        fundamental = epipolar.fit(a[t, p].reshape(-1, 2), b[t, q].reshape(-1, 2), noise)
    support = _support(pair_costs(fundamental, a, b), _SAME_PERSON)
    return Pairing(fundamental, a[t, p], b[t, q], support)


def relative_pose(
    first: Camera, second: Camera, a: np.ndarray, b: np.ndarray
) -> tuple[Camera, Camera] | None:
    """The two cameras, one unit apart, from matched people [N, J, 2] on their image planes."""
    tolerance = _JOINT_NOISE * float(np.median(arrays.extent(a)))
    known = np.isfinite(a[..., 0] + b[..., 0])
    a, b = (np.ascontiguousarray(arrays.spread(x[known], 600)) for x in (a, b))
    essential, inliers = cv2.findEssentialMat(a, b, np.eye(3), cv2.RANSAC, 0.99999, tolerance)
    if essential is None or len(essential) < 3:
        return None
    _, turn, shift, _ = cv2.recoverPose(essential[:3], a, b, np.eye(3), mask=inliers)
    return at_origin(first), replace(second, rotation=turn, translation=shift.ravel())


def join(
    crowd: Crowd,
    v: int,
    camera: Camera,
    instants: np.ndarray,
    bodies: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Camera, np.ndarray] | None:
    """Camera `v` posed so that it sees bodies [N, J, 3], and its detection [N] of each."""
    options = np.argwhere(crowd.present[instants, v])
    if len(options) < _LEAST_MATCHES:
        return None
    few = arrays.spread(np.unique(options[:, 0]), 2 * _SCORED_INSTANTS)

    def posed(n: np.ndarray, p: np.ndarray) -> Camera | None:
        return resect(
            camera, bodies[n].reshape(-1, 3), crowd.pixels[instants[n], v, p].reshape(-1, 2)
        )

    def support(guess: Camera, rows: np.ndarray | slice) -> float:
        costs = reprojection_costs(crowd, v, guess, instants[rows], bodies[rows])
        return float(np.maximum(1 - costs.min(1) / _ROUGHLY, 0).sum())

    def polished(guess: Camera) -> tuple[Camera, np.ndarray]:
        for limit in _ROUGHLY * np.array([1.5, 1, 0.7, 0.5]):
            costs = reprojection_costs(crowd, v, guess, instants, bodies)
            members = nearest_free(costs, instants, limit)
            guess = posed(np.flatnonzero(members >= 0), members[members >= 0]) or guess
        return guess, members

    crowding = len(options) / len(np.unique(options[:, 0]))
    draws = [rng.integers(len(options), size=1 + i % 2) for i in range(int(40 * crowding))]
    guesses = [guess for draw in draws if (guess := posed(*options[draw].T))]
    guesses.sort(key=lambda guess: support(guess, few))
    results = [polished(guess) for guess in guesses[-_POLISHED:]]
    best = max(results, key=lambda result: support(result[0], slice(None)), default=None)
    return best if best and (best[1] >= 0).sum() >= _LEAST_MATCHES else None
