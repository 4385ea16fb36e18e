"""Inference with the prior: guided DDIM sampling for completion, and SDEdit for refinement.

Completion runs the reverse process from pure noise. Refinement (Meng et al., 2022) starts it at an
intermediate step, from the completed motion. Each prediction of the clean motion is guided, and
completion then draws from the decoder's covariance about it. B counts windows and S samples.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from mmdm import body
from mmdm.classical.baseline import Baseline, estimate, rotate_by_heading
from mmdm.evidence import RAY, Estimate, Evidence
from mmdm.nn.backend import Array
from mmdm.prior.context import Context
from mmdm.prior.features import prepare_inputs
from mmdm.prior.guidance import Guide
from mmdm.prior.loading import FirstPrior
from mmdm.prior.network import RADIUS_PER_MEAN_ERROR, SIGMA_PER_MEAN_ERROR, Denoised, Prior

_REFINE_FROM = 0.5  # chosen: the share of the schedule at which refinement starts
# Chosen: this share of the distance to a rejected measurement joins the radius.
_OUTLIER_SHARE = 0.5


@dataclass(frozen=True)
class _Window:
    """One window's encoding, and the transform between its standardised residual and the world."""

    base: Baseline
    guide: Guide
    correction: np.ndarray  # [T, J, 3] as the network gives it
    scale: np.ndarray  # [T, J] likewise
    mirrored: bool

    def unmirror(self, values: np.ndarray) -> np.ndarray:
        """Values [T, J] of the network's joints, for the person's."""
        return values[:, body.MIRROR] if self.mirrored else values

    def to_world(self, residual: np.ndarray) -> np.ndarray:
        local = self.correction + SIGMA_PER_MEAN_ERROR * self.scale[..., None] * residual
        local = body.mirror(local) if self.mirrored else local
        return self.base.positions + rotate_by_heading(local, self.base.heading)

    def to_residual(self, positions: np.ndarray) -> np.ndarray:
        local = rotate_by_heading(positions - self.base.positions, self.base.heading.conj())
        local = body.mirror(local) if self.mirrored else local
        return (local - self.correction) / (SIGMA_PER_MEAN_ERROR * self.scale[..., None])

    def guided(self, residual: np.ndarray, contact: np.ndarray | None) -> np.ndarray:
        """The guided world positions of one residual [T, J, 3]."""
        contact = None if contact is None else self.unmirror(contact)
        return self.guide(self.to_world(residual), self.unmirror(self.scale), contact)

    def summarise(self, samples: np.ndarray, log_radius: np.ndarray) -> Estimate:
        """The mean of samples [S, T, J, 3], with the decoder's radius widened at outliers."""
        positions, evidence = samples.mean(0), self.guide.evidence
        deviation = self.unmirror(self.scale * np.exp(log_radius))
        rejected = (1 - self.base.inlier_weight) * (evidence.kind > RAY)
        moved = _OUTLIER_SHARE * rejected * np.linalg.norm(positions - evidence.point, axis=-1)
        deviation = np.hypot(deviation, moved / RADIUS_PER_MEAN_ERROR)
        return Estimate(positions, deviation, deviation, samples)


