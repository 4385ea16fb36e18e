"""The sizes and building blocks of the prior: rounds of Kinematic Attention Aggregation (KAA).

A token spans a few frames. Joint tokens are many and narrow; pose tokens are few and wide. B counts
windows, T frames, N tokens along time and J joints. The scopes' names are the keys of a
checkpoint. The sizes are small enough for training on a CPU.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmdm.body import JOINTS
from mmdm.errors import ModelError
from mmdm.nn.aggregation import Projections, aggregate
from mmdm.nn.backend import Array, Scope, constant, normal
from mmdm.prior.layers import LayerNorm, Linear, Projection, SelfAttention

_HEAD_SIZE = 32
_BIAS_GAIN = 8  # the attention bias is stored divided by this, so that it learns faster


@dataclass(frozen=True)
class PriorShape:
    """The network's sizes: the `[model]` table of a preset of the kind `prior`."""

    window: int = 96  # frames, at 15 to 36 a second
    patch: int = 4  # frames a token
    joint_width: int = 64
    pose_width: int = 192
    rounds: int = 2  # of KAA
    temporal_depth: int = 3  # blocks a round
    heads: int = 4  # of a temporal block
    trajectory: bool = False  # whether each round ends with a TrajectoryBlock
    decoder_width: int = 256  # of its pose tokens
    decoder_depth: int = 6  # its temporal blocks
    diffusion_steps: int = 50

    def __post_init__(self) -> None:
        sizes = [value for name, value in vars(self).items() if name != "trajectory"]
        if min(sizes) < 1 or self.window % self.patch or self.window < 16:
            raise ModelError(
                "Model settings must be above 0, and window 16 or more, in whole patches."
            )


class TemporalBlock:
    """A depthwise convolution, then attention along time with a learned relative position bias."""

    def __init__(
        self, scope: Scope, width: int, heads: int, head_size: int, ffn_size: int, tokens: int
    ) -> None:
        self.backend = scope.backend
        alibi = -(2.0 ** -np.arange(heads)[:, None]) * np.abs(np.arange(1 - tokens, tokens))
        self.bias = scope.parameter("bias", alibi.shape, constant(alibi / _BIAS_GAIN))
        self.lags = np.arange(tokens) - np.arange(tokens)[:, None] + tokens - 1
        self.taps = scope.parameter("taps", (2, width), normal(0.2))
        self.attention = SelfAttention(scope / "attention", width, heads, head_size, ffn_size)

    def __call__(self, tokens: Array) -> Array:
        xp = self.backend.xp
        padded = xp.concatenate([tokens[:, :1], tokens, tokens[:, -1:]], 1)
        steps = padded[:, 1:] - padded[:, :-1]
        tokens = tokens + self.taps[0] * steps[:, 1:] - self.taps[1] * steps[:, :-1]
        bias = (_BIAS_GAIN * self.bias)[:, self.backend.from_numpy(self.lags)]
        return self.attention(tokens, bias)


class TrajectoryBlock:
    """A gated convolution over three tokens along time in [B, N, J, width], for each joint alone.

    It keeps the fine detail of a trajectory, which the pose tokens are too small to hold.
    """

    def __init__(self, scope: Scope, width: int) -> None:
        self.backend, self.width = scope.backend, width
        self.norm = LayerNorm(scope / "norm", width)
        self.expand = Linear(scope / "expand", width, 2 * width)
        self.taps = scope.parameter("taps", (3, 2 * width), normal(0.4))
        self.out = Linear(scope / "out", width, width, zero=True)

    def __call__(self, tokens: Array) -> Array:
        mixed = self.backend.convolve(self.expand(self.norm(tokens)), self.taps)
        value, gate = mixed[..., : self.width], mixed[..., self.width :]
        return tokens + self.out(value * self.backend.silu(gate))


class Round:
    """The layers of one round of KAA."""

    def __init__(self, scope: Scope, shape: PriorShape) -> None:
        narrow, wide, tokens = shape.joint_width, shape.pose_width, shape.window // shape.patch
        self.backend = scope.backend
        self.narrow = Projection(scope / "narrow", wide, narrow)
        self.structural = SelfAttention(
            scope / "structural", narrow, 1, _HEAD_SIZE, 3 * narrow // 2
        )
        self.gather = Linear(scope / "gather", (1 + len(JOINTS)) * narrow, wide)
        self.temporal = [
            TemporalBlock(scope / "temporal" / i, wide, shape.heads, _HEAD_SIZE, 2 * wide, tokens)
            for i in range(shape.temporal_depth)
        ]
        self.broadcast = Projection(scope / "broadcast", wide, len(JOINTS) * narrow)
        self.trajectory = (
            TrajectoryBlock(scope / "trajectory", narrow) if shape.trajectory else None
        )

    def __call__(self, joints: Array, poses: Array) -> tuple[Array, Array]:
        projections = Projections(self.narrow, self.gather, self.broadcast)
        layers = self.structural, self._along_time, projections
        joints, poses = aggregate(self.backend.xp, joints, poses, *layers)
        return self.trajectory(joints) if self.trajectory else joints, poses

    def _along_time(self, poses: Array) -> Array:
        for block in self.temporal:
            poses = block(poses)
        return poses


def to_patches(values: Array, patch: int) -> Array:
    """[B, T, J, C] to [B, T / patch, J, patch * C]."""
    count, _, joints, channels = values.shape
    patches = values.reshape(count, -1, patch, joints, channels).swapaxes(2, 3)
    return patches.reshape(count, -1, joints, patch * channels)


def to_frames(tokens: Array, patch: int) -> Array:
    """The inverse of `to_patches`."""
    count, length, joints, _ = tokens.shape
    frames = tokens.reshape(count, length, joints, patch, -1).swapaxes(2, 3)
    return frames.reshape(count, length * patch, joints, -1)
