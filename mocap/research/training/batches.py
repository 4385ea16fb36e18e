"""Training batches for the prior, with data echoing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import lru_cache

import numpy as np
import torch

from mmdm import body
from mmdm.classical.baseline import estimate, rotate_by_heading
from mmdm.evidence import MEASURED, RAY, UNOBSERVED
from mmdm.prior.context import Context
from mmdm.prior.features import Inputs, prepare_inputs
from mmdm.prior.retrieval import Exemplars
from mmdm.training.loop import Batch
from mocap.research.training.clips import AugmentedClip, WindowSampler, cut_out_jumps
from mocap.research.training.corruption import corrupt
from mocap.research.training.presets import WindowShares

Sample = dict[str, np.ndarray]
# Making a window costs about as much as a training step on it, so each block of
# batches is used several times (data echoing), and mirrored every other time.
_BLOCK, _ECHOES = 32, 4
_CONTEXT_FRAMES = (0, 100, 250, 450)  # around a window, in which retrieval looks
_LENGTH_ERROR = (0.003, 0.035)  # the range of the relative error of measured bone lengths
_LENGTHS_GIVEN_PROBABILITY = 0.85  # the network must also work without them
_JUMP_SHARE = 0.05  # of the windows
_JUMP_FRAMES, _MIN_FRAMES_AFTER_CUT, _BEGINS_IN_JUMP_PROBABILITY = 6, 24, 0.4
_UNSEEN_HEAD_WEIGHT = 0.3  # loss weight of a head point that only the others locate
_REBUILT_HEAD_WEIGHT = 0.4  # loss weight of the head in rebuilt clips, where its yaw is a guess
# In a window with no future only the newest frames are of use, so they get this loss weight.
_NEWEST_FRAMES, _NEWEST_WEIGHT = 4, 6


def _stack(samples: Sequence[Sample]) -> Batch:
    return {name: torch.from_numpy(np.stack([s[name] for s in samples])) for name in samples[0]}


def _pad(values: np.ndarray, frames: int) -> np.ndarray:
    rest = np.zeros((frames - len(values), *values.shape[1:]), values.dtype)
    return np.concatenate([values, rest]) if len(rest) else values


def _draw_lengths(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[J] the bone lengths with a simulated measurement error."""
    lengths = body.bone_lengths(clean[rng.integers(len(clean))])
    return lengths * rng.normal(1, rng.uniform(*_LENGTH_ERROR), len(lengths))


def _choose_flight(
    stretch: AugmentedClip, rng: np.random.Generator
) -> tuple[AugmentedClip, list[int]]:
    """The frames around which the person may be lost. A window may be cut to begin in a jump."""
    flight, length = np.flatnonzero(stretch.contact[:, body.HIPS[0]]), _JUMP_FRAMES
    jumps = flight[: -length + 1][flight[length - 1 :] - flight[: -length + 1] < length]
    jumps = jumps[jumps < len(stretch.contact) - _MIN_FRAMES_AFTER_CUT]
    if not len(jumps) or rng.random() > _BEGINS_IN_JUMP_PROBABILITY:
        return stretch, flight.tolist()
    skip = int(rng.choice(jumps))
    window = slice(stretch.window.start + skip, stretch.window.stop)
    return replace(stretch, window=window, contact=stretch.contact[skip:]), [*range(4, 4 + length)]


