"""Proposals from beyond a joint's own path: the person's other cycles, inertia and free flight.

The shipped weights were trained with these constants.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmdm import body
from mmdm.classical.baseline import KIND_WEIGHT, PROCESS_NOISE, TIME_CONSTANT, Baseline
from mmdm.classical.smoother import smooth
from mmdm.evidence import UNOBSERVED, Evidence
from mmdm.prior.retrieval import NO_MATCH, Exemplars, retrieve

_RETRIEVED_PROCESS_NOISE = PROCESS_NOISE / 4 * body.MOBILITY  # of the offset from a match
_INERTIAL_PROCESS_NOISE, _INERTIAL_TIME_CONSTANT = 30.0, 3.0  # nearly a cubic spline
_MIN_WEIGHT = 0.2  # an observation with less, such as a ray, does not end a gap
_MAX_FLIGHT = 1.0  # seconds
_LEVEL_QUANTILE, _MIN_LEVEL_FRAMES = 1 / 8, 4
_ANKLES = body.indices("ankle")


@dataclass(frozen=True)
class Context:
    """What the prior knows of a window beyond its observations, at the reference body size."""

    exemplars: Exemplars  # the person's poses in and around the window
    start: float  # seconds: the window's first frame, on the exemplars' clock
    gravity: float = body.GRAVITY  # m/s^2; it is scaled with the body
    initial: np.ndarray | None = None  # [T, J, 3] generated joints to refine; NaN for the others
    person: int = 0  # It keeps the draws of different people independent.


def propose_from_context(
    evidence: Evidence, base: Baseline, rate: float, context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """Return four paths [4, T, J, 3], and the match distances [2, T, J] of the first two.

    They follow the person's other cycles, the other side's cycles, each joint's inertia, and the
    free flight of the body. Where one does not apply, it is the baseline.
    """
    times = context.start + np.arange(len(base.positions)) / rate
    precision = evidence.precision * base.inlier_weight[..., None, None]
    weight = KIND_WEIGHT[evidence.kind] * base.inlier_weight
    seen = (evidence.kind != UNOBSERVED).any(0)
    paths, distances = np.tile(base.positions, (4, 1, 1, 1)), []
    *retrieved, inertial, ballistic = paths
    exemplars = context.exemplars
    for path, candidates in zip(retrieved, (exemplars, exemplars.mirror()), strict=True):
        match, distance = retrieve(base.positions, weight, times, candidates)
        match += smooth(
            evidence.point - match, precision, rate, _RETRIEVED_PROCESS_NOISE, TIME_CONSTANT
        )
        matched = seen & (distance < NO_MATCH)
        np.copyto(path, match, where=matched[..., None])
        distances.append(np.where(matched, distance, NO_MATCH))

    origin, known = base.centre.mean(0), weight > _MIN_WEIGHT
    spline = origin + smooth(
        evidence.point - origin,
        precision,
        rate,
        _INERTIAL_PROCESS_NOISE,
        _INERTIAL_TIME_CONSTANT,
        mean_reverting=False,
    )
    between = np.maximum.accumulate(known) & np.maximum.accumulate(known[::-1])[::-1]
    np.copyto(inertial, spline, where=between[..., None])
    height = base.positions[..., 2] @ body.MASS
    ballistic[..., 2] += _free_flight(height, known.any(1), rate, context.gravity)[:, None]
    return paths, np.stack(distances)


def ankle_level(positions: np.ndarray, measured: np.ndarray) -> float | None:
    """The height of a standing ankle: a low quantile of the lower one's. None if it is not seen."""
    lower = np.where(measured[:, _ANKLES], positions[:, _ANKLES, 2], np.inf).min(1)
    lower = np.sort(lower[np.isfinite(lower)])
    if len(lower) < _MIN_LEVEL_FRAMES:
        return None
    return float(lower[int(_LEVEL_QUANTILE * len(lower))])


def _free_flight(height: np.ndarray, seen: np.ndarray, rate: float, gravity: float) -> np.ndarray:
    """[T] what to add to the centre of mass's `height` for a parabola across each short gap."""
    rise, frames = np.zeros(len(height)), np.flatnonzero(seen)
    for gap in np.flatnonzero((np.diff(frames) > 1) & (np.diff(frames) <= _MAX_FLIGHT * rate)):
        a, b = frames[gap], frames[gap + 1]
        t = np.arange(b - a + 1)
        line = height[a] + (height[b] - height[a]) * t / (b - a)
        rise[a : b + 1] = line + 0.5 * gravity * t * (b - a - t) / rate**2 - height[a : b + 1]
    return rise
