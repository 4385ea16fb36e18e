"""A training run: builds the preset's model and batches, and calls the training loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

from mmdm.checkpoint import read_checkpoint
from mmdm.prior.blocks import PriorShape
from mmdm.prior.loading import migrate, restore
from mmdm.prior.network import KIND
from mmdm.prior.task import PriorTask
from mmdm.settings import override_settings
from mmdm.shipped import checkpoint_path
from mmdm.training.loop import Batch, Log, Task, fit
from mocap.data import Progress
from mocap.research.training.batches import prior_batches
from mocap.research.training.clips import Described, WindowSampler, read_training_clips
from mocap.research.training.paper import paper_batches
from mocap.research.training.presets import Preset

Job = tuple[Task, Callable[[int], Batch], Sequence[Batch]]  # task, training and validation batches
_VALIDATION_BATCHES = 4


def _build_prior_task(preset: Preset, ckpt: Path | None) -> PriorTask:
    rng = np.random.default_rng(preset.train.seed)
    if not ckpt:
        shape = override_settings(PriorShape(), preset.model, f"model in {preset.path}")
        return PriorTask(shape, rng)
    network = restore(migrate(read_checkpoint(ckpt, KIND)))
    return PriorTask(network.shape, network.backend.weights)


def _build_job(train: Described, val: Described, preset: Preset, ckpt: Path | None) -> Job:
    settings = preset.train
    task: Task
    make: Callable[[WindowSampler, int, int, int], Callable[[int], Batch]]
    if preset.kind == "inbetween":
        from mocap.research.training.inbetween import build

        return build(train, val, preset.model, settings, ckpt)
    if preset.kind == "paper":
        from mmdm.paper.model import build_task

        task = paper = build_task(preset.model, ckpt)
        frames, make = paper.window, paper_batches
    else:
        task = prior = _build_prior_task(preset, ckpt)
        frames, make = prior.shape.window, partial(prior_batches, shares=preset.windows)
    samplers = [WindowSampler([clip for clip, _ in clips]) for clips in (train, val)]
    batches = make(samplers[0], frames, settings.batch_size, settings.seed)
    held_out = make(samplers[1], frames, settings.batch_size, 0)
    return task, batches, [held_out(index) for index in range(_VALIDATION_BATCHES)]


def train(
    paths: Sequence[Path],
    preset: Preset,
    out: Path,
    *,
    ckpt: Path | None = None,
    progress: Progress | None = None,
    log: Log = lambda line: None,
) -> Path:
    """Train, or fine-tune `ckpt`, resuming from any state in `out`. Returns the weights' path."""
    torch.manual_seed(preset.train.seed)
    ckpt = checkpoint_path(ckpt) if ckpt else None
    clips, val = read_training_clips(list(paths), preset.train.seed)
    if not val:
        log("There is too little motion to hold any out, so the score is on the training motion.")
    task, batches, validation = _build_job(clips, val or clips, preset, ckpt)
    return fit(task, batches, preset.train, out, validation=validation, report=progress, log=log)
