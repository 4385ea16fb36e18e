"""DDPM and DDIM: forward diffusion and the reverse steps, in PyTorch.

A step is one int for a whole batch, or a tensor [B] with one for each item.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmdm.errors import ModelError
from mmdm.nn.schedule import VarianceSchedule


def draw_noise(
    shape: Sequence[int], generator: torch.Generator, device: torch.device | str = "cpu"
) -> Tensor:
    """Standard normal noise; a CPU generator gives the same values for every device."""
    return torch.randn(tuple(shape), generator=generator, device=generator.device).to(device)


class Schedule(VarianceSchedule):
    """A variance schedule with its forward and reverse steps on tensors."""

    def scales(self, step: int | Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of signal and of noise at `step`, shaped to multiply `like` [B, ...]."""
        index = torch.as_tensor(step).cpu()
        alpha_bar = torch.where(index < 0, 1.0, torch.from_numpy(self.alpha_bar)[index])
        alpha_bar = alpha_bar.reshape(index.shape + (1,) * (like.ndim - index.ndim))
        dtype = torch.promote_types(like.dtype, torch.float32)
        return alpha_bar.sqrt().to(like.device, dtype), (1 - alpha_bar).sqrt().to(
            like.device, dtype
        )

    def add_noise(self, signal: Tensor, noise: Tensor, step: int | Tensor) -> Tensor:
        """Forward diffusion: x_k = sqrt(alpha_bar) x_0 + sqrt(1 - alpha_bar) epsilon."""
        signal_scale, noise_scale = self.scales(step, signal)
        return signal_scale * signal + noise_scale * noise

    def signal_from_noise(self, noisy: Tensor, noise: Tensor, step: int | Tensor) -> Tensor:
        """The x_0 that a predicted epsilon implies."""
        signal_scale, noise_scale = self.scales(step, noisy)
        return (noisy - noise_scale * noise) / signal_scale

    def noise_from_signal(self, noisy: Tensor, signal: Tensor, step: int | Tensor) -> Tensor:
        """The epsilon that a predicted x_0 implies."""
        signal_scale, noise_scale = self.scales(step, noisy)
        return (noisy - signal_scale * signal) / noise_scale

    def ddpm_step(
        self, noisy: Tensor, signal: Tensor, step: int, generator: torch.Generator
    ) -> Tensor:
        """Draw x_(k-1) from the posterior q(x_(k-1) | x_k, x_0), given the predicted x_0."""
        # Ho et al., equation 7, is DDIM to the neighbouring step with eta = 1.
        return self.ddim_step(noisy, signal, step, step - 1, eta=1.0, generator=generator)

    def ddim_step(
        self,
        noisy: Tensor,
        signal: Tensor,
        step: int,
        previous: int,
        *,
        eta: float = 0.0,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Go from `step` down to `previous`, given the predicted x_0; eta > 0 adds fresh noise."""
        variance = eta**2 * self.posterior_variance(step, previous)
        mean = self.ddim_mean(noisy, signal, step, previous, variance)
        if variance == 0:
            return mean
        if generator is None:
            raise ModelError("a DDIM step with eta above 0 needs a random generator")
        return mean + math.sqrt(variance) * draw_noise(noisy.shape, generator, noisy.device)

    def ddim_mean(
        self, noisy: Tensor, signal: Tensor, step: int, previous: int, variance: float
    ) -> Tensor:
        """x_previous before fresh noise of `variance` is added: Song et al., equation 12."""
        if previous < 0:
            return signal
        alpha_bar = float(self.alpha_bar[previous])
        noise = self.noise_from_signal(noisy, signal, step)
        return math.sqrt(alpha_bar) * signal + math.sqrt(max(1 - alpha_bar - variance, 0.0)) * noise
