"""The classical methods: a Kalman smoother, or Kalman gap filling and a Butterworth filter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmdm.classical.baseline import PROCESS_NOISE, TIME_CONSTANT, estimate
from mmdm.evidence import MEASURED, Evidence, WindowEstimate
from mmdm.prior.context import Context

# The expected error, which only weights overlapping windows against each other.
_ERROR_FLOOR = 0.01  # metres
_ERROR_GROWTH = 0.2  # m/s
_FILTER_ORDER = 2  # run forwards and backwards: the fourth-order zero-lag filter of biomechanics
_MAX_CUTOFF = 0.49  # of the frame rate: just below the Nyquist frequency


def heuristic_error(evidence: Evidence, rate: float) -> np.ndarray:
    """[T, J] metres: an expected error that grows with the time to the nearest measurement."""
    return _ERROR_FLOOR + _ERROR_GROWTH * evidence.time_to_measurement(rate).min(0)


@dataclass(frozen=True)
class ClassicalMethod:
    """The Kalman smoother. With a `cutoff` in Hz it only fills gaps, before a low-pass filter."""

    process_noise: float = PROCESS_NOISE
    time_constant: float = TIME_CONSTANT
    cutoff: float | None = None
    window: int = 96  # frames, as for the shipped prior
    length_estimator: None = None
    is_prior = False

    def __call__(
        self,
        windows: Sequence[Evidence],
        numbers: Sequence[int],
        rate: float,
        lengths: np.ndarray,
        contexts: Sequence[Context] = (),
    ) -> list[WindowEstimate]:
        return [WindowEstimate(self._positions(e, rate), heuristic_error(e, rate)) for e in windows]

    def _positions(self, evidence: Evidence, rate: float) -> np.ndarray:
        positions = estimate(evidence, rate, self.process_noise, self.time_constant).positions
        if self.cutoff is None:
            return positions
        from scipy.signal import butter, sosfiltfilt

        filled = np.where((evidence.kind == MEASURED)[..., None], evidence.point, positions)
        low_pass = butter(
            _FILTER_ORDER, min(self.cutoff, _MAX_CUTOFF * rate), fs=rate, output="sos"
        )
        return sosfiltfilt(low_pass, filled, axis=0)
