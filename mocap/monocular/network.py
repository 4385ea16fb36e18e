"""The lifting network: a gated residual MLP from 0.8 s of one view's keypoints to a 3D pose.

It works in a virtual camera that is turned to look at the person, so their place in the image does
not matter. BlazePose's relative depth, if there is one, helps it to tell which way a limb points.
Its poses are those of a person of the reference size. It is trained by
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
from mocap.geometry.vectors import (
    axis_angle_rotation,
    length,
    orthonormal_frame,
    rotate_inverse,
    unit,
)

KIND = "lifting"
OFFSETS = np.array([-12, -6, -3, 0, 3, 6, 12]) / 30  # seconds from the frame that is lifted
NOW = len(OFFSETS) // 2
JOINTS = len(body.JOINTS)
# A joint's cues are its place on the plane z = 1, its confidence, and BlazePose's relative depth.
PLANE, CONFIDENCE, DEPTH = slice(0, 2), 2, -1
INPUTS = len(OFFSETS) * JOINTS * 4 + JOINTS * 5 + 6
# The outputs: each joint's place from the mid-hip, the log of the mean error of its depth, the up
# direction, and the log odds that the left and right heel and toes rest on something.
POSE, LOG_ERROR, UP, CONTACT = slice(0, 57), slice(57, 76), slice(76, 79), slice(79, 83)
OUTPUTS = CONTACT.stop
SOLES = np.concatenate([body.indices("heel", "big_toe", side=side) for side in ("left", "right")])
_DOWN, _FORWARD = np.eye(3)[1:]
FLIP_X = np.array([-1, 1, 1], np.float32)


@dataclass(frozen=True, eq=False)
class Lifted:
    """The network's estimate for T frames, in the camera's axes."""

    pose: np.ndarray  # [T, 19, 3] metres from the mid-hip
    depth_error: np.ndarray  # [T, 19] the expected error of that along the line of sight
    up: np.ndarray  # [T, 3]
    contact: np.ndarray  # [T, 2, 2] as in `Contacts`


def to_rays(plane: np.ndarray) -> np.ndarray:
    """[..., 3] the points of the plane z = 1 that have these coordinates [..., 2]."""
    return np.concatenate([plane, 1 + 0 * plane[..., :1]], axis=-1)


def mirror(cues: np.ndarray) -> np.ndarray:
    """The cues [..., 19, 4] of the mirror image."""
    mirrored = cues[..., body.MIRROR, :]
    mirrored[..., 0] *= -1
    return mirrored


def encode(cues: np.ndarray, up: np.ndarray, is_mirrored: bool) -> tuple[np.ndarray, np.ndarray]:
    """The inputs [N, INPUTS], and the virtual cameras' axes as columns [N, 3, 3].

    `cues` [N, OFFSETS, 19, 4] are NaN where unseen. `up` [N, 3] is in the camera's axes, or zero
    where it is unknown. BlazePose's depths are biased to one side, so mirroring is an input.
    """
    x, y, confidence, depth = np.moveaxis(cues, -1, 0).astype(np.float32, order="C")
    is_unseen = np.isnan(x)
    forward = unit(to_rays(np.nanmean(cues[:, NOW, :, PLANE], axis=1)))
    axes = orthonormal_frame(np.cross(_DOWN, forward), _DOWN + 0 * forward).astype(np.float32)
    turned = [a * x + b * y + c for a, b, c in axes.T[..., None, None]]
    x, y = (values / np.maximum(turned[2], 0.1) for values in turned[:2])
    size = np.sqrt(np.nanmean(x[:, NOW] ** 2 + y[:, NOW] ** 2, axis=1))[:, None, None] + 1e-6
    points = np.stack([x / size, y / size, 3 * depth], axis=1)
    middle = points[:, :, NOW].copy()
    bones = 2 * (middle - middle[..., body.PARENTS])
    # The other frames are given as their change from the middle one.
    points = 2 * (points - np.where(np.isnan(middle), 0, middle)[:, :, None])
    points[:, :, NOW] = middle
    # Other detectors define the confidence otherwise, so it is used only beside a depth.
    has_depth = np.isfinite(depth[:, NOW]).any(axis=1, keepdims=True)
    parts = (
        *(points, bones, 2 * np.hypot(bones[:, 0], bones[:, 1]) - 2, is_unseen),
        2 * (1 - confidence[:, NOW]) * has_depth,
        has_depth * [1, -1 if is_mirrored else 1],
        *(5 * size, rotate_inverse(axes, up) * [8, 1, 8]),
    )
    inputs = np.hstack([part.reshape(len(cues), -1) for part in parts], dtype=np.float32)
    return np.where(np.isnan(inputs), 0, inputs.clip(-8, 8)), axes


def forward(weights: Mapping[str, Any], inputs: Any, relu: Callable[[Any], Any]) -> Any:
    """The outputs [N, OUTPUTS], from NumPy's arrays or PyTorch's."""

    def layer(name: str, values: Any) -> Any:
        return values @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    hidden = layer("input", inputs)
    for block in range(sum(name.endswith("gate.bias") for name in weights)):
        normed = hidden / (hidden * hidden).mean(-1)[:, None] ** 0.5
        gated = relu(layer(f"{block}.gate", normed)) * layer(f"{block}.up", normed)
        hidden = hidden + layer(f"{block}.down", gated)
    return layer("output", hidden)


def lift(
    cues: np.ndarray, times: np.ndarray, up: np.ndarray | None = None, at: np.ndarray | None = None
) -> Lifted:
    """Lift one person's cues [T, 19, 4] at increasing times, and average with the mirror image.

    `up` [3] in the camera's axes makes the depths far more certain. `at` are the times to lift, if
    not all.
    """
    windows = _windows(cues, times, times if at is None else at)
    up = np.zeros(3) if up is None else up
    # The network knows cameras that are nearly level, so a known roll is taken out.
    roll = axis_angle_rotation(_FORWARD, np.arctan2(up[0], 1e-9 - up[1]))
    windows[..., PLANE], up = windows[..., PLANE] @ roll[:2, :2], up @ roll
    direct, mirrored = _predict(windows, up, False), _predict(mirror(windows), up * FLIP_X, True)
    pose = mirrored.pose[:, body.MIRROR] * FLIP_X
    error = (direct.depth_error + mirrored.depth_error[:, body.MIRROR]) / 2
    return Lifted(
        (direct.pose + pose) @ roll.T / 2,
        np.hypot(error, length(direct.pose - pose) / 2),
        unit(direct.up + mirrored.up * FLIP_X) @ roll.T,
        (direct.contact + mirrored.contact[:, ::-1]) / 2,
    )


def _windows(cues: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """[N, OFFSETS, 19, 4] interpolated, and NaN outside the track or far from any frame."""
    wanted = at[:, None] + OFFSETS
    place = np.interp(wanted, times, np.arange(len(times)))
    before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
    share = (place - before)[..., None, None]
    windows = (1 - share) * cues[before] + share * cues[after]
    nearest = np.minimum(abs(times[before] - wanted), abs(times[after] - wanted))
    windows[nearest > OFFSETS[NOW + 1] * 0.9] = np.nan
    return windows


def _predict(windows: np.ndarray, up: np.ndarray, is_mirrored: bool) -> Lifted:
    inputs, axes = encode(windows, up, is_mirrored)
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
