"""Corruption of clean training windows: detector noise in one view or several, or white noise.

The probabilities and ranges cover the inputs that the pipeline gets. The ranges of
the detector noise follow the reprojection errors of Shelf's and Campus's keypoints; their
annotations were not used.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmdm import body
from mmdm.compiling import compiled
from mmdm.evidence import MIN_NOISE, Evidence, estimate_jitter
from mocap.geometry.point_fit import INLIER_SIGMAS, STUDENT_DOF, student_weight, variance_factor
from mocap.geometry.vectors import Z_UP, length, unit
from mocap.monocular.sighting import ray_covariance
from mocap.research.simulation.keypoint_noise import (
    TYPICAL_CONFIDENCE,
    KeypointNoise,
    draw_keypoint_noise,
)
from mocap.skeleton import SIDES
from mocap.stages.completion.masking import masking_weight
from mocap.stages.completion.settings import MaskSettings
from mocap.stages.triangulation.stage import ERROR_SCALE

_LIMBS = [
    body.indices(*parts, side=side)
    for side in SIDES
    for parts in (("elbow", "wrist"), ("knee", "ankle", "heel", "big_toe"))
]
# Whole parts that some sources never show, each with its probability.
_ABSENT_PARTS = {
    ("nose", "ear", "heel", "big_toe"): 0.09,
    ("nose", "ear", "elbow", "wrist"): 0.012,
    ("nose", "ear", "shoulder", "elbow", "wrist"): 0.008,
    ("knee", "ankle", "heel", "big_toe"): 0.012,
    ("hip", "knee", "ankle", "heel", "big_toe"): 0.008,
}
_FEET, _HEELS = body.indices("heel", "big_toe"), body.indices("heel")
_EARS = body.indices("ear")
# Other sources lack single joints. The second probability applies where the first has come up.
_NO_HEELS_PROBABILITY, _NO_TOES_EITHER_PROBABILITY = 0.22, 0.8
_NO_EARS_PROBABILITY, _NOSE_REMAINS_PROBABILITY = 0.14, 0.4
# The whole person is lost around a jump, where there is one.
_MIN_FLIGHT_FRAMES, _LOST_IN_FLIGHT_PROBABILITY, _LOST_IN_FLIGHT_TIME = 5, 0.5, (0.2, 0.72)

_CAMERAS_PROBABILITY = 0.48  # the other windows are like imported 3D motion
_CAMERA_COUNTS = (2, 2, 2, 3, 3, 4, 5)
_CAMERA_SPACING = (0.35, 2.8)  # radians between neighbours
_CAMERA_DISTANCE = (2.2, 7)  # metres beyond the extent of the motion
_CAMERA_HEIGHT = (0, 2)  # metres above the middle of the body
# The noise that the stand-in assumes, over the true one. In the middle of this range its
# covariances match the triangulation stage's, which test_corruption.py checks.
ASSUMED_NOISE_FACTOR = (0.75, 1.5)
_WHITER_DETECTOR_PROBABILITY = 0.35  # its errors average out, and the radius must follow
_RAYS_PROBABILITY = 0.93  # rays can be switched off

# One view's errors along the rays. The joints' relative depths are off by some metres, from a good
# lifting network's error to a detector's own. The person's distance is off by a share of itself.
_DEPTH_NOISE, _DISTANCE_NOISE = (0.02, 0.1), (0.003, 0.02)
_ONE_VIEW_ERROR = 0.05  # in place of the triangulation error, for the masking weight

_NO_NOISE_PROBABILITY, _HIGH_NOISE_PROBABILITY = 0.08, 0.28
_LIMB_GAP_RATE, _LIMB_GAP_TIME = 0.6, (0.3, 1.3)  # a second; seconds
_LOW_NOISE, _HIGH_NOISE = (0.002, 0.025), (0.025, 0.12)  # metres of white noise
_ARTEFACTS_PROBABILITY = 0.25  # of drift, missed joints and outliers as well
_JITTER_MISESTIMATE = (0.9, 1.1)
# Masking weights of imported motion: below the default threshold, and above it where missing.
_IMPORTED_WEIGHT, _MISSING_EXTRA_WEIGHT = 0.1, 2.0


@dataclass(frozen=True)
class CorruptedWindow:
    """A window as the masking stage would hand it on."""

    evidence: Evidence
    weight: np.ndarray  # [T, J] the masking weight


@dataclass(frozen=True)
class Triangulation:
    """The result of `triangulate_rays`."""

    positions: np.ndarray  # [T, J, 3] metres; NaN where fewer than two views agree
    precision: np.ndarray  # [T, J, 3, 3] 1/m^2
    confidence: np.ndarray  # [T, J] the sum over the views that were used
    error: np.ndarray  # [T, J] sigma in [0, 1], as in `Track.error`
    ray_camera: np.ndarray  # int [T, J] the most confident of those views
    ray_direction: np.ndarray  # [T, J, 3] unit, from that camera


@dataclass(frozen=True)
class OneView:
    """The result of `film_one_view`."""

    camera: np.ndarray  # [3] its centre
    points: np.ndarray  # [T, J, 3] on the detected rays, at noisy depths; NaN where undetected
    covariance: np.ndarray  # [T, J, 3, 3] m^2
    confidence: np.ndarray  # [T, J]


def corrupt(
    clean: np.ndarray,
    rate: float,
    lengths: np.ndarray,
    rng: np.random.Generator,
    flight: Sequence[int] = (),
    one_view: bool = False,
) -> CorruptedWindow:
    """Apply errors of a random kind and strength to `clean` [T, 19, 3] with bone `lengths`.

    `flight` lists the frames in which the person is in the air. With `one_view`, a single camera
    films them throughout.
    """
    clean = clean.copy()
    absent = int(np.searchsorted(np.cumsum([*_ABSENT_PARTS.values()]), rng.random()))
    if absent < len(_ABSENT_PARTS):
        clean[:, body.indices(*[*_ABSENT_PARTS][absent])] = np.nan
    else:
        if rng.random() < _NO_HEELS_PROBABILITY:
            clean[:, _FEET if rng.random() < _NO_TOES_EITHER_PROBABILITY else _HEELS] = np.nan
        if rng.random() < _NO_EARS_PROBABILITY:
            clean[:, _EARS if rng.random() < _NOSE_REMAINS_PROBABILITY else body.HEAD] = np.nan
    if len(flight) >= _MIN_FLIGHT_FRAMES and rng.random() < _LOST_IN_FLIGHT_PROBABILITY:
        middle, half = rng.choice(flight), int(rng.uniform(*_LOST_IN_FLIGHT_TIME) * rate / 2)
        clean[max(middle - half, 2) : middle + half + 1] = np.nan
    if one_view:
        return _corrupt_as_one_view(clean, rate, rng)
    if rng.random() < _CAMERAS_PROBABILITY:
        return _corrupt_as_triangulated(clean, rate, lengths, rng)
    return _corrupt_as_imported(clean, rate, rng)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _corrupt_as_imported(
    clean: np.ndarray, rate: float, rng: np.random.Generator
) -> CorruptedWindow:
    """Add white noise and gaps. As for an imported file, the noise is estimated from the result."""
    kind = rng.random()
    if kind < 1 - _HIGH_NOISE_PROBABILITY:
        sigma = _log_uniform(rng, *_LOW_NOISE) * (kind > _NO_NOISE_PROBABILITY)
        gap_rate = rng.uniform(0.2, 1.2)
        for _ in range(rng.poisson(_LIMB_GAP_RATE * len(clean) / rate)):
            frames = int(rng.uniform(*_LIMB_GAP_TIME) * rate)
            start = int(rng.integers(len(clean))) - frames // 2
            clean[max(start, 0) : start + frames, _LIMBS[rng.integers(len(_LIMBS))]] = np.nan
    else:
        sigma, gap_rate = _log_uniform(rng, *_HIGH_NOISE), rng.choice([0, 0, 0.6])
    artefacts = sigma > 0 and rng.random() < _ARTEFACTS_PROBABILITY
    noise = KeypointNoise(
        jitter=0,
        drift=artefacts * _log_uniform(rng, 0.003, 0.02),
        bias=0,
        miss_probability=artefacts * 0.05,
        occlusion_rate=0,
        dropout_rate=0,
        gap_rate=gap_rate,
        outlier_rate=artefacts * 0.6,
    )
    offsets, confidence = draw_keypoint_noise(rng, len(clean), 1, rate, noise)
    plane = np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    noisy = clean + sigma * rng.standard_normal(clean.shape) + offsets[:, 0] @ plane
    noisy[confidence[:, 0] == 0] = np.nan
    assumed = np.fmax(estimate_jitter(noisy[:, ::2]), MIN_NOISE)
    assumed = assumed * _log_uniform(rng, *_JITTER_MISESTIMATE)
    missing = np.isnan(noisy[..., 0])
    evidence = Evidence.from_points(noisy, np.eye(3) / assumed**2, missing)
    return CorruptedWindow(evidence, _MISSING_EXTRA_WEIGHT * missing + _IMPORTED_WEIGHT)


def _draw_detector(rng: np.random.Generator) -> KeypointNoise:
    """Real detectors' errors are mostly slow, heavy-tailed and correlated along the bones."""
    level = _log_uniform(rng, 0.4, 2.8)
    noise = KeypointNoise(
        jitter=level * _log_uniform(rng, 0.001, 0.006),
        drift=level * _log_uniform(rng, 0.004, 0.01),
        drift_time=_log_uniform(rng, 0.06, 0.4),
        slow_drift=level * _log_uniform(rng, 0.003, 0.01),
        bias=level * _log_uniform(rng, 0.002, 0.007),
        shift=level * _log_uniform(rng, 0.001, 0.008),
        correlation=rng.uniform(0.1, 0.6),
        heteroscedasticity=rng.uniform(0.1, 0.45),
        miss_probability=_log_uniform(rng, 0.002, 0.06),
        occlusion_rate=_log_uniform(rng, 0.2, 1.6),
        dropout_rate=rng.choice([0, 0.05, 0.25]),
        gap_rate=rng.choice([0, 0.15, 0.5]),
        max_occlusion_time=rng.choice([1.0, 2.0, 2.0, 4.0]),
        guess_probability=rng.choice([0.1, 0.4, 0.9]),
        outlier_rate=_log_uniform(rng, 0.1, 1.5),
        max_outlier_time=rng.choice([0.3, 0.3, 0.8]),
    )
    if rng.random() > _WHITER_DETECTOR_PROBABILITY:
        return noise
    slow = rng.random()
    return replace(
        noise,
        jitter=level * _log_uniform(rng, 0.003, 0.012),
        drift=slow * noise.drift,
        bias=slow * noise.bias,
        slow_drift=0,
        shift=0,
        correlation=0,
        heteroscedasticity=noise.heteroscedasticity * rng.choice([0, 0.5]),
    )


