"""A kinematic tree: segments, the axes of their joints, and points that are fixed in them.

Axes are OpenSim's: X forward, Y up, Z to the right. In array shapes, Q counts the coordinates, B
the segments and M the markers. Units are metres and radians.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mocap.body.forward import FlatTree


GROUND = -1  # in place of a segment's index


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise linear function of one coordinate, extrapolated beyond its knots."""

    coordinate: int
    knots: np.ndarray
    values: np.ndarray

    def __call__(self, poses: np.ndarray) -> np.ndarray:
        """The values [T] for poses [T, Q]."""
        x = poses[:, self.coordinate]
        piece = np.searchsorted(self.knots[1:-1], x)
        slope = (np.diff(self.values) / np.diff(self.knots))[piece]
        return self.values[piece] + slope * (x - self.knots[piece])


@dataclass(frozen=True, eq=False)
class Axis:
    """A rotation about, or a translation along, a direction of the frame so far."""

    direction: np.ndarray  # [3] of unit length
    is_rotation: bool
    amount: Curve


@dataclass(frozen=True, eq=False)
class Segment:
    """A rigid part. From its parent's frame, its own is `before`, each of `axes`, then `after`.

    The joint lies in `parent`, but its angles are measured from the axes of `reference`. The two
    differ where an angle spans several joints: the arm's are taken from the trunk, and not from
    the shoulder girdle.
    """

    name: str
    parent: int
    reference: int
    before: np.ndarray  # [4, 4]
    axes: tuple[Axis, ...]
    after: np.ndarray = field(default_factory=lambda: np.eye(4))


@dataclass(frozen=True, eq=False)
class Markers:
    """Points that are fixed in segments."""

    segments: np.ndarray  # int [M]
    offsets: np.ndarray  # [M, 3] in the segment's frame


NO_MARKERS = Markers(np.zeros(0, int), np.zeros((0, 3)))


@dataclass(frozen=True, eq=False)
class Posed:
    """A tree in T poses, in ground axes."""

    poses: np.ndarray  # [T, Q]
    rotations: np.ndarray  # [T, B, 3, 3] each segment's axes as columns
    origins: np.ndarray  # [T, B, 3]
    points: np.ndarray  # [T, M, 3] the markers
    free: np.ndarray  # int [F] the coordinates by which `jacobian` differentiates
    jacobian: np.ndarray  # [T, M, 3, F] of the markers' positions


@dataclass(frozen=True, eq=False)
class Tree:
    """The segments of a model, parents first, and its independent coordinates."""

    segments: tuple[Segment, ...]
    coordinates: tuple[str, ...]  # [Q]
    rest: np.ndarray  # [Q] the pose of whatever is never observed
    lower: np.ndarray  # [Q]; both limits of a locked coordinate are its value at rest
    upper: np.ndarray  # [Q]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The segments' names."""
        return tuple(segment.name for segment in self.segments)

    def columns(self, names: tuple[str, ...]) -> list[int]:
        """The indices of these coordinates."""
        return [self.coordinates.index(name) for name in names]

    def coordinates_moving(self, segments: np.ndarray) -> np.ndarray:
        """bool [Q]: the coordinates of the joints between the ground and these segments."""
        moving, waiting = np.zeros(len(self.coordinates), bool), set(segments.tolist())
        for index, segment in reversed(list(enumerate(self.segments))):
            if index in waiting:
                moving[[axis.amount.coordinate for axis in segment.axes]] = True
                waiting |= {segment.parent, segment.reference}
        return moving

    def forward(
        self, poses: np.ndarray, markers: Markers = NO_MARKERS, free: np.ndarray | None = None
    ) -> Posed:
        """Forward kinematics of poses [T, Q], with the Jacobian by the coordinates `free`."""
        from mocap.body.forward import forward_kinematics  # It loads Numba.

        poses = np.array(poses, float, order="C")
        free = np.zeros(0, int) if free is None else free
        column = np.full(len(self.coordinates), -1, np.int64)
        column[free] = np.arange(len(free))
        rotations, origins, points, jacobian = forward_kinematics(
            self._flat,
            poses,
            np.array(markers.segments, np.int64),
            np.array(markers.offsets, float, order="C"),
            column,
            len(free),
        )
        return Posed(poses, rotations, origins, points, free, jacobian)

    @cached_property
    def _flat(self) -> FlatTree:
        from mocap.body.forward import FlatTree

        axes = [axis for segment in self.segments for axis in segment.axes]
        return FlatTree(
            parents=np.array([segment.parent for segment in self.segments], np.int64),
            references=np.array([segment.reference for segment in self.segments], np.int64),
            before=np.array([segment.before for segment in self.segments]),
            after=np.array([segment.after for segment in self.segments]),
            first_axis=np.cumsum([0, *(len(segment.axes) for segment in self.segments)]),
            directions=np.array([axis.direction for axis in axes], float),
            is_rotation=np.array([axis.is_rotation for axis in axes]),
            coordinates=np.array([axis.amount.coordinate for axis in axes], np.int64),
            first_knot=np.cumsum([0, *(len(axis.amount.knots) for axis in axes)]),
            knots=np.concatenate([axis.amount.knots for axis in axes]),
            values=np.concatenate([axis.amount.values for axis in axes]),
        )
