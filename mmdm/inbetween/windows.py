"""Training batches for in-betweening: augmented windows of motion, some with labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmdm.errors import ModelError
from mmdm.inbetween import smpl
from mmdm.inbetween.actions import LOCOMOTION, SIDED
from mmdm.inbetween.curves import resample_held
from mmdm.inbetween.features import CONTEXT, FIRST_AFTER, GAP, LAST_BEFORE, encode
from mmdm.inbetween.labelling import RULES, Occurrence, Signals, find_standing, mirror
from mmdm.inbetween.network import MAX_GAP, RATE, Denoiser
from mmdm.inbetween.synthesis import playback_frames, splice
from mmdm.inbetween.text import content_words
from mmdm.resampling import resample

_MIN_CLIP_FRAMES = 12
# A batch's transitions are about the default second, long enough for an action, or of any length.
_SECONDS, _SECONDS_ODDS = ((0.8, 1.2), (1.6, 2.2), (0.1, 2.2)), (0.48, 0.27, 0.25)
_TEMPO = (0.8, 1.3)
_MIN_GAP_PATCHES = 0.3  # The shortest transition, which is stretched to one patch.
_MAX_GAP_STRETCH = 1.5  # The longest, as a multiple of the most frames that the model generates.
_MIRROR_PROBABILITY = 0.5
_WORDS_PROBABILITY = 0.25  # An unlabelled window gets its clip's description this often.
# The share of a batch that has action labels rises with the transition's length in seconds.
_LABELLED_SECONDS, _LABELLED_SHARES = (0.6, 1.0, 1.8), (0.0, 0.2, 0.5)
_SPLICED_PROBABILITY = 0.7  # A labelled window is spliced this often, and otherwise real.
_WAVE_ODDS = 3  # A wave moves few joints, so it adds little to the loss and is drawn more often.
_DROP_PROBABILITY = 0.3  # The toes are hidden this often, and so is the face.
_SHORT_PROBABILITY = (
    0.08  # A known segment has only one of these counts of extra frames this often.
)
_SHORT_FRAMES = (0, 0, 1, 2, 4, 6)
_NOISE_PROBABILITY, _NOISE_METRES = 0.25, (0.001, 0.015)
# Relative standard deviations of the shoulder or hip width, a limb bone, the neck and the trunk.
_WIDTH_SIGMA, _BONE_SIGMA, _NECK_SIGMA, _TRUNK_SIGMA = 0.08, 0.04, 0.1, 0.05
# A clip is drawn in proportion to powers of its length and of its limbs' speed, because long clips
# repeat themselves and fast ones have the most to teach.
_LENGTH_POWER, _SPEED_POWER = 0.8, 0.7
_SPEED_OFFSET, _MAX_SPEED = 0.2, 3.0  # m/s

# The landmarks of the left arm and the left leg. Each is followed by its right counterpart.
_CHAINS = tuple(
    tuple(smpl.LANDMARKS.index(f"left_{part}") for part in parts)
    for parts in (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle", "big_toe"))
)
_ABOVE_THE_HIPS = [
    *range(smpl.LANDMARKS.index("left_hip")),
    *range(smpl.FACE.start, smpl.FACE.stop),
]
_OTHER_SIDE = {"left": "right", "right": "left"}


def mirror_text(text: str) -> str:
    """Exchange the words left and right."""
    return " ".join(_OTHER_SIDE.get(word.lower(), word) for word in content_words(text))


def vary_proportions(points: Tensor, rng: np.random.Generator) -> Tensor:
    """Rescale the bones of landmarks [B, T, 17, 3], so that a build does not identify its clip."""

    def draw(sigma: float) -> Tensor:
        return torch.from_numpy(rng.normal(0, sigma, (len(points), 1, 1, 1))).float()

    out = points.clone()
    for chain in _CHAINS:
        pair = points[:, :, chain[0] : chain[0] + 2]
        shift = draw(_WIDTH_SIGMA) * (pair - pair.mean(dim=2, keepdim=True))
        for parent, joint in zip((None, *chain), chain, strict=False):
            here = slice(joint, joint + 2)
            if parent is not None:
                shift = shift + draw(_BONE_SIGMA) * (
                    points[:, :, here] - points[:, :, parent : parent + 2]
                )
            out[:, :, here] += shift
    shoulders, hips = (points[:, :, c[0] : c[0] + 2].mean(dim=2, keepdim=True) for c in _CHAINS)
    out[:, :, smpl.FACE] += draw(_NECK_SIGMA) * (points[:, :, smpl.FACE] - shoulders)
    out[:, :, _ABOVE_THE_HIPS] += draw(_TRUNK_SIGMA) * (shoulders - hips)
    return out


class _Example(NamedTuple):
    """An event, with the clip that it was found in."""

    clip: int
    mirrored: bool
    event: Occurrence


class LabelledWindows:
    """Draws windows with an action in their middle."""

    def __init__(self, clips: Sequence[np.ndarray]) -> None:
        self.clips = clips
        self.examples: dict[str, list[_Example]] = {}
        self.standing: list[tuple[int, int, int]] = []  # The clip, the first frame and the stop.
        self.locomotion: dict[int, list[tuple[str, int]]] = {}  # Each clip's strides.
        for number, clip in enumerate(clips):
            if len(clip) >= _MIN_CLIP_FRAMES:
                self._label(number, clip)
        # A clip that repeats an action many times counts as the square root of their number.
        self.odds = {}
        for action, examples in self.examples.items():
            counts = Counter(example.clip for example in examples)
            odds = np.array([counts[example.clip] ** -0.5 for example in examples])
            returns = np.array([example.event.end is None for example in examples])
            for kind in (returns, ~returns):  # Events that return are as likely as the others.
                odds[kind] /= odds[kind].sum() or 1
            self.odds[action] = odds / odds.sum()

    def _label(self, number: int, clip: np.ndarray) -> None:
        for mirrored in (False, True):
            signals = Signals(mirror(clip) if mirrored else clip)
            for action, rule in RULES.items():
                for event in rule(signals):
                    self.examples.setdefault(action, []).append(_Example(number, mirrored, event))
                    if action in LOCOMOTION:
                        self.locomotion.setdefault(number, []).append((action, event.peak))
        self.standing += [(number, *run) for run in find_standing(signals)]

    def draw(
        self, rng: np.random.Generator, frames: int, rate: float
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Landmarks [T, 17, 3], which frames lie within their clip [T], and the labels."""
        odds = np.array([_WAVE_ODDS if action == "wave" else 1 for action in self.examples])
        action = str(rng.choice(list(self.examples), p=odds / odds.sum()))
        examples = self.examples[action]
        clip, mirrored, event = examples[rng.choice(len(examples), p=self.odds[action])]
        labels = [action]
        if action in SIDED:
            left = rng.random() < _MIRROR_PROBABILITY
            labels, mirrored = [f"{action} {'left' if left else 'right'}"], mirrored != left
        spliced = bool(self.standing) and rng.random() < _SPLICED_PROBABILITY
        if spliced:
            at = playback_frames(event, frames, rate)
        else:
            centre = event.middle if event.tempo is None else event.peak
            at = centre + (np.arange(frames) - (frames - 1) / 2) * (event.tempo or 1) * RATE / rate
            strides = self.locomotion.get(clip, [])
            if rng.random() < 0.5:
                labels += {name for name, frame in strides if at[CONTEXT] < frame < at[-CONTEXT]}
        inside = at.clip(0, len(self.clips[clip]) - 1)
        points = resample(self.clips[clip], inside)
        points = mirror(points) if mirrored else points
        if spliced:
            return splice(self._stand(rng, frames), points, rate), np.ones(frames, bool), labels
        return points, at == inside, labels

    def _stand(self, rng: np.random.Generator, frames: int) -> np.ndarray:
        """A window of somebody standing, which is slowed down if the stretch is too short."""
        clip, first, stop = self.standing[rng.integers(len(self.standing))]
        span = min(frames, stop - first) - 1
        at = rng.uniform(first, stop - 1 - span) + np.linspace(0, span, frames)
        points = resample(self.clips[clip], at)
        return mirror(points) if rng.random() < _MIRROR_PROBABILITY else points


