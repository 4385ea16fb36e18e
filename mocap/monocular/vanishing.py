"""A camera's tilt and focal length from the straight edges in its background.

Most edges of a room or a street are vertical, or run in one of two level directions at a right
angle: the Manhattan world of Coughlan and Yuille. Each kind meets in a vanishing point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from calib.camera import Camera
from mocap.geometry.vectors import axis_angle_rotation, length, rotate

_MIN_LENGTH, _MAX_EDGES = 0.025, 300  # of the image's long side; the longest edges are kept
_MIN_SLANT = 3e-4  # radians
# An edge's direction is off by a shift of its ends, as a fraction of the image's long side, and by
# an angle in radians, since lenses bend it and nothing is built exactly.
_END_SIGMA, _ANGLE_SIGMA = 0.0006, np.radians(0.5)
_OUTLIER_ODDS = 2.0  # of an edge in no such direction, against one in a given direction
_MIN_EVIDENCE = 10.0  # The edges count if their log likelihood ratio is at least this.
_EDGE_SHARE = 0.3  # An edge counts as this much of a sample, as those of one object share errors.
# The parameters are changes to a first guess: radians about the ground's X and Z axes, the log of
# the focal length, radians about the vertical, and the principal point in long sides of the image.
_HEADING, _PARAMETERS = 3, 6
_PRINCIPAL_SIGMA = 0.015
_DRAWS, _STARTS = 4000, 24  # The best of the draws from the prior are refined.
_WIDER_SEARCH = 4  # Half of the draws have so many times the tilt, as a guess may be far off.
_ANNEALING = (6, 4, 3, 2, 1.5, 1, 1, 1)  # the factor on the edges' errors in each iteration
_DIFFERENCE = 1e-5
_X, _Y, _Z = np.eye(3)
_COMPLEX = np.array([1, 1j])


def find_edges(grey: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """[N, 2, 2] the ends, in pixels, of the longest straight edges where the mask is not 0."""
    found = cv2.createLineSegmentDetector().detect(grey)[0]
    ends = np.zeros((0, 2, 2)) if found is None else found.reshape(-1, 2, 2).astype(float)
    size, spans = np.array(grey.shape[::-1]), abs(ends[:, 1] - ends[:, 0])
    x, y = np.clip(ends.mean(axis=1), 0, size - 1).astype(int).T
    # The edges of captions, and of bars that pad a video, follow the pixels exactly.
    is_kept = (spans.min(axis=1) > _MIN_SLANT * spans.max(axis=1)) & (mask[y, x] > 0)
    is_kept &= length(spans) > _MIN_LENGTH * size.max()
    return ends[is_kept][np.argsort(-length(spans[is_kept]))[:_MAX_EDGES]]


@dataclass(frozen=True, eq=False)
class _Scene:
    edges: np.ndarray  # [N, 2, 2] in long sides of the image, from the principal point
    rotation: np.ndarray  # [3, 3] from ground axes to the camera's
    focal: float  # in long sides of the image

    @cached_property
    def sigmas(self) -> np.ndarray:
        """[N] radians."""
        return np.hypot(_END_SIGMA / length(self.edges[:, 1] - self.edges[:, 0]), _ANGLE_SIGMA)

    def errors(self, changes: np.ndarray) -> np.ndarray:
        """[..., 3, N] the sine by which each edge misses each vanishing point, over its sigma."""
        x, z, zoom, heading = np.moveaxis(changes[..., : _HEADING + 1], -1, 0)
        turn = axis_angle_rotation(_X, x) @ axis_angle_rotation(_Z, z)
        axes = (self.rotation @ turn @ axis_angle_rotation(_Y, heading)).mT
        depth = axes[..., 2:]
        point = axes[..., :2] * self.focal * np.exp(zoom)[..., None, None]
        point = (point + changes[..., None, -2:] * depth) @ _COMPLEX
        start, end = (self.edges @ _COMPLEX).T
        towards = (point[..., None] - depth * (start + end) / 2) * np.conj(end - start)
        return towards.imag / (abs(towards) + 1e-12) / self.sigmas

    def odds(self, errors: np.ndarray, factor: float) -> np.ndarray:
        """The odds that an edge runs towards a vanishing point, against its being an outlier."""
        density = np.exp(-((errors / factor) ** 2) / 2) / (factor * self.sigmas)
        return np.sqrt(np.pi / 2) * density / _OUTLIER_ODDS

    def evidence(self, changes: np.ndarray, factor: float) -> np.ndarray:
        """[...] the log likelihood ratio against edges that run in any direction."""
        odds = self.odds(self.errors(changes), factor).sum(axis=-2)
        return _EDGE_SHARE * np.log((1 + odds) / (1 + 3 / _OUTLIER_ODDS)).sum(axis=-1)

    def normal_equations(self, changes: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """J^T W J [M, 6, 6] and J^T W r [M, 6], each edge weighted by its probability."""
        steps = _DIFFERENCE * np.eye(_PARAMETERS + 1, _PARAMETERS, -1)
        errors, moved = np.split(self.errors(changes[:, None] + steps), [1], axis=1)
        odds = self.odds(errors, factor)
        weights = _EDGE_SHARE * odds / (1 + odds.sum(axis=-2, keepdims=True)) / factor**2
        jacobian = (moved - errors) / _DIFFERENCE
        weighted = (weights * jacobian).reshape(len(changes), _PARAMETERS, -1)
        hessian = weighted @ jacobian.reshape(weighted.shape).mT
        return hessian, (weights * jacobian * errors).sum(axis=(2, 3))


def fit_edges(
    edges: np.ndarray, camera: Camera, sigmas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean [3] and covariance [3, 3] of the changes to a camera's tilt and zoom.

    The camera is in ground axes, and `sigmas` [3] are its errors. Without a Manhattan world in the
    edges, the result is that prior.
    """
    assert camera.size is not None
    focal, rng = camera.focal / max(camera.size), np.random.default_rng(0)
    scene = _Scene(focal * camera.normalise(edges), camera.rotation, focal)
    prior = np.array([*sigmas, np.inf, _PRINCIPAL_SIGMA, _PRINCIPAL_SIGMA])
    changes = np.zeros((_DRAWS, _PARAMETERS))
    changes[:, :_HEADING] = rng.normal(0, sigmas, (_DRAWS, _HEADING))
    changes[::2, :2] *= _WIDER_SEARCH
    changes[:, _HEADING] = rng.uniform(0, np.pi / 2, _DRAWS)
    changes = changes[np.argsort(-scene.evidence(changes, _ANNEALING[0]))[:_STARTS]]
    for factor in _ANNEALING:
        hessian, gradient = scene.normal_equations(changes, factor)
        covariance = np.linalg.inv(hessian + np.diag(prior**-2) + np.eye(_PARAMETERS))
        changes -= rotate(covariance, gradient + changes / prior**2)
    scores = scene.evidence(changes, 1) - ((changes / prior) ** 2).sum(axis=1) / 2
    # Each start has found a mode, and the prior is one more. They are mixed by their odds.
    means = np.vstack([changes[:, :_HEADING], np.zeros(_HEADING)])
    covariance = np.vstack([covariance[:, :_HEADING, :_HEADING], [np.diag(sigmas**2)]])
    scores = np.append(scores, _MIN_EVIDENCE)
    shares = np.exp(scores - scores.max()) / np.exp(scores - scores.max()).sum()
    spread = means - shares @ means
    return shares @ means, np.tensordot(shares, covariance, 1) + (shares * spread.T) @ spread
