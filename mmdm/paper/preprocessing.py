"""Normalisation, linear interpolation and augmentation of the paper's short windows.

Windows are [B, T, 19, 3] with Z up; `visible` and `mask` are bool [B, T, 19].
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmdm.body import FLIP_Y, JOINTS, MIRROR
from mmdm.nn.vectors import rotate_about_z

ORIGINS = ("centroid", "hip")
UNIT = 0.3  # In metres, this is about the standard deviation of a pose's coordinates
_MIRROR = MIRROR.tolist()  # torch.compile cannot index by NumPy integers
_IS_HIP = [name.endswith("hip") for name in JOINTS]
_POLYNOMIAL_DEGREE = 2  # constant acceleration, which holds for most of a third of a second


class Normalised(NamedTuple):
    """Windows as the network reads them. Nothing in here depends on a masked value."""

    positions: Tensor  # in UNITs from the origin; a masked joint is interpolated, or else 0
    mask: Tensor
    origin: Tensor  # [B, T, 1, 3] metres

    def from_metres(self, positions: Tensor) -> Tensor:
        return (positions - self.origin) / UNIT

    def to_metres(self, positions: Tensor) -> Tensor:
        return positions * UNIT + self.origin


def normalise(positions: Tensor, mask: Tensor, origin: str, interpolating: bool) -> Normalised:
    """Subtract each frame's centroid, or its mid-hip where the window shows a hip.

    With `interpolating`, masked joints are filled first. Every frame's centroid is then that of
    the same joints, and does not jump with the mask.
    """
    known = ~mask
    if interpolating:
        positions, known = interpolate(positions, known), known.any(1, True).expand_as(mask)
    averaged = known
    if origin == "hip":
        hips = known & known.new_tensor(_IS_HIP)
        averaged = torch.where(hips.any(dim=(1, 2), keepdim=True), hips, known)
    centre = centroids(positions, averaged)
    return Normalised(torch.where(known[..., None], (positions - centre) / UNIT, 0), mask, centre)


def centroids(positions: Tensor, visible: Tensor) -> Tensor:
    """[B, T, 1, 3] of the visible joints. A frame with none takes those of the frames near it."""
    counts = visible.sum(dim=2, keepdim=True)
    own = torch.where(visible[..., None], positions, 0).sum(dim=2) / counts.clamp(min=1)
    index = torch.arange(positions.shape[1], device=positions.device)
    near = (counts.mT > 0) / (index - index[:, None]).square().clamp(min=1)
    borrowed = (near[..., None] * own[:, None]).sum(dim=2) / near.sum(2, True).clamp(min=1e-9)
    return torch.where(counts > 0, own, borrowed)[:, :, None]


def interpolate(positions: Tensor, visible: Tensor) -> Tensor:
    """Fill each joint linearly in time. Past its first and last frame it moves with the body.

    The result is arbitrary for a joint that is visible in no frame.
    """
    frames, visible = positions.shape[1], visible[..., None]
    positions = torch.where(visible, positions, 0)
    time = torch.arange(frames, device=positions.device)[:, None, None]
    # The body's velocity is the least-squares slope that all the joints share.
    lag = visible * (time - (visible * time).sum(1, True) / visible.sum(1, True).clamp(min=1))
    velocity = (lag * positions).sum((1, 2), True) / lag.square().sum((1, 2), True).clamp(min=0.1)
    before = torch.where(visible, time, -1).cummax(1).values
    after = torch.where(visible, time, frames).flip(1).cummin(1).values.flip(1)
    before, after = before.where(before >= 0, after), after.where(after < frames, before)
    first, last = (
        (positions - velocity * time).gather(1, i.clamp(0, frames - 1).expand_as(positions))
        for i in (before, after)
    )
    share = (time - before) / (after - before).clamp(min=1)
    return first + share * (last - first) + velocity * time


def polynomial_residual(frames: int) -> Tensor:
    """[T, T] takes a trajectory to what is left of it after a least-squares polynomial fit."""
    basis = torch.linspace(-1, 1, frames)[:, None] ** torch.arange(_POLYNOMIAL_DEGREE + 1)
    return torch.eye(frames) - basis @ torch.linalg.pinv(basis)


def augment(batch: dict[str, Tensor], rotate: bool, flip: bool) -> dict[str, Tensor]:
    """Turn each window by a random yaw, and swap left and right in half of them."""
    draws = torch.rand(2, len(batch["clean"]), device=batch["clean"].device)
    flipped, yaw = (draws[0] < 0.5) & flip, math.tau * draws[1] * rotate
    result = {}
    for name, values in batch.items():
        mirrored = values[:, :, _MIRROR]
        if values.ndim == 4:
            mirrored = mirrored * torch.as_tensor(FLIP_Y, device=values.device)
        values = torch.where(flipped.view(-1, *[1] * (values.ndim - 1)), mirrored, values)
        result[name] = rotate_about_z(values, yaw) if values.ndim == 4 else values
    return result
