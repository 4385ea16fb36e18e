"""Bayesian estimation of the up direction from convention, cameras, floor contact and posture.

Each cue gives a log likelihood to every candidate: the six world axes, which have prior mass of
their own, and an even grid on the sphere for a world that is tilted. Every cue has heavy tails,
since people lie down, climb stairs and are half hidden, and cameras are mounted sideways.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import median, subsample
from calib.camera import Rig
from calib.units import describe_up
from mocap.geometry.vectors import length, unit
from mocap.skeleton import both_sides
from mocap.world.scale import Bodies, midpoint

TOLERANCE_DEGREES = 10.0  # an up direction that is farther off counts as wrong
MAX_DOUBT = 0.15  # a higher probability of a wrong up direction deserves a warning

# The other constants describe how people film and move, and are not fitted to data.
_GRID_POINTS = 6000  # 2.6 degrees apart, which is finer than any cue
_MAX_POSES = 48
# The prior probability that a format's convention holds. It is higher for the rig of an animated
# character, who may also swim or fly.
_RELIABILITY, _RIG_RELIABILITY = 0.9, 0.97
# Markers this far below the convention's floor, in metres, may well be in a camera's axes.
_BELOW_FLOOR, _UNLEVELLED_RELIABILITY = -0.1, 0.4
_AXES = np.concatenate([np.eye(3), -np.eye(3)]) + 0.0
_AXIS_PRIOR = np.array([0.02, 0.08, 0.3, 0.02, 0.08, 0.05])  # the rest is for tilted worlds
_MIN_IDENTITY_TRACE, _ORIGIN_TOLERANCE = 2.98, 0.1  # 8 degrees and metres from a camera's frame

# Mixtures of (share, standard deviation). What the shares leave is uniform.
_ROLL = ((0.75, np.radians(2.5)), (0.2, np.radians(8)))  # on a tripod, and less carefully
_QUARTER_TURNS = (0.91, 0.04, 0.01, 0.04)  # the image is upright, sideways or upside down
_PITCH, _PITCH_SIGMA = np.radians(12), np.radians(25)  # downwards
_BELOW_FLOOR_PENALTY, _BELOW_FLOOR_METRES = 2.0, 0.3  # for a camera that far under the people

_UPRIGHT_SHARE, _BENT_SHARE, _LYING_SHARE = 0.7, 0.17, 0.1
_BENT_SIGMA, _LYING_SIGMA = np.radians(25), np.radians(12)
_MIN_STRAIGHTNESS = 0.96  # of a standing body: ankle to shoulder, over the path through its joints
_STANDING_SIGMA = np.radians(4)
# For any other pose, the first of these axes that is known, with its usual angle to the vertical.
_BODY_AXES = (("hip", "shoulder", 12), ("ankle", "hip", 8), ("shoulder", "ear", 20))
_CLOUD_SIGMA = np.radians(12)  # between up and the principal axis of unnamed markers
_MIN_ELONGATION = 1.15  # Markers have no clear axis if their length over their width is less.
_LEVEL_SIDES_SHARE, _SIDES_SIGMA = 0.75, np.radians(7)
_UPRIGHT_COSINE = np.cos(np.radians(45))

_FULL_TRAVEL = 0.3  # metres of standard deviation; feet that stay in one spot show no plane
_CONTACT_NOISE = 0.02  # metres by which the lowest joint's height varies on a level floor
_CONTACTS, _MAX_CONTACT_PENALTY = 4.0, 5.0  # a take's independent contacts; stairs need the cap
# The lowest joint's height in a world that was levelled: (share, mean, standard deviation) in
# metres. It is on the floor, or raised (on a bed, or with hidden legs), or the origin is elsewhere.
_LEVELS = ((0.7, 0.06, 0.08), (0.15, 0.6, 0.35))
_ANY_LEVEL_SIGMA = 2.0
_LYING_HEIGHTS = (-0.05, 0.25)  # metres: the lowest joint and the trunk lie between these
_LYING_BONUS = 4.5  # log odds, which offset most of what the posture scores along another axis


@dataclass(frozen=True, eq=False)
class UpEstimate:
    """The posterior distribution of the up direction."""

    up: np.ndarray  # [3] the best estimate: exactly an axis or the convention, if one fits
    upright: bool  # False if the people mostly lie or bend over, by `up`
    candidates: np.ndarray  # [N, 3]
    probabilities: np.ndarray  # [N]

    def doubt(self, direction: np.ndarray | None = None) -> float:
        """The probability that a direction, by default `up`, is over TOLERANCE_DEGREES off."""
        near = _within_tolerance(self.candidates, self.up if direction is None else direction)
        return float(self.probabilities[~near].sum())


def estimate_up(
    bodies: Bodies,
    convention: Sequence[float] | np.ndarray | None = None,
    rig: Rig | None = None,
    *,
    reliability: float = _RELIABILITY,
) -> UpEstimate:
    """Weigh all the evidence on which way is up.

    Args:
        bodies: Poses from all over the take, in metres. There may be none.
        convention: The unit vector that the file states, or that is usual in its format.
        rig: The cameras, in metres. Without them, up is an axis or the convention.
        reliability: The prior probability that the convention holds.
    """
    grid = np.empty((0, 3)) if rig is None else _fibonacci_sphere(_GRID_POINTS)
    axis_prior = _AXIS_PRIOR * (rig is None or not _is_camera_world(rig))
    prior = np.append(axis_prior, np.full(len(grid), (1 - axis_prior.sum()) / _GRID_POINTS))
    candidates, levelled = np.concatenate([_AXES, grid]), len(_AXES)
    if convention is not None:
        candidates, levelled = np.concatenate([[convention], candidates]), levelled + 1
        prior = np.append(reliability, (1 - reliability) * prior / prior.sum())

    bodies = _sample(bodies)
    axes, sigmas = _body_axes(bodies)
    score = _score_posture(candidates, axes, sigmas)
    floor = np.full(len(candidates), -np.inf)
    if bodies:
        lowest = _lowest_heights(candidates, bodies)
        floor = median(lowest)
        score += _score_contact(lowest, floor, bodies) + _score_sides(candidates, bodies)
        score[:levelled] += _score_level(floor[:levelled])
        score[:levelled] += _score_lying(candidates[:levelled], bodies, lowest[:levelled])
    if rig is not None:
        score += _score_cameras(candidates, rig, floor)
    probabilities = prior * np.exp(score - score.max())
    probabilities /= probabilities.sum()
    up = _choose(candidates, probabilities, levelled)
    upright = not len(axes) or bool(np.median(axes @ up) > _UPRIGHT_COSINE)
    return UpEstimate(up, upright, candidates, probabilities)


def up_of_file(
    bodies: Bodies, convention: np.ndarray, is_rig: bool
) -> tuple[np.ndarray, str | None]:
    """Return the up axis of a motion file in metres, and a note unless it is plainly as stated."""
    reliability = _RIG_RELIABILITY if is_rig else _RELIABILITY
    lowest = _lowest_heights(convention[None], _sample(bodies)) if _sample(bodies) else np.zeros(1)
    if not is_rig and median(lowest) < _BELOW_FLOOR:
        reliability = _UNLEVELLED_RELIABILITY
    estimate = estimate_up(bodies, convention, reliability=reliability)
    name = describe_up(estimate.up)
    if not np.allclose(estimate.up, convention):
        return (
            estimate.up,
            f"by the person's posture and the floor, up is {name}; `up=` overrides this.",
        )
    if estimate.upright:
        return estimate.up, None
    return estimate.up, (
        f"up is taken as {name}, as the file or its format has it, though the person is seldom "
        "upright by it; `up=` overrides this."
    )


def _choose(candidates: np.ndarray, probabilities: np.ndarray, levelled: int) -> np.ndarray:
    """The best of the first `levelled` candidates, or the mean around the grid's mode."""
    exact, grid, mass = candidates[:levelled], candidates[levelled:], probabilities[levelled:]
    exact_mass = np.isclose(exact @ exact.T, 1) @ probabilities[:levelled]
    if len(grid):
        near = _within_tolerance(grid, grid[mass.argmax()])
        if mass[near].sum() > exact_mass.max():
            return unit(mass[near] / mass.max() @ grid[near])
    return exact[exact_mass.argmax()]


