"""Each person as a humanoid on a VMC port of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from calib.camera import Rig
from mocap.body.retarget.humanoid import UP, Humanoid, HumanoidPose
from mocap.data import Shape, World
from mocap.geometry.vectors import axis_angle_rotation, length, unit
from mocap.io.vmc import MAX_PORT, VmcSender, encode_frame
from mocap.live.camera import Notify
from mocap.live.estimator import Poses

_ONE_SIDED = 0.3  # cameras stand on one side if their mean direction is at least this long


class Avatars:
    """Person n goes to receiver n. If only one is named, they go to its port plus n."""

    def __init__(self, receivers: Sequence[str], notify: Notify) -> None:
        self._senders, self._notify = [VmcSender(each) for each in receivers], notify
        self._humanoids: dict[str, tuple[Shape, Humanoid]] = {}
        self._turn: np.ndarray | None = None  # [3, 3] from ground axes to the avatars'
        self._has_failed = False

    def send(self, poses: Poses, rig: Rig | None) -> None:
        if poses.world is None or rig is None:
            return
        if self._turn is None:
            self._turn = _facing_cameras(poses.world, rig)
        origin = poses.world.in_ground(poses.world.floor.origin)
        for name, person in poses.people.items():
            if (target := self._target(int(name))) is None:
                continue
            humanoid = self._humanoid(name, person.shape)
            pose, rest = humanoid.pose(person.pose[None]), humanoid.rest
            pose = HumanoidPose((pose.centre - origin) @ self._turn.T, self._turn @ pose.rotations)
            positions = np.vstack([rest.positions(pose)[0, :1], rest.offsets[1:]])
            quaternions = Rotation.from_matrix(rest.local_rotations(pose)[0]).as_quat(True)
            self._send(*target, encode_frame(poses.time, rest.bones, positions, quaternions))

    def close(self) -> None:
        for sender in self._senders:
            sender.close()

    def _target(self, number: int) -> tuple[VmcSender, int] | None:
        if number < len(self._senders):
            return self._senders[number], self._senders[number].port
        if len(self._senders) == 1 and self._senders[0].port + number <= MAX_PORT:
            return self._senders[0], self._senders[0].port + number
        return None

    def _humanoid(self, name: str, shape: Shape) -> Humanoid:
        if name not in self._humanoids or self._humanoids[name][0] is not shape:
            self._humanoids[name] = shape, Humanoid(shape)
        return self._humanoids[name][1]

    def _send(self, sender: VmcSender, port: int, datagrams: list[bytes]) -> None:
        """A network that is down stops neither the capture nor the recording."""
        try:
            sender.send(datagrams, port)
            self._has_failed = False
        except OSError as error:
            if not self._has_failed:
                self._notify(f"Cannot send to {sender.host}: {error.strerror}. Check the network.")
            self._has_failed = True


def _facing_cameras(world: World, rig: Rig) -> np.ndarray:
    """The turn about the vertical that puts the cameras at +Z, or the first one of a ring."""
    centres = np.array([camera.centre for camera in rig.cameras])
    directions = unit((world.in_ground(centres) - world.in_ground(world.floor.origin)) * [1, 0, 1])
    mean = directions.mean(axis=0)
    x, _, z = mean if length(mean) > _ONE_SIDED else directions[0]
    return axis_angle_rotation(UP, -np.arctan2(x, z))
