"""The cameras' time offsets, from a running sum of the epipolar error at each lag.

Cameras differ in how long a frame takes to leave them, which no timestamp shows.
"""

from __future__ import annotations

import math

import numpy as np

from calib.camera import Rig
from calib.epipolar import essential_matrix
from mocap.live.history import KeypointHistory
from mocap.rig.keypoint_arrays import body_columns, confident_pixels
from mocap.rig.sync.epipolar_costs import detection_costs
from mocap.rig.sync.pairwise import PairOffset, camera_pairs, chain_offsets, interpolate_peak

_STEP = 1 / 30  # seconds from one lag to the next
_REACH = 15  # lags to either side
_BLOCK = 8  # steps between two updates
_MAX_PEOPLE = 4  # compared in one image
_MEMORY_SECONDS = 20.0  # of motion, after which older evidence has faded to a third
# A gain is the fall of the robust epipolar cost (0 to 1) against lag 0, integrated over seconds.
_MIN_CONTRAST = 0.01  # between a block's gains; with less, nobody moved
_MIN_GAIN = 0.02  # for an offset to be believed; standing still reaches half of it by chance


class DelayEstimator:
    """`offsets` [V] are the seconds to add to each camera's times. The smallest is 0."""

    def __init__(self, rig: Rig, history: KeypointHistory, start: np.ndarray) -> None:
        self._rig, self._history = rig, history
        self.offsets = self._start = start - start.min()
        self._columns = body_columns(history.joint_names)[0]
        self._gains = {pair: np.zeros(2 * _REACH + 1) for pair in camera_pairs(len(rig.cameras))}
        self._updated_at = -math.inf

    def update(self, now: float) -> None:
        """Add the evidence up to this time, if enough of it is new."""
        if now - self._updated_at < _BLOCK * _STEP:
            return
        self._updated_at = now
        instants = now - _STEP * np.arange(_REACH + _BLOCK)[::-1]
        points = [self._read(v, instants - offset) for v, offset in enumerate(self._start)]
        for (a, b), total in self._gains.items():
            essential = essential_matrix(self._rig.cameras[a], self._rig.cameras[b])
            # Each camera's newest frames are compared with the other's past, so none is awaited.
            later = _gains(points[a], points[b], essential)
            earlier = _gains(points[b], points[a], essential.T)
            gains = np.concatenate([earlier[:0:-1], later])
            if np.ptp(gains) > _MIN_CONTRAST:
                total *= math.exp(-_BLOCK * _STEP / _MEMORY_SECONDS)
                total += gains
        found = chain_offsets([_pair_offset(*pair, total) for pair, total in self._gains.items()])
        offsets = self._start + np.array([found[v].offset for v in range(len(points))])
        self.offsets = offsets - offsets.min()

    def _read(self, view: int, instants: np.ndarray) -> np.ndarray:
        camera = self._rig.cameras[view]
        keypoints = self._history.at(camera.name, instants)[:, :, self._columns]
        return camera.normalise(confident_pixels(keypoints, _MAX_PEOPLE))


def _gains(own: np.ndarray, other: np.ndarray, essential: np.ndarray) -> np.ndarray:
    """[_REACH + 1] for the last block of `own`, against `other` at lags from 0 up."""
    newest = own.copy()
    newest[:-_BLOCK] = np.nan
    costs = detection_costs(newest, other, essential, np.arange(_REACH + 1), _BLOCK)
    costs = costs[np.isfinite(costs).all(axis=1)]
    return (costs[:, :1] - costs).sum(axis=0) * _STEP


def _pair_offset(a: int, b: int, gains: np.ndarray) -> PairOffset:
    best = int(gains.argmax())
    lag = interpolate_peak(gains, best) - _REACH if gains[best] > _MIN_GAIN else 0.0
    return PairOffset(a, b, lag * _STEP, float(np.ptp(gains)), "keypoints")
