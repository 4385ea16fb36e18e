"""Trains the map from BlazePose's keypoints to joint centres, on rendered stills.

python -m mocap.research.training.anatomy OUT.safetensors DATA STILLS first renders the pictures
that the folder STILLS lacks, from the motion in DATA/cmu and DATA/motion.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from mmdm.checkpoint import save_checkpoint
from mmdm.training.muon import Muon
from mocap.geometry.point_fit import STUDENT_DOF
from mocap.research.rendering.stills import Stills, read_stills, render_stills
from mocap.skeleton import both_sides, mirror_order
from mocap.stages.anatomy import network
from mocap.stages.anatomy.features import INPUTS, MOVED, describe, mirrored
from mocap.stages.detection.blazepose.pose import JOINT_NAMES
from mocap.stages.matching.joint_set import swap_orders

_SHARDS = 96
_WIDTH, _EPOCHS, _BATCH = 256, 30, 512
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 0.2
_DROPOUT = 0.1
_SHRINKAGE_WEIGHT = 5.0  # Tuned on the rendered `val` takes.
_LEGS = [MOVED.index(name) for name in both_sides("hip", "knee", "ankle", "heel", "big_toe")]
_SLIGHT = 0.025  # Poses that differ by fewer metres differ in build, which no image shows.
_OUTLIER = 4.0  # In the penalty, an error counts for this many of the network's units at most.
_MAX_ERROR = 0.12  # A detection with a larger median error, in metres, is a failure and no bias.
_HEAVY_SHARE = 0.7  # of the examples; the others are of the full network
_WITHOUT_POSE, _CUT_OFF, _DROPPED = 0.4, 0.05, 0.01  # shares of examples, and of keypoints


@dataclass(frozen=True, eq=False)
class Examples:
    landmarks: np.ndarray  # [N, INPUTS, 6]
    truth: np.ndarray  # [N, MOVED, 2] pixels
    is_heavy: np.ndarray  # bool [N]


def prepare(stills: Stills) -> Examples:
    """Both networks' detections, with left-right swaps mended as matching mends them."""
    columns = [JOINT_NAMES.index(name) for name in INPUTS]
    landmarks = stills.landmarks[:, :, columns].reshape(-1, len(INPUTS), 6)
    truth = stills.truth[:, columns[: len(MOVED)], :2].repeat(2, axis=0)
    orders = swap_orders(INPUTS)
    errors = np.linalg.norm(landmarks[:, orders[:, : len(MOVED)], :2] - truth[:, None], axis=-1)
    errors *= stills.metres_per_pixel.repeat(2)[:, None, None]
    # Seen from the side a swap changes little, and is only found if it is clear.
    costs = errors.mean(axis=-1) * np.where(np.arange(len(orders)), 1.3, 1)
    rows, best = np.arange(len(truth)), costs.argmin(axis=1)
    kept = np.median(errors[rows, best], axis=-1) < _MAX_ERROR
    return Examples(landmarks[rows[:, None], orders[best]][kept], truth[kept], rows[kept] % 2 == 1)


def draw_epoch(examples: Examples, rng: np.random.Generator) -> tuple[Tensor, ...]:
    """Augmented features [N, F], offsets [N, MOVED, 2] and whitened true poses [N, 2 MOVED].

    An unseen keypoint's offset is NaN.
    """
    chances = np.where(examples.is_heavy, _HEAVY_SHARE, 1 - _HEAVY_SHARE) / _HEAVY_SHARE
    rows = rng.permutation(np.flatnonzero(rng.random(len(chances)) < chances))
    landmarks, truth = examples.landmarks[rows], examples.truth[rows]
    flipped, without_pose, cut_off, all_seen = (
        rng.random(len(rows)) < share for share in (0.5, _WITHOUT_POSE, _CUT_OFF, 0.5)
    )
    landmarks[flipped] = mirrored(landmarks[flipped])
    truth[flipped] = truth[flipped][:, mirror_order(MOVED)] * [-1, 1]
    landmarks[without_pose, :, 3:] = np.nan
    landmarks[without_pose & all_seen, :, 2] = 1  # as MediaPipe's own output has them
    heights = landmarks[..., 1]
    edge = heights.max(axis=1) - np.ptp(heights, axis=1) * cut_off * rng.uniform(0, 0.45, len(rows))
    landmarks[..., 2] *= (heights <= edge[:, None]) & (rng.random(heights.shape) > _DROPPED)
    features, moved = describe(landmarks), landmarks[:, : len(MOVED)]
    with np.errstate(invalid="ignore"):
        offsets = (truth - moved[..., :2]) @ np.array([1, 1j], "c8") / features.to_pixels[:, None]
        poses = np.nan_to_num(truth @ np.array([1, 1j], "c8") / features.to_pixels[:, None])
    offsets[moved[..., 2] <= 0] = np.nan
    poses = _whiten((poses - poses.mean(axis=1, keepdims=True)).view("f4"))
    arrays = features.values, offsets.view("f4").reshape(truth.shape), poses
    return tuple(map(torch.from_numpy, arrays))


