"""Limb lengths as a sign of identity: measuring them, and scoring that they are one person's."""

from __future__ import annotations

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import length
from mocap.skeleton import LONG_SEGMENTS, SIDES
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.tracklets import Tracklet

# There is one entry for the left and the right of each segment, whose errors are much alike.
LENGTHS = np.dtype(
    [
        ("metres", "f8", len(LONG_SEGMENTS)),
        ("bias_variance", "f8", len(LONG_SEGMENTS)),  # m^2, of the error that does not average out
        ("seconds", "f8", len(LONG_SEGMENTS)),  # of measurement; 0 if the length is unknown
    ]
)

# These standard deviations are shares of a length.
_SIZE_SIGMA = 0.06  # People differ by this much in all their bones alike,
_PROPORTION_SIGMA = 0.04  # and by this much in each bone alone.
# One person's measured size differs between tracklets by a constant plus a share for each metre of
# the take's noise. So does each length, in metres. Both follow the scatter between the seconds of
# real takes.
_MIN_SIZE_BIAS, _SIZE_BIAS_PER_NOISE = 0.003, 0.4
_MIN_BIAS, _BIAS_PER_NOISE = 0.0015, 0.3
_BIAS_PER_SCATTER = 0.4  # A length's bias is at least this share of its standard deviation.
_MAD_TO_SIGMA = 1.48  # This holds for a normal distribution.
_AVERAGING_TIME = 0.7  # After this many seconds of averaging, bias dominates noise.
# A half-hidden person's limb may be measured wrongly throughout, with this probability and error.
_OUTLIER_PROBABILITY, _OUTLIER_SIGMA = 0.02, 0.1  # none, m
_MIN_SAMPLES = 4
_MIN_SCORE = -10.0  # Lengths alone never rule a link out more firmly than this.


def measure_lengths(tracklet: Tracklet, take: MatchInput) -> np.ndarray:
    """Return LENGTHS [1], from the medians over a sample of the tracklet's poses."""
    points, names, record = tracklet.sample[0], take.joints.names, np.zeros(1, LENGTHS)
    for i, segment in enumerate(LONG_SEGMENTS.values()):
        sides = [[f"{side}_{joint}" for joint in segment] for side in SIDES]
        ends = [[names.index(name) for name in side] for side in sides if set(side) <= set(names)]
        start, end = np.array(ends, int).reshape(-1, 2).T
        lengths = length(points[:, start] - points[:, end]).ravel()
        metres = float(median(lengths, _MIN_SAMPLES, empty=0.0))
        scatter = _MAD_TO_SIGMA * float(median(np.abs(lengths - metres), empty=0.0))
        bias = max(_MIN_BIAS + _BIAS_PER_NOISE * take.median_noise, _BIAS_PER_SCATTER * scatter)
        record["metres"][0, i], record["bias_variance"][0, i] = metres, bias**2
        if metres:
            record["seconds"][0, i] = np.isfinite(lengths).mean() * tracklet.seconds
    return record


def _variance(lengths: np.ndarray) -> np.ndarray:
    return lengths["bias_variance"] * (1 + _AVERAGING_TIME / (lengths["seconds"] + 1e-9))


def pool_lengths(a: np.ndarray, b: np.ndarray) -> None:
    """Add the measurements of the LENGTHS record b to a, weighted by their precision."""
    share = _variance(a) / (_variance(a) + _variance(b))
    a["metres"] += share * (b["metres"] - a["metres"])
    a["bias_variance"] += share * (b["bias_variance"] - a["bias_variance"])
    a["seconds"] += b["seconds"]


def score_lengths(a: np.ndarray, b: np.ndarray, noise: float) -> np.ndarray:
    """The log likelihood ratio that two LENGTHS, broadcast, are one person's and not two's."""
    known = (a["seconds"] > 0) & (b["seconds"] > 0)
    change, mean = (a["metres"] - b["metres"]) * known, (a["metres"] + b["metres"]) / 2 * known
    # A new axis has the components of a mixture: no length is an outlier, or one of them is.
    change, mean = change[..., None, :], mean[..., None, :]
    outliers = np.eye(known.shape[-1] + 1)[:, 1:]
    measurement_variance = (_variance(a) + _variance(b))[
        ..., None, :
    ] + _OUTLIER_SIGMA**2 * outliers
    log_prior = np.log(_OUTLIER_PROBABILITY) * outliers.sum(axis=1)

    def log_density(size: float, proportion: float) -> np.ndarray:
        """Each is a Gaussian with a diagonal covariance plus one of rank one (Sherman-Morrison)."""
        variance = measurement_variance + 2 * (proportion * mean) ** 2
        shared = 1 + 2 * size**2 * (mean**2 / variance).sum(-1)
        along = 2 * size**2 * (change * mean / variance).sum(-1) ** 2 / shared
        square = (change**2 / variance + np.log(variance)).sum(-1) - along + np.log(shared)
        return np.logaddexp.reduce(log_prior - square / 2, axis=-1)

    same = log_density(_MIN_SIZE_BIAS + _SIZE_BIAS_PER_NOISE * noise, 0.0)
    different = log_density(_SIZE_SIGMA, _PROPORTION_SIGMA)
    return np.maximum(same - different, _MIN_SCORE)
