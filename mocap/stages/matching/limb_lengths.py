"""Limb lengths as a sign of identity: measuring them, and scoring that they are one person's."""

from __future__ import annotations

import numpy as np

from calib.arrays import median
from mocap.geometry.vectors import length
from mocap.stages.matching.inputs import MatchInput
from mocap.stages.matching.joint_set import MAX_BONES
from mocap.stages.matching.tracklets import Tracklet

# One entry for each left-right pair of bones, whose errors are much alike.
LENGTHS = np.dtype(
    [
        ("metres", "f8", MAX_BONES // 2),
        ("bias_variance", "f8", MAX_BONES // 2),  # m^2, of the error that does not average out
        ("seconds", "f8", MAX_BONES // 2),  # of measurement; 0 if the length is unknown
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
    (points, _), body = tracklet.sample, take.body[0]
    start, end = body["ends"][: body["bones"]].T
    pairs = body["bones"] // 2
    lengths = length(points[:, start] - points[:, end]).reshape(len(points), pairs, 2)
    lengths = np.concatenate(lengths.transpose(2, 0, 1))
    metres = median(lengths, _MIN_SAMPLES, axis=0, empty=0.0)
    scatter = _MAD_TO_SIGMA * median(np.abs(lengths - metres), axis=0, empty=0.0)
    known_share = np.isfinite(lengths).sum(axis=0) / max(len(lengths), 1)
    record = np.zeros(1, LENGTHS)
    record["bias_variance"] = (_MIN_BIAS + _BIAS_PER_NOISE * take.median_noise) ** 2
    own = record[0]["bias_variance"][:pairs]
    own[:] = np.maximum(own, (_BIAS_PER_SCATTER * scatter) ** 2)
    record[0]["metres"][:pairs] = metres
    record[0]["seconds"][:pairs] = np.where(metres > 0, known_share * tracklet.seconds, 0)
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