def _prior_sample(
    sampler: WindowSampler, frames: int, shares: WindowShares, rng: np.random.Generator
) -> Sample:
    one_view, no_future = rng.random(2) < (shares.one_view, shares.no_future)
    stretch = sampler.draw(rng, frames, int(rng.choice(_CONTEXT_FRAMES)))
    if no_future:  # Retrieval must not look ahead either.
        stretch = replace(stretch, positions=stretch.positions[: stretch.window.stop])
    stretch, flight = _choose_flight(stretch, rng)
    clean, rate = stretch.positions[stretch.window], stretch.rate
    lengths = _draw_lengths(clean, rng)
    evidence = corrupt(clean, rate, lengths, rng, flight, one_view).evidence
    evidence = evidence.map(lambda values: _pad(values, frames))
    seen = (evidence.kind != UNOBSERVED).any(0)
    given = np.isin(np.arange(len(seen)), body.RIGID) & seen & seen[body.PARENTS]
    given &= rng.random() < _LENGTHS_GIVEN_PROBABILITY
    base = estimate(evidence, rate)
    context = _simulate_context(stretch, base.positions, evidence.kind == MEASURED, rng)
    inputs = prepare_inputs(evidence, base, rate, np.where(given, lengths, np.nan), context)
    weight = _pad(np.isfinite(clean[..., 0]) * seen * np.float32(1), frames)
    if seen[body.HEAD].any():  # any point of the head locates the others
        head = np.s_[: len(clean), body.HEAD]
        weight[head] = np.maximum(weight[head], _UNSEEN_HEAD_WEIGHT)
        weight[: len(clean)] *= np.isfinite(clean[..., 0])
    weight[:, body.HEAD] *= 1.0 if stretch.clip.full_rate else _REBUILT_HEAD_WEIGHT
    if no_future:
        weight[: len(clean)][-_NEWEST_FRAMES:] *= _NEWEST_WEIGHT
    correction = _pad(np.nan_to_num(clean), frames) - base.positions
    target = rotate_by_heading(correction, base.heading.conj())
    return vars(inputs) | {
        "target": np.where(weight[..., None] > 0, target, 0).astype(np.float32),
        "weight": weight,
        "unseen": (evidence.kind <= RAY).astype(np.float32),
        "contact": _pad(stretch.contact, frames),
    }


def _simulate_context(
    stretch: AugmentedClip, baseline: np.ndarray, measured: np.ndarray, rng: np.random.Generator
) -> Context:
    """The frames around the window borrow its baseline's errors and gaps, which saves time."""
    clean, count = stretch.positions[stretch.window], len(stretch.positions)
    rows = (np.arange(count) + rng.integers(len(clean))) % len(clean)
    rows[stretch.window] = np.arange(len(clean))
    smoothed = stretch.positions + (baseline[: len(clean)] - clean)[rows]
    smoothed = np.where(np.isfinite(smoothed), smoothed, baseline[rows])
    exemplars = Exemplars.from_positions(smoothed, measured[rows], np.arange(count) / stretch.rate)
    return Context(exemplars, stretch.window.start / stretch.rate, stretch.gravity)


def _mirror(sample: Sample) -> Sample:
    inputs = Inputs(*(sample[field.name] for field in fields(Inputs))).mirror()
    rest = {name: sample[name][:, body.MIRROR] for name in sample if name not in vars(inputs)}
    return vars(inputs) | rest | {"target": rest["target"] * body.FLIP_Y}


def prior_batches(
    sampler: WindowSampler, frames: int, size: int, seed: int, shares: WindowShares
) -> Callable[[int], Batch]:
    """Return the function that makes batch number i for `PriorTask`."""
    jumps = WindowSampler(cut_out_jumps(sampler.clips))

    @lru_cache(maxsize=_BLOCK)
    def samples(index: int) -> list[Sample]:
        rng = np.random.default_rng([seed, index])
        drawn = (
            jumps if jumps.clips and rng.random() < _JUMP_SHARE else sampler for _ in range(size)
        )
        return [_prior_sample(one, frames, shares, rng) for one in drawn]

    def batch(index: int) -> Batch:
        block, within = divmod(index, _BLOCK * _ECHOES)
        echo, position = divmod(within, _BLOCK)
        made, shift = samples(block * _BLOCK + position), echo * size // _ECHOES
        made = made[shift:] + made[:shift]  # the first ones get the top diffusion step
        return _stack([_mirror(sample) for sample in made] if echo % 2 else made)

    return batch
