"""The in-betweening denoiser: a transformer (the Kinematic Encoder) between two linear layers.

The paper decodes the encoder's kinematic condition, which is one token a frame. Here the output
layer reads the joint tokens, and the condition is discarded.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmdm.inbetween.features import (
    CONTACTS,
    CONTEXT,
    GAP,
    POSITION,
    VALUES,
    VELOCITY,
    YAW,
    duration,
    interpolate,
    seam_envelope,
    transition_phase,
)
from mmdm.inbetween.smpl import JOINTS, PELVIS
from mmdm.inbetween.text import WordEncoder
from mmdm.nn.diffusion import Schedule
from mmdm.nn.encoder import EncoderSettings, KinematicEncoder
from mmdm.nn.layers import FourierEncoding, StepEncoding
from mmdm.settings import check_settings, override_settings

KIND = "inbetween"
RATE = 30.0  # the nominal frames a second that the model works at
MAX_GAP = 60  # frames of a transition; a longer one is made at a lower rate

# The weights were trained with the values below, so they are fixed.
_TIME_CODE_SIZE, _TIME_CODE_SCALE = 96, 0.8  # the Fourier code of a frame's time from the seams
_WINDOW_INPUTS = 3  # duration, frame rate and emphasis, each brought to a range of about 1:
_MAX_DURATION = 4.0  # seconds
_LOG_RATE_RANGE, _LOG_RATE_GAIN = (-1.0, 1.5), 3
_HEAD_INIT_GAIN = 0.1  # an untrained network starts near the baseline
_MIN_SPREAD, _MIN_DEVIATION = 0.08, 0.01  # keep normalisation from amplifying a constant feature
# An action's moments are counted in seconds from the transition's middle, and in shares of it.
_ACTION_SECONDS, _ACTION_PHASES = torch.linspace(-1.2, 1.2, 17), torch.linspace(0, 1, 9)
_ACTION_GAIN = 8  # The actions' vectors start at zero, and this speeds up their learning.
_MIN_KERNEL_WEIGHT = 1e-4  # the smoothing kernel is cut off below this

# The constants of the Gaussian error model trade the variety of samples against smoothness.
_COVARIANCE_UPDATE_RATE = 0.01  # of the exponential moving average, each training step
_COVARIANCE_STRIDE = 3  # frames; neighbouring frames add little
_COVARIANCE_RANK = 32  # principal components that are kept, of 66
_CORRELATION_TIME = 0.22  # seconds, of the squared exponential kernel
_ERROR_FLOOR = 0.02  # metres of error that remain where the network corrects nothing


@dataclass(frozen=True)
class InbetweenModelSettings:
    """The `[model]` table of an in-betweening preset. The defaults are the paper's."""

    encoder: EncoderSettings = field(default_factory=lambda: EncoderSettings(512, 8, 8, 64, 1024))
    patch: int = 1  # frames a token
    residual: bool = False  # predict a correction to a cubic, not the motion itself
    diffusion_steps: int = 50
    signal_scale: float = 1.0  # below 1, more of the schedule is spent on the broad movement
    top_share: float = 0.0  # the fraction of training windows that get the noisiest step
    vocabulary: tuple[str, ...] = ()  # the word encoder's; made from the training clips
    actions: tuple[str, ...] = ()  # the labels that the model was trained with

    def __post_init__(self) -> None:
        checks = {
            "patch must be 1, 2 or 5": self.patch in (1, 2, 5),
            "the encoder's variant must be kaa": self.encoder.variant == "kaa",
            "signal_scale must be above 0": self.signal_scale > 0,
            "top_share must be from 0 to 1": 0 <= self.top_share <= 1,
        }
        check_settings("in-betweening", checks)

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> InbetweenModelSettings:
        """From a preset's table or a checkpoint's settings."""
        return override_settings(cls(), values)

    def gap_frames(self, seconds: float) -> int:
        """How many frames the model puts between seams that are `seconds` apart."""
        return min(max(round((seconds * RATE - 1) / self.patch), 1) * self.patch, MAX_GAP)


