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
from mocap.geometry.vectors import dot

_WINDOW_FRAMES = 3  # the fewest that show an acceleration; more add nothing after the filter
_ITERATIONS = 2  # the older frames start from their last solution, so few are needed
_MEASURED_AT = (1, 4, 16, 64, 256)  # the counts of frames at which the person is measured again
# Of the 1 euro filter: cutoffs in Hz, and the rise of the cutoff in Hz per (m/s)^2.
_MIN_CUTOFF, _SPEED_CUTOFF, _CUTOFF_RISE = 0.4, 1.0, 5.0


class OneEuroFilter:
    """Smooths points that rest and follows those that move (Casiez et al., CHI 2012).

    The cutoff rises with the square of the speed, which tells noise from motion more sharply.
    """

    def __init__(self, count: int) -> None:
        self._points, self._velocity = np.full((count, 3), np.nan), np.zeros((count, 3))
        self._times = np.full((count, 1), -np.inf)

    def __call__(self, time: float, points: np.ndarray) -> np.ndarray:
        """Filter points [M, 3]. An unknown one stays NaN, and goes on from where it was."""
        is_known, seconds = np.isfinite(points[:, :1]), time - self._times
        change = np.nan_to_num(points - self._points)
        self._velocity += _gain(_SPEED_CUTOFF, seconds) * (change / seconds - self._velocity)
        cutoff = _MIN_CUTOFF + _CUTOFF_RISE * dot(self._velocity, self._velocity)[:, None]
        filtered = points - (1 - _gain(cutoff, seconds)) * change
        self._points = np.where(is_known, filtered, self._points)
        self._times = np.where(is_known, time, self._times)
        return filtered


def _gain(cutoff: float | np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The new sample's weight in a first-order low-pass filter."""
    return 1 / (1 + 1 / (2 * np.pi * cutoff * seconds))


class SlidingFit:
    """Fits one person a frame at a time. Its memory and its work per frame are bounded."""

    def __init__(self, joint_names: tuple[str, ...]) -> None:
        self.model: PersonModel | None = None  # until a frame shows enough of the person
        self._names = point_names(joint_names)
        self._filter = OneEuroFilter(len(joint_names))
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
        frame = replace(frame, points=self._filter(time, points)[None])
        if self.model is None:
            return None
        model, last = self.model, None if self._poses is None else self._poses[-1]
        self._window.append(frame)
        self._guesses.append(guess_poses(model.tree, frame.joints, frame.times, last)[0])
        start = np.array(self._guesses)
        if self._poses is not None:
            start[-1] += self._poses[-1] - start[-2]  # the last guess was off by as much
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
            self.model = measure_person(sample)


def _concatenate(frames: list[Observations]) -> Observations:
    return replace(
        frames[0],
        times=np.concatenate([frame.times for frame in frames]),
        points=np.concatenate([frame.points for frame in frames]),
        covariance=np.concatenate([frame.covariance for frame in frames]),
    )