def _within_tolerance(candidates: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return candidates @ direction > np.cos(np.radians(TOLERANCE_DEGREES))


def _fibonacci_sphere(count: int) -> np.ndarray:
    """[count, 3] evenly spread unit vectors."""
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def _is_camera_world(rig: Rig) -> bool:
    """Whether the world's axes and origin are one camera's, and so are level only by chance."""
    return any(
        np.trace(camera.rotation) > _MIN_IDENTITY_TRACE
        and np.linalg.norm(camera.centre) < _ORIGIN_TOLERANCE
        for camera in rig.cameras
    )


def _sample(bodies: Bodies) -> Bodies:
    """At most _MAX_POSES poses, each with a known joint; empty if there is none."""
    known = np.any([np.isfinite(points).all(-1) for points in bodies.values()], axis=0)
    rows = subsample(np.flatnonzero(known), _MAX_POSES)
    return {name: points[rows] for name, points in bodies.items()} if len(rows) else {}


def _normal(deviation: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (deviation / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)


def _body_axes(bodies: Bodies) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's long axis [N, 3], and its standard deviation [N] from up if it is upright."""
    if not bodies:
        return np.empty((0, 3)), np.empty(0)
    chain = np.stack([midpoint(bodies, part) for part in ("ankle", "knee", "hip", "shoulder")])
    span = chain[-1] - chain[0]
    straight = length(span) > _MIN_STRAIGHTNESS * length(np.diff(chain, axis=0)).sum(0)
    axes, sigmas = (
        np.where(straight[:, None], unit(span), np.nan),
        np.full(len(span), _STANDING_SIGMA),
    )
    for bottom, top, degrees in _BODY_AXES:
        unknown = np.isnan(axes[:, 0])
        axes[unknown] = unit(midpoint(bodies, top) - midpoint(bodies, bottom))[unknown]
        sigmas[unknown] = np.radians(degrees)
    known = np.isfinite(axes[:, 0])
    return (axes[known], sigmas[known]) if known.any() else _cloud_axes(bodies)


def _cloud_axes(bodies: Bodies) -> tuple[np.ndarray, np.ndarray]:
    """For unnamed markers: the principal axis of each elongated pose, away from the origin."""
    points = np.stack(list(bodies.values()), axis=1)
    centres = np.nanmean(points, axis=1)
    centred = np.nan_to_num(points - centres[:, None])
    variances, directions = np.linalg.eigh(centred.swapaxes(1, 2) @ centred)
    is_long = variances[:, 2] > _MIN_ELONGATION**2 * variances[:, 1]
    axes, centres = directions[is_long, :, 2], centres[is_long]
    nearest = np.eye(3)[np.abs(axes).argmax(axis=1)]  # the world axis that each runs along
    signs = np.sign((axes * nearest * centres).sum(axis=1, keepdims=True))
    return axes * signs, np.full(len(axes), _CLOUD_SIGMA)


def _score_posture(candidates: np.ndarray, axes: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A mixture of von Mises-Fisher densities. A take's poses are so alike that they count once."""
    cosine = candidates @ axes.T

    def around_up(sigma: float | np.ndarray) -> np.ndarray:
        return 2 / sigma**2 * np.exp((cosine - 1) / sigma**2)

    ratio = _UPRIGHT_SHARE * around_up(sigmas) + _BENT_SHARE * around_up(_BENT_SIGMA)
    ratio += _LYING_SHARE * 2 * _normal(cosine, _LYING_SIGMA)
    ratio += 1 - _UPRIGHT_SHARE - _BENT_SHARE - _LYING_SHARE
    return np.log(ratio).sum(1) / max(len(axes), 1)


def _score_sides(candidates: np.ndarray, bodies: Bodies) -> np.ndarray:
    """Left and right are at one height, whether people stand, sit or lie on their back."""
    pairs = [
        both_sides(part) for part in ("shoulder", "hip") if set(both_sides(part)) <= set(bodies)
    ]
    spans = [unit(bodies[left] - bodies[right]) for left, right in pairs]
    across = np.concatenate([np.empty((0, 3)), *spans])
    across = subsample(across[np.isfinite(across[:, 0])], _MAX_POSES)
    level = _LEVEL_SIDES_SHARE * 2 * _normal(candidates @ across.T, _SIDES_SIGMA)
    return np.log(level + 1 - _LEVEL_SIDES_SHARE).sum(1) / max(len(across), 1)


def _lowest_heights(candidates: np.ndarray, bodies: Bodies) -> np.ndarray:
    """[candidates, poses] the height of each pose's lowest joint."""
    lowest = np.full((len(candidates), len(next(iter(bodies.values())))), np.inf)
    for points in bodies.values():
        np.fmin(lowest, candidates @ points.T, out=lowest)
    return lowest


def _score_contact(lowest: np.ndarray, floor: np.ndarray, bodies: Bodies) -> np.ndarray:
    """Wherever people go, their lowest joint stays near one level plane."""
    centres = np.nanmean(list(bodies.values()), axis=0)
    weight = min(float(length(centres.std(0))) / _FULL_TRAVEL, 1.0)
    spread = np.hypot(median(np.abs(lowest - floor[:, None])), _CONTACT_NOISE)
    return -weight * np.minimum(_CONTACTS * np.log(spread / spread.min()), _MAX_CONTACT_PENALTY)


def _score_level(floor: np.ndarray) -> np.ndarray:
    """Whoever levels a world usually puts its origin on the floor."""
    ratio = sum(share * _normal(floor - mean, sigma) for share, mean, sigma in _LEVELS)
    elsewhere = 1 - sum(share for share, _, _ in _LEVELS)
    return np.log(ratio / _normal(np.zeros(1), _ANY_LEVEL_SIGMA) + elsewhere)


def _score_lying(candidates: np.ndarray, bodies: Bodies, lowest: np.ndarray) -> np.ndarray:
    """A trunk that rests on the plane at height 0 explains why the body is not upright.

    Where the trunk is unknown, the highest point stands for it.
    """
    trunk = np.maximum(*(candidates @ midpoint(bodies, part).T for part in ("hip", "shoulder")))
    trunk = np.where(np.isnan(trunk), -_lowest_heights(-candidates, bodies), trunk)
    return _LYING_BONUS * ((lowest > _LYING_HEIGHTS[0]) & (trunk < _LYING_HEIGHTS[1])).mean(1)


def _score_cameras(candidates: np.ndarray, rig: Rig, floor: np.ndarray) -> np.ndarray:
    """Cameras have little roll, look slightly down, and are above the floor.

    Cameras that point the same way may share a tilted mount, so together they count as one.
    """
    rotations = np.array([camera.rotation for camera in rig.cameras])
    alike = np.einsum("aij,bij->ab", rotations, rotations) > _MIN_IDENTITY_TRACE
    score = np.zeros(len(candidates))
    for camera, count in zip(rig.cameras, alike.sum(1), strict=True):
        right, down, forward = camera.rotation @ candidates.T
        roll, pitch = np.arctan2(right, -down), np.arcsin(np.clip(-forward, -1, 1))
        turns = np.rint(roll / (np.pi / 2))
        level = sum(share * _normal(roll - turns * np.pi / 2, sigma) for share, sigma in _ROLL)
        ratio = 4 * np.pi * np.take(_QUARTER_TURNS, turns.astype(int)) * level
        ratio *= _normal(pitch - _PITCH, _PITCH_SIGMA)
        below = np.clip((floor - candidates @ camera.centre) / _BELOW_FLOOR_METRES, 0, 1)
        uniform = 1 - sum(share for share, _ in _ROLL)
        score += (np.log(ratio + uniform) - _BELOW_FLOOR_PENALTY * below) / max(count, 1)
    return score
