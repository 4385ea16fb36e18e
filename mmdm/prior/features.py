"""The input features of the prior's network, in the body frame.

Besides the observations, the network gets proposals: other estimates, as offsets from the baseline.
It learns to mix these far sooner than it would learn to filter or to retrieve.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from mmdm import body
from mmdm.classical.baseline import (
    PROCESS_NOISE,
    TIME_CONSTANT,
    Baseline,
    rotate_by_heading,
)
from mmdm.classical.smoother import smooth
from mmdm.compiling import compiled
from mmdm.evidence import MEASURED, RAY, UNOBSERVED, Evidence, estimate_jitter
from mmdm.prior.context import Context, ankle_level, propose_from_context

# Every checkpoint depends on the order of the channels and on all constants in this module.

# The 3D vectors of a joint. Vector k fills the channels 3k to 3k + 2.
(
    _LIGHT_SMOOTHING,
    _HEAVY_SMOOTHING,
    _PARENT_RELATIVE,  # smoothed relative to the parent joint
    _LENGTH_CORRECTION,  # along the bone, to its known length
    OBSERVATION,
    _POSITION,  # relative to the body's centre
    _VELOCITY,
) = range(7)
LOCAL_PROPOSALS, _VECTORS = OBSERVATION + 1, _VELOCITY + 1
LOCAL_FEATURES = 39  # the channels that come from the window's own observations
# The scalar channels.
(
    _YAW_RATE,
    _PRECISION_XY,  # five channels: the traceless part of the precision, over its mean eigenvalue
    _PRECISION_YZ,
    _PRECISION_XZ,
    _PRECISION_XX_YY,
    _PRECISION_ZZ,
    _LOG_NOISE,
    _IS_UNOBSERVED,  # three channels: the kind, one-hot; all zero for MEASURED
    _IS_RAY,
    _IS_MASKED,
    _OUTLIER,
    _TIME_SINCE,
    _TIME_UNTIL,
    _TIME_TO_NEAREST,
    _KNOWN_BONE_LENGTH,
    _BASELINE_BONE_LENGTH,
    _LOG_JITTER,
    _LOG_RATE,
) = range(3 * _VECTORS, LOCAL_FEATURES)
# The proposals from the context. Their vectors follow the local channels.
OWN_CYCLES, MIRRORED_CYCLES, _INERTIAL, _BALLISTIC = range(LOCAL_PROPOSALS, LOCAL_PROPOSALS + 4)
PROPOSALS = _BALLISTIC + 1
_CONTEXT_VECTORS = slice(LOCAL_FEATURES, LOCAL_FEATURES + 3 * (PROPOSALS - LOCAL_PROPOSALS))
FEATURES = _CONTEXT_VECTORS.stop + 5
(
    _OWN_MATCH_DISTANCE,
    _MIRRORED_MATCH_DISTANCE,
    _HEIGHT,  # above the level of a standing ankle
    _FLOOR_UNKNOWN,
    _LOG_GRAVITY,
) = range(_CONTEXT_VECTORS.stop, FEATURES)
_MIRROR_SIGNS = np.ones(FEATURES, np.float32)
_MIRROR_SIGNS[: 3 * _VECTORS] = np.tile(body.FLIP_Y, _VECTORS)
_MIRROR_SIGNS[_CONTEXT_VECTORS] = np.tile(body.FLIP_Y, PROPOSALS - LOCAL_PROPOSALS)
_MIRROR_SIGNS[[_YAW_RATE, _PRECISION_XY, _PRECISION_YZ]] = -1

# These, and the gain written beside each channel below, make the channels about 1.
_TYPICAL_NOISE, _TYPICAL_JITTER = 0.02, 0.01  # metres
_TYPICAL_MATCH_DISTANCE, _TYPICAL_HEIGHT = 0.06, 0.05  # metres
_MAX_PROPOSAL = 1.0  # metres
_TYPICAL_RATE = 27  # frames a second
_FEATURE_LIMIT = 6
_JITTER_JOINTS = slice(None, None, 3)  # a sample is enough
MIN_RATE, MAX_RATE = 15, 36  # frames a second: the range that the prior is trained on

# These give a first guess at the baseline's error, which the network rescales.
_ERROR_FLOOR = 0.004  # metres
_ERROR_PER_NOISE, _MAX_ERROR_NOISE = 0.6, 0.2  # a factor; metres
_ERROR_GROWTH_OBSERVED, _ERROR_GROWTH_UNOBSERVED = 0.1, 0.3  # m/s from the nearest measurement
_MAX_GAP = 0.5  # seconds after which it stops growing

_REST_POSE = body.REST_POSE


@dataclass(frozen=True)
class Inputs:
    """One window as the network takes it."""

    features: np.ndarray  # float32 [T, J, FEATURES]
    proposals: np.ndarray  # float32 [T, J, PROPOSALS, 3] metres
    base_error: np.ndarray  # float32 [T, J] metres: a first guess at the baseline's error
    baseline: np.ndarray  # float32 [T, J, 3] in world axes, from a standing ankle's level
    heading: np.ndarray  # float32 [T, 2] the cosine and sine of the body frame's yaw
    lengths: np.ndarray  # float32 [J] metres: the person's bone lengths; 0 = unknown

    def mirror(self) -> Inputs:
        """Return the inputs of the motion's mirror image."""
        return Inputs(
            self.features[:, body.MIRROR] * _MIRROR_SIGNS,
            self.proposals[:, body.MIRROR] * body.FLIP_Y,
            self.base_error[:, body.MIRROR],
            body.mirror(self.baseline),
            self.heading * body.FLIP_Y[:2],
            self.lengths[body.MIRROR],
        )

    def own_cycles(self, base: Baseline) -> tuple[np.ndarray, np.ndarray]:
        """The path retrieved from the person's own cycles [T, J, 3], and its match distances."""
        path = base.positions + rotate_by_heading(self.proposals[:, :, OWN_CYCLES], base.heading)
        return path, _TYPICAL_MATCH_DISTANCE * np.exp(self.features[..., _OWN_MATCH_DISTANCE])


