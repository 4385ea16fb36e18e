"""One joint from its views: choose the views that agree, then minimise the reprojection error.

`seen` is [V, 4] from `optics.observe`, and `used` is bool [V].
"""

from __future__ import annotations

import math

import numpy as np

from mocap.geometry.algebra import (
    ORIGIN,
    Record,
    Symmetric,
    Vector,
    add_outer,
    diagonal,
    dot,
    inner,
    inverse,
    kernel,
    scaled,
    step,
    store,
    times,
    tiny,
    trace,
    vector,
    widen,
)
from mocap.geometry.optics import direction, project, variance_at

FIT = np.dtype(
    [
        ("point", "f8", 3),  # metres; NaN where fewer than two views agree
        ("covariance", "f8", 6),  # m^2
        ("views", "i8"),  # those used
        ("offered", "i8"),  # those that see the joint
    ]
)
SEED_VIEWS = 8  # pairs are tried among this many of the surest views, so the cost is linear in V
TAIL = 5.0  # degrees of freedom of Student's distribution of the keypoint errors
STRAY = 0.3  # metres: how far a wrong keypoint lies from its joint
_NEAREST = 0.02  # metres in front of a camera
_VAGUEST = 1.0  # metres of standard deviation beyond which rays give no point
_EFFICIENCY = (TAIL + 3) / (TAIL + 1)  # what heavy tails add to the variance of a fit
_TRUST = 4.0  # the measured noise counts as this many residuals beside a joint's own


@tiny
def miss(camera: Record, seen: np.ndarray, point: Vector) -> tuple[float, float]:
    """The squared reprojection error in standard deviations, and the variance in m^2."""
    x, y, depth = project(camera, point)
    if not depth > _NEAREST:
        return np.inf, 1.0
    variance = variance_at(camera, seen[2], depth)
    return ((x - seen[0]) ** 2 + (y - seen[1]) ** 2) * depth * depth / variance, variance


@inner
def intersect(cameras: np.ndarray, seen: np.ndarray, used: np.ndarray) -> Vector:
    """The point nearest to the rays."""
    normal, target = diagonal(1e-9), ORIGIN
    for v in range(len(cameras)):
        if used[v]:
            ray, centre = direction(cameras[v], seen[v, 0], seen[v, 1]), vector(cameras[v].centre)
            weight = 1.0 / variance_at(cameras[v], seen[v, 2], 1.0)
            normal = add_outer(widen(normal, weight), -weight, ray)
            target = step(target, weight, step(centre, -dot(centre, ray), ray))
    return times(inverse(normal), target)


@inner
def refine(
    cameras: np.ndarray, seen: np.ndarray, used: np.ndarray, point: Vector, robust: bool
) -> tuple[Vector, Symmetric]:
    """Gauss-Newton on the reprojection error with Student weights: the point and its covariance."""
    covariance = diagonal(np.nan)
    tail = TAIL if robust else 1e3
    for _ in range(8):
        normal, slope, squares, count = diagonal(1e-9), ORIGIN, 0.0, 0
        for v in range(len(cameras)):
            if used[v]:
                camera = cameras[v]
                x, y, depth = project(camera, point)
                dx, dy = (seen[v, 0] - x) * depth, (seen[v, 1] - y) * depth
                variance = variance_at(camera, seen[v, 2], depth)
                square = (dx * dx + dy * dy) / variance
                weight = (tail + 1) / ((tail + square) * variance)
                across = step(vector(camera.right), -x, vector(camera.forward))
                down = step(vector(camera.down), -y, vector(camera.forward))
                normal = add_outer(add_outer(normal, weight, across), weight, down)
                slope = step(step(slope, weight * dx, across), weight * dy, down)
                squares, count = squares + square, count + 1
        covariance = inverse(normal)
        move = times(covariance, slope)
        point = step(point, 1.0, move)
        covariance = scaled(covariance, _EFFICIENCY * (_TRUST + squares) / (_TRUST + 2 * count - 3))
        if not dot(move, slope) > 0.02:
            break
    return point, covariance


@inner
def support(cameras: np.ndarray, seen: np.ndarray, point: Vector) -> float:
    """The log likelihood of the views if the joint is here, against all of them being stray."""
    total, product = 0.0, 1.0
    for v in range(len(cameras)):
        if seen[v, 2] > 0:
            square, variance = miss(cameras[v], seen[v], point)
            product *= 1.0 + 5.0 * STRAY**2 / (variance * (1.0 + square / 4.0) ** 3)
            if product > 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@inner
