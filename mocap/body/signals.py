"""Zero-lag Butterworth filters, gaps and threshold crossings of sampled signals.

The filter works in the frequency domain, because importing scipy.signal would add a second to
every run.
"""

from __future__ import annotations

import numpy as np

_END_SECONDS = 0.05  # This much is fitted and extrapolated at each end of a signal.


def low_pass(
    values: np.ndarray, rate: float, cutoff: float, upsampling: int = 1, order: int = 2
) -> np.ndarray:
    """Filter [T, ...] forwards and backwards, into (T - 1) * upsampling + 1 rows.

    The signal is continued by point reflection at both ends, which keeps its velocity there.
    """
    residual = values - np.linspace(values[0], values[-1], len(values))
    periodic = np.concatenate([residual, -residual[-2:0:-1]])
    gain = upsampling / (1 + (np.fft.rfftfreq(len(periodic), 1 / rate) / cutoff) ** (2 * order))
    filtered = np.fft.irfft(np.fft.rfft(periodic.T) * gain, len(periodic) * upsampling).T
    count = (len(values) - 1) * upsampling + 1
    return filtered[:count] + np.linspace(values[0], values[-1], count)


def smooth(
    values: np.ndarray, rate: float, cutoff: float, upsampling: int = 1, order: int = 2
) -> np.ndarray:
    """`low_pass` of at least three rows [T, D], which keeps their acceleration at the ends too."""
    count = min(max(round(_END_SECONDS * rate), 2), len(values) - 1)
    fitted, beyond = np.split(np.vander(np.arange(2 * count + 1), 3), [count + 1])
    extrapolate = beyond @ np.linalg.pinv(fitted)  # a parabola through the last rows
    before, after = extrapolate @ values[count::-1], extrapolate @ values[-count - 1 :]
    filtered = low_pass(np.vstack([before[::-1], values, after]), rate, cutoff, upsampling, order)
    return filtered[count * upsampling : -count * upsampling]


def derivative(values: np.ndarray, rate: float) -> np.ndarray:
    """The rate of change of evenly spaced rows [T, ...], by central differences."""
    return np.gradient(values, 1 / rate, axis=0)


def resample(new_times: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate rows [T, D] linearly, and hold the first and the last."""
    return np.stack([np.interp(new_times, times, column) for column in values.T], axis=-1)


def true_runs(mask: np.ndarray) -> np.ndarray:
    """int [runs, 2]: the start and stop of each run of True in mask [N]."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def without_short_gaps(mask: np.ndarray, rows: float) -> np.ndarray:
    """bool [N]: the mask, also True in each inner run of False that has at most so many rows."""
    closed = mask.copy()
    for start, stop in true_runs(~mask):
        closed[start:stop] = start > 0 and stop < len(mask) and stop - start <= rows
    return closed


def zero_crossing(times: np.ndarray, values: np.ndarray, row: int) -> float:
    """The time at which `values` changes its sign between `row` and the one before.

    It is minus infinity for the first row, and infinity for the row after the last.
    """
    if row in (0, len(times)):
        return np.inf if row else -np.inf
    share = values[row - 1] / (values[row - 1] - values[row])
    return float(times[row - 1] + share * (times[row] - times[row - 1]))


def positive_spans(times: np.ndarray, values: np.ndarray) -> list[tuple[float, float]]:
    """The start and end of each period in which `values` [N] is positive; infinite if cut off."""
    return [
        (zero_crossing(times, values, start), zero_crossing(times, values, stop))
        for start, stop in true_runs(values > 0)
    ]