def prepare_inputs(
    evidence: Evidence, base: Baseline, rate: float, lengths: np.ndarray, context: Context
) -> Inputs:
    """Compute the inputs for a body of the reference size with bone `lengths` [J], or NaN."""
    frames, joints = evidence.kind.shape
    lengths = np.nan_to_num(lengths)
    vectors = np.zeros((frames, joints, _VECTORS, 3), np.float32)
    features = np.zeros((frames, joints, FEATURES), np.float32)
    base_error = np.zeros((frames, joints), np.float32)
    _fill_vectors(
        vectors, evidence.point, evidence.precision, evidence.kind, base.positions,
        _smooth_alternatives(evidence, base, rate), base.centre, base.heading, lengths,
        body.PARENTS, rate,
    )  # fmt: skip
    _fill_features(
        features, base_error, vectors, evidence.precision, evidence.kind, base.heading,
        base.inlier_weight, evidence.time_to_measurement(rate),
    )  # fmt: skip
    measured = np.where((evidence.kind == MEASURED)[..., None], evidence.point, np.nan)
    jitter = estimate_jitter(measured[:, _JITTER_JOINTS])
    jitter = jitter if jitter > 0 else _TYPICAL_JITTER
    features[..., _KNOWN_BONE_LENGTH] = 4 * lengths
    features[..., _BASELINE_BONE_LENGTH] = 4 * body.bone_lengths(base.positions)
    features[..., _LOG_JITTER] = 0.7 * np.log(jitter / _TYPICAL_JITTER + 0.1)
    features[..., _LOG_RATE] = 3 * np.log(np.clip(rate, MIN_RATE, MAX_RATE) / _TYPICAL_RATE)

    paths, distances = propose_from_context(evidence, base, rate, context)
    offsets = rotate_by_heading(paths - base.positions, base.heading.conj()).astype(np.float32)
    offsets = np.moveaxis(offsets, 0, 2)
    size = np.sqrt(np.einsum("tjkc,tjkc->tjk", offsets, offsets))[..., None]
    features[..., _CONTEXT_VECTORS] = (offsets * _compression(size)).reshape(frames, joints, -1)
    for channel, distance in enumerate(distances, _OWN_MATCH_DISTANCE):
        features[..., channel] = np.log(distance / _TYPICAL_MATCH_DISTANCE)
    origin, level = base.centre.mean(0), ankle_level(base.positions, evidence.kind == MEASURED)
    origin[2] = origin[2] + _REST_POSE[body.FEET[0], 2] if level is None else level
    baseline = base.positions - origin
    features[..., _HEIGHT] = 0.7 * np.arcsinh(baseline[..., 2] / _TYPICAL_HEIGHT)
    features[..., _FLOOR_UNKNOWN] = level is None
    features[..., _LOG_GRAVITY] = 3 * np.log(context.gravity / body.GRAVITY)
    np.clip(features, -_FEATURE_LIMIT, _FEATURE_LIMIT, out=features)

    offsets *= _MAX_PROPOSAL / np.maximum(size, _MAX_PROPOSAL)
    proposals = np.concatenate([vectors[:, :, :LOCAL_PROPOSALS], offsets], axis=2)
    heading = np.stack([base.heading.real, base.heading.imag], axis=-1)
    rest = (values.astype(np.float32) for values in (baseline, heading, lengths))
    return Inputs(features, proposals, base_error, *rest)


