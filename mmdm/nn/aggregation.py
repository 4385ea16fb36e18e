"""Kinematic Attention Aggregation (KAA), for every model and for NumPy and PyTorch alike.

B counts windows, N tokens along time and J joints.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from mmdm.nn.backend import Array

Layer = Callable[[Array], Array]


class Projections(NamedTuple):
    """The layers between wide pose tokens and narrow joint tokens, which are cheaper on a CPU.

    One narrow token cannot hold a pose, so the pose token reads all of a frame's tokens, and each
    joint gets its own projection of it back.
    """

    shrink: Layer  # from a pose token to a joint token's width
    gather: Layer  # from all of a frame's tokens to a pose token
    broadcast: Layer  # from a pose token to all of a frame's joint tokens


def aggregate(
    xp: ModuleType,
    joints: Array,
    poses: Array,
    structural: Layer,
    temporal: Layer,
    projections: Projections | None = None,
) -> tuple[Array, Array]:
    """One round on joint tokens [B, N, J, D] and pose tokens [B, N, W]. Returns both.

    Each pose token attends with its frame's joints (`structural`), then with the other pose tokens
    alone (`temporal`), and is added back to its joints. Without `projections`, D equals W.
    """
    summary = projections.shrink(poses) if projections else poses
    tokens = xp.concatenate([summary[:, :, None], joints], 2)
    tokens = structural(tokens.reshape(-1, *tokens.shape[2:])).reshape(tokens.shape)
    if not projections:
        poses = temporal(tokens[:, :, 0])
        return tokens[:, :, 1:] + poses[:, :, None], poses
    poses = temporal(poses + projections.gather(tokens.reshape(*tokens.shape[:2], -1)))
    return tokens[:, :, 1:] + projections.broadcast(poses).reshape(joints.shape), poses
