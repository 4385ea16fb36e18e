"""Temporal filters of the skeleton fit: Hann windows and normalised convolution."""

from __future__ import annotations

import numpy as np

# From coarse to fine: a window's radius in seconds, and the weight of the coarser estimate.
# Chosen: longer windows give a steadier angle that follows the limb more slowly.
_SMOOTHING_SCALES = ((1.5, 0.02), (0.4, 0.15), (0.08, 0.6))


def smoothing_radius(fps: float) -> int:
    """The number of frames on either side that a value of `smooth_weighted` depends on."""
    return int(np.ceil(max(seconds for seconds, _ in _SMOOTHING_SCALES) * fps))


def smooth_weighted(values: np.ndarray, weights: np.ndarray, fps: float) -> np.ndarray:
    """Coarse-to-fine normalised convolution of finite values [T] or [T, N] with weights [T].

    The lower the weights, the longer the window that prevails. Far from any frame with weight
    the result decays to zero.
    """
    result, weights = np.zeros(values.shape), weights.reshape(-1, *[1] * (values.ndim - 1))
    for seconds, coarse_weight in _SMOOTHING_SCALES:
        total = hann_filter(values * weights, seconds * fps)
        support = hann_filter(weights, seconds * fps)
        prior_weight = coarse_weight * np.maximum(1 - support, 0)
        result = (total + prior_weight * result) / (support + prior_weight)
    return result


def hann_filter(values: np.ndarray, radius: float) -> np.ndarray:
    """The moving average [T, ...] in a Hann window of `radius` frames, padded with the ends."""
    from scipy.ndimage import convolve1d  # the report imports this module, and loads no SciPy

    half = int(radius)
    window = np.cos(np.arange(-half, half + 1) / radius * np.pi / 2) ** 2
    return convolve1d(values.astype(np.float64), window / window.sum(), axis=0, mode="nearest")
