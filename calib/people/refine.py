"""Bundle adjustment on people's joints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calib import arrays
from calib.bundle import Adjusted, Bodies, LensPrior, Observations, adjust
from calib.camera import Camera
from calib.people.crowd import Crowd, Groups, triangulate

_CELL = 0.1  # of a person's size: a joint that stays within this repeats its detector's error
_LEAST_NOISE = 0.001  # of a person's size
_LEAST_POINTS = 20


@dataclass(frozen=True, eq=False)
class Solution:
    """Some of the cameras, posed in axes and a unit of no meaning."""

    cameras: dict[int, Camera]
    groups: Groups
    bodies: np.ndarray  # [N, J, 3]
    errors: np.ndarray  # [N, V, J] pixels; NaN where unused
    noise: float  # of a keypoint's coordinate, as a share of the person's size
    places: float  # how many different places the bodies' joints take, on average
    fit: Adjusted


def refine(
    crowd: Crowd,
    priors: Sequence[LensPrior],
    cameras: Mapping[int, Camera],
    groups: Groups,
    steps: int,
) -> Solution | None:
    """None if these cameras and groups give too few points."""
    used = list(cameras)
    pixels = crowd.of(groups, crowd.pixels)
    bodies = triangulate(cameras, pixels)
    known = np.isfinite(bodies[..., 0])
    if known.sum() < _LEAST_POINTS:
        return None
    seen = pixels.transpose(0, 2, 1, 3)[known][:, used]  # [K, V, 2]
    sizes = crowd.of(groups, crowd.sizes)[np.nonzero(known)[0]][:, used]
    first = np.stack([camera.project(bodies[known]) for camera in cameras.values()], 1)
    noise = _noise(np.linalg.norm(first - seen, axis=-1) / sizes)
    weights = _novelty(bodies, known)
    fit = adjust(
        [priors[v] for v in used],
        list(cameras.values()),
        Bodies.of_points(bodies[known]),
        Observations(seen[:, None], noise * sizes[:, None], weights[:, None, None]),
        steps,
    )
    bodies[known] = fit.bodies.origins
    errors = np.full((*known.shape, pixels.shape[1]), np.nan)
    errors[(*(index[:, None] for index in np.nonzero(known)), np.array(used))] = fit.errors[:, 0]
    return Solution(
        cameras=dict(zip(used, fit.cameras, strict=True)),
        groups=groups,
        bodies=bodies,
        errors=errors.transpose(0, 2, 1),
        noise=_noise(fit.errors[:, 0] / sizes),
        places=float(weights.sum() / known.any(0).sum()),
        fit=fit,
    )


def _noise(errors: np.ndarray) -> float:
    """From errors [K, V] that are small by the three numbers which each point absorbs."""
    views = np.maximum((~np.isnan(errors)).sum(1, keepdims=True), 2)
    typical = arrays.median((errors / np.sqrt(1 - 1.5 / views)).ravel())
    return float(np.clip(typical / 1.1, _LEAST_NOISE, 1))


def _novelty(bodies: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[K] weights that count each joint once in each place, however long it rests there."""
    cell = _CELL * float(arrays.median(arrays.extent(bodies))) + 1e-12
    keys = np.column_stack([np.nonzero(known)[1], np.floor(bodies[known] / cell)])
    _, inverse, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return 1 / counts[inverse.ravel()]