def _total_sigma(noise: KeypointNoise) -> float:
    return math.hypot(noise.jitter, noise.drift, noise.slow_drift, noise.bias, noise.shift)


def _draw_cameras(
    clean: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return camera centres [V, 3] around the motion, and their horizontal distances [V]."""
    angles = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.uniform(*_CAMERA_SPACING, count))
    known = clean[np.isfinite(clean[..., 0])]
    centroid = known.mean(0) if len(known) else np.zeros(3)
    distances = rng.uniform(*_CAMERA_DISTANCE, count) + np.abs(known - centroid).max(initial=0)
    heights = rng.uniform(*_CAMERA_HEIGHT, count)
    offsets = np.stack([distances * np.cos(angles), distances * np.sin(angles), heights], axis=1)
    return centroid + offsets, distances


def _corrupt_as_triangulated(
    clean: np.ndarray, rate: float, lengths: np.ndarray, rng: np.random.Generator
) -> CorruptedWindow:
    """Detect the motion in random cameras, then triangulate and mask it."""
    count, noise = rng.choice(_CAMERA_COUNTS), _draw_detector(rng)
    offsets, confidence = draw_keypoint_noise(rng, len(clean), count, rate, noise)
    confidence *= np.isfinite(clean[:, None, :, 0])
    cameras, distances = _draw_cameras(clean, count, rng)
    sigma = _total_sigma(noise) * _log_uniform(rng, *ASSUMED_NOISE_FACTOR)

    result = triangulate_rays(clean, cameras, offsets, confidence, sigma)
    weight = masking_weight(result.confidence, result.error, MaskSettings())
    mask = weight > MaskSettings().threshold
    evidence = Evidence.from_points(result.positions, result.precision, mask)
    if rng.random() < _RAYS_PROBABILITY:
        single_view = np.isnan(result.positions[..., 0]) & (result.confidence > 0)
        ray_noise = TYPICAL_CONFIDENCE * sigma / distances[result.ray_camera]
        ray_noise = ray_noise / np.where(single_view, result.confidence, np.nan)
        origins = cameras[result.ray_camera]
        evidence = evidence.with_rays(origins, result.ray_direction, ray_noise, lengths)
    return CorruptedWindow(evidence, weight)


def film_one_view(
    clean: np.ndarray, rate: float, rng: np.random.Generator, depth_noise: float | None = None
) -> OneView:
    """Detect the motion in one random camera, with relative depths that are `depth_noise` m off."""
    noise, depth_noise = _draw_detector(rng), depth_noise or _log_uniform(rng, *_DEPTH_NOISE)
    offsets, confidence = draw_keypoint_noise(rng, len(clean), 1, rate, noise)
    offsets, confidence = offsets[:, 0], confidence[:, 0] * np.isfinite(clean[..., 0])
    (camera,), (distance,) = _draw_cameras(clean, 1, rng)
    left = unit(np.cross(Z_UP, clean - camera))
    rays = unit(clean - camera + offsets[..., :1] * left + offsets[..., 1:] * np.array(Z_UP))
    # The errors of depth last for seconds, and are passed on along the bones.
    along = KeypointNoise(
        jitter=0.2 * depth_noise,
        drift=0.5 * depth_noise,
        slow_drift=0.5 * depth_noise,
        bias=0.4 * depth_noise,
        shift=distance * _log_uniform(rng, *_DISTANCE_NOISE),
        correlation=0.6,
        outlier_rate=0,
    )
    errors = draw_keypoint_noise(rng, len(clean), 1, rate, along)[0][:, 0, :, :1]
    points = camera + rays * (length(clean - camera)[..., None] + errors)
    points[confidence == 0] = np.nan
    across = _total_sigma(noise) * TYPICAL_CONFIDENCE / np.where(confidence > 0, confidence, 1)
    covariance = ray_covariance(np.nan_to_num(rays), across, np.array(_total_sigma(along)))
    return OneView(camera, points, covariance, confidence)


def _corrupt_as_one_view(
    clean: np.ndarray, rate: float, rng: np.random.Generator
) -> CorruptedWindow:
    """As in a take with one camera, a joint is a point whose covariance is long along its ray."""
    view = film_one_view(clean, rate, rng)
    precision = np.linalg.inv(view.covariance) / _log_uniform(rng, *ASSUMED_NOISE_FACTOR) ** 2
    error = np.where(view.confidence > 0, _ONE_VIEW_ERROR, 1)
    weight = masking_weight(view.confidence, error, MaskSettings())
    mask = weight > MaskSettings().threshold
    return CorruptedWindow(Evidence.from_points(view.points, precision, mask), weight)


def triangulate_rays(
    clean: np.ndarray,
    cameras: np.ndarray,
    offsets: np.ndarray,
    confidence: np.ndarray,
    sigma: float,
) -> Triangulation:
    """A fast stand-in for the triangulation stage: weighted midpoints of rays, with no pixels.

    The cameras at centres [V, 3] see `clean` [T, J, 3] displaced by `offsets` [T, V, J, 2] metres,
    to the left and up. `sigma` is the assumed noise in metres at TYPICAL_CONFIDENCE. The worst view
    is dropped until all that remain lie within INLIER_SIGMAS.
    """
    shape = clean.shape[:2]
    positions, precision = np.full(clean.shape, np.nan), np.zeros((*shape, 3, 3))
    total, expected_error = np.zeros(shape), np.zeros(shape)
    camera, direction = np.zeros(shape, int), np.zeros(clean.shape)
    _triangulate_joints(
        clean, cameras, offsets, confidence, TYPICAL_CONFIDENCE * sigma,
        positions, precision, total, expected_error, camera, direction,
    )  # fmt: skip
    error = np.where(np.isnan(positions[..., 0]), 1, 1 - np.exp(-expected_error / ERROR_SCALE))
    return Triangulation(positions, precision, total, error, camera, direction)


@compiled()
def _cast_ray(point: np.ndarray, camera: np.ndarray, offset: np.ndarray, out: np.ndarray) -> None:
    """Write the unit direction from a camera to a point that is displaced by `offset`."""
    x, y, z = point[0] - camera[0], point[1] - camera[1], point[2] - camera[2]
    angle = offset[0] / np.sqrt(x * x + y * y)
    x, y, z = x - angle * y, y + angle * x, z + offset[1]
    length = np.sqrt(x * x + y * y + z * z)
    out[0], out[1], out[2] = x / length, y / length, z / length


@compiled()
def _intersect_rays(
    cameras: np.ndarray, rays: np.ndarray, weights: np.ndarray, x: np.ndarray, p: np.ndarray
) -> float:
    """Write the least-squares point `x` and its precision `p`; return its covariance's trace."""
    p[:] = 0
    x[:] = 0
    for v in range(len(cameras)):
        for a in range(3):
            for b in range(3):
                term = weights[v] * ((a == b) - rays[v, a] * rays[v, b])
                p[a, b] += term
                x[a] += term * cameras[v, b]
    right_side = (x[0], x[1], x[2])
    determinant = minors = 0.0
    for a in range(3):  # Cramer's rule
        i, k = (a + 1) % 3, (a + 2) % 3
        x[a] = determinant = 0.0
        for b in range(3):
            m, n = (b + 1) % 3, (b + 2) % 3
            cofactor = p[i, m] * p[k, n] - p[i, n] * p[k, m]
            x[a] += cofactor * right_side[b]
            determinant += cofactor * p[a, b]
            minors += cofactor * (a == b)
        x[a] /= determinant
    return minors / determinant


@compiled()
def _triangulate_joints(
    clean: np.ndarray,
    cameras: np.ndarray,
    offsets: np.ndarray,
    confidence: np.ndarray,
    sigma_at_full_confidence: float,
    positions: np.ndarray,
    precision: np.ndarray,
    total_confidence: np.ndarray,
    expected_error: np.ndarray,
    ray_camera: np.ndarray,
    ray_direction: np.ndarray,
) -> None:
    """The kernel of `triangulate_rays`. It fills the arrays from `positions` on."""
    rays, weights = np.zeros((len(cameras), 3)), np.zeros(len(cameras))
    for t in range(clean.shape[0]):
        for j in range(clean.shape[1]):
            used, best, x = 0, 0, positions[t, j]
            for v in range(len(cameras)):
                weights[v] = (confidence[t, v, j] / sigma_at_full_confidence) ** 2
                if weights[v] > 0:
                    _cast_ray(clean[t, j], cameras[v], offsets[t, v, j], rays[v])
                    used += 1
            while used >= 2:
                variance = _intersect_rays(cameras, rays, weights, x, precision[t, j])
                worst, largest = 0, -1.0  # the ray furthest from x, and its squared distance
                squares = robust = 0.0
                for v in range(len(cameras)):
                    along, square = 0.0, 0.0
                    for c in range(3):
                        along += (x[c] - cameras[v, c]) * rays[v, c]
                        square += (x[c] - cameras[v, c]) ** 2
                    if weights[v] > 0 and square - along**2 > largest:
                        worst, largest = v, square - along**2
                    if weights[v] > 0:
                        chi_square = (square - along**2) * weights[v]
                        squares += chi_square
                        robust += weights[v] * student_weight(chi_square, STUDENT_DOF)
                if largest * weights[worst] < INLIER_SIGMAS**2:
                    factor = variance_factor(squares, used) * weights.sum() / robust
                    expected_error[t, j] = np.sqrt(variance * factor)
                    for a in range(3):
                        for b in range(3):
                            precision[t, j, a, b] /= factor
                    break
                weights[worst], used = 0.0, used - 1
                x[:] = np.nan
            for v in range(len(cameras)):
                total_confidence[t, j] += confidence[t, v, j] * (weights[v] > 0)
                best = v if weights[v] > weights[best] else best
            ray_camera[t, j] = best
            for c in range(3):
                ray_direction[t, j, c] = rays[best, c]