@register_jitable
def _compression(length: Any) -> Any:
    """The gain that compresses a proposal of this length to about its square root."""
    return 1 / np.sqrt(0.06 * (length + 0.01))


def _smooth_alternatives(evidence: Evidence, base: Baseline, rate: float) -> np.ndarray:
    """[3, T, J, 3] the smoothed proposals. Their factors bracket the baseline."""
    robust = evidence.precision * base.inlier_weight[..., None, None]
    noise, offsets = PROCESS_NOISE * body.MOBILITY, evidence.point - base.mean_pose
    with_parent = base.mean_pose + (base.positions - base.mean_pose)[:, body.PARENTS]
    light = smooth(offsets, evidence.precision, rate, 12 * noise, 4 * TIME_CONSTANT)
    heavy = smooth(offsets, robust, rate, noise / 10, TIME_CONSTANT / 2)
    relative = smooth(evidence.point - with_parent, robust, rate, noise / 2, TIME_CONSTANT)
    return np.stack([base.mean_pose + light, base.mean_pose + heavy, with_parent + relative])


@compiled()
def _fill_vectors(
    vectors: np.ndarray,
    point: np.ndarray,
    precision: np.ndarray,
    kind: np.ndarray,
    base: np.ndarray,
    alternatives: np.ndarray,
    centre: np.ndarray,
    heading: np.ndarray,
    lengths: np.ndarray,
    parents: np.ndarray,
    rate: float,
) -> None:
    """Fill `vectors` [T, J, _VECTORS, 3], in metres or m/s in the body frame."""
    frames, joints = kind.shape
    for t in range(frames):
        before, after = max(t - 1, 0), min(t + 1, frames - 1)
        cos, sin = heading[t].real, heading[t].imag
        for j in range(joints):
            v, p = vectors[t, j], precision[t, j]
            squared_length = 1e-6
            for c in range(3):
                squared_length += (base[t, j, c] - base[t, parents[j], c]) ** 2
            stretch = lengths[j] / np.sqrt(squared_length) - 1 if lengths[j] > 0 else 0.0
            for c in range(3):
                for k in range(_LIGHT_SMOOTHING, _PARENT_RELATIVE + 1):
                    v[k, c] = alternatives[k, t, j, c] - base[t, j, c]
                if kind[t, j] == RAY:  # 2 p / trace(p) projects onto the plane across the ray
                    for k in range(3):
                        projection = 2 * p[c, k] / (p[0, 0] + p[1, 1] + p[2, 2])
                        v[OBSERVATION, c] += projection * (point[t, j, k] - base[t, j, k])
                elif kind[t, j] > RAY:
                    v[OBSERVATION, c] = point[t, j, c] - base[t, j, c]
                v[_LENGTH_CORRECTION, c] = stretch * (base[t, j, c] - base[t, parents[j], c])
                v[_POSITION, c] = base[t, j, c] - centre[t, c]
                step = base[after, j, c] - base[before, j, c]
                v[_VELOCITY, c] = step * rate / max(after - before, 1)
            for k in range(_VECTORS):
                v[k, 0], v[k, 1] = cos * v[k, 0] + sin * v[k, 1], cos * v[k, 1] - sin * v[k, 0]


