"""Gives precise measurements, such as markers', the detail back that the prior cannot hold.

The prior works at 36 frames a second at most, and draws a body towards those that it has learned.
The measurements' residual from its estimate is therefore filtered at their own rate and added back.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mmdm.classical.smoother import smooth
from mocap.data import Source
from mocap.stages.completion.windowing import TrackReader, TrackWindow

# White noise in metres: up to the first value all of the residual is kept, from the second none.
_PRECISE, _IMPRECISE = 0.0025, 0.004
_MIN_NOISE = 1e-5  # metres
_PROCESS_NOISE, _TIME_CONSTANT = 30.0, 0.03  # m^2/s^3 and seconds, of the residual
_FADE_TIME = 0.1  # The residual fades into a gap over this many seconds.
_SPIKE, _SPIKE_FRAMES = 0.03, 5  # A residual this many metres from its running median is a spike.


def precise_share(reader: TrackReader) -> float:
    """How much of the residual is real motion, from 0 to 1. A detector's errors are too slow."""
    if reader.track.covariance is not None or not reader.jitter >= 0:
        return 0.0
    return float(np.interp(reader.jitter, (_PRECISE, _IMPRECISE), (1, 0)))


def lost_detail(reader: TrackReader, window: TrackWindow, estimate: np.ndarray) -> np.ndarray:
    """What to add to the `estimate` [rows, J, 3] of a window's rows."""
    track, rows = reader.track, window.rows
    residual = reader.measurements[rows] - estimate
    trusted = np.isfinite(residual).all(-1) & (track.source[rows] == Source.MEASURED)
    residual = window.scatter(np.where(trusted[..., None], residual, 0))
    trusted = window.scatter(trusted)
    trusted &= ~_find_spikes(residual, trusted)
    fading = 1 / (_PROCESS_NOISE * reader.fps * (_TIME_CONSTANT * _FADE_TIME) ** 2)
    precision = np.where(trusted, max(reader.jitter, _MIN_NOISE) ** -2, fading)
    detail = smooth(
        residual * trusted[..., None],
        precision[..., None, None] * np.eye(3),
        reader.fps,
        _PROCESS_NOISE,
        _TIME_CONSTANT,
    )
    return precise_share(reader) * detail[window.offsets]


def _find_spikes(residual: np.ndarray, known: np.ndarray) -> np.ndarray:
    """bool [T, J]: a Hampel filter on the `known` residuals [T, J, 3]."""
    spikes, half = np.zeros_like(known), _SPIKE_FRAMES // 2
    suspects = np.linalg.norm(residual, axis=-1) > _SPIKE
    for joint in np.flatnonzero(suspects.any(0)):
        own = residual[known[:, joint], joint]
        padded = np.pad(own, ((half, half), (0, 0)), "reflect")
        typical = np.median(sliding_window_view(padded, _SPIKE_FRAMES, axis=0), axis=-1)
        spikes[known[:, joint], joint] = np.linalg.norm(own - typical, axis=-1) > _SPIKE
    return spikes & suspects
