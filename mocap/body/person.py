"""One person's scaled body, and the terms that fit it to a window of their observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from mocap.body.contact import Contacts
from mocap.body.euler import in_arm_range
from mocap.body.landmarks import DEFAULT_SLACK, LANDMARKS
from mocap.body.model import ARM_ANGLES, SUFFIX, generic_tree, scaled_tree, without_side
from mocap.body.observability import observed_coordinates
from mocap.body.observations import Observations
from mocap.body.prior import acceleration_sigmas, pose_prior
from mocap.body.solver import ITERATIONS, solve
from mocap.body.terms import (
    FootContact,
    GimbalDamping,
    JointLimits,
    Points,
    PosePrior,
    SlowTwist,
    Smoothness,
    Term,
)
from mocap.body.tree import Markers, Tree
from mocap.data import Shape
from mocap.skeleton import SIDES

_SKIN_SLACK = 0.01  # metres by which a skin marker moves over its bone
_LEAST_NOISE = 0.001  # metres, of a marker system
_TOE_SECONDS = 0.08  # the time constant with which bent toes straighten
_SLIDING_SIGMA = 0.1  # m/s, of a heel or a toe that rests on the ground
_FOOT_POINTS = tuple(f"{side}_{part}" for side in SIDES for part in ("heel", "big_toe"))
# Of the joints that can reach gimbal lock.
_FIRST_ANGLES = ("pelvis_rotation", "arm_flex_r", "arm_flex_l", "hip_flexion_r", "hip_flexion_l")
_MIDDLE_ANGLES = ("pelvis_list", "arm_add_r", "arm_add_l", "hip_adduction_r", "hip_adduction_l")

shared_generic_tree = cache(generic_tree)


def tree_of(shape: Shape) -> Tree:
    """The person's scaled tree. `tree.forward(track.pose[rows])` poses it in ground axes."""
    return scaled_tree(shared_generic_tree("thumb1_r" in shape.scales), shape.scales)


