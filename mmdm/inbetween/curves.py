"""Cubic curves through frames and across gaps."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def resample(values: Tensor, at: Tensor, first: Tensor | int, last: Tensor | int) -> Tensor:
    """Catmull-Rom values [*at.shape, ...] of `values` [N, ...] at fractional rows `at`.

    Only rows `first` to `last` are read, and beyond them the value is held.
    """
    first, last = torch.as_tensor(first), torch.as_tensor(last)
    at = at.clamp(first, last)
    row = at.floor().long().clamp(max=torch.maximum(last - 1, first))
    shape = (*at.shape, *[1] * (values.ndim - 1))
    s = (at - row).to(values.dtype).reshape(shape)
    before, start, end, after = (values[(row + k).clamp(first, last)] for k in (-1, 0, 1, 2))
    leaving = (end - before) * torch.where(row > first, 0.5, 1.0).reshape(shape)
    arriving = (after - start) * torch.where(row + 1 < last, 0.5, 1.0).reshape(shape)
    return bridge(start, leaving, end, arriving, s, 1.0)


def ease(share: Tensor) -> Tensor:
    """From 0 to 1 with no slope at either end."""
    return share.square() * (3 - 2 * share)


def bridge(
    start: Tensor,
    leaving: Tensor,
    end: Tensor,
    arriving: Tensor,
    share: Tensor,
    duration: Tensor | float,
    memory: float = math.inf,
) -> Tensor:
    """The cubic from `start` to `end` with those two velocities, at `share` of its `duration`.

    The velocities fade with the time constant `memory`, so that a swinging limb does not overshoot.
    """
    since, until = share * duration, (1 - share) * duration
    push = since * (1 - share).square() * torch.exp(-since / memory)
    pull = until * share.square() * torch.exp(-until / memory)
    return start + ease(share) * (end - start) + push * leaving - pull * arriving