class Condition(NamedTuple):
    """The inputs of the denoiser for B windows of T frames."""

    features: Tensor  # [B, T, 22, 12]; of the transition only the axes' yaw is read
    observed: Tensor  # bool [B, T] False in the transition and where a short segment is held
    rate: Tensor  # [B] frames a second
    words: Tensor  # [B, vocabulary] from the word encoder's `prepare`
    actions: Tensor  # [B, actions] 1 for each label that applies
    emphasis: Tensor  # [B] the factor on the root's path; 1 for none


class Denoiser(nn.Module):
    """Predicts the clean window from the known segments, the noisy transition and the text."""

    mean: Tensor  # [22, 12] of the features
    spread: Tensor  # [22, 12] of the features
    deviation: Tensor  # [22, 12] of the features from the baseline

    def __init__(self, settings: InbetweenModelSettings) -> None:
        super().__init__()
        self.settings = s = settings
        self.schedule = Schedule(s.diffusion_steps)
        self.encoder = KinematicEncoder(s.encoder, len(JOINTS))
        width, token_width = s.encoder.width, self.encoder.token_width
        self.embed = nn.Linear(s.patch * VALUES, token_width)
        self.embed_noisy = nn.Linear(s.patch * VALUES, token_width, bias=False)
        self.time_code = FourierEncoding(2, _TIME_CODE_SIZE, scale=_TIME_CODE_SCALE)
        self.frame_code = nn.Linear(_TIME_CODE_SIZE + s.patch + _WINDOW_INPUTS, width)
        self.step_code = StepEncoding(width)
        self.text = WordEncoder(s.vocabulary, width)
        # Each action has a vector for each of a few moments of the transition.
        moments = len(_ACTION_SECONDS) + len(_ACTION_PHASES)
        self.action_code = nn.Parameter(torch.zeros(len(s.actions) * moments, width))
        self.head = nn.Linear(token_width, s.patch * VALUES)
        self.head.weight.data *= _HEAD_INIT_GAIN
        self.head.bias.data.zero_()
        self.scatter = GaussianErrorModel() if s.residual else None
        for name, value in (("mean", 0.0), ("spread", 1.0), ("deviation", 1.0)):
            self.register_buffer(name, torch.full((len(JOINTS), VALUES), value))

    @torch.no_grad()
    def fit_normalisation(self, features: Tensor, rate: Tensor) -> None:
        """Set `mean`, `spread` and `deviation` from a batch of real windows."""
        self.mean.copy_(features.mean(dim=(0, 1)))
        self.spread.copy_(features.std(dim=(0, 1)).clamp(min=_MIN_SPREAD))
        residual = (features - self.baseline(features, rate))[:, GAP]
        self.deviation.copy_(residual.square().mean(dim=(0, 1)).sqrt().clamp(min=_MIN_DEVIATION))
        self.deviation[PELVIS, YAW] = 1.0

    def baseline(self, features: Tensor, rate: Tensor) -> Tensor:
        """The features [B, T, 22, 12] that the network's output is added to."""
        if self.settings.residual:
            return interpolate(features, rate)
        baseline = self.mean.expand_as(features).clone()
        baseline[:, :, PELVIS, YAW] = features[:, :, PELVIS, YAW]
        return baseline

    def projection(self, emphasis: Tensor) -> Tensor:
        """The diagonal emphasis projection [B, 1, 22, 12], from a correction to diffused space."""
        gain = torch.ones_like(self.deviation).repeat(len(emphasis), 1, 1, 1)
        gain[:, 0, PELVIS, POSITION] = emphasis[:, None]
        gain = gain / gain.square().mean(dim=(2, 3), keepdim=True).sqrt()
        return self.settings.signal_scale * gain / self.deviation

    def forward(
        self, noisy: Tensor, step: Tensor, condition: Condition, baseline: Tensor
    ) -> Tensor:
        """The correction [B, T, 22, 12] to `baseline`, from the noisy transition [B, gap, ...]."""
        inputs = condition.features.clone()
        inputs[:, GAP] = baseline[:, GAP]
        tokens = self.embed(self._patches((inputs - self.mean) / self.spread))
        margin = CONTEXT // self.settings.patch
        noisy_tokens = self.embed_noisy(self._patches(noisy * self.schedule.scales(step, noisy)[0]))
        tokens = tokens + nn.functional.pad(noisy_tokens, (0, 0, 0, 0, margin, margin))
        code = self._frame_code(condition) + self.step_code(step)[:, None]
        code = code + self._action_code(condition)
        tokens, _ = self.encoder(tokens, code, extra=self.text(condition.words)[:, None])
        output = self.head(tokens).unflatten(-1, (-1, VALUES)).transpose(2, 3).flatten(1, 2)
        scale = self.deviation.clone()
        scale[PELVIS, YAW] = 0
        if not self.settings.residual:
            return output.float() * scale
        return self._smooth(output).float() * (scale * self._envelope(condition))

    def _patches(self, values: Tensor) -> Tensor:
        """[B, T, 22, 12] to [B, T / patch, 22, patch * 12]."""
        return values.unflatten(1, (-1, self.settings.patch)).transpose(2, 3).flatten(3)

    def _frame_code(self, condition: Condition) -> Tensor:
        """Embed each token's time and observed flags, and the values of its whole window."""
        frames, patch = condition.observed.shape[1], self.settings.patch
        phase = transition_phase(frames, condition.rate).view(-1, patch).mean(dim=1)
        span = duration(frames, condition.rate)
        times = torch.stack([phase, 1 - phase], dim=-1) * span[:, None, None]
        log_rate = (condition.rate / RATE).log().clamp(*_LOG_RATE_RANGE)
        per_window = torch.stack(
            [
                span.clamp(max=_MAX_DURATION) - 1,
                _LOG_RATE_GAIN * log_rate,
                condition.emphasis.log(),
            ],
            dim=-1,
        )
        parts = [
            self.time_code(times),
            condition.observed.unflatten(1, (-1, patch)).float(),
            per_window[:, None].expand(-1, len(phase), -1),
        ]
        return self.frame_code(torch.cat(parts, dim=-1))

    def _action_code(self, condition: Condition) -> Tensor:
        """Embed the actions [B, T / patch, width] as they are at each token's time."""
        frames, patch = condition.observed.shape[1], self.settings.patch
        phase = transition_phase(frames, condition.rate).view(-1, patch).mean(dim=1)
        seconds = (phase - 0.5) * duration(frames, condition.rate)[:, None]
        moments = torch.cat(
            [_bumps(seconds, _ACTION_SECONDS), _bumps(phase.expand_as(seconds), _ACTION_PHASES)], -1
        )
        weights = (condition.actions[:, None, :, None] * moments[:, :, None]).flatten(2)
        return _ACTION_GAIN * weights @ self.action_code

    def _smooth(self, output: Tensor) -> Tensor:
        """A Gaussian filter with a sigma of one frame, which hides the edges between tokens."""
        index = torch.arange(output.shape[1], device=output.device)
        kernel = (-0.5 * (index - index[:, None]).square()).softmax(dim=-1)
        kernel = torch.where(kernel > _MIN_KERNEL_WEIGHT, kernel, 0)
        return (kernel @ output.flatten(2)).view_as(output)

    def _envelope(self, condition: Condition) -> Tensor:
        """Weights [B, T, 22, 12] that fade the pose's correction at the seams."""
        envelope = seam_envelope(condition.observed.shape[1], condition.rate)
        unfaded = torch.zeros_like(self.deviation)
        unfaded[:, VELOCITY] = unfaded[PELVIS, CONTACTS] = 1
        return torch.maximum(envelope[..., None, None], unfaded)


