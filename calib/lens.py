"""OpenCV's lens models, on the image plane z = 1, and their inverses.

Pinhole coefficients are k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4, of which any tail may be absent;
a fisheye's are k1..k4. A fitted polynomial folds back somewhere outside the picture. Past that
fold both directions give NaN.
"""

from __future__ import annotations

import numpy as np

MAX_COEFFICIENTS = 12
_NEWTON_STEPS = 30
_TOLERANCE = 1e-10  # on the plane: a ten-millionth of a pixel
_WIDEST = np.radians(89.0)


def distort(plane: np.ndarray, coefficients: np.ndarray, fisheye: bool = False) -> np.ndarray:
    """Ideal points [..., 2] to where the lens puts them."""
    if not fisheye and not coefficients.any():
        return plane
    inside = np.hypot(plane[..., :1], plane[..., 1:]) <= _fold(coefficients, fisheye)
    return warp(np.where(inside, plane, np.nan), coefficients, fisheye)


def warp(plane: np.ndarray, coefficients: np.ndarray, fisheye: bool = False) -> np.ndarray:
    """`distort` with no check of the fold, for optimisers."""
    x, y = plane[..., 0], plane[..., 1]
    if not fisheye:
        return np.stack(_pinhole(x, y, _padded(coefficients)), -1)
    radius = np.maximum(np.hypot(x, y), 1e-12)
    return plane * (_fisheye(np.arctan(radius), coefficients) / radius)[..., None]


def undistort(plane: np.ndarray, coefficients: np.ndarray, fisheye: bool = False) -> np.ndarray:
    """The inverse of `distort`. Each point's result depends on that point alone."""
    if not fisheye and not coefficients.any():
        return plane
    flat = plane.reshape(-1, 2)
    radii, bent = _radial_table(coefficients, fisheye)
    seen = np.maximum(np.hypot(flat[:, 0], flat[:, 1]), 1e-12)
    guess = flat * (np.interp(seen, bent, radii) / seen)[:, None]
    result = np.full_like(flat, np.nan)
    todo = np.flatnonzero(np.isfinite(seen))
    guess, target = guess[todo], flat[todo]
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            value = warp(guess, coefficients, fisheye)
            done = np.hypot(*(target - value).T) < _TOLERANCE
            result[todo[done]] = guess[done]
            if done.all():
                break
            todo, guess, target, value = (a[~done] for a in (todo, guess, target, value))
            guess = guess + _newton_step(guess, value, target, coefficients, fisheye)
    result[np.hypot(result[:, 0], result[:, 1]) > radii[-1]] = np.nan
    return result.reshape(plane.shape)


def _newton_step(
    at: np.ndarray, value: np.ndarray, target: np.ndarray, coefficients: np.ndarray, fisheye: bool
) -> np.ndarray:
    step = 1e-7
    a, c = ((warp(at + np.array([step, 0]), coefficients, fisheye) - value) / step).T
    b, d = ((warp(at + np.array([0, step]), coefficients, fisheye) - value) / step).T
    u, v = (target - value).T
    return np.stack([d * u - b * v, a * v - c * u], -1) / (a * d - b * c)[:, None]


def _padded(coefficients: np.ndarray) -> np.ndarray:
    return np.concatenate([coefficients, np.zeros(MAX_COEFFICIENTS - len(coefficients))])


def _gain(r2: np.ndarray, k: np.ndarray) -> np.ndarray:
    gain = 1 + r2 * (k[0] + r2 * (k[1] + r2 * k[4]))
    return gain / (1 + r2 * (k[5] + r2 * (k[6] + r2 * k[7]))) if k[5:8].any() else gain


def _pinhole(x: np.ndarray, y: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    r2 = x * x + y * y
    common = _gain(r2, k) + 2 * k[2] * y + 2 * k[3] * x
    u, v = x * common + k[3] * r2, y * common + k[2] * r2
    if k[8:].any():
        return u + r2 * (k[8] + r2 * k[9]), v + r2 * (k[10] + r2 * k[11])
    return u, v


def _fisheye(angle: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    k, a2 = _padded(coefficients), angle * angle
    return angle * (1 + a2 * (k[0] + a2 * (k[1] + a2 * (k[2] + a2 * k[3]))))


def _radial_table(coefficients: np.ndarray, fisheye: bool) -> tuple[np.ndarray, np.ndarray]:
    """Ideal and distorted radii, from the centre as far as they grow together."""
    angles = np.linspace(0, _WIDEST, 512)
    radii = np.tan(angles)
    if fisheye:
        bent = _fisheye(angles, coefficients)
    else:
        bent = radii * _gain(radii**2, _padded(coefficients))
    falls = np.flatnonzero(~(np.diff(bent) > 0))
    end = int(falls[0]) + 1 if len(falls) else len(radii)
    return radii[:end], bent[:end]


def _fold(coefficients: np.ndarray, fisheye: bool) -> float:
    return float(_radial_table(coefficients, fisheye)[0][-1])
