"""Newton's and Euler's equations for the whole body, and inverse dynamics for its joints.

Each segment is replaced by four point masses that have its mass, centre and inertia. Forces are in
body weights, and moments in body weights times metres.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocap.analysis.stretches import Stretch, read_stretches, seen_parts
from mocap.body.contact import GRAVITY
from mocap.body.inertia import inertia_of
from mocap.body.model import SUFFIX
from mocap.body.signals import derivative, smooth
from mocap.body.tree import Markers, Tree
from mocap.data import Body
from mocap.geometry.vectors import Y_UP
from mocap.rows import blocks
from mocap.skeleton import SIDES

# The filter's cutoff in Hz for walking, running and jumping, by the least seconds of free fall.
_CUTOFFS_HZ = {0.0: 6.0, 0.04: 15.0, 0.2: 20.0}
_MIN_FRAMES_A_PERIOD = 4  # At a lower frame rate the cutoff is lowered, to keep out the noise.
_FILTER_ORDER = 3  # This is the order of OpenSim's filter.
_MIN_RATE = 100.0  # Slower motion is upsampled to this many Hz, so that differences are accurate.
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
_FRAMES_AT_ONCE = 256  # It bounds the memory of the Jacobians.


@dataclass(frozen=True, eq=False)
class Loads:
    """What the ground does to the left and the right foot, in ground axes. NaN where unknown."""

    forces: np.ndarray  # [N, 2, 3]
    points: np.ndarray  # [N, 2, 3] the centres of pressure
    torques: np.ndarray  # [N, 2, 3] about those points


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The filtered motion of the M point masses in the N frames of a stretch."""

    tree: Tree
    markers: Markers
    poses: np.ndarray  # [N, Q]
    velocities: np.ndarray  # [N, Q] of the coordinates
    needed: np.ndarray  # [N, M, 3] the force that moves each mass against gravity
    centre: np.ndarray  # [N, 3] the centre of mass
    force: np.ndarray  # [N, 3] the sum of the outside forces, other than gravity
    moment: np.ndarray  # [N, 3] their moment about the centre of mass

    @classmethod
    def of(cls, stretch: Stretch, cutoff: float) -> Dynamics:
        markers, masses = _point_masses(stretch)
        upsampling = math.ceil(_MIN_RATE / stretch.rate - 1e-6)
        rate, frames = stretch.rate * upsampling, slice(None, None, upsampling)
        poses = smooth(stretch.poses, stretch.rate, cutoff, upsampling, _FILTER_ORDER)
        points = stretch.tree.forward(poses, markers).points
        accelerations = np.pad(np.diff(points, 2, axis=0), [(1, 1), (0, 0), (0, 0)], "edge")
        needed = masses[:, None] * (accelerations[frames] * rate**2 / GRAVITY + Y_UP)
        centre = masses @ points[frames]
        return cls(
            tree=stretch.tree,
            markers=markers,
            poses=poses[frames],
            velocities=derivative(poses, rate)[frames],
            needed=needed,
            centre=centre,
            force=needed.sum(axis=1),
            moment=np.cross(points[frames] - centre[:, None], needed).sum(axis=1),
        )

    def moment_about(self, points: np.ndarray) -> np.ndarray:
        """[N, 3] the outside forces' moment about points [N, 3]."""
        return self.moment + np.cross(self.centre - points, self.force)

    def joint_moments(self, loads: Loads, columns: list[int]) -> np.ndarray:
        """[N, F] the moments about these coordinates, by virtual work. Unknown loads count as 0.

        A foot's load is spread over six points around its origin, as forces with the same effect.
        """
        feet = [self.tree.names.index("calcn" + SUFFIX[side]) for side in SIDES]
        markers = Markers(
            np.concatenate([self.markers.segments, np.repeat(feet, len(_OCTAHEDRON))]),
            np.vstack([self.markers.offsets, _OCTAHEDRON, _OCTAHEDRON]),
        )
        moments = []
        for rows in blocks(len(self.poses), _FRAMES_AT_ONCE):
            posed = self.tree.forward(self.poses[rows], markers, np.array(columns))
            force, levers = loads.forces[rows], loads.points[rows] - posed.origins[:, feet]
            torque = loads.torques[rows] + np.cross(levers, force)
            spokes = _OCTAHEDRON @ posed.rotations[:, feet].swapaxes(-1, -2)
            spread = force[:, :, None] / 6 + np.cross(torque[:, :, None], spokes) / 4
            applied = np.nan_to_num(spread).reshape(len(spread), -1, 3)
            forces = np.hstack([self.needed[rows], -applied])
            moments.append(np.einsum("tmi,tmif->tf", forces, posed.jacobian))
        return np.concatenate(moments)


def default_cutoff(body: Body, person: str) -> float:
    """The low-pass filter's frequency in Hz, which is higher for someone who runs or jumps."""
    longest = max((s for own in read_stretches(body, person, 1.0) for s in _falls(own)), default=0)
    cutoff = max(hertz for seconds, hertz in _CUTOFFS_HZ.items() if longest >= seconds)
    return min(cutoff, body.fps / _MIN_FRAMES_A_PERIOD)


def _falls(stretch: Stretch) -> Iterator[float]:
    """The seconds of each flight in which the body falls, unlike where a contact was missed."""
    rise = derivative(stretch.hips[:, 1], stretch.rate)
    for flight in stretch.flights():
        start, end = np.clip(flight, *stretch.times[[0, -1]])
        slowing = stretch.at(rise, start) - stretch.at(rise, end)
        if slowing > GRAVITY / 2 * (end - start):
            yield end - start


def missing_joints(body: Body, person: str, trunk: bool = True) -> str:
    """The joints that a person lacks for dynamics, in words such as "knees and ankles"."""
    parts = ("hip", "knee", "ankle", "shoulder") if trunk else ("hip", "knee", "ankle")
    seen = seen_parts(body, person)
    return " and ".join(f"{part}s" for part in parts if part not in seen)


def _point_masses(stretch: Stretch) -> tuple[Markers, np.ndarray]:
    """The points, and their shares [M] of the body's mass."""
    inertia = inertia_of(stretch.shape)
    second_moments = inertia.moments.sum(axis=1, keepdims=True) / 2 - inertia.moments
    radii = np.sqrt(second_moments.clip(0) / inertia.masses[:, None])
    offsets = inertia.centres[:, None] + radii[:, None] * _TETRAHEDRON
    segments = [stretch.tree.names.index(name) for name in inertia.segments]
    count = len(_TETRAHEDRON)
    markers = Markers(np.repeat(segments, count), offsets.reshape(-1, 3))
    return markers, np.repeat(inertia.masses / count, count)
