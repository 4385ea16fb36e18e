"""Robust triangulation of a point: RANSAC over pairs of views, then Gauss-Newton.

The pairs are enumerated, least noisy first, so nothing is random. Gauss-Newton minimises the
reprojection error of the inliers under Student's t noise (iteratively reweighted least squares).

Throughout, `observed` [V, 4] holds one joint's observations, `inliers` is bool [V], and `limit` is
the inlier threshold in standard deviations.
"""

from __future__ import annotations

import math

import numpy as np

from mocap.geometry.algebra import (
    ZERO,
    Record,
    Symmetric,
    Vector,
    add_diagonal,
    add_outer,
    add_scaled,
    diagonal,
    dot,
    inline,
    inverse,
    kernel,
    matvec,
    scale_matrix,
    store,
    subroutine,
    trace,
    vector,
)
from mocap.geometry.observations import (
    NOISE,
    X,
    Y,
    back_project,
    project,
    projection_jacobian,
    variance_at,
)

FIT = np.dtype(
    [
        ("point", "f8", 3),  # metres; NaN where fewer than two views agree
        ("covariance", "f8", 6),  # m^2
        ("inliers", "i8"),  # how many views the point is fitted to
        ("visible", "i8"),  # how many views see the joint
    ]
)

# In the error model, heavier tails resist outliers better, but use good keypoints less well.
INLIER_SIGMAS = 4.0  # the `limit` of the fits that no setting governs
OUTLIER_DISTANCE = 0.3  # metres by which a wrong keypoint is typically off
_INLIER_ODDS = 5.0  # prior odds that a keypoint is an inlier
STUDENT_DOF = 5.0  # degrees of freedom of Student's t
_GAUSSIAN_DOF = 1e3  # so many that the fit is plain least squares
_PRIOR_RESIDUALS = 4.0  # the weight of the measured noise beside a joint's own residuals
# This is the inverse Fisher information for the location of Student's t, over its squared scale.
_VARIANCE_FACTOR = (STUDENT_DOF + 3) / (STUDENT_DOF + 1)

# A wider search is more thorough, and slower.
SEED_VIEWS = 8  # pairs come from this many views, so the cost is linear in V
_SEED_LIMIT = 0.6  # This scales `limit`, as a fit to all views hides part of an outlier's residual.
_CONSENSUS = 0.6  # the search stops once more than this share of the views, plus one, agree
_MAX_ITERATIONS = 8
_CONVERGED = 0.02  # the squared Mahalanobis length of a step
_MAX_REFITS = 3

# These guards lie far from any real value.
RIDGE = 1e-9  # keeps normal equations invertible
_MIN_DEPTH = 0.02  # metres
_MAX_SIGMA = 1.0  # metres: a less certain point is rejected
_MAX_PRODUCT = 1e100  # a product of likelihood ratios is moved into a logarithm before it overflows


@inline
def squared_residual(camera: Record, observation: np.ndarray, point: Vector) -> tuple[float, float]:
    """The squared reprojection error in standard deviations, and the variance in m^2."""
    x, y, depth = project(camera, point)
    if not depth > _MIN_DEPTH:
        return np.inf, 1.0
    variance = variance_at(camera, observation[NOISE], depth)
    square = (x - observation[X]) ** 2 + (y - observation[Y]) ** 2
    return square * depth * depth / variance, variance


@inline
def student_weight(square: float, dof: float) -> float:
    """The weight of a squared standardised residual in iteratively reweighted least squares."""
    return (dof + 1) / (dof + square)


@inline
def variance_factor(squares: float, views: int) -> float:
    """The a posteriori factor on a point's covariance, given its sum of squared residuals."""
    return _VARIANCE_FACTOR * (_PRIOR_RESIDUALS + squares) / (_PRIOR_RESIDUALS + 2 * views - 3)


@subroutine
def _intersect(cameras: np.ndarray, observed: np.ndarray, inliers: np.ndarray) -> Vector:
    """Find the point nearest to the inliers' rays by weighted least squares (midpoint method)."""
    normal, target = diagonal(RIDGE), ZERO
    for v in range(len(cameras)):
        if inliers[v]:
            ray = back_project(cameras[v], observed[v, X], observed[v, Y])
            centre = vector(cameras[v].centre)
            weight = 1.0 / variance_at(cameras[v], observed[v, NOISE], 1.0)
            normal = add_outer(add_diagonal(normal, weight), -weight, ray)
            target = add_scaled(target, weight, add_scaled(centre, -dot(centre, ray), ray))
    return matvec(inverse(normal), target)


@subroutine
def _refine(
    cameras: np.ndarray, observed: np.ndarray, inliers: np.ndarray, point: Vector, robust: bool
) -> tuple[Vector, Symmetric]:
    """Run Gauss-Newton from `point`. Return the point and its a posteriori covariance."""
    covariance = diagonal(np.nan)
    dof = STUDENT_DOF if robust else _GAUSSIAN_DOF
    for _ in range(_MAX_ITERATIONS):
        normal, gradient, squares, count = diagonal(RIDGE), ZERO, 0.0, 0
        for v in range(len(cameras)):
            if inliers[v]:
                camera = cameras[v]
                x, y, depth = project(camera, point)
                dx, dy = (observed[v, X] - x) * depth, (observed[v, Y] - y) * depth
                variance = variance_at(camera, observed[v, NOISE], depth)
                square = (dx * dx + dy * dy) / variance
                weight = student_weight(square, dof) / variance
                jacobian_x, jacobian_y = projection_jacobian(camera, x, y)
                normal = add_outer(add_outer(normal, weight, jacobian_x), weight, jacobian_y)
                gradient = add_scaled(gradient, weight * dx, jacobian_x)
                gradient = add_scaled(gradient, weight * dy, jacobian_y)
                squares, count = squares + square, count + 1
        covariance = inverse(normal)
        step = matvec(covariance, gradient)
        point = add_scaled(point, 1.0, step)
        covariance = scale_matrix(covariance, variance_factor(squares, count))
        if not dot(step, gradient) > _CONVERGED:
            break
    return point, covariance


