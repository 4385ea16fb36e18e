"""Training batches for the paper's model: short windows, clean and as the pipeline gets them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch

from mmdm.body import bone_lengths
from mmdm.evidence import MASKED
from mmdm.training.loop import Batch
from mocap.research.training.clips import WindowSampler
from mocap.research.training.corruption import corrupt

# Windows are cut from stretches this many times as long, so that they lie inside
# long gaps as often as real ones do, and share the cost of simulating the cameras.
_WINDOWS_PER_STRETCH = 8
_BATCHES_PER_BLOCK = 64  # are made together and shuffled, so that a batch mixes many stretches


def _cut_windows(
    sampler: WindowSampler, frames: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """[_WINDOWS_PER_STRETCH, frames, 19, ...] from one stretch of motion."""
    stretch = sampler.draw(rng, _WINDOWS_PER_STRETCH * frames)
    clean, rate = stretch.positions, stretch.rate
    corrupted = corrupt(clean, rate, bone_lengths(clean[0]), rng)
    known = corrupted.evidence.kind >= MASKED
    starts = np.linspace(0, max(len(clean) - frames, 0), _WINDOWS_PER_STRETCH).astype(int)
    rows = np.minimum(starts[:, None] + np.arange(frames), len(clean) - 1)
    return {
        "clean": clean[rows].astype(np.float32),
        "noisy": corrupted.evidence.point[rows].astype(np.float32),
        "known": known[rows],
        "weight": corrupted.weight[rows].astype(np.float32),
    }


def paper_batches(
    sampler: WindowSampler, frames: int, size: int, seed: int
) -> Callable[[int], Batch]:
    """Batch number i for `PaperModel`."""

    @lru_cache(maxsize=1)
    def block(number: int) -> Batch:
        rng, count = np.random.default_rng([seed, number]), size * _BATCHES_PER_BLOCK
        parts = [_cut_windows(sampler, frames, rng) for _ in range(count // _WINDOWS_PER_STRETCH)]
        order = rng.permutation(count).reshape(_BATCHES_PER_BLOCK, size)
        return {
            name: torch.from_numpy(np.concatenate([part[name] for part in parts])[order])
            for name in parts[0]
        }

    def batch(index: int) -> Batch:
        number, within = divmod(index, _BATCHES_PER_BLOCK)
        return {name: values[within] for name, values in block(number).items()}

    return batch
