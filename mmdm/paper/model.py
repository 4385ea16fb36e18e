"""The Masked Motion Diffusion Model (MMDM): a masked autoencoder with a diffusion decoder.

Jiang, Chen, Au and Xiang, "Learning Context-Adaptive Motion Priors for Masked Motion Diffusion
Models with Efficient Kinematic Attention Aggregation". docs/model.md lists the departures.

Windows are [B, T, 19, 3] in metres with Z up; masks are bool [B, T, 19], True = hidden.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmdm.body import JOINTS
from mmdm.checkpoint import Checkpoint, read_checkpoint
from mmdm.errors import ModelError
from mmdm.nn.diffusion import Schedule, draw_noise
from mmdm.nn.encoder import INDEX_SCALE, EncoderSettings, KinematicEncoder
from mmdm.nn.layers import CrossAttentionBlock, FourierEncoding, SelfAttentionBlock, StepEncoding
from mmdm.nn.vectors import length
from mmdm.paper.masking import PATTERNS, draw_mask
from mmdm.paper.preprocessing import (
    ORIGINS,
    UNIT,
    Normalised,
    augment,
    normalise,
    polynomial_residual,
)
from mmdm.settings import check_settings, override_settings
from mmdm.training.loop import Batch, Task

KIND = "paper"
PHASES = ("pretrain", "finetune", "refine")
# Refinement runs over the lowest 1 / _SUBDIVISION of the schedule, in steps that much finer.
# The noise at its top, 13 cm, is more than the error of a poor triangulation.
_SUBDIVISION = 4
# These are, in UNITs, the usual error of a noisy or interpolated joint, and the usual
# frame-to-frame noise. They bring the residual form's inputs and outputs to about 1.
_CORRECTION, _JITTER = 0.05 / UNIT, 0.02 / UNIT
_MAX_COORDINATE = 1.5 / UNIT  # no joint is further from the origin


@dataclass(frozen=True)
class PaperSettings:
    """The `[model]` table. The defaults are the paper's, for pre-training."""

    encoder: EncoderSettings = field(default_factory=EncoderSettings)
    decoder_depth: int = 3
    window: int = 10  # frames
    diffusion_steps: int = 50
    objective: str = "signal"  # or "noise"
    origin: str = "centroid"  # or "hip": what is subtracted from each frame
    rotate: bool = True  # augmentation by a random yaw
    flip: bool = True  # augmentation by swapping left and right
    residual: bool = False  # predict a correction to the interpolated input; not in the paper
    top_share: float = 0.0  # of the training windows, extra, at the top step; not in the paper
    phase: str = "pretrain"  # on clean motion; "finetune" and "refine" see noisy motion
    pattern: str = "A"
    ratio: float = 0.5

    def __post_init__(self) -> None:
        checks = {
            "decoder_depth and window must be above 0": min(self.decoder_depth, self.window) > 0,
            "objective must be signal or noise": self.objective in ("signal", "noise"),
            f"origin must be {' or '.join(ORIGINS)}": self.origin in ORIGINS,
            f"phase must be one of {', '.join(PHASES)}": self.phase in PHASES,
            f"pattern must be one of {', '.join(PATTERNS)}": self.pattern in PATTERNS,
            "ratio must be between 0 and 1": 0 < self.ratio < 1,
            "top_share must be from 0 to below 1": 0 <= self.top_share < 1,
            "joint_width must be 0": self.encoder.joint_width == 0,
        }
        check_settings("model", checks)


class Encoding(NamedTuple):
    """What the decoder is given at every step."""

    given: Normalised
    tokens: Tensor  # [B, T, 19, width]
    condition: Tensor  # [B, T or 19, width]
    code: Tensor  # [T, 19, width] the positional encoding


class _Float32Linear(nn.Linear):
    """Stays out of autocast: bfloat16 would round a coordinate by millimetres."""

    def forward(self, values: Tensor) -> Tensor:
        with torch.autocast(values.device.type, enabled=False):
            return super().forward(values.float())