@subroutine
def score_point(cameras: np.ndarray, observed: np.ndarray, point: Vector) -> float:
    """Return the log likelihood ratio of a joint at `point` against all views being outliers.

    An inlier's residual follows a bivariate Student's t with 4 degrees of freedom.
    """
    total, product = 0.0, 1.0
    for v in range(len(cameras)):
        if observed[v, NOISE] > 0:
            square, variance = squared_residual(cameras[v], observed[v], point)
            product *= 1.0 + _INLIER_ODDS * OUTLIER_DISTANCE**2 / (
                variance * (1.0 + square / 4.0) ** 3
            )
            if product > _MAX_PRODUCT:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@subroutine
def _mark_inliers(
    cameras: np.ndarray, observed: np.ndarray, point: Vector, limit: float, inliers: np.ndarray
) -> int:
    """Mark the views within `limit` standard deviations of the point, and count them."""
    count = 0
    for v in range(len(cameras)):
        inliers[v] = (
            observed[v, NOISE] > 0
            and squared_residual(cameras[v], observed[v], point)[0] < limit * limit
        )
        count += inliers[v]
    return count


@subroutine
def select_seed_views(observed: np.ndarray, seeds: np.ndarray) -> int:
    """Fill `seeds` with up to SEED_VIEWS views, the least noisy first, and count them."""
    count = 0
    for v in range(len(observed)):
        if observed[v, NOISE] > 0:
            slot = count
            while slot > 0 and observed[seeds[slot - 1], NOISE] > observed[v, NOISE]:
                seeds[slot] = seeds[slot - 1]
                slot -= 1
            seeds[slot] = v
            count = min(count + 1, SEED_VIEWS)
    return count


@subroutine
def triangulate_pair(
    cameras: np.ndarray, observed: np.ndarray, a: int, b: int, inliers: np.ndarray
) -> Vector:
    """Intersect the rays of the views a and b. This overwrites `inliers`."""
    for v in range(len(inliers)):
        inliers[v] = False
    inliers[a] = inliers[b] = True
    return _intersect(cameras, observed, inliers)


@subroutine
def fit_inliers(
    cameras: np.ndarray,
    observed: np.ndarray,
    point: Vector,
    limit: float,
    inliers: np.ndarray,
    fit: Record,
) -> None:
    """Fit the joint to the views that agree with `point`. With fewer than two it is unknown."""
    covariance, previous = diagonal(np.nan), -1
    count = _mark_inliers(cameras, observed, point, limit, inliers)
    for _ in range(_MAX_REFITS):
        if count < 2 or count == previous:
            break
        # Two views cannot show which of them is wrong, so they get no robust weights.
        point, covariance = _refine(cameras, observed, inliers, point, count > 2)
        previous, count = count, _mark_inliers(cameras, observed, point, limit, inliers)
    if count < 2 or not 0 < trace(covariance) < _MAX_SIGMA**2:
        point, covariance, count = (np.nan, np.nan, np.nan), diagonal(np.nan), 0
        for v in range(len(inliers)):
            inliers[v] = False
    store(fit.point, point)
    store(fit.covariance, covariance)
    fit.inliers = count


@kernel
def _fit_points(
    cameras: np.ndarray,
    observations: np.ndarray,
    limit: float,
    seeds: np.ndarray,
    all_inliers: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Fill `fits` [N] and `all_inliers` [N, V] from observations [N, V, 4]; `seeds` is scratch."""
    for n in range(len(fits)):
        observed, inliers, visible = observations[n], all_inliers[n], 0
        for v in range(len(cameras)):
            inliers[v] = observed[v, NOISE] > 0
            visible += inliers[v]
        fits[n].visible, known = visible, fits[n].inliers >= 2
        point = vector(fits[n].point) if known else _intersect(cameras, observed, inliers)
        if (
            not known
            and visible > 2
            and _mark_inliers(cameras, observed, point, _SEED_LIMIT * limit, inliers) < visible
        ):
            best = -np.inf
            for a in range(1, select_seed_views(observed, seeds)):
                count = _mark_inliers(cameras, observed, point, _SEED_LIMIT * limit, inliers)
                if count > 1 + _CONSENSUS * visible:
                    break
                if a == 1:
                    best = score_point(cameras, observed, point)
                for b in range(a):
                    candidate = triangulate_pair(cameras, observed, seeds[a], seeds[b], inliers)
                    score = score_point(cameras, observed, candidate)
                    if score > best:
                        best, point = score, candidate
        fit_inliers(cameras, observed, point, limit, inliers, fits[n])


def fit_joints(
    cameras: np.ndarray, observations: np.ndarray, limit: float, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate observations [T, J, V, 4]. Return FIT [T, J] and the inliers, bool [T, J, V].

    Joints that have a point in the earlier fits `start` are only refined from there.
    """
    fits = np.zeros(observations.shape[:2], FIT) if start is None else start.copy()
    inliers = np.zeros(observations.shape[:3], bool)
    flat, seeds = observations.reshape(-1, len(cameras), 4), np.zeros(SEED_VIEWS + 1, np.int64)
    flat_inliers = inliers.reshape(flat.shape[:2])
    _fit_points(cameras, flat, float(limit), seeds, flat_inliers, fits.reshape(-1))
    return fits, inliers


def covariance_matrices(records: np.ndarray) -> np.ndarray:
    """The `covariance` field of records [...] as full matrices [..., 3, 3], in m^2."""
    return records["covariance"][..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
