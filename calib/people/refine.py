"""Bundle adjustment on people's joints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calib import arrays
from calib.bundle import Adjusted, Bodies, LensPrior, Observations, adjust
from calib.camera import Camera
from calib.people.crowd import Crowd, Groups, triangulate

SEARCH_POINTS = 700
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
    points: int = SEARCH_POINTS,
) -> Solution | None:
    """Adjust on at most so many points. None if these cameras and groups give too few."""
    pixels, sizes = crowd.of(groups, crowd.pixels), crowd.of(groups, crowd.sizes)
    bodies, used = triangulate(cameras, pixels), list(cameras)
    known = np.isfinite(bodies[..., 0])
    if known.sum() < _LEAST_POINTS:
        return None
    noise = _noise(_errors(cameras, bodies, pixels) / sizes[..., None])
    novelty = _novelty(bodies, known)
    chosen, weights = _thinned(novelty, points)
    n, j = np.argwhere(known)[chosen].T
    seen = Observations(
        pixels[n, :, j][:, None, used], noise * sizes[n][:, None, used], weights[:, None, None]
    )
    start = Bodies.of_points(bodies[n, j])
    fit = adjust([priors[v] for v in used], list(cameras.values()), start, seen, steps)
    cameras = dict(zip(used, fit.cameras, strict=True))
    bodies = triangulate(cameras, pixels)
    if np.isfinite(bodies[..., 0]).sum() < _LEAST_POINTS:
        return None
    errors = _errors(cameras, bodies, pixels)
    places = float(novelty.sum() / known.any(0).sum())
    return Solution(cameras, groups, bodies, errors, _noise(errors / sizes[..., None]), places, fit)


def _errors(cameras: Mapping[int, Camera], bodies: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    errors = np.full(pixels.shape[:-1], np.nan)
    for v, camera in cameras.items():
        errors[:, v] = np.linalg.norm(camera.project(bodies) - pixels[:, v], axis=-1)
    return errors


def _thinned(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` indices, drawn in proportion to the weights, and weights of the same sum."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    step = weights.sum() / count
    drawn = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) * step)
    chosen, times = np.unique(drawn, return_counts=True)
    return chosen, times * step


def _noise(errors: np.ndarray) -> float:
    """From errors [N, V, J] that are small by the three numbers which each point absorbs."""
    views = np.maximum((~np.isnan(errors)).sum(1, keepdims=True), 2)
    typical = arrays.median((errors / np.sqrt(1 - 1.5 / views)).ravel())
    return float(np.clip(typical / 1.1, _LEAST_NOISE, 1))


def _novelty(bodies: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[K] weights that count each joint once in each place, however long it rests there."""
    cell = _CELL * float(arrays.median(arrays.extent(bodies))) + 1e-12
    keys = np.column_stack([np.nonzero(known)[1], np.floor(bodies[known] / cell)])
    _, inverse, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return 1 / counts[inverse.ravel()]
