"""Trains the lifting network of `mocap.monocular` on clean motion, filmed by random cameras.

python -m mocap.research.training.lifting DATA STILLS reads the motion in DATA and the stills that
`mocap.research.training.anatomy` rendered, and writes the shipped weights.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from mmdm import body
from mmdm.checkpoint import save_checkpoint
from mmdm.devices import has_fast_bfloat16
from mmdm.shipped import weights_path
from mmdm.training.muon import Muon
from mocap.geometry.vectors import (
    Z_UP,
    angle_between,
    axis_angle_rotation,
    dot,
    length,
    orthonormal_frame,
    unit,
)
from mocap.monocular import network
from mocap.monocular.network import FLIP_X, NOW, OFFSETS
from mocap.monocular.sighting import MIN_CONFIDENCE
from mocap.research.rendering.stills import Stills, read_stills
from mocap.research.training.blazepose_errors import BlazePoseErrors
from mocap.research.training.clips import TrainingClip, WindowSampler, read_training_clips

_WIDTH, _BLOCKS = 320, 3
_STEPS, _BATCH, _LEARNING_RATE = 5000, 2048, 4e-3
_WINDOWS, _WINDOW_FRAMES = 12_000, 80
# Squatting and rising from a chair are rare in the data, and common in the clinic.
_SQUAT_ANGLE, _SQUAT_ODDS = np.radians(45), 2
_EARS, _SHOULDERS = body.indices("ear"), body.indices("shoulder")
_ARMS = body.indices("elbow", "wrist")
_SWING_PROBABILITY, _SWING_SIGMA = 0.4, 0.8  # radians
# Ranges in metres. Detected people have longer trunks and shorter legs than recorded skeletons. A
# network that has not seen that takes short legs for bent ones, or the camera for a high one.
_SHOULDER_RISE, _HIP_RISE, _ANKLE_RISE = (-0.02, 0.12), (-0.06, 0.02), (-0.01, 0.03)
_FRAME_OFFSETS = np.round(OFFSETS * 30).astype(int)
_MARGIN = int(_FRAME_OFFSETS.max())
# The camera's mean and standard deviation: its elevation and roll in radians, and log metres away.
_ELEVATION, _ROLL, _LOG_DISTANCE = (0.17, 0.22), (0.0, 0.07), (1.35, 0.4)
_UP_SIGMA, _UNKNOWN_UP_PROBABILITY = 0.015, 0.3  # radians, of the up that the network is told
_FOCAL_SIGMA = 0.15  # of the log of the focal length that is assumed, over the true one
# Whether BlazePose is the heavy network and has the flip test, for each eighth of a batch.
_DETECTORS = (*[(True, False)] * 6, (True, True), (False, False))
_NO_DEPTH_PROBABILITY = 0.25  # Other detectors give no relative depth.
# The range of the factor on the stills' residuals, across the image and in depth. In video they
# are smaller across the image, since the poses are more usual, and larger in depth.
_RESIDUAL_FACTORS = ((0.3, 0.3, 0.9), (1.0, 1.0, 1.6))
_DEPTH_GAIN_SIGMA = 0.15
_JITTER = 0.004  # metres, in each frame
_HIP_SHIFT = 0.015  # metres. Detectors place both hips too high or too low.
# Groups of joints, and how often they are unseen throughout a window.
_DROPOUTS = (
    (body.indices("heel", "big_toe"), 0.15),
    (body.indices("ear"), 0.1),
    (body.indices("nose"), 0.1),
    (body.FEET, 0.04),
    (body.indices("knee", "ankle", "heel", "big_toe"), 0.03),
    (body.indices("hip", "knee", "ankle", "heel", "big_toe"), 0.04),
    *((body.indices("elbow", "wrist", side=side), 0.03) for side in ("left", "right")),
    *((body.indices("knee", "ankle", "heel", "big_toe", side=s), 0.02) for s in ("left", "right")),
)
# An arm within so many metres of the spine in the image, and behind it, is this often unseen.
_TRUNK_RADIUS, _HIDDEN_PROBABILITY = 0.17, 0.65
_MISS_PROBABILITY, _CAUSAL_PROBABILITY = 0.015, 0.05


@dataclass(frozen=True, eq=False)
class Examples:
    """Augmented windows, one after the other with rows of NaN between them."""

    positions: np.ndarray  # [N, 19, 3]
    contact: np.ndarray  # [N, 4]
    rows: np.ndarray  # those that hold a whole pose, each as often as its odds

    @classmethod
    def draw(cls, clips: Sequence[TrainingClip], count: int, rng: np.random.Generator) -> Examples:
        sampler = WindowSampler([replace(clip, full_rate=True) for clip in clips])
        stride = _WINDOW_FRAMES + _MARGIN
        positions = np.full((count * stride + _MARGIN, network.JOINTS, 3), np.nan, np.float32)
        contact = np.zeros((len(positions), len(network.SOLES)), np.float32)
        for start in range(_MARGIN, count * stride, stride):
            window = sampler.draw(rng, _WINDOW_FRAMES)
            rows = slice(start, start + len(window.positions))
            positions[rows] = _vary_build(_vary_arms(window.positions, rng), rng)
            contact[rows] = window.contact[:, network.SOLES]
        hips, knees, ankles = (positions[:, body.indices(x)] for x in ("hip", "knee", "ankle"))
        is_bent = (angle_between(knees - hips, ankles - knees) > _SQUAT_ANGLE).all(axis=1)
        is_squat = is_bent & (contact.reshape(-1, 2, 2).max(axis=2) > 0.5).all(axis=1)
        counts = np.isfinite(positions).all(axis=(1, 2)) * np.where(is_squat, _SQUAT_ODDS, 1)
        return cls(positions, contact, np.repeat(np.arange(len(counts)), counts))

    def batch(
        self, size: int, detectors: Sequence[BlazePoseErrors], rng: np.random.Generator
    ) -> list[Tensor]:
        """The inputs, and the true poses, up directions and contacts. Half are mirror images."""
        parts = (
            self._film(size // len(detectors), detector, is_mirrored, rng)
            for detector, is_mirrored in zip(
                detectors, rng.permutation(len(detectors)) % 2 > 0, strict=True
            )
        )
        return [
            torch.from_numpy(np.concatenate(x, dtype=np.float32)) for x in zip(*parts, strict=True)
        ]

    def _film(
        self, size: int, detector: BlazePoseErrors, is_mirrored: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        rows = self.rows[rng.integers(len(self.rows), size=size)]
        points, turn = self.positions[rows[:, None] + _FRAME_OFFSETS], _draw_cameras(size, rng)
        points = (points.reshape(size, -1, 3) @ turn.astype(np.float32)).reshape(points.shape)
        cues = _detect(points, detector, rng)
        pose = points[:, NOW] - points[:, NOW, body.HIPS].mean(axis=1, keepdims=True)
        up, contact = turn[:, 2], self.contact[rows]
        if is_mirrored:
            cues, pose = network.mirror(cues), pose[:, body.MIRROR] * FLIP_X
            up, contact = up * FLIP_X, np.roll(contact, 2, axis=1)
        told = unit(up + rng.normal(0, _UP_SIGMA, (size, 3)))
        told[rng.random(size) < _UNKNOWN_UP_PROBABILITY] = 0
        inputs, axes = network.encode(cues, told, is_mirrored)
        return inputs, pose @ axes, (up[:, None] @ axes)[:, 0], contact


def _trunk_axes(motion: np.ndarray) -> np.ndarray:
    """[T, 3, 3] left, up and forward as columns."""
    shoulders, hips = motion[:, _SHOULDERS], motion[:, body.HIPS]
    return orthonormal_frame(shoulders[:, 0] - shoulders[:, 1], (shoulders - hips).sum(axis=1))


def _vary_arms(motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Swing the arms of some windows at random, so that the network heeds the relative depth."""
    if rng.random() > _SWING_PROBABILITY:
        return motion
    motion, axes = motion.copy(), _trunk_axes(motion)
    for shoulder, elbow, wrist in body.indices("shoulder", "elbow", "wrist").reshape(-1, 2).T:
        first, last = rng.normal(0, _SWING_SIGMA, 2)
        angles = np.linspace(first, last, len(motion))
        turn = axes @ axis_angle_rotation(unit(rng.normal(size=3)), angles) @ axes.mT
        origin = motion[:, [shoulder]]
        motion[:, [elbow, wrist]] = origin + (motion[:, [elbow, wrist]] - origin) @ turn
    return motion


