"""Completion and refinement by the paper's model, over short windows joined by overlap-add."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from mmdm.checkpoint import Checkpoint
from mmdm.classical.baseline import estimate
from mmdm.devices import make_generator
from mmdm.evidence import MASKED, MEASURED, UNOBSERVED, Evidence, WindowEstimate
from mmdm.paper.model import restore
from mmdm.prior.context import Context
from mocap.stages.completion.classical import ClassicalMethod, heuristic_error
from mocap.stages.completion.settings import CompleteSettings, RefineSettings

DEFAULT_STEPS = 5  # the paper's tenfold DDIM
MIN_JOINTS = 4  # A short window needs this many to show where a body is and faces.


class PaperMethod:
    """Cuts each window into the model's short ones, which overlap by half.

    Where the model would see almost nobody, the Kalman smoother's estimate stands.
    """

    length_estimator = None
    is_prior = False

    def __init__(
        self, checkpoint: Checkpoint, device: torch.device, settings: RefineSettings
    ) -> None:
        self.model, self.device, self.settings = restore(checkpoint).to(device), device, settings
        self.steps = settings.steps or min(DEFAULT_STEPS, self.model.schedule.steps)
        frames = self.model.window
        self.window = frames * -(-ClassicalMethod.window // frames)
        last = self.window - frames
        starts = np.append(np.arange(0, last, max(frames // 2, 1)), last)
        self.rows = starts[:, None] + np.arange(frames)  # [short windows, frames]
        self.hann = np.sin(np.pi * (np.arange(frames) + 0.5) / frames) ** 2

    def __call__(
        self,
        windows: Sequence[Evidence],
        numbers: Sequence[int],
        rate: float,
        lengths: np.ndarray,
        contexts: Sequence[Context] = (),
    ) -> list[WindowEstimate]:
        return [self._estimate(e, n, rate) for e, n in zip(windows, numbers, strict=True)]

    def _estimate(self, evidence: Evidence, number: int, rate: float) -> WindowEstimate:
        s, completing = self.settings, isinstance(self.settings, CompleteSettings)
        mask = evidence.kind < (MEASURED if completing else MASKED)
        smoothed, scale = estimate(evidence, rate).positions, heuristic_error(evidence, rate)
        wanted = (~mask[self.rows]).any(1).sum(1) >= MIN_JOINTS
        if completing:
            wanted &= (mask & (evidence.kind != UNOBSERVED).any(0))[self.rows].any((1, 2))
        rows = self.rows[wanted]
        if not len(rows):
            return WindowEstimate(smoothed, scale)
        given = np.where(mask[..., None], smoothed, evidence.point)[rows].astype(np.float32)
        positions, hidden = (torch.from_numpy(x).to(self.device) for x in (given, mask[rows]))
        generator = make_generator(s.seed, number)
        if not isinstance(s, CompleteSettings):
            refined = self.model.refine(positions, hidden, generator, self.steps)
            return WindowEstimate(self._overlap_add(refined.cpu().numpy(), rows, smoothed), scale)
        samples = self.model.complete(positions, hidden, generator, self.steps, s.samples)
        drawn = samples.cpu().numpy()
        variance = self._overlap_add(drawn.var(0), rows, scale[..., None] ** 2 / 3).sum(-1)
        mean = self._overlap_add(drawn[0] if s.draw else drawn.mean(0), rows, smoothed)
        return WindowEstimate(mean, scale, np.sqrt(variance))

    def _overlap_add(self, values: np.ndarray, rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """[T, J, 3] the weighted mean of short windows at their `rows`, and `rest` elsewhere."""
        total, weight = np.zeros((self.window, *values.shape[2:])), np.zeros((self.window, 1, 1))
        np.add.at(total, rows, values * self.hann[:, None, None])
        np.add.at(weight, rows, self.hann[:, None, None])
        return np.where(weight > 0, total / np.where(weight > 0, weight, 1), rest)
