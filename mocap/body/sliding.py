"""The causal fit for live capture: the same terms, on a short window that slides a frame a step."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from calib.arrays import subsample
from mocap.body.initial_pose import guess_poses
from mocap.body.observations import SAMPLE_FRAMES, Observations, point_names
from mocap.body.person import PersonModel
from mocap.body.registration import can_be_fitted, measure_person
from mocap.body.tree import Posed
from mocap.data import Shape

_WINDOW_FRAMES = 5
_ITERATIONS = 2  # the older frames start from their last solution, so few are needed
_MEASURED_AT = (1, 15, 60, 240)  # the counts of frames at which the person is measured again


class SlidingFit:
    """Fits one person a frame at a time. Its memory and its work per frame are bounded."""

    def __init__(self, joint_names: tuple[str, ...], subject: Shape | None = None) -> None:
        self.model: PersonModel | None = None  # until a frame shows enough of the person
        self._names, self._subject = point_names(joint_names), subject
        self._window: deque[Observations] = deque(maxlen=_WINDOW_FRAMES)
        self._history: list[Observations] = []
        self._poses: np.ndarray | None = None  # [T, Q] of the window
        self._guesses: deque[np.ndarray] = deque(maxlen=_WINDOW_FRAMES)

    def step(
        self, time: float, points: np.ndarray, covariance: np.ndarray | None = None
    ) -> Posed | None:
        """Add a frame, and return the body in it; None until a pelvis has been seen.

        Args:
            time: Seconds, later than the last step's.
            points: [J, 3] in ground axes; NaN where unknown.
            covariance: [J, 3, 3] in the same axes; NaN or None where it is not stated.
        """
        stated = np.full((len(points), 3, 3), np.nan) if covariance is None else covariance
        frame = Observations(self._names, np.array([time]), np.array([points], float), stated[None])
        self._measure(frame)
        if self.model is None:
            return None
        model, last = self.model, None if self._poses is None else self._poses[-1]
        self._window.append(frame)
        self._guesses.append(guess_poses(model.tree, frame.joints, frame.times, last)[0])
        start = np.array(self._guesses)
        if self._poses is not None:
            start[:-1] = self._poses[1 - len(start) :]
        seen = _concatenate(list(self._window)).select(model.names)
        self._poses = model.fit(seen, np.array(self._guesses), start=start, iterations=_ITERATIONS)
        return model.tree.forward(self._poses[-1:], model.markers)

    def _measure(self, frame: Observations) -> None:
        if len(self._history) == _MEASURED_AT[-1] or not can_be_fitted(frame):
            return
        self._history.append(frame)
        if len(self._history) in _MEASURED_AT:
            rows = subsample(np.arange(len(self._history)), SAMPLE_FRAMES)
            sample = _concatenate([self._history[row] for row in rows])
            self.model = measure_person(sample, known=self._subject)


def _concatenate(frames: list[Observations]) -> Observations:
    return replace(
        frames[0],
        times=np.concatenate([frame.times for frame in frames]),
        points=np.concatenate([frame.points for frame in frames]),
        covariance=np.concatenate([frame.covariance for frame in frames]),
    )
