"""Inference with the prior: its best estimate, or a draw by guided DDIM sampling.

The decoder's first prediction, from pure noise, is the best estimate. Further steps draw from the
decoder's covariance about each guided prediction. In refinement they are SDEdit (Meng et al., 2022)
instead, which starts from the completed motion at an intermediate step. B counts windows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, product

import numpy as np

from mmdm import body
from mmdm.classical.baseline import Baseline, estimate, rotate_by_heading
from mmdm.evidence import RAY, Evidence, WindowEstimate
from mmdm.nn.backend import Array
from mmdm.prior.context import Context
from mmdm.prior.drawing import SPREAD, settle, smooth_noise
from mmdm.prior.features import prepare_inputs
from mmdm.prior.guidance import Guide
from mmdm.prior.network import RADIUS_PER_MEAN_ERROR, SIGMA_PER_MEAN_ERROR, Denoised, Prior

_REFINE_FROM = 0.5  # Refinement in several steps starts at this share of the schedule.
# This share of the distance to a rejected measurement joins the radius.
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

    def summarise(self, positions: np.ndarray, log_radius: np.ndarray) -> WindowEstimate:
        """The estimate of world `positions` [T, J, 3], with its radius widened at outliers."""
        evidence = self.guide.evidence
        deviation = self.unmirror(self.scale * np.exp(log_radius))
        rejected = (1 - self.base.inlier_weight) * (evidence.kind > RAY)
        moved = _OUTLIER_SHARE * rejected * np.linalg.norm(positions - evidence.point, axis=-1)
        deviation = np.hypot(deviation, moved / RADIUS_PER_MEAN_ERROR)
        return WindowEstimate(positions, deviation, deviation)


@dataclass(frozen=True)
class PriorMethod:
    """The prior as a method of completion or, with `samples` of 0, of refinement.

    With `steps` of 0 the decoder does not run, and the result is the encoder's guided estimate.
    """

    network: Prior
    samples: int = 0
    steps: int = 1  # predictions of the decoder in a row; the first is at the top step
    seed: int = 0
    physics: bool = True
    draw: bool = False  # give one sample in place of the mean
    is_prior = True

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
    ) -> list[WindowEstimate]:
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
        if self.draw:
            samples = [self._draw(encoded, positions, first, condition, contexts)]
        elif self.samples and self.steps > 1:
            timesteps = decoder.schedule.ddim_timesteps(self.steps)[1:]
            samples = [
                self._reverse(encoded, positions, first, timesteps, condition, draw)[0]
                for draw in self._noise_sources(numbers)
            ]
        elif self.steps > 1:
            for own, context in zip(positions, contexts, strict=True):
                if context.initial is not None:
                    np.copyto(own, context.initial, where=np.isfinite(context.initial))
            start = max(round(_REFINE_FROM * decoder.schedule.steps) - 1, 0)
            timesteps = decoder.schedule.ddim_timesteps(self.steps - 1, start)
            samples = [self._reverse(encoded, positions, first, timesteps, condition, None)[0]]
        else:
            samples = [positions]
        radii = self._to_numpy(first.log_radius)
        parts = zip(encoded, np.mean(samples, axis=0), radii, strict=True)
        return [window.summarise(*own) for window, *own in parts]

    def _draw(
        self,
        windows: list[_Window],
        best: np.ndarray,
        first: Denoised,
        condition: tuple[Array, ...],
        contexts: Sequence[Context],
    ) -> np.ndarray:
        """One sample [B, T, J, 3], given the `first` prediction and its guided positions."""
        calls, rate = count(), windows[0].guide.rate

        def noise() -> Array:
            call, fields = next(calls), []
            for window, context in zip(windows, contexts, strict=True):
                key, start = (self.seed, context.person, call), round(context.start * rate)
                field = smooth_noise(key, start, self.window, rate)
                fields.append(body.mirror(field) if window.mirrored else field)
            return self._stack(fields)

        # The person's own cycles would pull every draw back onto one path.
        windows = [replace(w, guide=replace(w.guide, follows_cycles=False)) for w in windows]
        timesteps = self.network.decoder.schedule.ddim_timesteps(max(self.steps, 2))[1:]
        drawn, last = self._reverse(windows, best, first, timesteps, condition, noise, SPREAD)
        parts = zip(windows, drawn, best, self._contacts(last), strict=True)
        return np.stack(
            [
                settle(x, mean, w.guide, w.unmirror(w.scale), w.unmirror(c))
                for w, x, mean, c in parts
            ]
        )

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
        spread: float = 1.0,
    ) -> tuple[np.ndarray, Denoised]:
        """Run DDIM on from a prediction and its guided `positions` [B, T, J, 3].

        Without `draw`, all noise is replaced by its mean of zero. Returns the last guided positions
        and prediction.
        """
        decoder = self.network.decoder
        noisy = signal_scale = noise_scale = None
        for step, _ in timesteps:
            signal = self._stack(
                [w.to_residual(x) for w, x in zip(windows, positions, strict=True)]
            )
            if draw:
                signal = signal + spread * denoised.deviate(draw())
            if noisy is None:
                noise = draw() if draw else 0
            else:
                noise = (noisy - signal_scale * signal) / noise_scale
            steps = self._steps(step, signal)
            signal_scale, noise_scale = decoder.scales(steps)
            noisy = signal_scale * signal + noise_scale * noise
            denoised = decoder(noisy, steps, condition)
            positions = self._guide(windows, denoised)
        return positions, denoised

    def _guide(self, windows: list[_Window], denoised: Denoised) -> np.ndarray:
        """The guided world positions [B, T, J, 3] of a prediction."""
        parts = zip(windows, self._to_numpy(denoised.signal), self._contacts(denoised), strict=True)
        return np.stack([w.guided(x, contact if self.physics else None) for w, x, contact in parts])

    def _contacts(self, denoised: Denoised) -> np.ndarray:
        return 0.5 + 0.5 * np.tanh(0.5 * self._to_numpy(denoised.contact))  # the sigmoid

    def _steps(self, step: int, batch: Array) -> Array:
        return self.network.backend.from_numpy(np.full(len(batch), step))

    def _stack(self, arrays: Sequence[np.ndarray]) -> Array:
        return self.network.backend.from_numpy(np.stack(arrays, dtype=np.float32))

    def _to_numpy(self, values: Array) -> np.ndarray:
        return self.network.backend.to_numpy(values)
