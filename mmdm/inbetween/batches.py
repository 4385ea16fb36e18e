"""Training windows, cut from clips and varied as users' motions vary."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mmdm.errors import ModelError
from mmdm.inbetween import body
from mmdm.inbetween.curves import resample
from mmdm.inbetween.features import CONTEXT, FIRST_AFTER, GAP, LAST_BEFORE, encode
from mmdm.inbetween.network import LONGEST, RATE, Denoiser
from mmdm.inbetween.text import words

_TEMPO = (0.8, 1.3)
_SHORTEST_CLIP = 12  # frames
_CHAINS = ((0, 2, 4), (6, 8, 10, 12))  # the left arm's and leg's landmarks; the right's follow each
_ABOVE_THE_HIPS = [*range(6), *range(14, 17)]
_SIDES = {"left": "right", "right": "left"}


def mirrored_text(text: str) -> str:
    return " ".join(_SIDES.get(word.lower(), word) for word in words(text))


def reproportioned(points: Tensor, rng: np.random.Generator) -> Tensor:
    """Landmarks [B, T, 17, 3] on other bodies: else a clip is known by its build, and recalled."""

    def draw(spread: float) -> Tensor:
        return torch.from_numpy(rng.normal(0, spread, (len(points), 1, 1, 1))).float()

    out = points.clone()
    for chain in _CHAINS:
        pair = points[:, :, chain[0] : chain[0] + 2]
        moved = draw(0.08) * (pair - pair.mean(dim=2, keepdim=True))
        for parent, joint in zip((None, *chain), chain, strict=False):
            here = slice(joint, joint + 2)
            if parent is not None:
                moved = moved + draw(0.04) * (
                    points[:, :, here] - points[:, :, parent : parent + 2]
                )
            out[:, :, here] += moved
    shoulders, hips = (points[:, :, c[0] : c[0] + 2].mean(dim=2, keepdim=True) for c in _CHAINS)
    out[:, :, body.FACE] += draw(0.1) * (points[:, :, body.FACE] - shoulders)
    out[:, :, _ABOVE_THE_HIPS] += draw(0.05) * (shoulders - hips)
    return out


class Windows:
    """Batch number i of clips [T, 17, 3] (LANDMARKS, metres, Z up, 30 frames a second)."""

    def __init__(
        self, clips: Sequence[Tensor], texts: Sequence[str], net: Denoiser, size: int, seed: int
    ) -> None:
        self.settings, self.size, self.seed = net.settings, size, seed
        self.lengths = np.array([len(clip) for clip in clips])
        if not len(clips) or self.lengths.max() < _SHORTEST_CLIP:
            raise ModelError(
                "No clip shows both shoulders, elbows, wrists, hips, knees and ankles for half a "
                "second. Give longer or more complete motion."
            )
        self.points = torch.cat(list(clips))
        self.firsts = np.cumsum(self.lengths) - self.lengths
        # Long clips repeat themselves, and lively ones have most to teach.
        speeds = np.array([float(c[:, body.LIMBS].diff(dim=0).norm(dim=-1).mean()) for c in clips])
        self.weights = self.lengths**0.8 * (0.2 + np.nan_to_num(speeds) * RATE).clip(max=3.0) ** 0.7
        self.texts = torch.stack(
            [net.text.prepare(texts), net.text.prepare([mirrored_text(text) for text in texts])]
        )

    def __call__(self, index: int) -> dict[str, Tensor]:
        rng = np.random.default_rng([self.seed, index, 1])
        usual = rng.random() < 0.6
        return self.of_length(index, rng.uniform(0.75, 1.2) if usual else rng.uniform(0.1, 2.2))

    def of_length(self, index: int, seconds: float) -> dict[str, Tensor]:
        """A batch whose transitions last about `seconds`."""
        rng = np.random.default_rng([self.seed, index])
        gap, rate = self._timing(rng, seconds)
        points, observed, clip = self._cut(rng, gap, rate)
        points = reproportioned(points, rng)
        mirror = torch.from_numpy(rng.random(self.size) < 0.5)
        points[mirror] = points[mirror][:, :, body.MIRRORED] * torch.tensor([1.0, -1.0, 1.0])
        for part in (body.TOES, body.FACE):
            points[torch.from_numpy(rng.random(self.size) < 0.3), :, part] = torch.nan
        self._jitter(rng, points, observed)
        rates = torch.from_numpy(rate).float()
        features, _ = encode(body.build_poses(points), rates)
        text = self.texts[mirror.long(), clip] * torch.from_numpy(rng.random((self.size, 1)) < 0.5)
        return {"features": features, "observed": observed, "rate": rates, "text": text}

    def _timing(self, rng: np.random.Generator, seconds: float) -> tuple[int, np.ndarray]:
        """The batch's frames of transition, and each window's frame rate [B]."""
        patch = self.settings.patch
        gap = self.settings.gap_frames(min(seconds, self.lengths.max() / RATE / 2))
        low = 0.3 * patch if gap == patch else gap - patch / 2
        high = 1.5 * gap if gap == LONGEST else gap + patch / 2
        return gap, RATE * (gap + 1) / (rng.uniform(low, high, self.size) + 1)

    def _cut(
        self, rng: np.random.Generator, gap: int, rate: np.ndarray
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Landmarks [B, T, 17, 3], which frames are observed [B, T], and the clips [B]."""
        stride = RATE / rate * np.exp(rng.uniform(np.log(_TEMPO[0]), np.log(_TEMPO[1]), self.size))
        stride = np.minimum(stride, (self.lengths.max() - 1) / (gap + 4))
        room = self.lengths - 1 - (gap + 3) * stride[:, None]
        odds = np.cumsum(self.weights * (room > 0), axis=1)
        clip = (odds < rng.random((self.size, 1)) * odds[:, -1:]).sum(axis=1)
        seam = stride + rng.random(self.size) * room[np.arange(self.size), clip]
        index = np.arange(gap + 2 * CONTEXT) - LAST_BEFORE
        short = rng.random((2, self.size, 1)) < 0.08
        kept = np.where(short, rng.choice([0, 0, 1, 2, 4, 6], short.shape), CONTEXT)
        held = index.clip(-kept[0], gap + 1 + kept[1])
        at = seam[:, None] + held * stride[:, None]
        first, count = self.firsts[clip, None], self.lengths[clip, None]
        observed = torch.from_numpy((held == index) & (at >= 0) & (at <= count - 1))
        observed[:, GAP] = False
        rows = (torch.from_numpy(x) for x in (first + at, first, first + count - 1))
        return resample(self.points, *rows), observed, clip

    def _jitter(self, rng: np.random.Generator, points: Tensor, observed: Tensor) -> None:
        """A tracker's noise, on the known segments of a quarter of the windows."""
        chosen = (rng.random(self.size) < 0.25) & observed[:, [0, -1]].all(dim=1).numpy()
        shape = (int(chosen.sum()), CONTEXT, *points.shape[2:])
        sigma = np.exp(rng.uniform(np.log(0.001), np.log(0.015), (shape[0], 1, 1, 1)))
        for side in (slice(CONTEXT), slice(FIRST_AFTER, None)):
            points[chosen, side] += torch.from_numpy(sigma * rng.standard_normal(shape)).float()