@dataclass(frozen=True)
class PriorMethod:
    """The prior as a method of completion or, with `samples` of 0, of refinement.

    With `steps` of 0 the decoder does not run, and the result is the encoder's guided estimate.
    """

    network: Prior | FirstPrior
    samples: int = 0
    steps: int = 2  # predictions of the decoder in a row; the first is at the top step
    seed: int = 0
    physics: bool = True
    draws_last: bool = False  # also draw at the last step: true samples, but a noisier mean
    uses_context = True

    @property
    def window(self) -> int:
        return self.network.shape.window

    @property
    def length_estimator(self) -> PriorMethod:
        return replace(self, steps=0, physics=False)

    def __call__(
        self,
        windows: Sequence[Evidence],
        numbers: Sequence[int],
        rate: float,
        lengths: np.ndarray,
        contexts: Sequence[Context] = (),
    ) -> list[Estimate]:
        """Estimate each window. Its number seeds its noise.

        Windows with odd numbers are mirrored, so that the network's left-right bias averages out.
        """
        if not windows:
            return []
        bones, bases, guides, inputs = body.rigid_bone_lengths(lengths), [], [], []
        for evidence, number, context in zip(windows, numbers, contexts, strict=True):
            bases.append(base := estimate(evidence, rate))
            own = prepare_inputs(evidence, base, rate, bones, context)
            known = evidence, base.inlier_weight, lengths, rate, context.gravity
            guides.append(Guide(*known, *own.own_cycles(base)))
            inputs.append(vars(own.mirror() if number % 2 else own))
        batch = {name: self._stack([one[name] for one in inputs]) for name in inputs[0]}
        encoding, decoder = self.network.encode(batch), self.network.decoder
        corrections, scales = map(self._to_numpy, (encoding.correction, encoding.scale))
        encoded = [
            _Window(bases[i], guides[i], corrections[i], scales[i], mirrored=number % 2 == 1)
            for i, number in enumerate(numbers)
        ]
        zeros = self.network.backend.xp.zeros_like(encoding.correction)
        if self.steps:
            condition = decoder.prepare(encoding, batch)
            # At the top step no signal is left, so one prediction serves every sample.
            first = decoder(zeros, self._steps(decoder.schedule.steps - 1, zeros), condition)
        else:
            first = Denoised(zeros, zeros[..., 0], encoding.contact, lambda noise: noise)
        positions = self._guide(encoded, first)
        if self.samples and self.steps and (self.steps > 1 or self.draws_last):
            timesteps = decoder.schedule.ddim_timesteps(self.steps)[1:]
            samples = [
                self._reverse(encoded, positions, first, timesteps, condition, draw)
                for draw in self._noise_sources(numbers)
            ]
        elif self.steps > 1:
            for own, context in zip(positions, contexts, strict=True):
                if context.initial is not None:
                    np.copyto(own, context.initial, where=np.isfinite(context.initial))
            start = max(round(_REFINE_FROM * decoder.schedule.steps) - 1, 0)
            timesteps = decoder.schedule.ddim_timesteps(self.steps - 1, start)
            samples = [self._reverse(encoded, positions, first, timesteps, condition, None)]
        else:
            samples = [positions]
        parts = zip(encoded, np.stack(samples, 1), self._to_numpy(first.log_radius), strict=True)
        return [window.summarise(own, log_radius) for window, own, log_radius in parts]

    def _noise_sources(self, numbers: Sequence[int]) -> Iterator[Callable[[], Array]]:
        """For each sample, a source of noise [B, T, J, 3]. Antithetic pairs steady their mean."""
        shape = self.window, len(body.JOINTS), 3

        def draw(generators: list[np.random.Generator], sign: int) -> Array:
            white = [sign * rng.standard_normal(shape, np.float32) for rng in generators]
            return self.network.decoder.colour(self._stack(white))

        for pair, sign in product(range(self.samples // 2), (1, -1)):
            yield partial(
                draw, [np.random.default_rng([self.seed, n, pair]) for n in numbers], sign
            )

    def _reverse(
        self,
        windows: list[_Window],
        positions: np.ndarray,
        denoised: Denoised,
        timesteps: list[tuple[int, int]],
        condition: tuple[Array, ...],
        draw: Callable[[], Array] | None,
    ) -> np.ndarray:
        """Run DDIM on from a prediction and its guided `positions` [B, T, J, 3].

        Without `draw`, all noise is replaced by its mean of zero.
        """
        decoder = self.network.decoder
        noisy = signal_scale = noise_scale = None
        for step, _ in timesteps:
            signal = self._stack(
                [w.to_residual(x) for w, x in zip(windows, positions, strict=True)]
            )
            if draw:
                signal = signal + denoised.deviate(draw())
            if noisy is None:
                noise = draw() if draw else 0
            else:
                noise = (noisy - signal_scale * signal) / noise_scale
            steps = self._steps(step, signal)
            signal_scale, noise_scale = decoder.scales(steps)
            noisy = signal_scale * signal + noise_scale * noise
            denoised = decoder(noisy, steps, condition)
            positions = self._guide(windows, denoised)
        if draw and self.draws_last:
            parts = zip(windows, positions, self._to_numpy(denoised.deviate(draw())), strict=True)
            return np.stack([w.to_world(w.to_residual(x) + offset) for w, x, offset in parts])
        return positions

    def _guide(self, windows: list[_Window], denoised: Denoised) -> np.ndarray:
        """The guided world positions [B, T, J, 3] of a prediction."""
        contacts = 0.5 + 0.5 * np.tanh(0.5 * self._to_numpy(denoised.contact))  # the sigmoid
        parts = zip(windows, self._to_numpy(denoised.signal), contacts, strict=True)
        return np.stack([w.guided(x, contact if self.physics else None) for w, x, contact in parts])

    def _steps(self, step: int, batch: Array) -> Array:
        return self.network.backend.from_numpy(np.full(len(batch), step))

    def _stack(self, arrays: Sequence[np.ndarray]) -> Array:
        return self.network.backend.from_numpy(np.stack(arrays, dtype=np.float32))

    def _to_numpy(self, values: Array) -> np.ndarray:
        return self.network.backend.to_numpy(values)