class MotionDecoder(nn.Module):
    """Transformer decoder blocks over all the joint tokens, attending to the condition."""

    def __init__(self, settings: EncoderSettings, depth: int) -> None:
        super().__init__()
        sizes = (settings.width, settings.heads, settings.head_size)
        self.mask_token = nn.Parameter(torch.randn(settings.width))
        self.embed = _Float32Linear(3, settings.width)
        self.step_code = StepEncoding(settings.width)
        self.mixing = nn.ModuleList(SelfAttentionBlock(*sizes, 0) for _ in range(depth))
        self.crossing = nn.ModuleList(
            CrossAttentionBlock(*sizes, settings.ffn_size) for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(settings.width), _Float32Linear(settings.width, 3))

    def forward(self, state: Tensor, step: Tensor, encoding: Encoding) -> Tensor:
        """[..., B, T, 19, 3] for a state of that shape; leading axes are samples."""
        tokens = (encoding.tokens + self.embed(state)).flatten(-3, -2).flatten(0, -3)
        condition = encoding.condition.repeat(len(tokens) // len(encoding.condition), 1, 1)
        code = encoding.code.flatten(0, 1) + self.step_code(step)[:, None]
        for mixing, crossing in zip(self.mixing, self.crossing, strict=True):
            tokens = crossing(mixing(tokens + code), condition)
        return self.head(tokens).view_as(state)


class PaperModel(Task):
    """Batches hold `clean` and `noisy` windows, and `known` and the masking `weight` [B, T, 19]."""

    kind = KIND
    detrending: Tensor

    def __init__(self, settings: PaperSettings) -> None:
        super().__init__()
        self.settings, self.window = settings, settings.window
        self.schedule = Schedule(settings.diffusion_steps)
        self.fine_schedule = Schedule(_SUBDIVISION * settings.diffusion_steps)
        self.embed = _Float32Linear(6 if settings.residual else 3, settings.encoder.width)
        self.frame_code = FourierEncoding(1, settings.encoder.width, INDEX_SCALE)
        self.encoder = KinematicEncoder(settings.encoder, len(JOINTS))
        self.decoder = MotionDecoder(settings.encoder, settings.decoder_depth)
        self.register_buffer("detrending", polynomial_residual(self.window), persistent=False)

    def describe(self) -> dict[str, Any]:
        return asdict(self.settings)

    def encode(self, positions: Tensor, mask: Tensor) -> Encoding:
        """Run the Kinematic Encoder on the unmasked joints."""
        s = self.settings
        given = normalise(positions, mask, s.origin, s.residual)
        features = given.positions
        if s.residual:  # millimetres of noise are hard to see in a coordinate, so magnify them
            jitter = (self.detrending[..., None, None] * features[:, None]).sum(dim=2)
            features = torch.cat([features, torch.asinh(jitter / _JITTER)], dim=-1)
        frames, joints = (torch.arange(n, device=mask.device)[:, None] for n in mask.shape[1:])
        embedded, frame_code = self.embed(features), self.frame_code(frames)
        tokens, condition = self.encoder(embedded, frame_code[None], ~mask)
        masked = self.decoder.mask_token + embedded if s.residual else self.decoder.mask_token
        tokens = torch.where(mask[..., None], masked, tokens)
        code = frame_code[:, None] + self.encoder.joint_code(joints)
        return Encoding(given, tokens, condition, code)

    def predict(self, state: Tensor, step: Tensor, encoding: Encoding) -> Tensor:
        """The clean signal or the noise in `state`, at `step` [B or 1] of the fine schedule."""
        coarse_step = (step + 1) / _SUBDIVISION - 1
        if not self.settings.residual:
            return self.decoder(state, coarse_step, encoding)
        base, mask, _ = encoding.given
        scale = torch.where(mask.all(dim=1, keepdim=True), 1.0, _CORRECTION)[..., None]
        of_signal, of_noise = self.fine_schedule.scales(step, base)
        offset = state - of_signal * base
        variance = of_noise**2 + (of_signal * scale) ** 2  # of the offset
        # The decoder reads the Wiener estimate of the correction, which fades with the signal.
        output = self.decoder(of_signal * scale / variance * offset, coarse_step, encoding)
        if self.settings.objective == "signal":
            return base + scale * output
        return of_noise / variance * offset + of_signal * scale / variance.sqrt() * output

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        s = self.settings
        batch = augment(batch, s.rotate, s.flip)
        true = batch["clean"].isfinite().all(dim=-1)
        mask = draw_mask(s.pattern, s.ratio, batch["weight"])
        if s.phase == "refine":  # half of the windows are as `refine` gets them
            mask &= torch.rand(len(mask), 1, 1, device=mask.device) < 0.5
        source, known = (batch["clean"], true)
        if s.phase != "pretrain":
            source, known = batch["noisy"], batch["known"] & batch["noisy"].isfinite().all(dim=-1)
        mask |= ~known
        encoding = self.encode(source, mask)
        signal = encoding.given.from_metres(batch["clean"]).nan_to_num()
        count = self.fine_schedule.steps
        step = torch.randint(round(count / (1 - s.top_share)), (len(mask),), device=mask.device)
        step = step.clamp(max=count - 1)
        noise = torch.randn_like(signal)
        diffused = torch.ones_like(mask) if s.phase == "refine" else mask
        state = self.fine_schedule.add_noise(signal, noise, step)
        state = torch.where(diffused[..., None], state, encoding.given.positions)
        target = signal if s.objective == "signal" else noise
        distance = length(self.predict(state, step, encoding) - target)[..., 0]
        scored = diffused & true & ~mask.all(dim=(1, 2), keepdim=True)
        return {"loss": (distance * scored).sum() / scored.sum().clamp(min=1)}

    @torch.no_grad()
    def complete(
        self,
        positions: Tensor,
        mask: Tensor,
        generator: torch.Generator,
        steps: int,
        samples: int = 1,
    ) -> Tensor:
        """[samples, B, T, 19, 3] with the masked and NaN joints generated, and the rest unchanged.

        The samples start from antithetic pairs of noise, which steadies their mean.
        """
        mask = mask | positions.isnan().any(dim=-1)
        noise = draw_noise(((samples + 1) // 2, *positions.shape), generator, positions.device)
        noise = torch.cat([noise, -noise])[:samples]
        top = self.fine_schedule.steps - 1
        made = self._reverse(self.encode(positions, mask), noise, mask, top, steps, generator)
        return torch.where(mask[..., None], made, positions)

    @torch.no_grad()
    def refine(
        self, positions: Tensor, mask: Tensor, generator: torch.Generator, steps: int
    ) -> Tensor:
        """Denoise every joint, taking the motion as an intermediate state of reverse diffusion.

        Masked joints start from their positions too, but the encoder does not read them. A model
        that has not had the refinement phase has only learned to output masked joints, so there
        each half of the joints is generated from the other half.
        """
        mask, entry = mask | positions.isnan().any(dim=-1), self.schedule.steps - 1

        def denoise(hidden: Tensor, diffused: Tensor) -> Tensor:
            encoding = self.encode(positions, hidden)
            start = encoding.given.from_metres(positions)
            start = torch.where(start.isnan(), encoding.given.positions, start)
            state = self.fine_schedule.scales(entry, start)[0] * start
            return self._reverse(encoding, state, diffused, entry, steps, generator)

        if self.settings.phase == "refine":
            return denoise(mask, torch.ones_like(mask))
        half = draw_mask("A", 0.5, mask, generator)
        one, other = (denoise(hidden, hidden) for hidden in (half | mask, ~half | mask))
        return torch.where(half[..., None], one, other)

    def _reverse(
        self,
        encoding: Encoding,
        state: Tensor,
        diffused: Tensor,
        entry: int,
        steps: int,
        generator: torch.Generator,
    ) -> Tensor:
        """Take `steps` reverse steps from step `entry` of the fine schedule. Returns metres.

        That is DDPM if they are as many as `diffusion_steps`, and DDIM if they are fewer. The
        joints that are not `diffused` are restored at each step.
        """
        if not 1 <= steps <= self.schedule.steps:
            raise ModelError(
                f"steps is {steps}, and this model has {self.schedule.steps} diffusion steps. "
                f"Choose from 1 to {self.schedule.steps}."
            )
        schedule, given = self.fine_schedule, encoding.given.positions
        eta, noise = float(steps == self.schedule.steps), state
        for step, previous in schedule.ddim_timesteps(steps, entry):
            # After the refinement phase the decoder expects every joint at the step's noise level.
            level = step if self.settings.phase == "refine" else -1
            state = torch.where(diffused[..., None], state, schedule.add_noise(given, noise, level))
            signal = self.predict(state, torch.tensor([step], device=state.device), encoding)
            if self.settings.objective == "noise":  # at the top this divides by almost zero
                signal = schedule.signal_from_noise(state, signal, step)
                signal = signal.clamp(-_MAX_COORDINATE, _MAX_COORDINATE)
            state = schedule.ddim_step(state, signal, step, previous, eta=eta, generator=generator)
        return encoding.given.to_metres(state)


def restore(checkpoint: Checkpoint) -> PaperModel:
    """The model in a checkpoint of kind "paper"."""
    return checkpoint.restore(lambda values: PaperModel(override_settings(PaperSettings(), values)))


def build_task(model: dict[str, Any], ckpt: Path | None) -> PaperModel:
    """A new model; or that in `ckpt`, which takes only the phase and the masking from `model`."""
    s = override_settings(PaperSettings(), model)
    if ckpt is None:
        return PaperModel(s)
    task = restore(read_checkpoint(ckpt, KIND))
    task.settings = replace(task.settings, phase=s.phase, pattern=s.pattern, ratio=s.ratio)
    return task
