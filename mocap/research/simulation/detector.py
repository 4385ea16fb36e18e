"""A simulated 2D pose detector: keypoint noise, mutual occlusion, swaps and false positives."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from calib.camera import Camera
from mmdm.body import indices
from mocap.research.simulation.keypoint_noise import KeypointNoise, draw_keypoint_noise
from mocap.skeleton import BODY_JOINTS
from mocap.stages.matching.joint_set import swap_orders

FALSE_POSITIVE = -1  # in place of a person's index
_EARS, _HIPS, _ANKLES = indices("ear"), indices("hip"), indices("ankle")
_XY, _CONFIDENCE = slice(0, 2), 2  # the channels of a keypoint
# Rows of `swap_orders`: the whole body, the legs with the hips, and the legs alone.
_SWAPS = (7, 6, 4)

# The rest resemble real detectors, but are not fitted.
_TRUNK_RADIUS, _LEG_RADIUS = 0.16, 0.11  # metres, of the capsules with which people occlude
_OCCLUDED_ERROR_FACTOR, _OCCLUDED_CONFIDENCE_FACTOR = 3, 0.4
_MIN_VISIBLE_JOINTS = 6  # a person with fewer unoccluded joints is not detected
_MIN_KEYPOINTS = 3  # a detection with fewer is dropped
_MAX_SWAP_TIME, _MAX_FALSE_TIME = 0.5, 1.0  # seconds
_FALSE_SHIFT_SIGMA = (0.25, 0.05)  # focal lengths, in x and y
_FALSE_SHIFT_FACTORS = (0.05, 1.0)  # a duplicate on top of the person, or one anywhere
_FALSE_JITTER = 4  # pixels
_FALSE_CONFIDENCE_FACTOR = (0.3, 0.8)


@dataclass(frozen=True)
class DetectorNoise:
    """The errors of the simulated detector. Rates are events a second in each camera."""

    keypoints: KeypointNoise = field(default_factory=KeypointNoise)  # of each person on their own
    occlusion: bool = True  # people hide each other
    swaps: float = 0.05  # the rate of left-right swaps, for each person
    false_positives: float = 0.1  # the rate of false or duplicate detections

    @classmethod
    def noise_only(cls, metres: float = 0.0) -> DetectorNoise:
        """Everyone is always seen, with this much white noise."""
        keypoints = KeypointNoise(
            jitter=metres,
            drift=0,
            bias=0,
            miss_probability=0,
            occlusion_rate=0,
            dropout_rate=0,
            outlier_rate=0,
        )
        return cls(keypoints, occlusion=False, swaps=0, false_positives=0)


def _find_occluded(pixels: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """bool [T, P, J]: joints behind another's trunk or legs. `scale` [T, P] is pixels a metre."""
    hidden = np.zeros(pixels.shape[:-1], bool)
    head, hips, feet = (pixels[:, :, pair].mean(2) for pair in (_EARS, _HIPS, _ANKLES))
    for p in range(pixels.shape[1]):
        behind = np.nonzero(scale < scale[:, p : p + 1])
        t = behind[0]
        for start, end, radius in ((head, hips, _TRUNK_RADIUS), (hips, feet, _LEG_RADIUS)):
            axis, to = (end - start)[t, p, None], pixels[behind] - start[t, p, None]
            along = np.clip((to * axis).sum(-1) / ((axis**2).sum(-1) + 1e-9), 0, 1)
            squared_distance = ((to - along[..., None] * axis) ** 2).sum(-1)
            hidden[behind] |= squared_distance < (radius * scale[t, p, None]) ** 2
    return hidden


def _draw_intervals(
    rng: np.random.Generator, rate: float, frames: int, fps: float, max_time: float
) -> list[slice]:
    """Draw the frames of Poisson events, with durations that are uniform up to `max_time`."""
    starts = rng.integers(frames, size=rng.poisson(rate * frames / fps))
    return [slice(start, start + 1 + int(rng.random() * max_time * fps)) for start in starts]


def _draw_false_positives(
    keypoints: np.ndarray, camera: Camera, fps: float, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """[T, J, 3] occasional shifted, low-confidence copies of somebody; zeros in other frames."""
    false_positives = np.zeros_like(keypoints[:, 0])
    for when in _draw_intervals(rng, rate, len(keypoints), fps, _MAX_FALSE_TIME):
        copy = keypoints[when, rng.integers(keypoints.shape[1])]
        shift = rng.normal(0, _FALSE_SHIFT_SIGMA) * camera.focal * rng.choice(_FALSE_SHIFT_FACTORS)
        jitter = rng.normal(0, _FALSE_JITTER, copy[..., _XY].shape)
        false_positives[when, :, _XY] = copy[..., _XY] + shift + jitter
        factors = rng.uniform(*_FALSE_CONFIDENCE_FACTOR, copy.shape[1])
        false_positives[when, :, _CONFIDENCE] = copy[..., _CONFIDENCE] * factors
    return false_positives


def detect_people(
    poses: np.ndarray,
    camera: Camera,
    fps: float,
    detector_noise: DetectorNoise,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate one camera's detections of poses [T, P, 19, 3], in which absent people are NaN.

    Returns the counts [T], the keypoints [N, 19, 3], and each detection's person [N] or
    FALSE_POSITIVE.
    """
    frames, people = poses.shape[:2]
    pixels = camera.project(poses)
    scale = camera.focal / np.linalg.norm(poses[:, :, _HIPS].mean(2) - camera.centre, axis=-1)
    # Noise is independent between people as it is between cameras, so people take that axis.
    offsets, confidence = draw_keypoint_noise(rng, frames, people, fps, detector_noise.keypoints)
    hidden = (
        _find_occluded(pixels, scale)
        if detector_noise.occlusion
        else np.zeros(confidence.shape, bool)
    )
    guessed = rng.random(confidence.shape[1:]) < detector_noise.keypoints.guess_probability
    offsets = np.where(hidden[..., None], _OCCLUDED_ERROR_FACTOR * offsets, offsets)
    confidence = np.where(hidden, _OCCLUDED_CONFIDENCE_FACTOR * guessed * confidence, confidence)
    confidence[(~hidden).sum(-1) < _MIN_VISIBLE_JOINTS] = 0
    keypoints = np.concatenate(
        [pixels + offsets * scale[..., None, None], confidence[..., None]], -1
    )
    orders = swap_orders(BODY_JOINTS)
    for when in _draw_intervals(rng, detector_noise.swaps * people, frames, fps, _MAX_SWAP_TIME):
        person = rng.integers(people)
        keypoints[when, person] = keypoints[when, person][:, orders[rng.choice(_SWAPS)]]
    false_positives = _draw_false_positives(
        keypoints, camera, fps, detector_noise.false_positives, rng
    )
    keypoints = np.concatenate([keypoints, false_positives[:, None]], axis=1)
    xy = keypoints[..., _XY]
    inside = ((xy >= 0) & (xy < (camera.size or np.inf))).all(-1)
    keypoints[~inside | ~(keypoints[..., _CONFIDENCE] > 0)] = np.nan, np.nan, 0

    owners = rng.permuted(np.tile(np.arange(people + 1), (frames, 1)), axis=1)
    keypoints = np.take_along_axis(keypoints, owners[..., None, None], axis=1)
    found = (keypoints[..., _CONFIDENCE] > 0).sum(-1) >= _MIN_KEYPOINTS
    return found.sum(1), keypoints[found], np.where(owners < people, owners, FALSE_POSITIVE)[found]
