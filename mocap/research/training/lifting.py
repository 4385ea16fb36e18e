"""Trains the lifting network of `mocap.monocular` on clean motion, filmed by random cameras.

python -m mocap.research.training.lifting OUT.safetensors DATA... takes six minutes on one core.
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
from mmdm.training.muon import Muon
from mocap.geometry.vectors import Z_UP, angle_between, axis_angle_rotation, orthonormal_frame, unit
from mocap.monocular import network
from mocap.monocular.network import NOW, OFFSETS
from mocap.research.training.clips import TrainingClip, WindowSampler, read_training_clips

_WIDTH, _BLOCKS = 384, 3
_STEPS, _BATCH, _LEARNING_RATE = 3000, 1536, 3e-3
_WINDOWS, _WINDOW_FRAMES = 10_000, 80
# Squatting and rising from a chair are rare in the data, and common in the clinic.
_SQUAT_ANGLE, _SQUAT_ODDS = np.radians(45), 2
_FRAME_OFFSETS = np.round(OFFSETS * 30).astype(int)
_MARGIN = int(_FRAME_OFFSETS.max())
# The camera's mean and standard deviation: its elevation and roll in radians, and log metres away.
_ELEVATION, _ROLL, _LOG_DISTANCE = (0.17, 0.22), (0.0, 0.07), (1.35, 0.4)
_UP_SIGMA, _UNKNOWN_UP_PROBABILITY = 0.015, 0.3  # radians, of the up that the network is told
_FOCAL_SIGMA = 0.15  # of the log of the focal length that is assumed, over the true one
# A detector's errors in metres: lasting through the window, changing over it, and in one frame.
_BIAS, _DRIFT, _JITTER = 0.011, 0.008, 0.005
_HIP_SHIFT = 0.018  # Detectors place both hips too high or too low.
# Groups of joints, and how often they are unseen throughout a window.
_DROPOUTS = (
    (body.indices("heel", "big_toe"), 0.15),
    (body.indices("ear"), 0.1),
    (body.indices("nose"), 0.1),
    (body.FEET, 0.04),
    (body.indices("knee", "ankle", "heel", "big_toe"), 0.03),
    *((body.indices("elbow", "wrist", side=side), 0.06) for side in ("left", "right")),
    *((body.indices("knee", "ankle", "heel", "big_toe", side=s), 0.02) for s in ("left", "right")),
)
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
            positions[rows], contact[rows] = window.positions, window.contact[:, network.SOLES]
        hips, knees, ankles = (positions[:, body.indices(x)] for x in ("hip", "knee", "ankle"))
        is_bent = (angle_between(knees - hips, ankles - knees) > _SQUAT_ANGLE).all(axis=1)
        is_squat = is_bent & (contact.reshape(-1, 2, 2).max(axis=2) > 0.5).all(axis=1)
        counts = np.isfinite(positions).all(axis=(1, 2)) * np.where(is_squat, _SQUAT_ODDS, 1)
        return cls(positions, contact, np.repeat(np.arange(len(counts)), counts))

    def batch(self, size: int, rng: np.random.Generator) -> list[Tensor]:
        """The inputs, and the true poses, up directions and contacts."""
        rows = rng.choice(self.rows, size)
        points = self.positions[rows[:, None] + _FRAME_OFFSETS]
        points -= points[:, NOW, body.HIPS].mean(axis=1)[:, None, None]
        turn = _draw_cameras(size, rng).astype(np.float32)
        points = (points.reshape(size, -1, 3) @ turn).reshape(points.shape)
        told = unit(turn[:, 2] + rng.normal(0, _UP_SIGMA, (size, 3)))
        told[rng.random(size) < _UNKNOWN_UP_PROBABILITY] = 0
        inputs, axes = network.encode(_detect(points, rng), told)
        truth = points[:, NOW] @ axes, (turn[:, 2, None] @ axes)[:, 0], self.contact[rows]
        return [torch.from_numpy(np.asarray(x, np.float32)) for x in (inputs, *truth)]


def _draw_cameras(count: int, rng: np.random.Generator) -> np.ndarray:
    """[N, 3, 3] each camera's right, down and forward as columns."""
    heading, elevation = rng.uniform(0, 2 * np.pi, count), rng.normal(*_ELEVATION, count)
    forward = unit(np.column_stack([np.cos(heading), np.sin(heading), -np.tan(elevation)]))
    right = np.cross(forward, Z_UP)
    roll = axis_angle_rotation(np.array(Z_UP), rng.normal(*_ROLL, count))
    return orthonormal_frame(right, np.cross(forward, right)) @ roll


def _detect(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The noisy rays to points [N, OFFSETS, 19, 3] in a camera's axes, from the mid-hip."""
    count, frames, joints, _ = points.shape

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    noise = _BIAS * normal(count, 1, joints, 2) + _JITTER * normal(count, frames, joints, 2)
    noise += _DRIFT * normal(count, 1, joints, 2) * (OFFSETS / OFFSETS.max())[:, None, None]
    noise *= np.exp(0.3 * normal(count, 1, 1, 1) + 0.45 * normal(count, 1, joints, 1))
    noise[:, :, body.HIPS, 1] += _HIP_SHIFT * normal(count, 1, 1)
    rays = points.copy()
    rays[..., :2] += noise
    rays[..., :2] *= np.exp(_FOCAL_SIGMA * normal(count, 1, 1, 1))
    rays[..., 2] += np.exp(rng.normal(*_LOG_DISTANCE, (count, 1, 1))).clip(1.7)
    rays /= np.maximum(rays[..., 2:], 0.3)
    is_unseen = rng.random((count, frames, joints), np.float32) < _MISS_PROBABILITY
    is_unseen[:, NOW, body.HIPS] = False
    for group, probability in _DROPOUTS:
        is_unseen[:, :, group] |= rng.random((count, 1, 1)) < probability
    is_unseen[rng.random(count) < _CAUSAL_PROBABILITY, NOW + 1 :] = True
    rays[is_unseen] = np.nan
    return rays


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
        layers |= {f"{block}.{name}": nn.Linear(_WIDTH, _WIDTH) for name in ("first", "second")}
    layers["output"] = nn.Linear(_WIDTH, network.OUTPUTS)
    layers["output"].weight.data *= 0.1
    layers["output"].bias.data[network.LOG_ERROR] = -3
    return {
        f"{name}.{part}": values
        for name, layer in layers.items()
        for part, values in layer.named_parameters()
    }


def train(
    clips: Sequence[TrainingClip], held_out: Sequence[TrainingClip], out: Path, steps: int = _STEPS
) -> None:
    """Train, print the held-out error as it goes, and write the weights."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    examples, weights = Examples.draw(clips, min(_WINDOWS, 4 * steps), rng), _initial_weights()
    check = Examples.draw(held_out or clips, min(300, steps), rng).batch(2 * _BATCH, rng)
    inner = [name for name in weights if name.endswith("weight") and "output" not in name]
    optimisers = (
        Muon([weights[name] for name in inner], _LEARNING_RATE, 0.02),
        torch.optim.Adam([values for name, values in weights.items() if name not in inner]),
    )
    for step in range(1, steps + 1):
        inputs, *truth = examples.batch(_BATCH, rng)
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
    train(*read_training_clips([Path(path) for path in sys.argv[2:]], 0), Path(sys.argv[1]))