def _bumps(values: Tensor, centres: Tensor) -> Tensor:
    """Gaussian basis functions [..., N] of `values` [...], at evenly spaced `centres` [N]."""
    centres = centres.to(values)
    return torch.exp(-((values[..., None] - centres) / (centres[1] - centres[0])).square())


class GaussianErrorModel(nn.Module):
    """A Gaussian model of how real transitions scatter around the network's prediction.

    A small network learns the most likely transition long before it learns to use the noisy one,
    and until then all its samples are alike. This supplies the missing part in closed form: the
    optimal denoiser for errors that are smooth in time and have the measured covariance between
    joints. Corrections and errors are those of the transition's frames, [B, gap, 22, 12].
    """

    covariance: Tensor  # [22 * 3, 22 * 3] of the positions' errors, divided by `_error_scale`

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("covariance", torch.zeros(2 * [len(JOINTS) * 3]))

    @torch.no_grad()
    def update(self, error: Tensor, correction: Tensor, rate: Tensor, weight: Tensor) -> None:
        """Update the running covariance with a batch's errors, each window with a `weight` [B]."""
        size = _error_scale(correction, rate)
        largest = size.amax(dim=1, keepdim=True)
        rows = (
            error[:, ::_COVARIANCE_STRIDE, :, POSITION]
            * (weight[:, None] / largest)[..., None, None]
        )
        rows = rows.reshape(-1, len(self.covariance))
        total = (weight[:, None] * size / largest)[:, ::_COVARIANCE_STRIDE].square().sum()
        measured = (rows.T @ rows).float() / total.clamp(min=1)
        self.covariance.lerp_(measured.nan_to_num(0, 0, 0), _COVARIANCE_UPDATE_RATE)

    def wiener_filter(
        self, correction: Tensor, rate: Tensor, projection: Tensor
    ) -> Callable[[Tensor, float], Tensor]:
        """A function from a noisy error and the variance of its noise to the expected error.

        The errors are in the diffused space, that is, multiplied by `projection` [22, 12].
        """
        scale, size = projection[:, POSITION].flatten(), _error_scale(correction, rate).cpu()
        times = torch.arange(size.shape[1]) / rate.cpu()[:, None] / _CORRELATION_TIME
        kernel = (-0.5 * (times[:, None] - times[..., None]).square()).exp()
        time_values, time_basis = torch.linalg.eigh(
            (size[:, None] * kernel * size[..., None]).double()
        )
        pose_values, pose_basis = torch.linalg.eigh(
            (scale * self.covariance * scale[:, None]).cpu()
        )
        power = (
            (time_values[..., None] * pose_values[-_COVARIANCE_RANK:])
            .clamp(min=0)
            .to(correction.device, torch.float)
        )
        time_basis, pose_basis = (
            x.float().to(correction.device) for x in (time_basis, pose_basis[:, -_COVARIANCE_RANK:])
        )

        def denoise(noisy: Tensor, variance: float) -> Tensor:
            coefficients = time_basis.mT @ noisy[..., POSITION].flatten(2) @ pose_basis
            filtered = time_basis @ (coefficients * power / (power + variance)) @ pose_basis.T
            return nn.functional.pad(filtered.unflatten(2, (-1, 3)), (0, noisy.shape[-1] - 3))

        return denoise


def _error_scale(correction: Tensor, rate: Tensor) -> Tensor:
    """The expected error [B, gap] in metres. It grows with the correction and is 0 at the seams."""
    typical = correction[..., POSITION].norm(dim=-1).mean(dim=(1, 2))
    frames = correction.shape[1] + 2 * CONTEXT
    return (_ERROR_FLOOR + typical)[:, None] * seam_envelope(frames, rate)[:, GAP]
