"""Log likelihood ratios for data association: epipolar between views, temporal against a track.

Each ratio sets "the same person" against "another person". A joint's residual follows Student's t,
whose scale comes from the noise model, mixed with a share of outliers. Scores are added to
`part_scores` [PARTS, 2], which has each part of the body as it is and with its sides swapped.
"""

from __future__ import annotations

import math

import numpy as np

from mocap.geometry.algebra import (
    Record,
    Symmetric,
    Vector,
    cross,
    dot,
    inline,
    matvec,
    subroutine,
    subtract,
    symmetric,
    vector,
)
from mocap.geometry.observations import NOISE, X, Y, project, projection_jacobian, variance_at
from mocap.stages.matching.joint_set import (
    HIPS,
    LEGS,
    PARTS,
    SWAP_ALL,
    SWAP_HIPS,
    SWAP_LEGS,
    SWAP_UPPER,
    UPPER,
)

IMPOSSIBLE = -1e3
_DEPTH, _XX, _XY, _YY = range(2, 6)  # the columns of a projection after X and Y
_AS_IS, _SWAPPED = range(2)  # the columns of `part_scores`

# More outliers, and the few degrees of freedom that each formula names, tolerate a poor detector
# but separate neighbouring people less sharply.
_OUTLIER_SHARE = 0.1  # of the joints
_ROOT_CLUTTER_SIGMA = 0.7  # metres by which another person's root is typically off
# A detection is ruled out if its squared offset exceeds a constant plus so many root variances.
_ROOT_GATE, _ROOT_GATE_VARIANCES = 0.25, 12.0  # m^2, none
_PARALLEL = 0.003  # the squared sine, about 3 degrees, below which rays count as parallel
_MIN_DEPTH = 0.1  # metres
_OFFSET_ITERATIONS = 3

# These swaps are considered. A lower prior cost corrects more swaps, and introduces more.
_SWAPS = SWAP_ALL, SWAP_LEGS | SWAP_HIPS, SWAP_LEGS, SWAP_UPPER, SWAP_UPPER | SWAP_HIPS
_SWAP_COST = 1.5  # log odds against a new swap that includes the legs
_UPPER_SWAP_FACTOR = 1.5  # This scales the cost of one that does not.
_REPEATED_SWAP_FACTOR = 0.1  # This scales the cost of the view's last swap, since swaps persist.


@inline
def keypoint_index(body: Record, joint: int, swap: int | np.int64) -> int:
    """Which keypoint shows the joint, in a detection that has this swap."""
    return body.opposite[joint] if swap >> body.part[joint] & 1 else joint


@subroutine
def clear_scores(part_scores: np.ndarray) -> None:
    for part in range(PARTS):
        part_scores[part, _AS_IS] = part_scores[part, _SWAPPED] = 0.0


@inline
def _multiply_ratio(ratios: Vector, part: int, ratio: float) -> Vector:
    """Multiply one part's likelihood ratio. A product needs just one logarithm for each part."""
    return (
        ratios[UPPER] * (ratio if part == UPPER else 1.0),
        ratios[HIPS] * (ratio if part == HIPS else 1.0),
        ratios[LEGS] * (ratio if part == LEGS else 1.0),
    )


@inline
def _add_logs(part_scores: np.ndarray, swapped: int, weight: float, ratios: Vector) -> None:
    for part in range(PARTS):
        part_scores[part, swapped] += weight * math.log(ratios[part])


@subroutine
def choose_swap(part_scores: np.ndarray, last_swap: int | np.int64) -> tuple[float, int]:
    """Return the best total score, less the cost of its swap, and that swap."""
    best = part_scores[UPPER, _AS_IS] + part_scores[HIPS, _AS_IS] + part_scores[LEGS, _AS_IS]
    best_swap = 0
    for swap in _SWAPS:
        score = (
            part_scores[UPPER, swap >> UPPER & 1]
            + part_scores[HIPS, swap >> HIPS & 1]
            + part_scores[LEGS, swap >> LEGS]
        )
        score -= _SWAP_COST * (
            _REPEATED_SWAP_FACTOR
            if swap == last_swap
            else (1.0 if swap >= SWAP_LEGS else _UPPER_SWAP_FACTOR)
        )
        if score > best:
            best, best_swap = score, swap
    return best, best_swap


