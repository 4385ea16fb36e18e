"""The paper's ablations at a small, equal training budget, scored on the CMU `val` clips.

python -m benchmarks.ablations --data DIR [--steps N] [--seeds N] [--out DIR]
The same command again goes on from the runs that have finished.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.results import publish_table
from mmdm.body import GRAVITY, JOINTS
from mmdm.devices import make_generator, one_thread
from mmdm.nn.encoder import EncoderSettings
from mmdm.paper.model import PaperModel, PaperSettings
from mmdm.training.loop import Batch, fit
from mmdm.training.settings import TrainSettings
from mocap.commands import console
from mocap.commands.exit_codes import run_with_exit_codes
from mocap.research.evaluation.datasets import find_dataset
from mocap.research.evaluation.table import Column, Row, Table
from mocap.research.training.clips import (
    AugmentedClip,
    WindowSampler,
    label_contacts,
    read_training_clips,
)
from mocap.research.training.paper import paper_batches
from mocap.skeleton import LIMB_JOINTS
from mocap.stages.completion.paper import DEFAULT_STEPS, MIN_JOINTS
from mocap.stages.completion.settings import MaskSettings

# The budget is chosen so that one seed of every variant takes ten minutes on one core.
_ENCODER = EncoderSettings(width=32, depth=2, heads=2, head_size=16, ffn_size=64)
_REFERENCE = PaperSettings(_ENCODER, decoder_depth=1, residual=True, top_share=0.25)
_TRAINING = TrainSettings(batch_size=8, learning_rate=1e-2, optimizer="muon", warmup=10)
# Each phase, with its share of the steps and its masking ratio.
_PHASES = (("pretrain", 0.2, 0.5), ("finetune", 0.2, 0.3), ("refine", 0.6, 0.3))
_SCORED_BATCHES, _SCORED_BATCH_SIZE = 16, 32
_TIMED_WINDOWS, _TIMINGS = 2, 2
_LIMBS = torch.tensor([name in LIMB_JOINTS for name in JOINTS])

# What each variant changes. `patterns` are those of pre-training and of the later phases.
VARIANTS: dict[str, dict[str, Any]] = {
    "reference": {},
    "KAA, trajectory first": {"variant": "trajectory-first"},
    "S": {"variant": "s"},
    "T": {"variant": "t"},
    "S&T": {"variant": "s&t"},
    "pattern A": {"patterns": "AA"},
    "pattern B": {"patterns": "BB"},
    "pattern C": {"patterns": "CC"},
    "noise objective": {"objective": "noise"},
    "centroid, no augmentation": {"rotate": False, "flip": False},
    "hip": {"origin": "hip"},
    "hip, no augmentation": {"origin": "hip", "rotate": False, "flip": False},
    "no residual form": {"residual": False},
}
_COLUMNS = (
    Column("complete_mm", "complete\nMPJPE mm"),
    Column("refine_mm", "refine\nMPJPE mm"),
    Column("accel_mm", "refine\naccel mm"),
    Column("time", "CPU time\nratio", 2),
)
_NOTES = (
    "The reference is KAA, pattern A then C, the signal objective, the centroid, augmentation and "
    "the residual form. Errors are the mean ± standard deviation on the limb joints of CMU `val`.",
    f"CPU time is of refinement in {DEFAULT_STEPS} steps, with the network at the paper's size.",
    "The paper trains a hundred times as long and scores on Shelf, so only the order compares. Its "
    "MPJPE is 43.1 mm for KAA, 44.9 with the trajectory first, 49.2 for S, 49.0 for T and 45.6 for "
    "S&T. Its completion has 98.5 PCP with either objective, less with any one pattern, 96.2 "
    "without augmentation, 97.8 from the hip, and 94.9 with both of these changes.",
)


class _PlainSampler(WindowSampler):
    """Windows as they were recorded, so that the model's augmentation is the only one."""

    def draw(self, rng: np.random.Generator, frames: int, context: int = 0) -> AugmentedClip:
        clip = self.clips[int(np.searchsorted(self.cumulative[:-1], rng.random()))]
        start = rng.integers(max(len(clip.positions) - frames, 0) + 1)
        positions = clip.positions[start : start + frames].astype(float)
        contact = label_contacts(positions, clip.fps, GRAVITY)
        return AugmentedClip(positions, slice(0, len(positions)), clip.fps, GRAVITY, contact, clip)


