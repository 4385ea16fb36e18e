"""The prior's training losses. The encoder and the decoder learn together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mmdm import body
from mmdm.checkpoint import Checkpoint
from mmdm.nn.torch_backend import TorchBackend
from mmdm.prior.blocks import PriorShape
from mmdm.prior.loading import is_first_architecture, migrate
from mmdm.prior.network import KIND, RADIUS_PER_MEAN_ERROR, SIGMA_PER_MEAN_ERROR, Prior, rotate
from mmdm.training.loop import Batch, Task

# The decoder's position loss has the weight 1.
_ACCELERATION_WEIGHT, _SLIDING_WEIGHT = 0.6, 2.0
_ENCODER_WEIGHT, _SCALE_WEIGHT, _RADIUS_WEIGHT, _CONTACT_WEIGHT = 0.4, 0.1, 0.3, 0.1
_ENERGY_WEIGHT = 0.6
_UNSEEN_EXTRA_WEIGHT = 3
_TYPICAL_ERROR = 0.02  # metres; joints with a larger expected error get a smaller loss weight
_POSITION_EPSILON, _DIFFERENCE_EPSILON = 0.002, 0.001  # metres, of the Charbonnier losses
_TOP_STEP_SHARE = 5 / 8  # of the windows: that step gives the first prediction, and the radius
_MAX_RESIDUAL = 8  # standard deviations
_COVERAGE = 0.9
_FEET, _CONTACT_JOINTS = body.FEET.tolist(), [*body.HIPS.tolist(), *body.FEET.tolist()]


def _charbonnier(vectors: Tensor, epsilon: float) -> Tensor:
    return (vectors.square().sum(-1) + epsilon**2).sqrt()


def _weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum() / weight.sum().clamp(min=1)


def _normaliser(scale: Tensor) -> Tensor:
    return (scale.clamp(min=_TYPICAL_ERROR) * _TYPICAL_ERROR).rsqrt()


def _energy_score(residual: Tensor, drawn: Tensor) -> Tensor:
    """An unbiased estimate for a Gaussian of zero mean, from one draw and its antithetic twin."""
    near, far, between = (
        _charbonnier(vectors, _POSITION_EPSILON)
        for vectors in (residual - drawn, residual + drawn, 2**0.5 * drawn)
    )
    return (near + far - between) / 2


def _motion_loss(
    backend: TorchBackend, residual: Tensor, scale: Tensor, weight: Tensor, batch: Batch
) -> Tensor:
    """The errors of position, of acceleration, and of the velocity of planted feet."""
    normaliser = _normaliser(scale)
    position = _weighted_mean(normaliser * _charbonnier(residual, _POSITION_EPSILON), weight)
    acceleration = _weighted_mean(
        normaliser[:, 2:] * _charbonnier(residual.diff(2, dim=1), _DIFFERENCE_EPSILON),
        batch["weight"][:, 2:],
    )
    velocity = rotate(backend, residual[:, :, _FEET], batch["heading"]).diff(dim=1)
    planted = (normaliser * weight * batch["contact"])[:, 1:, _FEET]
    sliding = (planted * _charbonnier(velocity, _DIFFERENCE_EPSILON)).sum()
    sliding = sliding / weight.sum().clamp(min=1)
    return position + _ACCELERATION_WEIGHT * acceleration + _SLIDING_WEIGHT * sliding


class PriorTask(Task):
    """The prior with its losses.

    A batch holds the fields of `features.Inputs` and, for each frame and joint, `target` (the true
    correction), `weight` (in the losses), `unseen` (1 where there is no 3D measurement) and
    `contact` (the labels of `Encoding.contact`).
    """

    kind = KIND
    score = "unseen_ratio", "the error in gaps over the Kalman smoother's"

    def __init__(
        self, shape: PriorShape, source: Mapping[str, np.ndarray] | np.random.Generator
    ) -> None:
        """`source` holds the weights to start from, or draws new ones."""
        super().__init__()
        self.shape, self.backend = shape, TorchBackend(source, self)
        self.network = Prior(self.backend, shape)

    def describe(self) -> dict[str, Any]:
        return asdict(self.shape)

    def migrate(self, state: Checkpoint) -> bool:
        if not is_first_architecture(state.settings) or "joint_codes" not in state.arrays:
            return False
        migrated = migrate(state)
        if migrated.settings != self.describe():
            return False
        self.load_state_dict(migrated.tensors)
        return True

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        encoding, decoder, unseen = (
            self.network.encode(batch),
            self.network.decoder,
            batch["unseen"],
        )
        weight = batch["weight"] * (1 + _UNSEEN_EXTRA_WEIGHT * unseen)
        residual, scale = batch["target"] - encoding.correction, encoding.scale.detach()
        error = _charbonnier(residual.detach(), _POSITION_EPSILON)

        step, top = self._draw_steps(len(residual), residual.device)
        sigma = SIGMA_PER_MEAN_ERROR * scale[..., None]
        noise, filler = (decoder.colour(torch.randn_like(residual)) for _ in range(2))
        signal = (residual.detach() / sigma).clamp(-_MAX_RESIDUAL, _MAX_RESIDUAL)
        signal = torch.where(weight[..., None] > 0, signal, filler)
        signal_scale, noise_scale = decoder.scales(step)
        noisy = signal_scale * signal + noise_scale * noise
        denoised = decoder(noisy, step, decoder.prepare(encoding, batch))
        remainder = residual.detach() - sigma * denoised.signal
        final_error = _charbonnier(remainder.detach(), _POSITION_EPSILON)

        excess = ((final_error / (RADIUS_PER_MEAN_ERROR * scale)).log() - denoised.log_radius)[top]
        pinball = torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess)
        contact = sum(
            binary_cross_entropy_with_logits(logits, batch["contact"], reduction="none")
            for logits in (encoding.contact, denoised.contact)
        )
        assert isinstance(contact, Tensor)
        drawn = sigma * denoised.deviate(torch.randn_like(residual))
        energy = _energy_score(remainder.detach(), drawn)
        terms = {
            "encoder": _motion_loss(self.backend, residual, scale, weight, batch),
            "decoder": _motion_loss(self.backend, remainder, scale, weight, batch),
            "energy": _weighted_mean(_normaliser(scale) * energy, weight),
            # The negative log likelihood of an exponential distribution: least at the mean error.
            "scale": _weighted_mean(error / encoding.scale + encoding.scale.log(), weight),
            "radius": _weighted_mean(pinball, weight[top]),
            "contact": _weighted_mean(contact[..., _CONTACT_JOINTS], weight[..., _CONTACT_JOINTS]),
        }
        loss = (
            terms["decoder"]
            + _ENCODER_WEIGHT * terms["encoder"]
            + _ENERGY_WEIGHT * terms["energy"]
            + _SCALE_WEIGHT * terms["scale"]
            + _RADIUS_WEIGHT * terms["radius"]
            + _CONTACT_WEIGHT * terms["contact"]
        )
        # For the log: the errors at the top step, over the baseline's.
        before = _charbonnier(batch["target"], _POSITION_EPSILON)[top]
        for name, errors, where in (
            ("encoder_unseen_ratio", error, unseen),
            ("unseen_ratio", final_error, unseen),
            ("unseen_energy_ratio", energy.detach(), unseen),
            ("measured_ratio", final_error, 1 - unseen),
        ):
            share = (batch["weight"] * where)[top]
            terms[name] = (errors[top] * share).sum() / (before * share).sum().clamp(min=1e-6)
        return {"loss": loss} | terms

    def _draw_steps(self, count: int, device: torch.device) -> tuple[Tensor, slice]:
        """A step for each window, mostly high ones, and the windows that have the top step."""
        last, top = self.shape.diffusion_steps - 1, slice(max(round(_TOP_STEP_SHARE * count), 1))
        step = (last * torch.rand(count, device=device).sqrt()).long()
        step[top] = last
        return step, top