def _vary_build(motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give the motion a detector's proportions, at the reference size."""
    motion, up = motion.copy(), _trunk_axes(motion)[:, None, :, 1]
    knees, ankles = body.indices("knee"), body.indices("ankle")
    motion[:, : body.HIPS[0]] += rng.uniform(*_SHOULDER_RISE) * up
    motion[:, body.HIPS] += rng.uniform(*_HIP_RISE) * up
    motion[:, ankles] += rng.uniform(*_ANKLE_RISE) * unit(motion[:, knees] - motion[:, ankles])
    return motion / body.body_size(body.bone_lengths(motion[0]))


def _draw_cameras(count: int, rng: np.random.Generator) -> np.ndarray:
    """[N, 3, 3] each camera's right, down and forward as columns."""
    heading, elevation = rng.uniform(0, 2 * np.pi, count), rng.normal(*_ELEVATION, count)
    forward = unit(np.column_stack([np.cos(heading), np.sin(heading), -np.tan(elevation)]))
    right = np.cross(forward, Z_UP)
    roll = axis_angle_rotation(np.array(Z_UP), rng.normal(*_ROLL, count))
    return orthonormal_frame(right, np.cross(forward, right)) @ roll


def _detect(points: np.ndarray, detector: BlazePoseErrors, rng: np.random.Generator) -> np.ndarray:
    """The noisy cues of points [N, OFFSETS, 19, 3] in a camera's axes, aimed at the mid-hip."""
    count, frames, joints, _ = points.shape

    def normal(mean: float, sigma: float) -> np.ndarray:
        return mean + sigma * rng.standard_normal((count, 1, 1), np.float32)

    hips = points[:, :, body.HIPS].mean(axis=2, keepdims=True)
    poses = points - hips
    residuals, confidence = detector.draw(poses[:, NOW], rng)
    low, high = np.array(_RESIDUAL_FACTORS, np.float32)
    factors = low + (high - low) * rng.random((count, 3), np.float32)[:, [0, 0, 2]]
    depth = (poses[..., 2] + detector.depth_bias(poses)) * normal(1, _DEPTH_GAIN_SIGMA)
    depth += residuals[..., 2] * factors[:, 2, None, None]
    depth[rng.random(count) < _NO_DEPTH_PROBABILITY] = np.nan
    # Uniform noise of this standard deviation is drawn faster than normal noise.
    jitter = 12**0.5 * _JITTER * (rng.random((2, count, frames, joints), np.float32) - 0.5)
    x, y, z = (points[..., axis] - hips[:, NOW, :, axis, None] for axis in range(3))
    x += (residuals[..., 0] + jitter[0]) * factors[:, 0, None, None]
    y += (residuals[..., 1] + jitter[1]) * factors[:, 1, None, None]
    y[:, :, body.HIPS] += normal(0, _HIP_SHIFT)
    distance = np.maximum(z + np.exp(normal(*_LOG_DISTANCE)).clip(1.7), 0.3)
    zoom = np.exp(normal(0, _FOCAL_SIGMA)) / distance
    is_hidden = _behind_the_trunk(poses)
    confidence[:, _ARMS] *= 1 - is_hidden[:, NOW] * rng.random((count, 1))
    cues = np.stack(np.broadcast_arrays(x * zoom, y * zoom, confidence[:, None], depth), axis=-1)
    is_unseen = rng.random((count, frames, joints), np.float32) < _MISS_PROBABILITY
    is_unseen |= confidence[:, None] < MIN_CONFIDENCE
    is_unseen[:, :, _ARMS] |= is_hidden & (rng.random((count, 1, 1)) < _HIDDEN_PROBABILITY)
    is_unseen[:, NOW, _SHOULDERS] = False  # Something must show where the person is.
    for group, probability in _DROPOUTS:
        is_unseen[:, :, group] |= rng.random((count, 1, 1)) < probability
    is_unseen[rng.random(count) < _CAUSAL_PROBABILITY, NOW + 1 :] = True
    cues[is_unseen] = np.nan
    return cues


def _behind_the_trunk(poses: np.ndarray) -> np.ndarray:
    """bool [..., _ARMS] for poses [..., 19, 3] from the mid-hip, in a camera's axes."""
    top, arms = poses[..., _EARS, :].mean(axis=-2, keepdims=True), poses[..., _ARMS, :]
    along = dot(arms[..., :2], top[..., :2]) / (dot(top[..., :2], top[..., :2]) + 1e-6)
    offsets = arms - along.clip(-0.2, 1)[..., None] * top
    return (offsets[..., 2] > 0) & (length(offsets[..., :2]) < _TRUNK_RADIUS)


def _loss(outputs: Tensor, pose: Tensor, up: Tensor, contact: Tensor) -> Tensor:
    errors = outputs[:, network.POSE].view_as(pose) - pose
    bones = errors - errors[:, body.PARENTS]
    log_error = outputs[:, network.LOG_ERROR]
    laplace = log_error + errors[..., 2].detach().abs().clamp(min=0.003) * torch.exp(-log_error)
    return (
        errors.norm(dim=-1).mean()
        + bones.norm(dim=-1).mean()
        + 0.2 * (outputs[:, network.UP] - up).norm(dim=-1).mean()
        + 0.01 * laplace.mean()
        + 0.04
        * nn.functional.binary_cross_entropy_with_logits(outputs[:, network.CONTACT], contact)
    )


def _initial_weights() -> dict[str, Tensor]:
    layers = {"input": nn.Linear(network.INPUTS, _WIDTH)}
    for block in range(_BLOCKS):
        layers |= {f"{block}.{name}": nn.Linear(_WIDTH, _WIDTH) for name in ("gate", "up", "down")}
    layers["output"] = nn.Linear(_WIDTH, network.OUTPUTS)
    layers["output"].weight.data *= 0.1
    layers["output"].bias.data[network.LOG_ERROR] = -3
    return {
        f"{name}.{part}": values
        for name, layer in layers.items()
        for part, values in layer.named_parameters()
    }


def train(
    clips: Sequence[TrainingClip],
    held_out: Sequence[TrainingClip],
    stills: Stills,
    out: Path,
    steps: int = _STEPS,
) -> None:
    """Train, print the held-out error as it goes, and write the weights."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    examples, weights = Examples.draw(clips, min(_WINDOWS, 4 * steps), rng), _initial_weights()
    measured = {kind: BlazePoseErrors.measure(stills, *kind) for kind in set(_DETECTORS)}
    detectors = [measured[kind] for kind in _DETECTORS]
    check = Examples.draw(held_out or clips, min(300, steps), rng).batch(2 * _BATCH, detectors, rng)
    inner = [name for name in weights if name.endswith("weight") and "output" not in name]
    optimisers = (
        Muon([weights[name] for name in inner], _LEARNING_RATE, 0.02),
        torch.optim.Adam([values for name, values in weights.items() if name not in inner]),
    )
    for step in range(1, steps + 1):
        inputs, *truth = examples.batch(_BATCH, detectors, rng)
        with torch.autocast("cpu", enabled=has_fast_bfloat16(inputs.device)):
            outputs = network.forward(weights, inputs, torch.relu)
        _loss(outputs.float(), *truth).backward()
        schedule = min(step / 30, 1, 1.25 * (1 - step / steps) + 0.003)
        for optimiser, share in zip(optimisers, (1, 0.2), strict=True):
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * share * schedule
            optimiser.step()
            optimiser.zero_grad()
        if step % 250 == 0 or step == steps:
            with torch.no_grad():
                poses = network.forward(weights, check[0], torch.relu)[:, network.POSE]
            error = (poses.view_as(check[1]) - check[1]).norm(dim=-1).mean()
            print(f"step {step}: {1000 * error:.1f} mm from the mid-hip", flush=True)
            save_checkpoint(out, network.KIND, {}, weights, half=True, info={"steps": step})


if __name__ == "__main__":
    data, folder = map(Path, sys.argv[1:])
    splits = read_training_clips([data / "cmu", data / "motion"], 0)
    clips, held_out = ([clip for clip, _ in split] for split in splits)
    train(clips, held_out, read_stills(sorted(folder.glob("*.npz"))), weights_path(network.KIND))