def agreeing(
    cameras: np.ndarray, seen: np.ndarray, point: Vector, limit: float, used: np.ndarray
) -> int:
    """Mark the views within `limit` standard deviations of the point, and count them."""
    count = 0
    for v in range(len(cameras)):
        used[v] = seen[v, 2] > 0 and miss(cameras[v], seen[v], point)[0] < limit * limit
        count += used[v]
    return count


@inner
def surest_views(seen: np.ndarray, order: np.ndarray) -> int:
    """Fill `order` with up to SEED_VIEWS views, the least noisy first, and count them."""
    count = 0
    for v in range(len(seen)):
        if seen[v, 2] > 0:
            place = count
            while place > 0 and seen[order[place - 1], 2] > seen[v, 2]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = v
            count = min(count + 1, SEED_VIEWS)
    return count


@inner
def pair_point(cameras: np.ndarray, seen: np.ndarray, a: int, b: int, used: np.ndarray) -> Vector:
    """The point that two views give."""
    for v in range(len(used)):
        used[v] = False
    used[a] = used[b] = True
    return intersect(cameras, seen, used)


@inner
def settle(
    cameras: np.ndarray,
    seen: np.ndarray,
    point: Vector,
    limit: float,
    used: np.ndarray,
    fit: Record,
) -> None:
    """Fit the joint to the views that agree with `point`; leave it unknown if under two do."""
    covariance, before = diagonal(np.nan), -1
    count = agreeing(cameras, seen, point, limit, used)
    for _ in range(3):
        if count < 2 or count == before:
            break
        # Of two views neither can be blamed, so they share the error.
        point, covariance = refine(cameras, seen, used, point, count > 2)
        before, count = count, agreeing(cameras, seen, point, limit, used)
    if count < 2 or not 0 < trace(covariance) < _VAGUEST**2:
        point, covariance, count = (np.nan, np.nan, np.nan), diagonal(np.nan), 0
        for v in range(len(used)):
            used[v] = False
    store(fit.point, point)
    store(fit.covariance, covariance)
    fit.views = count


@kernel
def fit_points(
    cameras: np.ndarray,
    observations: np.ndarray,
    limit: float,
    order: np.ndarray,
    used_views: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Fill `fits` [N] and `used_views` [N, V] from observations [N, V, 4]; `order` is scratch."""
    for n in range(len(fits)):
        seen, used, offered = observations[n], used_views[n], 0
        for v in range(len(cameras)):
            used[v] = seen[v, 2] > 0
            offered += used[v]
        fits[n].offered, known = offered, fits[n].views >= 2
        point = vector(fits[n].point) if known else intersect(cameras, seen, used)
        # A fit to every view hides part of an outlier's error, hence the tighter limit.
        if (
            not known
            and offered > 2
            and agreeing(cameras, seen, point, 0.6 * limit, used) < offered
        ):
            best = -np.inf
            for a in range(1, surest_views(seen, order)):
                if agreeing(cameras, seen, point, 0.6 * limit, used) > 1 + 0.6 * offered:
                    break
                if a == 1:
                    best = support(cameras, seen, point)
                for b in range(a):
                    candidate = pair_point(cameras, seen, order[a], order[b], used)
                    score = support(cameras, seen, candidate)
                    if score > best:
                        best, point = score, candidate
        settle(cameras, seen, point, limit, used, fits[n])


def fit_joints(
    cameras: np.ndarray, observations: np.ndarray, limit: float, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Observations [T, J, V, 4] to FIT [T, J] and the views used, bool [T, J, V].

    Joints that have a point in the earlier fits `start` are only refined from there.
    """
    fits = np.zeros(observations.shape[:2], FIT) if start is None else start.copy()
    used = np.zeros(observations.shape[:3], bool)
    flat, order = observations.reshape(-1, len(cameras), 4), np.zeros(SEED_VIEWS + 1, np.int64)
    fit_points(cameras, flat, float(limit), order, used.reshape(flat.shape[:2]), fits.reshape(-1))
    return fits, used


def covariance_matrices(fits: np.ndarray) -> np.ndarray:
    """[..., 3, 3] m^2"""
    return fits["covariance"][..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
