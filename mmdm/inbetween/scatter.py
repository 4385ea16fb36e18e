"""How real transitions scatter around the network's prediction, as a Gaussian.

A small network learns the likeliest transition long before it learns to read the noisy one, and
until then all its samples are alike. This is the missing part in closed form: the best denoiser
for errors that are smooth in time and have the measured covariance between joints.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mmdm.inbetween.body import JOINTS
from mmdm.inbetween.features import GAP, POSITION, seam_envelope

_FORGETTING = 0.01  # a training step
_COHERENCE = 0.22  # seconds
_RANK = 32
_CALM = 0.02  # metres: the error that is left where the network corrects nothing


class Scatter(nn.Module):
    """Corrections and errors are those of the transition's frames, [B, gap, 22, 12]."""

    covariance: Tensor  # [22 * 3, 22 * 3] of the positions' errors over `_size`

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("covariance", torch.zeros(2 * [len(JOINTS) * 3]))

    @torch.no_grad()
    def observe(self, error: Tensor, correction: Tensor, rate: Tensor, weight: Tensor) -> None:
        """Take in one training batch's errors, with a `weight` [B] for each window."""
        size = _size(correction, rate)
        largest = size.amax(dim=1, keepdim=True)
        rows = error[:, ::3, :, POSITION] * (weight[:, None] / largest)[..., None, None]
        rows = rows.reshape(-1, len(self.covariance))
        total = (weight[:, None] * size / largest)[:, ::3].square().sum()
        measured = (rows.T @ rows).float() / total.clamp(min=1)
        self.covariance.lerp_(measured.nan_to_num(0, 0, 0), _FORGETTING)

    def denoiser(
        self, correction: Tensor, rate: Tensor, projection: Tensor
    ) -> Callable[[Tensor, float], Tensor]:
        """The Wiener filter: from a noisy error and its noise's variance to the expected error.

        Errors are in the diffused space, which `projection` [22, 12] leads to.
        """
        scale, size = projection[:, POSITION].flatten(), _size(correction, rate).cpu()
        times = torch.arange(size.shape[1]) / rate.cpu()[:, None] / _COHERENCE
        kernel = (-0.5 * (times[:, None] - times[..., None]).square()).exp()
        in_time, curves = torch.linalg.eigh((size[:, None] * kernel * size[..., None]).double())
        in_pose, shapes = torch.linalg.eigh((scale * self.covariance * scale[:, None]).cpu())
        power = (
            (in_time[..., None] * in_pose[-_RANK:]).clamp(min=0).to(correction.device, torch.float)
        )
        curves, shapes = (x.float().to(correction.device) for x in (curves, shapes[:, -_RANK:]))

        def denoise(noisy: Tensor, variance: float) -> Tensor:
            parts = curves.mT @ noisy[..., POSITION].flatten(2) @ shapes
            kept = curves @ (parts * power / (power + variance)) @ shapes.T
            return nn.functional.pad(kept.unflatten(2, (-1, 3)), (0, noisy.shape[-1] - 3))

        return denoise


def _size(correction: Tensor, rate: Tensor) -> Tensor:
    """[B, gap] metres: errors are large where the correction is, and vanish at the seams."""
    typical = correction[..., POSITION].norm(dim=-1).mean(dim=(1, 2))
    frames = correction.shape[1] + GAP.start - GAP.stop
    return (_CALM + typical)[:, None] * seam_envelope(frames, rate)[:, GAP]