def _whiten(poses: np.ndarray) -> np.ndarray:
    """Give each way in which poses [N, P] differ a variance of 1, unless it is a slight one."""
    poses = poses.clip(-2, 2)
    variances, axes = np.linalg.eigh(np.cov(poses.T))
    return ((poses - poses.mean(axis=0)) @ axes / np.sqrt(variances + _SLIGHT**2)).astype("f4")


def _loss(outputs: Tensor, offsets: Tensor, poses: Tensor) -> Tensor:
    """The negative log-likelihood of Student's t, and a penalty on errors that follow the pose.

    The best guess from one image lies nearer to the usual pose than the truth does. That error
    repeats in every frame and view, where noise averages out, so in the legs it counts for more.
    """
    errors = (outputs[..., network.OFFSET] - offsets / network.UNIT).nan_to_num()
    legs = _OUTLIER * torch.tanh(errors[:, _LEGS].flatten(1) / _OUTLIER)
    shrinkage = (poses.T @ legs / len(poses)).square().sum() / len(MOVED)
    log_sigma = outputs[..., network.LOG_SIGMA]
    standardised = errors.square().sum(-1) * torch.exp(-2 * log_sigma)
    losses = 2 * log_sigma + (STUDENT_DOF / 2 + 1) * torch.log1p(standardised / STUDENT_DOF)
    return (losses * offsets[..., 0].isfinite()).mean() + _SHRINKAGE_WEIGHT * shrinkage


def _activate_with_dropout(values: Tensor) -> Tensor:
    return nn.functional.dropout(nn.functional.silu(values), _DROPOUT)


def train(examples: Examples, epochs: int = _EPOCHS) -> dict[str, Tensor]:
    """The weights for `network.forward`."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    features, *_ = draw_epoch(examples, rng)
    sizes = [features.shape[1], *[_WIDTH] * network.HIDDEN_LAYERS]
    layers = nn.ModuleDict({str(i): nn.Linear(*pair) for i, pair in enumerate(pairwise(sizes))})
    layers["output"] = nn.Linear(_WIDTH, len(MOVED) * network.OUTPUTS)
    weights = {"mean": features.mean(0), "spread": features.std(0).clamp(0.02)}
    weights |= layers.named_parameters()
    inner = [weights[f"{layer}.weight"] for layer in range(network.HIDDEN_LAYERS)]
    others = [values for values in layers.parameters() if not any(values is x for x in inner)]
    optimisers = Muon(inner, _LEARNING_RATE, _WEIGHT_DECAY), torch.optim.Adam(others)
    for epoch in range(epochs):
        batches = list(zip(*(x.split(_BATCH) for x in draw_epoch(examples, rng)), strict=True))
        for step, (values, *targets) in enumerate(batches):
            done = (epoch + step / len(batches)) / epochs
            _loss(network.forward(weights, values, _activate_with_dropout), *targets).backward()
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(20 * done + 0.01, 1 - done)
                optimiser.step()
                optimiser.zero_grad()
    return {name: values.detach() for name, values in weights.items()}


def main(out: Path, data: Path, folder: Path) -> None:
    """Train on all shards but the first, print the error on that one, and write the weights."""
    held_out, *shards = render_stills(data, folder, _SHARDS)
    weights = train(prepare(read_stills(shards)))
    features, offsets, _ = draw_epoch(prepare(read_stills([held_out])), np.random.default_rng(0))
    outputs = network.forward(weights, features, nn.functional.silu)
    left = offsets - network.UNIT * outputs[..., network.OFFSET]
    before, after = (1000 * errors.norm(dim=-1).nanmean() for errors in (offsets, left))
    print(f"Held-out keypoints lie {before:.1f} mm from the truth, and {after:.1f} mm once moved.")
    save_checkpoint(out, network.KIND, {}, weights, half=True, info={"shards": _SHARDS})


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
