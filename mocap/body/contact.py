"""When each heel and toe rests on something, and how fast that moves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocap.body.landmarks import Joints
from mocap.geometry.vectors import length, ramp
from mocap.skeleton import SIDES

CONTEXT_SECONDS = 0.5  # on either side of a frame, that its estimate depends on
_SPEEDS = (0.2, 0.5)  # m/s: surely resting, and surely not


@dataclass(frozen=True, eq=False)
class Contacts:
    probability: np.ndarray  # [T, 2, 2] for the left and the right foot's heel and toes
    belt: np.ndarray  # [T, 3] m/s; zero overground

    def __getitem__(self, rows: slice) -> Contacts:
        return Contacts(self.probability[rows], self.belt[rows])


def estimate_contacts(joints: Joints, times: np.ndarray) -> Contacts:
    """Estimate the contacts of joints in ground axes, at increasing times [T] in seconds."""
    probability = np.zeros((len(times), 2, 2))
    if len(times) > 1:
        for i, side in enumerate(SIDES):
            for j, part in enumerate(("heel", "big_toe")):
                point = joints[f"{side}_{part}"]
                point = np.where(np.isnan(point), joints[f"{side}_ankle"], point)
                speed = length(np.gradient(point, times, axis=0))
                probability[:, i, j] = ramp(-speed, -_SPEEDS[1], -_SPEEDS[0])
    return Contacts(probability, np.zeros((len(times), 3)))