def train_variant(
    changes: dict[str, Any], batches: Callable[[int], Batch], steps: int, seed: int
) -> PaperModel:
    """Take the reference with `changes` through the three phases, in `steps` in all."""
    changes = dict(changes)
    first, later = changes.pop("patterns", "AC")
    encoder = replace(_ENCODER, variant=changes.pop("variant", "kaa"))
    torch.manual_seed(seed)
    model, done = PaperModel(replace(_REFERENCE, encoder=encoder, **changes)), 0
    for (phase, share, ratio), pattern in zip(_PHASES, (first, later, later), strict=True):
        model.settings = replace(model.settings, phase=phase, pattern=pattern, ratio=ratio)
        count, decay = max(round(share * steps), 1), float(phase == "refine")
        training = replace(_TRAINING, steps=count, decay_share=decay, save_every=count, seed=seed)
        own = [batches(done + index) for index in range(count)]
        with tempfile.TemporaryDirectory() as folder:
            fit(model, own.__getitem__, training, Path(folder))
        done += count
    return model.eval()


def score_variant(model: PaperModel | None, batches: list[Batch]) -> dict[str, float]:
    """Errors in mm of the masked joints after completion, and of the measured after refinement.

    With no model, those of the input.
    """
    errors: dict[str, list[torch.Tensor]] = {"complete_mm": [], "refine_mm": [], "accel_mm": []}
    for number, batch in enumerate(batches):
        clean, known, generator = batch["clean"], batch["known"], make_generator(number)
        refined = noisy = batch["noisy"].masked_fill(~known[..., None], torch.nan)
        mask = ~known | (batch["weight"] > MaskSettings().threshold)
        scored = _LIMBS & ((~mask).any(1).sum(1) >= MIN_JOINTS)[:, None, None]
        if model:
            completed = model.complete(noisy, mask, generator, DEFAULT_STEPS, samples=2).mean(0)
            errors["complete_mm"].append((completed - clean).norm(dim=-1)[scored & mask])
            refined = model.refine(noisy, ~known, generator, DEFAULT_STEPS)
        offsets = (refined - clean).masked_fill(~(scored & known)[..., None], torch.nan)
        errors["refine_mm"].append(offsets.norm(dim=-1).flatten())
        errors["accel_mm"].append(offsets.diff(2, dim=1).norm(dim=-1).flatten())
    return {key: 1000 * float(torch.cat(parts).nanmean()) for key, parts in errors.items() if parts}


@cache
def time_encoder_variant(variant: str) -> float:
    """The least CPU seconds of a refinement at the paper's size; weights do not affect them."""
    model = PaperModel(PaperSettings(EncoderSettings(variant=variant), phase="refine")).eval()
    positions, times = torch.randn(_TIMED_WINDOWS, model.window, len(JOINTS), 3), []
    for _ in range(_TIMINGS):
        start = time.process_time()
        model.refine(positions, positions[..., 0].isnan(), make_generator(0), DEFAULT_STEPS)
        times.append(time.process_time() - start)
    return min(times)


def run_ablations(cmu: Path, steps: int, seeds: int, out: Path) -> Table:
    """Train and score what `out` does not hold yet."""
    train, val = ([clip for clip, _ in part] for part in read_training_clips([cmu], 0))
    held_out = paper_batches(WindowSampler(val), _REFERENCE.window, _SCORED_BATCH_SIZE, 0)
    scored = [held_out(index) for index in range(_SCORED_BATCHES)]
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in VARIANTS}
    out.mkdir(parents=True, exist_ok=True)
    for seed in range(seeds):
        make = paper_batches(_PlainSampler(train), _REFERENCE.window, _TRAINING.batch_size, seed)
        batches = lru_cache(maxsize=None)(make)  # every variant learns from the same windows
        for name, changes in VARIANTS.items():
            path = out / f"{steps} steps, seed {seed}, {name}.json"
            if not path.exists():
                console.say(f"Training: {name}, seed {seed}")
                figures = score_variant(train_variant(changes, batches, steps, seed), scored)
                path.write_text(json.dumps(figures))
            runs[name].append(json.loads(path.read_text()))
    rows = [Row("input", score_variant(None, scored))]
    for name, changes in VARIANTS.items():
        row = Row.of_runs(name, runs[name])
        if not changes or "variant" in changes:
            ratio = time_encoder_variant(changes.get("variant", "kaa")) / time_encoder_variant(
                "kaa"
            )
            row = replace(row, values={**row.values, "time": ratio})
        rows.append(row)
    budget = f"Each variant is trained {seeds} times for {steps} steps, at width {_ENCODER.width}."
    return Table("Ablations", _COLUMNS, rows, (budget, *_NOTES))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablations", description=__doc__)
    parser.add_argument("--data", type=Path, help="the CMU folder, or the one above it")
    parser.add_argument("--steps", type=int, default=2000, help="of each run, in its three phases")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("mocap-out/ablations"))
    options = parser.parse_args()
    if min(options.steps, options.seeds) < 1:
        parser.error("--steps and --seeds must be 1 or more")
    with one_thread():
        cmu = find_dataset("cmu", options.data)
        table = run_ablations(cmu, options.steps, options.seeds, options.out)
        publish_table("The paper's model", table)


if __name__ == "__main__":
    run_with_exit_codes(main)
