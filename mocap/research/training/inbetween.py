"""Training data and task of an in-betweening preset, for `mocap train`."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mmdm.inbetween.actions import LABELS
from mmdm.inbetween.curves import resample_held
from mmdm.inbetween.generation import load_denoiser
from mmdm.inbetween.network import RATE, Denoiser, InbetweenModelSettings
from mmdm.inbetween.text import make_vocabulary
from mmdm.inbetween.training import InbetweenTask
from mmdm.inbetween.windows import WindowBatches
from mmdm.training.loop import Batch
from mmdm.training.settings import TrainSettings
from mocap.research.training.clips import Described
from mocap.skeleton import BODY_JOINTS
from mocap.stages.inbetween.alignment import SAME_RATE
from mocap.stages.inbetween.gap_filling import pick_landmarks

# These are enough for steady statistics, and few enough to be quick.
_NORMALISATION_WINDOWS = 512
_VALIDATION_BATCHES = 3
_SECONDS = 1.0  # the length of the transitions that are used for normalisation and validation


def build(
    training: Described,
    val: Described,
    model: dict[str, Any],
    train: TrainSettings,
    ckpt: Path | None,
) -> tuple[InbetweenTask, WindowBatches, list[Batch]]:
    """The task, its batches and validation batches. A `ckpt` keeps its sizes and vocabulary."""
    net = load_denoiser(ckpt, LABELS) if ckpt else None
    settings = InbetweenModelSettings.from_plain(model)
    clips, texts = _to_landmarks(training)
    if net is None:
        net = Denoiser(replace(settings, vocabulary=make_vocabulary(texts), actions=LABELS))
        windows = WindowBatches(clips, texts, net, _NORMALISATION_WINDOWS, train.seed)
        sample = windows.with_duration(0, _SECONDS, labels=False)
        net.fit_normalisation(sample["features"], sample["rate"])
    batches = WindowBatches(clips, texts, net, train.batch_size, train.seed)
    held_out = WindowBatches(*_to_landmarks(val), net, train.batch_size, 0)
    validation = [
        held_out.with_duration(i, _SECONDS, labels=False) for i in range(_VALIDATION_BATCHES)
    ]
    return InbetweenTask(net), batches, validation


def _to_landmarks(described: Described) -> tuple[list[Tensor], list[str]]:
    """Clips [T, 17, 3] at the model's rate, and their descriptions."""
    clips = []
    for take, _ in described:
        clip = pick_landmarks(take.positions, BODY_JOINTS)
        if not math.isclose(take.fps, RATE, rel_tol=SAME_RATE):
            at = torch.arange(0, len(clip) - 1, take.fps / RATE, dtype=torch.float64)
            clip = resample_held(clip, at, 0, len(clip) - 1)
        clips.append(clip)
    return clips, [text for _, text in described]
