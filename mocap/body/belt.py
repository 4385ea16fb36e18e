"""The velocity of a treadmill's belt, from the foot that stands on it."""

from __future__ import annotations

import numpy as np

from mocap.body.signals import resample, true_runs
from mocap.geometry.vectors import dot, length

# These were checked on CMU `train`, ACCAD's Male1 and 100STYLE.
MIN_SPEED = 0.15  # A body or a belt that is slower than this, in m/s, stands still.
_MIN_PASSING_SPEED = 0.4  # One foot swings when it passes the other this fast, in m/s.
_MID_SWING_SHARE = 0.8  # Mid-swing is where the passing speed exceeds this share of its peak.
_TOLERANCE = 0.25  # The belt's scatter and the pelvis's drift stay below this share of its speed.
_NEIGHBOURS = 2  # The running median of the belt's velocity takes this many steps on each side.
_STOP_SECONDS = 0.3  # On a moving belt, both feet are never still for this long.


def belt_velocity(
    toes: np.ndarray, heights: np.ndarray, pelvis: np.ndarray, forward: np.ndarray, rate: float
) -> np.ndarray:
    """[N, 3] the velocity of the foot in mid-stance, which is when the other passes it fastest.

    There is a belt where the lower foot moves backwards at one speed, step after step, and the
    pelvis stays in place. Elsewhere the result is zero.

    Args:
        toes: [2, N, 3]. The horizontal velocity of the front of each foot.
        heights: [2, N]. Each foot's height.
        pelvis: [N, 3]. The pelvis's horizontal velocity, without the sway of each stride.
        forward: [N, 3]. The unit vector along which the pelvis faces.
        rate: Samples a second.
    """
    passing = dot(toes[0] - toes[1], forward)
    middles, velocities, lifts = [], [], []
    for start, stop in true_runs(np.abs(passing) > _MIN_PASSING_SPEED):
        speed = np.abs(passing[start:stop])
        rows = start + np.flatnonzero(speed > _MID_SWING_SHARE * speed.max())
        stance = int(passing[rows[0]] > 0)
        middles.append(int(rows.mean()))
        velocities.append(np.median(toes[stance, rows], axis=0))
        lifts.append(np.mean(heights[1 - stance, rows] - heights[stance, rows]))
    if len(middles) < 2:
        return np.zeros_like(pelvis)
    steps = np.pad(np.arange(len(middles)), _NEIGHBOURS, "reflect")
    nearby = np.lib.stride_tricks.sliding_window_view(steps, 2 * _NEIGHBOURS + 1)
    samples = np.array(velocities)[nearby]
    belt = np.median(samples, axis=1)
    scatter = np.median(length(samples - belt[:, None]), axis=1)
    drift = np.median(length(pelvis[middles])[nearby], axis=1)
    is_belt = length(belt) > np.maximum(np.maximum(scatter, drift) / _TOLERANCE, MIN_SPEED)
    belt[~is_belt | (np.array(lifts)[nearby].mean(axis=1) < 0)] = 0
    velocity = resample(np.arange(len(passing)), np.array(middles), belt)
    # Feet that both rest show that the belt has stopped, however it ran before or after.
    for start, stop in true_runs(length(toes).max(axis=0) < _TOLERANCE * length(velocity)):
        if stop - start > _STOP_SECONDS * rate:
            velocity[start:stop] = 0
    return velocity
