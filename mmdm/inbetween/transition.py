"""Transitions at any frame rate: from two segments of landmarks to the poses between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from mmdm.checkpoint import read_checkpoint
from mmdm.inbetween import body
from mmdm.inbetween.body import Poses
from mmdm.inbetween.cleanup import clean_up
from mmdm.inbetween.curves import resample
from mmdm.inbetween.features import CONTACTS, CONTEXT, LAST_BEFORE, decode, encode
from mmdm.inbetween.network import KIND, Condition, Denoiser, InbetweenModelSettings
from mmdm.inbetween.sampling import Sampling, sample
from mmdm.inbetween.task import InbetweenTask


def load_denoiser(path: str | Path) -> Denoiser:
    """The network in a checkpoint that `InbetweenTask` was trained into."""
    task = read_checkpoint(path, KIND).restore(
        lambda values: InbetweenTask(Denoiser(InbetweenModelSettings.from_plain(values)))
    )
    return task.denoiser


def context_frames(net: Denoiser, frames: int, fps: float) -> int:
    """How many frames on each side of a transition of `frames` the model looks at."""
    gap = net.settings.gap_frames((frames + 1) / fps)
    return math.ceil((CONTEXT - 1) * (frames + 1) / (gap + 1)) + 1


def generate(
    net: Denoiser,
    before: Tensor,
    after: Tensor,
    frames: int,
    fps: float,
    texts: Sequence[str],
    sampling: Sampling,
    generator: torch.Generator,
) -> Poses:
    """Poses [B, frames] between LANDMARKS `before` and `after` [B, one or more, 17, 3].

    Toes or a face that either segment lacks are left out of both.
    """
    gap = net.settings.gap_frames((frames + 1) / fps)
    stride = (frames + 1) / (gap + 1)  # the source's frames in one of the model's
    points, observed = _window(*shared_landmarks(before, after), gap, stride)
    rate = torch.full((len(points),), fps / stride)
    features, placement = encode(body.build_poses(points), rate)
    emphasis = torch.full_like(rate, sampling.emphasis)
    parts = (features, observed.expand(len(points), -1), rate, net.text.prepare(texts), emphasis)
    given = Condition(*(part.to(net.mean.device) for part in parts))
    features = sample(net, given, sampling, generator).cpu()
    contacts = features[:, :, 0, CONTACTS] if sampling.plant_feet else None
    poses = clean_up(decode(features, placement), contacts)
    at = LAST_BEFORE + torch.arange(1, frames + 1, dtype=torch.float64) / stride
    positions, rotations = (_at(values, at) for values in poses)
    return Poses(positions, body.frame(rotations[..., 2], rotations[..., 1]))


def shared_landmarks(before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """Both segments [B, T, 17, 3], with NaN for a landmark that any frame lacks."""
    lacking = torch.cat([before, after], dim=1).isnan().any(dim=(1, 3), keepdim=True)
    return before.masked_fill(lacking, torch.nan), after.masked_fill(lacking, torch.nan)


def _at(values: Tensor, at: Tensor) -> Tensor:
    return resample(values.transpose(0, 1), at, 0, values.shape[1] - 1).transpose(0, 1)


def _window(before: Tensor, after: Tensor, gap: int, stride: float) -> tuple[Tensor, Tensor]:
    """Landmarks [B, T, 17, 3] at the model's rate, and which frames are observed [T]."""
    away = torch.arange(CONTEXT, dtype=torch.float64) * stride
    last_before, last_after = before.shape[1] - 1, after.shape[1] - 1
    blank = before[:, -1:].expand(-1, gap, -1, -1)
    points = torch.cat([_at(before, last_before - away.flip(0)), blank, _at(after, away)], dim=1)
    within = (away.flip(0) <= last_before + 1e-6, away <= last_after + 1e-6)
    return points, torch.cat([within[0], torch.zeros(gap, dtype=torch.bool), within[1]])
