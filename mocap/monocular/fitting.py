"""Inverse kinematics from one view: the body meets the keypoints, the depths and the floor.

The network says how the joints lie in depth. A rigid body whose feet rest on a level floor then
says how far away it is. The same fit can also correct the camera's tilt, height and focal length.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import subsample
from calib.camera import Camera
from mmdm import body
from mocap.body.contact import estimate_contacts
from mocap.body.initial_pose import guess_poses
from mocap.body.landmarks import Joints
from mocap.body.observations import SAMPLE_FRAMES, Observations
from mocap.body.person import PersonModel, tree_of
from mocap.body.registration import measure_person
from mocap.body.solver import solve
from mocap.body.terms import FootContact, Points, PosePrior, Term
from mocap.body.tree import Tree
from mocap.geometry.vectors import dot, length, unit
from mocap.monocular.network import SOLES
from mocap.monocular.sighting import Sighting, ray_covariance
from mocap.monocular.terms import (
    CAMERA_COORDINATES,
    PAIRS,
    Constant,
    OnFloor,
    Sight,
    corrected_camera,
)
from mocap.skeleton import ADULT_HEIGHT, ADULT_LEVELS

SOLE_LEVELS = np.tile([ADULT_LEVELS["heel"], ADULT_LEVELS["big_toe"]], 2) / ADULT_HEIGHT
_DEPTH_FACTOR = 2.0  # The network's errors last, so each frame's is taken to be this much larger.
_LEAST_DEPTH_SIGMA = 0.02  # metres
_PRIOR_WEIGHT = 0.4  # of the body's pose prior, since the network's depths already hold one
_FLOOR_SIGMA = 0.015  # metres
_KNOWN_SIGMA = 0.015  # metres, of a joint that several cameras measured
# The sliding of a resting foot in m/s. It is lenient at first, as the loss ignores large errors.
_SLIDING_SIGMAS = (0.4, 0.1, 0.03)
_ITERATIONS = 3
_DAMPING = 0.1  # It is low, since a change of the camera moves all frames together, and far.


class _WithCamera(PersonModel):
    @cached_property
    def tree(self) -> Tree:
        tree, free = tree_of(self.shape), np.full(len(CAMERA_COORDINATES), np.inf)
        return replace(
            tree,
            coordinates=(*tree.coordinates, *CAMERA_COORDINATES),
            rest=np.append(tree.rest, np.zeros_like(free)),
            lower=np.append(tree.lower, -free),
            upper=np.append(tree.upper, free),
        )


@dataclass(frozen=True, eq=False)
class ViewFit:
    """A sighting of a person of known size, by a camera whose pose is in ground axes."""

    sighting: Sighting
    camera: Camera
    size: float  # the person's, over that of the sighting's points
    has_floor: bool = True  # False if the camera moves

    @cached_property
    def seen(self) -> Observations:
        """The sighting's points in ground axes."""
        offsets = self.size * self.sighting.points @ self.camera.rotation
        sigmas = self.sighting.sigma, self.sighting.lifted.depth_error + _LEAST_DEPTH_SIGMA
        covariance = self.size**2 * ray_covariance(unit(offsets), *sigmas)
        points = offsets + self.camera.centre
        return Observations(body.JOINTS, self.sighting.times, points, covariance)

    def measure(self) -> PersonModel:
        """Scale the body to the person."""
        rows = subsample(np.arange(len(self.sighting.times)), SAMPLE_FRAMES)
        sample = replace(self, sighting=self.sighting[rows]).seen
        return measure_person(sample, self.size * self.sighting.height)

    def points(self, model: PersonModel, known: np.ndarray | None = None) -> np.ndarray:
        """[T, 19, 3] the fitted body's joints in ground axes. They keep near those `known`."""
        terms: list[Term] = [self._sight(False)]
        if known is not None and np.isfinite(known).any():
            terms.append(Points.from_covariance(known, _KNOWN_SIGMA**2 * np.eye(3)))
        poses = self._solve(model, terms, model.free_coordinates(self.seen))
        return model.tree.forward(poses, model.markers).points

    def best_camera(self, model: PersonModel, covariance: np.ndarray) -> Camera:
        """The camera that fits best. `covariance` is each frame's prior on CAMERA_COORDINATES."""
        model = _WithCamera(model.shape, model.noise)
        columns = model.tree.columns(CAMERA_COORDINATES)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        prior = PosePrior(model.tree.rest, whitening @ np.eye(len(model.tree.rest))[columns])
        terms: list[Term] = [self._sight(True), Constant(columns), prior]
        free = np.append(model.free_coordinates(self.seen), columns)
        return corrected_camera(self.camera, self._solve(model, terms, free)[0, columns])

    def _solve(self, model: PersonModel, terms: list[Term], free: np.ndarray) -> np.ndarray:
        times, contact = self.sighting.times, self.sighting.contact.reshape(-1, len(SOLES))
        guess = guess_poses(model.tree, self.seen.joints, times)
        prior, limits = model.pose_terms(self.seen, guess)
        assert isinstance(prior, PosePrior)
        prior = replace(prior, whitening=_PRIOR_WEIGHT * prior.whitening)
        terms = [*terms, prior, limits, *model.time_terms(times, None)]
        if self.has_floor and contact.any():
            terms.append(OnFloor(SOLES, SOLE_LEVELS * model.shape.height, contact, _FLOOR_SIGMA))

        def improve(start: np.ndarray, *more: Term) -> np.ndarray:
            every = [*terms, *more]
            return solve(model.tree, model.markers, every, start, free, _ITERATIONS, _DAMPING)

        poses = improve(improve(guess))
        if self.has_floor:
            joints = Joints(body.JOINTS, model.tree.forward(poses, model.markers).points)
            belt = estimate_contacts(joints, times).belt
            for sigma in _SLIDING_SIGMAS:
                poses = improve(poses, FootContact(times, SOLES, contact, belt, sigma))
        return poses

    def _sight(self, is_camera_free: bool) -> Sight:
        points, lifted = self.sighting.points, self.sighting.lifted
        first, second = PAIRS.T
        depths = dot(lifted.pose, unit(self.sighting.root)[:, None])
        # Errors add up along a limb, so a bone's own is what its far end has more than its near.
        errors = lifted.depth_error[:, first], lifted.depth_error[:, second]
        variance = np.where(
            body.PARENTS[first] == second,
            np.abs(errors[0] ** 2 - errors[1] ** 2),
            errors[0] ** 2 + errors[1] ** 2,
        )
        # With looser depths, smoothness would shorten the focal length, and so the path.
        sigma = (1 if is_camera_free else _DEPTH_FACTOR) * np.sqrt(variance + _LEAST_DEPTH_SIGMA**2)
        return Sight(
            self.camera.rotation,
            self.camera.centre,
            points[..., :2] / points[..., 2:],
            length(points) / self.sighting.sigma,
            self.size * (depths[:, first] - depths[:, second]),
            1 / (self.size * sigma),
            is_camera_free,
        )