@inline
def closest_approach(baseline: Vector, a: Vector, b: Vector) -> tuple[float, float, float, float]:
    """Two unit rays' squared distance, the depths at which they pass, and their squared sine."""
    normal = cross(a, b)
    sine2 = dot(normal, normal) + 1e-12
    along_a, along_b, cosine = dot(baseline, a), dot(baseline, b), dot(a, b)
    depth_a, depth_b = (along_a - cosine * along_b) / sine2, (cosine * along_a - along_b) / sine2
    return dot(baseline, normal) ** 2 / sine2, depth_a, depth_b, sine2


@subroutine
def add_epipolar(
    cameras: np.ndarray,
    body: Record,
    a: Record,
    b: Record,
    b_swap: int | np.int64,
    part_scores: np.ndarray,
) -> None:
    """Score detection `a` by the distances between its rays and those of `b`, in another view."""
    first, second = cameras[a.camera], cameras[b.camera]
    baseline = subtract(vector(second.centre), vector(first.centre))
    for swapped in range(2):
        ratios = (1.0, 1.0, 1.0)
        for joint in range(body.joints):
            i = keypoint_index(body, joint, SWAP_ALL * swapped)
            j = keypoint_index(body, joint, b_swap)
            if a.point[i, NOISE] > 0 and b.point[j, NOISE] > 0:
                ray_a, ray_b = vector(a.ray[i]), vector(b.ray[j])
                square, depth_a, depth_b, sine2 = closest_approach(baseline, ray_a, ray_b)
                if depth_a > 0 and depth_b > 0:
                    variance = variance_at(first, a.point[i, NOISE], depth_a)
                    variance += variance_at(second, b.point[j, NOISE], depth_b)
                    t = variance / (variance + 0.2 * square)  # cubed: 5 degrees of freedom
                    ratio = _OUTLIER_SHARE + body.clutter_sigma / math.sqrt(variance) * t * t * t
                else:  # they pass behind a camera, which noise can cause if they are parallel
                    ratio = _OUTLIER_SHARE if sine2 > _PARALLEL else 1.0
                ratios = _multiply_ratio(ratios, body.part[joint], ratio)
        _add_logs(part_scores, swapped, body.joint_weight, ratios)


@subroutine
def score_epipolar(
    cameras: np.ndarray, body: Record, a: Record, b: Record, part_scores: np.ndarray
) -> float:
    """Score two detections under whichever swap suits them best."""
    clear_scores(part_scores)
    add_epipolar(cameras, body, a, b, np.int64(0), part_scores)
    return choose_swap(part_scores, np.int64(0))[0]


@inline
def _project_covariance(camera: Record, x: float, y: float, covariance: Symmetric) -> Vector:
    """Project a 3D covariance into the image at x, y. Return xx, xy and yy in m^2."""
    jacobian_x, jacobian_y = projection_jacobian(camera, x, y)
    product = matvec(covariance, jacobian_x)
    xx, xy = dot(jacobian_x, product), dot(jacobian_y, product)
    return xx, xy, dot(jacobian_y, matvec(covariance, jacobian_y))


