"""A noise model of one person's 2D keypoints: AR(1) errors, and Poisson occlusions and outliers.

The defaults and the constants resemble real detectors, but are not fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from mmdm.body import HEAD, JOINTS, graph_distances, indices
from mocap.skeleton import SIDES

TYPICAL_CONFIDENCE = 0.8  # errors have their stated size here, and are inverse to the confidence
_MEAN_CONFIDENCE = (0.65, 0.9)  # the range of a joint's mean in one camera
_CONFIDENCE_SIGMA, _MIN_CONFIDENCE = 0.08, 0.2
_SLOW_TIME = 2.0  # seconds: the time constant of `slow_drift` and `shift`
_JOINT_NOISE_FACTOR = np.ones(len(JOINTS))
_JOINT_NOISE_FACTOR[HEAD] = 0.6
_JOINT_NOISE_FACTOR[indices("hip", "heel", "toe")] = 1.3

# The log scale of heteroscedastic noise has two parts, and the confidence shows only the first.
_LOG_SCALE_CORRELATION, _LOG_SCALE_TIME = 0.5, 0.5  # between adjacent joints; seconds
_HIDDEN_LOG_SCALE_GAIN, _MIN_SCALED_CONFIDENCE = 0.8, 0.15

_DURATION_EXPONENT = 1.5  # above 1, so that short events are the more common
_OUTLIER_SIGMA = 0.14  # metres
_OUTLIER_SHARE_EXPONENT = 0.3  # below 1, so that most of a limb's joints make most of its jump
_OUTLIER_CONFIDENCE_FACTOR = (0.3, 1)
_GUESS_ERROR_FACTOR, _GUESS_CONFIDENCE_FACTOR = (2, 5), (0.2, 0.6)
_WHOLE_BODY_GAP_PROBABILITY = 0.12

_FOOT = ("ankle", "heel", "toe")
_LIMBS = [
    indices(*parts, side=side)
    for side in SIDES
    for parts in (("wrist",), ("wrist", "elbow"), _FOOT, ("knee", *_FOOT))
]
# The groups of joints that are occluded together. Whole arms and legs are listed twice.
_OCCLUDED_PARTS = [
    *_LIMBS,
    *_LIMBS[1::2],
    *(indices("wrist", "elbow", "shoulder", "ear", side=side) for side in SIDES),
    *(indices("hip", "knee", *_FOOT, side=side) for side in SIDES),
    *(np.array([joint]) for joint in HEAD),
    HEAD,
    indices("wrist", "elbow"),
    indices(*_FOOT),
    indices("knee", *_FOOT),
    indices("hip", "knee", *_FOOT),
]
_ALL_JOINTS = np.arange(len(JOINTS))


@dataclass(frozen=True)
class KeypointNoise:
    """Errors are standard deviations in metres at the person, and rates are events a second."""

    jitter: float = 0.008  # white noise
    drift: float = 0.010  # AR(1) noise
    drift_time: float = 0.4  # seconds: its time constant
    slow_drift: float = 0.0  # AR(1) noise that lasts for seconds, as when the person turns
    shift: float = 0.0  # the same for all joints in one camera, as from a poor calibration
    bias: float = 0.006  # constant for a camera and a joint
    correlation: float = 0.0  # between the errors of two joints that share a bone
    heteroscedasticity: float = 0.0  # the standard deviation of the logarithm of the noise's scale
    miss_probability: float = 0.01  # that a single keypoint is dropped
    occlusion_rate: float = 0.3  # a part of the body is hidden from one camera
    dropout_rate: float = 0.03  # the whole person is undetected in one camera
    gap_rate: float = 0.0  # a part or the whole person is hidden from every camera at once
    max_occlusion_time: float = 2.0  # seconds, of any of these three
    guess_probability: float = 0.3  # that an occluded part is detected poorly instead of missed
    outlier_rate: float = 0.3  # a limb jumps briefly in one camera
    max_outlier_time: float = 0.3  # seconds


def draw_keypoint_noise(
    rng: np.random.Generator, frames: int, cameras: int, fps: float, noise: KeypointNoise
) -> tuple[np.ndarray, np.ndarray]:
    """Draw offsets [T, V, 19, 2] in metres across the line of sight, and confidences [T, V, 19].

    The joints are BODY_JOINTS. A confidence of 0 means that the keypoint is not detected.
    """
    offsets, confidence = _draw_continuous_errors(rng, frames, cameras, fps, noise)

    def events(rate: float, max_time: float = noise.max_occlusion_time) -> Iterator[slice]:
        return _draw_events(rng, rate, frames, fps, max_time)

    def draw_part() -> np.ndarray:
        return _OCCLUDED_PARTS[rng.integers(len(_OCCLUDED_PARTS))]

    for when in events(noise.outlier_rate * cameras, noise.max_outlier_time):
        camera, joints = rng.integers(cameras), _LIMBS[rng.integers(len(_LIMBS))]
        jump, shares = rng.normal(0, _OUTLIER_SIGMA, 2), rng.random((len(joints), 1))
        offsets[when, camera, joints] += jump * shares**_OUTLIER_SHARE_EXPONENT
        confidence[when, camera, joints] *= rng.uniform(*_OUTLIER_CONFIDENCE_FACTOR)
    for when in events(noise.occlusion_rate * cameras):
        camera, joints = rng.integers(cameras), draw_part()
        if rng.random() < noise.guess_probability:
            offsets[when, camera, joints] *= rng.uniform(*_GUESS_ERROR_FACTOR)
            confidence[when, camera, joints] *= rng.uniform(*_GUESS_CONFIDENCE_FACTOR)
        else:
            confidence[when, camera, joints] = 0
    for when in events(noise.dropout_rate * cameras):
        confidence[when, rng.integers(cameras)] = 0
    for when in events(noise.gap_rate):
        whole_body = rng.random() < _WHOLE_BODY_GAP_PROBABILITY
        confidence[when, :, _ALL_JOINTS if whole_body else draw_part()] = 0
    confidence[rng.random(confidence.shape, np.float32) < noise.miss_probability] = 0
    return offsets, confidence


def _draw_continuous_errors(
    rng: np.random.Generator, frames: int, cameras: int, fps: float, noise: KeypointNoise
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the offsets and the confidences before any outlier or occlusion."""
    shape = (frames, cameras, len(JOINTS))
    drift = _draw_ar1(rng, (*shape, 3), noise.drift_time * fps)
    offset_drift, confidence_drift = drift[..., :2], drift[..., 2]
    confidence = rng.uniform(*_MEAN_CONFIDENCE, shape[1:]) + _CONFIDENCE_SIGMA * confidence_drift
    confidence = np.clip(confidence, _MIN_CONFIDENCE, 1)
    offsets = noise.jitter * rng.standard_normal((*shape, 2), np.float32)
    offsets = offsets + noise.drift * offset_drift + rng.normal(0, noise.bias, (*shape[1:], 2))
    if noise.slow_drift:
        offsets += noise.slow_drift * _draw_ar1(rng, (*shape, 2), _SLOW_TIME * fps)
    if noise.correlation:
        offsets = _correlation_factor(noise.correlation) @ offsets
    if noise.heteroscedasticity:
        factor = noise.heteroscedasticity * _correlation_factor(_LOG_SCALE_CORRELATION)
        log_scale = factor @ _draw_ar1(rng, (*shape, 2), _LOG_SCALE_TIME * fps)
        shown, hidden = log_scale[..., 0], log_scale[..., 1:]
        confidence = np.clip(confidence * np.exp(-shown), _MIN_SCALED_CONFIDENCE, 1)
        offsets *= np.exp(_HIDDEN_LOG_SCALE_GAIN * hidden)
    offsets *= (_JOINT_NOISE_FACTOR * TYPICAL_CONFIDENCE / confidence)[..., None]
    if noise.shift:
        offsets += noise.shift * _draw_ar1(rng, (frames, cameras, 1, 2), _SLOW_TIME * fps)
    return offsets, confidence


def _correlation_factor(correlation: float) -> np.ndarray:
    """[19, 19] the Cholesky factor of a correlation that decays with each bone between joints."""
    return np.linalg.cholesky(correlation ** graph_distances()).astype(np.float32)


def _draw_ar1(rng: np.random.Generator, shape: tuple[int, ...], time_constant: float) -> np.ndarray:
    """Draw unit-variance AR(1) noise along the first axis, with a time constant in frames."""
    coefficient = np.exp(-1 / time_constant)
    innovations = rng.standard_normal(shape, np.float32)
    innovations[1:] *= np.sqrt(1 - coefficient**2)
    return lfilter([1.0], [1.0, -coefficient], innovations, axis=0)


def _draw_events(
    rng: np.random.Generator, rate: float, frames: int, fps: float, max_time: float
) -> Iterator[slice]:
    """Yield the frames of Poisson events. Some begin before the first frame or outlast the last."""
    for _ in range(rng.poisson(rate * frames / fps)):
        length = 1 + int(max_time * fps * rng.random() ** _DURATION_EXPONENT)
        start = int(rng.integers(frames)) - length // 2
        yield slice(max(start, 0), start + length)
