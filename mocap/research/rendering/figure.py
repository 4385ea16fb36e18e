"""A dressed person who can be posed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.body.contact import Contacts
from mocap.body.model import PELVIS_POSITION
from mocap.geometry.vectors import ramp, rotate
from mocap.research.rendering.bodies import SOLE_POINT_HEIGHT, BareBody, shared_population
from mocap.research.rendering.clothing import Surface, dress
from mocap.research.rendering.kernels import skin
from mocap.skeleton import ADULT_HEIGHT, both_sides

_TOE_HEIGHTS = (0.03, 0.07)  # Toes bend on the floor below the first height, and not at the second.


@dataclass(frozen=True, eq=False)
class Figure:
    body: BareBody
    surface: Surface

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Figure:
        body = shared_population().draw(rng)
        return cls(body, dress(body, rng))

    def points(self, poses: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """[T, J, 3] the true points in the poses [T, Q]."""
        model = self.body.model
        points = model.tree.forward(poses, model.markers).points
        return points[:, [model.names.index(name) for name in names]]

    def on_floor(self, poses: np.ndarray, times: np.ndarray, each: bool = False) -> np.ndarray:
        """Raise the poses together, or `each` by itself, until the soles are on the floor."""
        model, poses = self.body.model, poses.copy()
        feet = both_sides("heel", "big_toe")
        heights = self.points(poses, feet)[..., 1]
        lowest = heights.min(axis=1) if each else np.quantile(heights.min(axis=1), 0.2)
        standing = SOLE_POINT_HEIGHT * model.shape.height / ADULT_HEIGHT
        rise = standing - self.surface.vertices[:, 1].min() - lowest
        poses[:, model.tree.coordinates.index(PELVIS_POSITION[1])] += rise
        is_down = 1 - ramp(heights - np.reshape(lowest, (-1, 1)), *_TOE_HEIGHTS)
        contacts = Contacts(is_down.reshape(-1, 2, 2).swapaxes(1, 2), np.zeros((len(poses), 3)))
        return model.with_flat_toes(poses, times, contacts)

    def mesh(self, pose: np.ndarray) -> np.ndarray:
        """float32 [2, N, 3] the vertices and the normals in a pose [Q]."""
        tree = self.body.model.tree
        posed = tree.forward(pose[None])
        turns = posed.rotations[0] @ self.body.rotations.mT
        shifts = posed.origins[0] - rotate(turns, self.body.origins)
        real = Rotation.from_matrix(turns).as_quat()
        for index, segment in enumerate(tree.segments[1:], 1):
            real[index] *= np.copysign(1, real[index] @ real[segment.parent])
        vector, scalar = real[:, :3], real[:, 3:]
        dual = [
            scalar * shifts + np.cross(shifts, vector),
            -(shifts * vector).sum(1, keepdims=True),
        ]
        transforms = [real, np.hstack(dual) / 2, turns.reshape(-1, 9), shifts]
        blended = self.body.topology.weights @ np.hstack(transforms, dtype=np.float32)
        return skin(blended, self.surface.vertices, self.surface.normals)
