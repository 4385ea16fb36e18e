"""The focal lengths of two cameras, from the constant lengths of the people's limbs.

Two cameras that aim at one point do not show their focal lengths: a wrong pair of them fits the
keypoints equally well, with a wrong angle between the cameras. That stretches the scene, so a
limb's length then changes as it turns and moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib import arrays, rotations
from calib.bundle import IntrinsicsPrior
from calib.camera import Camera
from calib.people.association import MultiViewKeypoints, triangulate
from calib.people.reconstruction import Reconstruction, reassociate

# A detector repeats its errors, so a take counts as at most this many independent poses.
_MAX_POSES = 30
_MAD_TO_SIGMA, _MIN_SCATTER = 1.48, 0.005  # The second is a share of a limb's length.
_CAUCHY_SCALE = 2.0  # standard deviations
_BASELINE_SIGMA = 0.01  # The scale is arbitrary, so the cameras keep their distance.
_MAX_EVALUATIONS, _ITERATIONS = 20, 20
# The unknowns: the second camera's rotation and shift, and the logs of both focal lengths' changes.
_ROTATION, _SHIFT, _FOCALS = slice(0, 3), slice(3, 6), slice(6, 8)


def refine_by_limbs(
    keypoints: MultiViewKeypoints,
    priors: Sequence[IntrinsicsPrior],
    pair: Reconstruction,
    limbs: np.ndarray,
) -> Reconstruction:
    """Adjust two cameras to their keypoints and to the limbs' lengths at once.

    `limbs` int [B, 2, 2] holds the joints at the ends of each limb, on the left and the right.
    """
    from scipy.optimize import least_squares

    pixels, sizes = pair.groups.gather(keypoints.pixels), pair.groups.gather(keypoints.sizes)
    first, second = pair.cameras.values()
    baseline = np.linalg.norm(second.centre - first.centre)
    spread = np.abs(_length_errors(pair.bodies, limbs)).reshape(len(limbs), -1)
    scatter = np.maximum(_MAD_TO_SIGMA * arrays.median(spread, empty=1), _MIN_SCATTER)
    weight = np.sqrt(min(pair.voxels_per_joint, _MAX_POSES, len(pixels)) / len(pixels))

    def cameras(x: np.ndarray) -> dict[int, Camera]:
        rotation = rotations.from_vector(x[_ROTATION]) @ second.rotation
        centre = second.centre + baseline * x[_SHIFT]
        moved = replace(second, rotation=rotation, translation=-rotation @ centre)
        zooms = zip(pair.cameras, (first, moved), np.exp(x[_FOCALS]), strict=True)
        return {v: replace(c, matrix=c.matrix * [zoom, zoom, 1]) for v, c, zoom in zooms}

    def residuals(x: np.ndarray) -> np.ndarray:
        own = cameras(x)
        points = triangulate(own, pixels)
        errors = np.stack([c.project(points) - pixels[:, v] for v, c in own.items()], axis=1)
        return np.hstack(
            [
                weight * _robust(errors / (pair.noise * sizes[..., None, None])),
                weight * _robust(_length_errors(points, limbs) / scatter[:, None, None]),
                [np.log(c.focal / priors[v].mean.focal) / priors[v].focal for v, c in own.items()],
                (np.linalg.norm(own[1].centre - own[0].centre) / baseline - 1) / _BASELINE_SIGMA,
            ]
        )

    found = least_squares(residuals, np.zeros(_FOCALS.stop), max_nfev=_MAX_EVALUATIONS, ftol=1e-4)
    adjusted, variances = cameras(found.x), np.diag(np.linalg.pinv(found.jac.T @ found.jac))
    fixed = [IntrinsicsPrior(adjusted[v]) for v in range(len(priors))]
    result = reassociate(keypoints, fixed, replace(pair, cameras=adjusted), _ITERATIONS)
    if result is None:
        return pair
    turn = np.degrees(np.sqrt([0, variances[_ROTATION].sum()]))
    fit = replace(result.fit, rotation_sigma=turn, focal_sigma=np.sqrt(variances[_FOCALS]))
    return replace(result, fit=fit)


def _length_errors(points: np.ndarray, limbs: np.ndarray) -> np.ndarray:
    """[B, N, 2] the log of each limb's length over its mean length, of points [N, J, 3]."""
    lengths = np.linalg.norm(points[:, limbs[..., 0]] - points[:, limbs[..., 1]], axis=-1)
    logs = np.log(lengths + 1e-12).swapaxes(0, 1)
    counts = np.isfinite(logs).sum(axis=(1, 2), keepdims=True)
    return logs - np.nansum(logs, axis=(1, 2), keepdims=True) / counts.clip(1)


def _robust(errors: np.ndarray) -> np.ndarray:
    """The residuals whose squares are Cauchy's loss of these errors; 0 for an unknown one."""
    errors = np.nan_to_num(errors).ravel()
    return np.sign(errors) * _CAUCHY_SCALE * np.sqrt(np.log1p((errors / _CAUCHY_SCALE) ** 2))