@dataclass(frozen=True, eq=False)
class PersonModel:
    shape: Shape
    noise: float  # metres: the standard deviation of a point that states none
    sliding_sigma: float = _SLIDING_SIGMA

    @cached_property
    def tree(self) -> Tree:
        return tree_of(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        """[M] the markers' names. Observations must have these, in this order."""
        return tuple(self.shape.markers)

    @cached_property
    def markers(self) -> Markers:
        places = self.shape.markers.values()
        segments = np.array([self.tree.names.index(segment) for segment, _ in places])
        return Markers(segments, np.array([offset for _, offset in places]))

    def with_offsets(self, offsets: np.ndarray) -> PersonModel:
        """The same model with its markers at these offsets [M, 3] in their segments."""
        places = zip(self.shape.markers.items(), offsets, strict=True)
        moved = {name: (segment, offset) for (name, (segment, _)), offset in places}
        return PersonModel(replace(self.shape, markers=moved), self.noise)

    def free_coordinates(self, seen: Observations) -> np.ndarray:
        """int [F] the coordinates to solve for: those that move a known point."""
        is_seen = np.isfinite(seen.points[..., 0]).any(axis=0)
        free = self.tree.coordinates_moving(self.markers.segments[is_seen])
        observed = observed_coordinates(self.tree, seen.joints)
        # These would follow the noise of points that lie on or near their axes.
        for index, name in enumerate(self.tree.coordinates):
            if without_side(name) in ("pelvis_tilt", "pro_sup", "wrist_flex", "wrist_dev"):
                free[index] &= observed[:, index].any()
        return np.flatnonzero(free)

    def point_term(self, seen: Observations) -> Points:
        is_stated = np.isfinite(seen.covariance[..., :1, :1])
        covariance = np.where(is_stated, seen.covariance, self.noise**2 * np.eye(3))
        slack = [LANDMARKS[name].slack if name in LANDMARKS else _SKIN_SLACK for name in self.names]
        return Points.from_covariance(
            seen.points, covariance + np.multiply.outer(np.square(slack), np.eye(3))
        )

    def pose_terms(self, seen: Observations, guess: np.ndarray) -> list[Term]:
        """The prior and the limits. In a gap, the prior holds a coordinate near its `guess`."""
        usual = np.tile(self._prior.mean, (len(guess), 1))
        for arm in self._arms:
            usual[:, arm] += guess[:, arm] - in_arm_range(guess[:, arm])  # its whole turns
        mean = np.where(observed_coordinates(self.tree, seen.joints), usual, guess)
        return [replace(self._prior, mean=mean), JointLimits(self.tree.lower, self.tree.upper)]

    def time_terms(self, times: np.ndarray, contacts: Contacts | None) -> list[Term]:
        """Smoothness, and the feet's contacts if there are any."""
        # The slack in the points' covariance changes slowly, so it is no reason to smooth.
        looseness = np.hypot(self.noise, DEFAULT_SLACK) / np.hypot(self.noise, _LEAST_NOISE)
        first, middle = (self.tree.columns(names) for names in (_FIRST_ANGLES, _MIDDLE_ANGLES))
        terms: list[Term] = [
            Smoothness(times, looseness * acceleration_sigmas(self.tree)),
            GimbalDamping(times, first, middle),
            SlowTwist(times, self._arms),
        ]
        present = [i for i, name in enumerate(_FOOT_POINTS) if name in self.names]
        if contacts is not None and present:
            markers = np.array([self.names.index(_FOOT_POINTS[i]) for i in present])
            contact = contacts.probability.reshape(len(times), -1)[:, present]
            terms.append(
                FootContact(times, markers, contact, contacts.belt, looseness * self.sliding_sigma)
            )
        return terms

    def fit(
        self,
        seen: Observations,
        guess: np.ndarray,
        contacts: Contacts | None = None,
        views: Sequence[Term] = (),
        start: np.ndarray | None = None,
        iterations: int = ITERATIONS,
    ) -> np.ndarray:
        """The poses [T, Q] of consecutive frames. `views` are further terms, one for a camera.

        The search begins at `start`, or else at the `guess`.
        """
        terms = [self.point_term(seen), *views, *self.pose_terms(seen, guess)]
        terms += self.time_terms(seen.times, contacts)
        start = guess if start is None else start
        poses = solve(
            self.tree, self.markers, terms, start, self.free_coordinates(seen), iterations
        )
        return np.clip(poses, self.tree.lower, self.tree.upper)

    def with_flat_toes(
        self, poses: np.ndarray, times: np.ndarray, contacts: Contacts
    ) -> np.ndarray:
        """The poses [T, Q] with the toes left on the ground while the heel rises.

        No detector has a point that shows their bend, so it serves animation and is no measurement.
        """
        rotations, poses = self.tree.forward(poses).rotations, poses.copy()
        decay = (times - times[0]) / _TOE_SECONDS
        for index, suffix in enumerate(SUFFIX.values()):
            column = self.tree.coordinates.index(f"mtp_angle{suffix}")
            pitch = np.arcsin(
                rotations[:, self.tree.names.index(f"calcn{suffix}"), 1, 0].clip(-1, 0)
            )
            # After a contact the weight falls exponentially, so that the toes do not snap straight.
            logs = np.log(np.maximum(contacts.probability[:, index, 1], 1e-9))
            weight = np.exp(np.maximum.accumulate(logs + decay) - decay)
            poses[:, column] = np.maximum(weight * pitch, self.tree.lower[column])
        return poses

    @cached_property
    def _arms(self) -> list[list[int]]:
        return [
            self.tree.columns(tuple(name + suffix for name in ARM_ANGLES))
            for suffix in SUFFIX.values()
        ]

    @cached_property
    def _prior(self) -> PosePrior:
        return pose_prior(self.tree)