class WindowBatches:
    """Makes batches of windows, each determined by the seed and the batch's index.

    The clips are LANDMARKS [T, 17, 3] in metres with Z up, at 30 frames a second.
    """

    def __init__(
        self, clips: Sequence[Tensor], texts: Sequence[str], net: Denoiser, size: int, seed: int
    ) -> None:
        self.settings, self.size, self.seed = net.settings, size, seed
        self.lengths = np.array([len(clip) for clip in clips])
        if not len(clips) or self.lengths.max() < _MIN_CLIP_FRAMES:
            raise ModelError(
                "No clip shows both shoulders, elbows, wrists, hips, knees and ankles for half a "
                "second. Give longer or more complete motion."
            )
        self.points = torch.cat(list(clips))
        self.first_rows = np.cumsum(self.lengths) - self.lengths
        speeds = np.array([float(c[:, smpl.LIMBS].diff(dim=0).norm(dim=-1).mean()) for c in clips])
        speeds = (_SPEED_OFFSET + np.nan_to_num(speeds) * RATE).clip(max=_MAX_SPEED)
        self.weights = self.lengths**_LENGTH_POWER * speeds**_SPEED_POWER
        self.words = torch.stack(
            [net.text.prepare(texts), net.text.prepare([mirror_text(text) for text in texts])]
        )
        self.labelled = LabelledWindows([clip.numpy() for clip in clips])

    def __call__(self, index: int) -> dict[str, Tensor]:
        rng = np.random.default_rng([self.seed, index, 1])
        return self.with_duration(index, rng.uniform(*rng.choice(_SECONDS, p=_SECONDS_ODDS)))

    def with_duration(self, index: int, seconds: float, labels: bool = True) -> dict[str, Tensor]:
        """A batch whose transitions last about `seconds`. Without `labels` all are real motion."""
        rng = np.random.default_rng([self.seed, index])
        gap, rate = self._draw_timing(rng, seconds)
        points, observed, clip = self._cut_windows(rng, gap, rate)
        mirrored = torch.from_numpy(rng.random(self.size) < _MIRROR_PROBABILITY)
        points[mirrored] = torch.from_numpy(mirror(points[mirrored].numpy()))
        has_words = torch.from_numpy(rng.random((self.size, 1)) < _WORDS_PROBABILITY)
        words = self.words[mirrored.long(), clip] * has_words
        actions = torch.zeros(self.size, len(self.settings.actions))
        if labels and self.labelled.examples:
            share = np.interp(gap / RATE, _LABELLED_SECONDS, _LABELLED_SHARES)
            for row in range(round(share * self.size)):
                window, inside, names = self.labelled.draw(rng, points.shape[1], rate[row])
                points[row], observed[row] = torch.from_numpy(window), torch.from_numpy(inside)
                actions[row, [self.settings.actions.index(name) for name in names]] = 1
                words[row] = 0
            observed[:, GAP] = False
        points = vary_proportions(points, rng)
        for part in (smpl.TOES, smpl.FACE):
            points[torch.from_numpy(rng.random(self.size) < _DROP_PROBABILITY), :, part] = torch.nan
        self._add_noise(rng, points, observed)
        rates = torch.from_numpy(rate).float()
        features, _ = encode(smpl.build_poses(points), rates)
        return {
            "features": features,
            "observed": observed,
            "rate": rates,
            "words": words,
            "actions": actions,
        }

    def _draw_timing(self, rng: np.random.Generator, seconds: float) -> tuple[int, np.ndarray]:
        """The batch's frames of transition, and each window's frame rate [B]."""
        patch = self.settings.patch
        gap = self.settings.gap_frames(min(seconds, self.lengths.max() / RATE / 2))
        low = _MIN_GAP_PATCHES * patch if gap == patch else gap - patch / 2
        high = _MAX_GAP_STRETCH * gap if gap == MAX_GAP else gap + patch / 2
        return gap, RATE * (gap + 1) / (rng.uniform(low, high, self.size) + 1)

    def _cut_windows(
        self, rng: np.random.Generator, gap: int, rate: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Landmarks [B, T, 17, 3], which frames are observed [B, T], and the clips [B]."""
        stride = RATE / rate * np.exp(rng.uniform(np.log(_TEMPO[0]), np.log(_TEMPO[1]), self.size))
        stride = np.minimum(stride, (self.lengths.max() - 1) / (gap + 4))
        room = self.lengths - 1 - (gap + 3) * stride[:, None]
        cumulative = np.cumsum(self.weights * (room > 0), axis=1)
        clip = (cumulative < rng.random((self.size, 1)) * cumulative[:, -1:]).sum(axis=1)
        seam = stride + rng.random(self.size) * room[np.arange(self.size), clip]
        index = np.arange(gap + 2 * CONTEXT) - LAST_BEFORE
        short = rng.random((2, self.size, 1)) < _SHORT_PROBABILITY
        kept = np.where(short, rng.choice(_SHORT_FRAMES, short.shape), CONTEXT)
        held = index.clip(-kept[0], gap + 1 + kept[1])
        at = seam[:, None] + held * stride[:, None]
        first, count = self.first_rows[clip, None], self.lengths[clip, None]
        observed = torch.from_numpy((held == index) & (at >= 0) & (at <= count - 1))
        observed[:, GAP] = False
        rows = (torch.from_numpy(x) for x in (first + at, first, first + count - 1))
        return resample_held(self.points, *rows), observed, clip

    def _add_noise(self, rng: np.random.Generator, points: Tensor, observed: Tensor) -> None:
        """Add a tracker's white noise to the known segments of some windows, in place."""
        whole = observed[:, [0, -1]].all(dim=1).numpy()
        noisy = whole & (rng.random(self.size) < _NOISE_PROBABILITY)
        shape = (int(noisy.sum()), CONTEXT, *points.shape[2:])
        low, high = _NOISE_METRES
        sigma = np.exp(rng.uniform(np.log(low), np.log(high), (shape[0], 1, 1, 1)))
        for side in (slice(CONTEXT), slice(FIRST_AFTER, None)):
            points[noisy, side] += torch.from_numpy(sigma * rng.standard_normal(shape)).float()