@inline
def _mahalanobis(dx: float, dy: float, xx: float, xy: float, yy: float) -> tuple[float, float]:
    """The squared Mahalanobis distance, and the root of the covariance's determinant."""
    determinant = xx * yy - xy * xy
    return (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant, math.sqrt(determinant)


@subroutine
def project_track(camera: Record, body: Record, track: Record, projection: np.ndarray) -> None:
    """Fill `projection` with each joint's image coordinates, depth and covariance in m^2."""
    for j in range(body.joints):
        x, y, depth = project(camera, vector(track.pose[j]))
        projection[j, X], projection[j, Y], projection[j, _DEPTH] = x, y, depth
        xx, xy, yy = _project_covariance(camera, x, y, symmetric(track.joint_cov[j]))
        projection[j, _XX], projection[j, _XY], projection[j, _YY] = xx, xy, yy


@subroutine
def _mean_offset(
    camera: Record,
    body: Record,
    projection: np.ndarray,
    detection: Record,
    swap: np.int64,
    gate: float,
) -> Vector:
    """The robust mean x and y, in metres, of a detection less a projection, and its variance.

    The variance is infinite if the mean's squared length exceeds `gate`.
    """
    mx = my = total = 0.0
    for iteration in range(_OFFSET_ITERATIONS):
        sx = sy = total = 0.0
        for j in range(body.joints):
            i, depth = keypoint_index(body, j, swap), projection[j, _DEPTH]
            if detection.point[i, NOISE] > 0 and depth > _MIN_DEPTH:
                dx = (detection.point[i, X] - projection[j, X]) * depth
                dy = (detection.point[i, Y] - projection[j, Y]) * depth
                variance = variance_at(camera, detection.point[i, NOISE], depth)
                variance += (projection[j, _XX] + projection[j, _YY]) / 2
                if iteration > 0:  # Student weights, 4 degrees of freedom
                    variance += ((dx - mx) ** 2 + (dy - my) ** 2) / 4.0
                sx, sy, total = sx + dx / variance, sy + dy / variance, total + 1.0 / variance
        mx, my = sx / total, sy / total
        if not mx * mx + my * my < gate:
            return 0.0, 0.0, np.inf
    return mx, my, 1.0 / (total * body.joint_weight)


@subroutine
def add_temporal(
    camera: Record,
    body: Record,
    track: Record,
    projection: np.ndarray,
    detection: Record,
    part_scores: np.ndarray,
) -> float:
    """Score a detection's pose against the track's projection. Return the score of its position.

    The residuals of the joints have 4 degrees of freedom, and that of the position has 10.
    """
    x, y, depth = project(camera, vector(track.root))
    xx, xy, yy = _project_covariance(camera, x, y, symmetric(track.root_cov))
    last_swap = np.int64(track.last_swap[detection.camera])
    gate = _ROOT_GATE + _ROOT_GATE_VARIANCES * (xx + yy)
    mx, my, variance = _mean_offset(camera, body, projection, detection, last_swap, gate)
    if not (depth > _MIN_DEPTH and variance < np.inf):
        return IMPOSSIBLE
    root_square, root_area = _mahalanobis(mx, my, xx + variance, xy, yy + variance)
    for swapped in range(2 if body.joints > 1 else 0):
        ratios = (1.0, 1.0, 1.0)
        for j in range(body.joints):
            i, depth = keypoint_index(body, j, SWAP_ALL * swapped), projection[j, _DEPTH]
            if detection.point[i, NOISE] > 0 and depth > _MIN_DEPTH:
                dx = (detection.point[i, X] - projection[j, X]) * depth - mx
                dy = (detection.point[i, Y] - projection[j, Y]) * depth - my
                noise = variance_at(camera, detection.point[i, NOISE], depth)
                square, area = _mahalanobis(
                    dx,
                    dy,
                    projection[j, _XX] + noise,
                    projection[j, _XY],
                    projection[j, _YY] + noise,
                )
                ratio = _OUTLIER_SHARE + (area + body.clutter_sigma**2) / (
                    area * (1.0 + square / 4.0) ** 3
                )
                ratios = _multiply_ratio(ratios, body.part[j], ratio)
        _add_logs(part_scores, swapped, body.joint_weight, ratios)
    peak = math.log(1.0 + _ROOT_CLUTTER_SIGMA**2 / root_area)
    return peak - 6.0 * math.log(1.0 + root_square / 10.0)
