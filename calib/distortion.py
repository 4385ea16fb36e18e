"""OpenCV's lens distortion (Brown-Conrady and Kannala-Brandt), inverted by Newton's method.

Points are in normalised image coordinates. Pinhole coefficients are k1 k2 p1 p2 k3 k4 k5 k6 s1 s2
s3 s4, of which any tail may be absent; a fisheye's are k1 to k4. A fitted polynomial stops being
monotonic at some radius outside the image. Past that radius both directions give NaN.
"""

from __future__ import annotations

import numpy as np

MAX_COEFFICIENTS = 12
# The table of radii gives Newton's method a start from which a few steps suffice.
_TABLE_SIZE = 512
_NEWTON_STEPS = 30
_DIFFERENCE_STEP = 1e-7
_TOLERANCE = 1e-10  # a ten-millionth of a pixel at a focal length of 1000
_MAX_ANGLE = np.radians(89.0)  # off the axis; the plane z = 1 ends at 90


def distort(plane: np.ndarray, coefficients: np.ndarray, fisheye: bool = False) -> np.ndarray:
    """Apply the distortion to ideal points [..., 2]."""
    if not fisheye and not coefficients.any():
        return plane
    inside = np.hypot(plane[..., :1], plane[..., 1:]) <= _max_radius(coefficients, fisheye)
    return distort_unchecked(np.where(inside, plane, np.nan), coefficients, fisheye)


def distort_unchecked(
    plane: np.ndarray, coefficients: np.ndarray, fisheye: bool = False
) -> np.ndarray:
    """`distort` without the check of the valid radius, for optimisers."""
    x, y = plane[..., 0], plane[..., 1]
    if not fisheye:
        return np.stack(_distort_pinhole(x, y, coefficients), -1)
    radius = np.maximum(np.hypot(x, y), 1e-12)
    return plane * (_distort_angle(np.arctan(radius), coefficients) / radius)[..., None]


def undistort(plane: np.ndarray, coefficients: np.ndarray, fisheye: bool = False) -> np.ndarray:
    """The inverse of `distort`. Each point's result depends on that point alone."""
    if not fisheye and not coefficients.any():
        return plane
    flat = plane.reshape(-1, 2)
    radii, distorted = _radial_table(coefficients, fisheye)
    radius = np.maximum(np.hypot(flat[:, 0], flat[:, 1]), 1e-12)
    guess = flat * (np.interp(radius, distorted, radii) / radius)[:, None]
    result = np.full_like(flat, np.nan)
    pending = np.flatnonzero(np.isfinite(radius))
    guess, target = guess[pending], flat[pending]
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            value = distort_unchecked(guess, coefficients, fisheye)
            done = np.hypot(*(target - value).T) < _TOLERANCE
            result[pending[done]] = guess[done]
            if done.all():
                break
            pending, guess, target, value = (a[~done] for a in (pending, guess, target, value))
            guess = guess + _newton_step(guess, value, target, coefficients, fisheye)
    result[np.hypot(result[:, 0], result[:, 1]) > radii[-1]] = np.nan
    return result.reshape(plane.shape)


def _newton_step(
    point: np.ndarray,
    value: np.ndarray,
    target: np.ndarray,
    coefficients: np.ndarray,
    fisheye: bool,
) -> np.ndarray:
    step = _DIFFERENCE_STEP
    a, c = (
        (distort_unchecked(point + np.array([step, 0]), coefficients, fisheye) - value) / step
    ).T
    b, d = (
        (distort_unchecked(point + np.array([0, step]), coefficients, fisheye) - value) / step
    ).T
    u, v = (target - value).T
    return np.stack([d * u - b * v, a * v - c * u], -1) / (a * d - b * c)[:, None]


def _pad(coefficients: np.ndarray) -> np.ndarray:
    return np.concatenate([coefficients, np.zeros(MAX_COEFFICIENTS - len(coefficients))])


def _radial_factor(r2: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    k1, k2, _, _, k3, k4, k5, k6 = _pad(coefficients)[:8]
    factor = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    return factor / (1 + r2 * (k4 + r2 * (k5 + r2 * k6))) if k4 or k5 or k6 else factor


def _distort_pinhole(
    x: np.ndarray, y: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    _, _, p1, p2, *_, s1, s2, s3, s4 = _pad(coefficients)
    r2 = x * x + y * y
    common = _radial_factor(r2, coefficients) + 2 * p1 * y + 2 * p2 * x
    u, v = x * common + p2 * r2, y * common + p1 * r2
    if s1 or s2 or s3 or s4:
        return u + r2 * (s1 + r2 * s2), v + r2 * (s3 + r2 * s4)
    return u, v


def _distort_angle(angle: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """A fisheye's distorted radius for a ray at this angle from the axis."""
    k1, k2, k3, k4 = _pad(coefficients)[:4]
    a2 = angle * angle
    return angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))


def _radial_table(coefficients: np.ndarray, fisheye: bool) -> tuple[np.ndarray, np.ndarray]:
    """Ideal and distorted radii, from the centre for as long as both increase."""
    angles = np.linspace(0, _MAX_ANGLE, _TABLE_SIZE)
    radii = np.tan(angles)
    if fisheye:
        distorted = _distort_angle(angles, coefficients)
    else:
        distorted = radii * _radial_factor(radii**2, coefficients)
    decreasing = np.flatnonzero(~(np.diff(distorted) > 0))
    end = int(decreasing[0]) + 1 if len(decreasing) else len(radii)
    return radii[:end], distorted[:end]


def _max_radius(coefficients: np.ndarray, fisheye: bool) -> float:
    return float(_radial_table(coefficients, fisheye)[0][-1])