@compiled()
def _fill_features(
    features: np.ndarray,
    base_error: np.ndarray,
    vectors: np.ndarray,
    precision: np.ndarray,
    kind: np.ndarray,
    heading: np.ndarray,
    inlier_weight: np.ndarray,
    time_to_measurement: np.ndarray,
) -> None:
    """Fill `base_error` [T, J], and the channels of `features` up to _TIME_TO_NEAREST."""
    frames, joints = kind.shape
    for t in range(frames):
        cos, sin = heading[t].real, heading[t].imag
        yaw_rate = (heading[min(t + 1, frames - 1)] * heading[max(t - 1, 0)].conjugate()).imag
        for j in range(joints):
            f, v, p = features[t, j], vectors[t, j], precision[t, j]
            for k in range(LOCAL_PROPOSALS):
                gain = _compression(np.sqrt(v[k, 0] ** 2 + v[k, 1] ** 2 + v[k, 2] ** 2))
                for c in range(3):
                    f[3 * k + c] = gain * v[k, c]
            for c in range(3):
                f[3 * _POSITION + c] = 5 * (v[_POSITION, c] - _REST_POSE[j, c])
                f[3 * _VELOCITY + c] = 1.5 * v[_VELOCITY, c] / np.sqrt(1 + abs(v[_VELOCITY, c]))
            f[_YAW_RATE] = 4 * yaw_rate
            noise, growth = _TYPICAL_NOISE, _ERROR_GROWTH_UNOBSERVED
            if kind[t, j] != UNOBSERVED:  # the precision, rotated into the body frame
                mean, half_difference = (p[0, 0] + p[1, 1] + p[2, 2]) / 3, (p[0, 0] - p[1, 1]) / 2
                noise, growth = 1 / np.sqrt(mean), _ERROR_GROWTH_OBSERVED
                cos2, sin2 = cos * cos - sin * sin, 2 * sin * cos
                f[_PRECISION_XY] = 1.5 * (cos2 * p[0, 1] - sin2 * half_difference) / mean
                f[_PRECISION_YZ] = 1.5 * (cos * p[1, 2] - sin * p[0, 2]) / mean
                f[_PRECISION_XZ] = 1.5 * (cos * p[0, 2] + sin * p[1, 2]) / mean
                f[_PRECISION_XX_YY] = 1.5 * (cos2 * half_difference + sin2 * p[0, 1]) / mean
                f[_PRECISION_ZZ] = 1.5 * (p[2, 2] / mean - 1)
                f[_LOG_NOISE] = np.log(min(noise, 0.5) / _TYPICAL_NOISE)
            if kind[t, j] != MEASURED:
                f[_IS_UNOBSERVED + kind[t, j]] = 1.0
            f[_OUTLIER] = 2 * (1 - inlier_weight[t, j])
            since, until = time_to_measurement[0, t, j], time_to_measurement[1, t, j]
            f[_TIME_SINCE], f[_TIME_UNTIL] = 1.5 * np.sqrt(since), 1.5 * np.sqrt(until)
            gap = min(since, until, _MAX_GAP)
            f[_TIME_TO_NEAREST] = 4 * gap
            base_error[t, j] = (
                _ERROR_FLOOR + _ERROR_PER_NOISE * min(noise, _MAX_ERROR_NOISE) + growth * gap
            )
