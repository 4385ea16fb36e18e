"""The lifting network: a residual MLP from 0.8 s of one view's keypoints to a 3D pose.

It works in a virtual camera that is turned to look at the person, so their place in the image does
not matter. Its poses are those of a person of the reference size. It is trained by
`mocap.research.training.lifting`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mmdm import body
from mmdm.checkpoint import read_checkpoint
from mmdm.shipped import weights_path
from mocap.geometry.vectors import length, orthonormal_frame, rotate_inverse, unit

KIND = "lifting"
OFFSETS = np.array([-12, -6, -3, 0, 3, 6, 12]) / 30  # seconds from the frame that is lifted
NOW = len(OFFSETS) // 2
JOINTS = len(body.JOINTS)
INPUTS = len(OFFSETS) * JOINTS * 3 + 4
# The outputs: each joint's place from the mid-hip, the log of the mean error of its depth, the up
# direction, and the log odds that the left and right heel and toes rest on something.
POSE, LOG_ERROR, UP, CONTACT = slice(0, 57), slice(57, 76), slice(76, 79), slice(79, 83)
OUTPUTS = CONTACT.stop
SOLES = np.concatenate([body.indices("heel", "big_toe", side=side) for side in ("left", "right")])
_DOWN = np.array([0.0, 1.0, 0.0])
_FLIP_X = np.array([-1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Lifted:
    """The network's estimate for T frames, in the camera's axes."""

    pose: np.ndarray  # [T, 19, 3] metres from the mid-hip
    depth_error: np.ndarray  # [T, 19] the expected error of that along the line of sight
    up: np.ndarray  # [T, 3]
    contact: np.ndarray  # [T, 2, 2] as in `Contacts`


def encode(rays: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs [N, INPUTS], and the virtual cameras' axes as columns [N, 3, 3].

    `rays` [N, OFFSETS, 19, 3] are directions in the camera's axes, NaN where unseen. `up`
    [N, 3] is in the same axes, or zero where it is unknown.
    """
    is_seen = np.isfinite(rays[..., :1])
    rays = np.where(is_seen, rays, 0)
    forward = unit(rays[:, NOW].sum(axis=1))
    axes = orthonormal_frame(np.cross(_DOWN, forward), _DOWN + 0 * forward)
    axes[..., 1], axes[..., 2] = np.cross(forward, axes[..., 0]), forward
    local = (rays.reshape(len(rays), -1, 3) @ axes.astype(rays.dtype)).reshape(rays.shape)
    plane = local[..., :2] / np.maximum(local[..., 2:], 0.1)
    size = np.sqrt((plane[:, NOW] ** 2).sum(axis=(1, 2)) / is_seen[:, NOW].sum(axis=(1, 2))) + 1e-6
    plane /= size[:, None, None, None]
    # The other frames are given as their change from the middle one.
    middle = plane[:, NOW].copy()
    plane = 2 * (plane - middle[:, None]) * is_seen
    plane[:, NOW] = middle
    parts = plane.clip(-8, 8), ~is_seen, 5 * size, rotate_inverse(axes, up) * [8, 1, 8]
    return np.hstack([part.reshape(len(rays), -1) for part in parts], dtype=np.float32), axes


def forward(weights: Mapping[str, Any], inputs: Any, relu: Callable[[Any], Any]) -> Any:
    """The outputs [N, OUTPUTS], from NumPy's arrays or PyTorch's."""

    def layer(name: str, values: Any) -> Any:
        return values @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    hidden = layer("input", inputs)
    for block in range(sum(name.endswith("first.bias") for name in weights)):
        hidden = hidden + layer(f"{block}.second", relu(layer(f"{block}.first", hidden)))
    return layer("output", hidden)


def lift(
    rays: np.ndarray, times: np.ndarray, up: np.ndarray | None = None, at: np.ndarray | None = None
) -> Lifted:
    """Lift one person's rays [T, 19, 3] at increasing times, and average with the mirror image.

    `up` [3] in the camera's axes makes the depths far more certain. `at` are the times to lift, if
    not all.
    """
    windows, up = (
        _windows(rays, times, times if at is None else at),
        np.zeros(3) if up is None else up,
    )
    direct = _predict(windows, up)
    mirrored = _predict(windows[:, :, body.MIRROR] * _FLIP_X, up * _FLIP_X)
    pose = mirrored.pose[:, body.MIRROR] * _FLIP_X
    error = (direct.depth_error + mirrored.depth_error[:, body.MIRROR]) / 2
    return Lifted(
        (direct.pose + pose) / 2,
        np.hypot(error, length(direct.pose - pose) / 2),
        unit(direct.up + mirrored.up * _FLIP_X),
        (direct.contact + mirrored.contact[:, ::-1]) / 2,
    )


def _windows(rays: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """[N, OFFSETS, 19, 3] interpolated, and NaN outside the track or far from any frame."""
    wanted = at[:, None] + OFFSETS
    place = np.interp(wanted, times, np.arange(len(times)))
    before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
    share = (place - before)[..., None, None]
    windows = (1 - share) * rays[before] + share * rays[after]
    nearest = np.minimum(abs(times[before] - wanted), abs(times[after] - wanted))
    windows[nearest > OFFSETS[NOW + 1] * 0.9] = np.nan
    return windows


def _predict(windows: np.ndarray, up: np.ndarray) -> Lifted:
    inputs, axes = encode(windows, up)
    outputs = forward(_shipped_weights(), inputs, lambda x: np.maximum(x, 0)).astype(float)
    return Lifted(
        outputs[:, POSE].reshape(-1, JOINTS, 3) @ axes.mT,
        np.exp(outputs[:, LOG_ERROR].clip(-6, 0)),
        rotate_inverse(axes.mT, outputs[:, UP]),
        (1 + np.tanh(outputs[:, CONTACT] / 2)).reshape(-1, 2, 2) / 2,
    )


@cache
def _shipped_weights() -> dict[str, np.ndarray]:
    return read_checkpoint(weights_path(KIND), KIND).arrays
