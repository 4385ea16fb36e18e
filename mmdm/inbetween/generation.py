"""DDIM and DDPM sampling of a transition, with the known frames imputed (the paper's Algorithm 1).

`generate` resamples two segments of any frame rate to the model's, samples, and resamples back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from mmdm.checkpoint import Checkpoint, read_checkpoint
from mmdm.inbetween import smpl
from mmdm.inbetween.curves import resample_held
from mmdm.inbetween.features import (
    CONTACTS,
    CONTEXT,
    GAP,
    LAST_BEFORE,
    decode,
    encode,
    known_frames,
    mirror_features,
)
from mmdm.inbetween.network import KIND, Condition, Denoiser, InbetweenModelSettings
from mmdm.inbetween.postprocessing import clean_up
from mmdm.inbetween.smpl import JointPoses
from mmdm.inbetween.text import Cue
from mmdm.nn.diffusion import draw_noise

_FRAME_TOLERANCE = 1e-6  # for rounding errors in fractional frame numbers


@dataclass(frozen=True)
class SamplerSettings:
    """How a transition is sampled."""

    steps: int  # of DDIM; as many as the schedule has, or more, is DDPM
    variety: float = 1.0  # scales all the noise; 0 gives the most typical transition
    emphasis: float = 1.0  # the factor of emphasis projection
    guidance: float = 0.0  # the scale of dense gradient guidance
    plant_feet: bool = True
    text_scale: float = 1.0  # of classifier-free guidance; 1 is none


def load_denoiser(path: str | Path, actions: tuple[str, ...] | None = None) -> Denoiser:
    """Load a checkpoint of `InbetweenTask`. If it knows no actions, it gets untrained `actions`."""
    return restore_denoiser(read_checkpoint(path, KIND), actions)


def restore_denoiser(checkpoint: Checkpoint, actions: tuple[str, ...] | None = None) -> Denoiser:
    """As `load_denoiser`. A checkpoint from before the actions is migrated to today's network."""
    settings = {k: v for k, v in checkpoint.settings.items() if k not in ("clip", "clip_size")}
    weights = {k.removeprefix("denoiser."): v for k, v in checkpoint.tensors.items()}
    with checkpoint.explain_misfit(), torch.random.fork_rng(devices=[]):
        learned = settings.get("actions")
        settings["actions"] = learned or actions or ()
        net = Denoiser(InbetweenModelSettings.from_plain(settings))
        if not learned:
            weights["action_code"] = net.action_code.data
        if checkpoint.settings.get("clip"):  # Without a text, CLIP's projection gave its bias.
            weights["text.vectors.weight"] = torch.zeros_like(net.text.vectors.weight)
            weights["text.project.weight"] = net.text.project.weight.data
        net.load_state_dict(weights)
    return net.eval()


def context_frames(net: Denoiser, frames: int, fps: float) -> int:
    """How many frames on each side of a transition of `frames` the model looks at."""
    gap = net.settings.gap_frames((frames + 1) / fps)
    return math.ceil((CONTEXT - 1) * (frames + 1) / (gap + 1)) + 1


def generate(
    net: Denoiser,
    before: Tensor,
    after: Tensor,
    frames: int,
    fps: float,
    cues: Sequence[Cue],
    sampling: SamplerSettings,
    generator: torch.Generator,
) -> JointPoses:
    """Generate poses [B, frames] between LANDMARKS `before` and `after` [B, one or more, 17, 3].

    Toes or a face that either segment lacks are left out of both.
    """
    gap = net.settings.gap_frames((frames + 1) / fps)
    stride = (frames + 1) / (gap + 1)  # the source's frames in one of the model's
    points, observed = _build_window(*keep_shared_landmarks(before, after), gap, stride)
    rate = torch.full((len(points),), fps / stride)
    features, placement = encode(smpl.build_poses(points), rate)
    emphasis = torch.full_like(rate, sampling.emphasis)
    words = net.text.prepare([cue.words for cue in cues])
    actions = torch.tensor([[cue.action == a for a in net.settings.actions] for cue in cues])
    parts = (features, observed.expand(len(points), -1), rate, words, actions.float(), emphasis)
    condition = Condition(*(part.to(net.mean.device) for part in parts))
    features = sample(net, condition, sampling, generator).cpu()
    contacts = features[:, :, smpl.PELVIS, CONTACTS] if sampling.plant_feet else None
    poses = clean_up(decode(features, placement), contacts)
    at = LAST_BEFORE + torch.arange(1, frames + 1, dtype=torch.float64) / stride
    positions, rotations = (_resample_frames(values, at) for values in poses)
    return JointPoses(positions, smpl.rotation_from_axes(rotations[..., 2], rotations[..., 1]))


def keep_shared_landmarks(before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """Both segments [B, T, 17, 3], with NaN for a landmark that any frame lacks."""
    lacking = torch.cat([before, after], dim=1).isnan().any(dim=(1, 3), keepdim=True)
    return before.masked_fill(lacking, torch.nan), after.masked_fill(lacking, torch.nan)


def _resample_frames(values: Tensor, at: Tensor) -> Tensor:
    return resample_held(values.transpose(0, 1), at, 0, values.shape[1] - 1).transpose(0, 1)


def _build_window(before: Tensor, after: Tensor, gap: int, stride: float) -> tuple[Tensor, Tensor]:
    """Landmarks [B, T, 17, 3] at the model's rate, and which frames are observed [T]."""
    distance = torch.arange(CONTEXT, dtype=torch.float64) * stride
    last_before, last_after = before.shape[1] - 1, after.shape[1] - 1
    placeholder = before[:, -1:].expand(-1, gap, -1, -1)
    points = torch.cat(
        [
            _resample_frames(before, last_before - distance.flip(0)),
            placeholder,
            _resample_frames(after, distance),
        ],
        dim=1,
    )
    within = (
        distance.flip(0) <= last_before + _FRAME_TOLERANCE,
        distance <= last_after + _FRAME_TOLERANCE,
    )
    return points, torch.cat([within[0], torch.zeros(gap, dtype=torch.bool), within[1]])


@torch.no_grad()
def sample(
    net: Denoiser, condition: Condition, sampling: SamplerSettings, generator: torch.Generator
) -> Tensor:
    """Sample features [B, T, 22, 12]: the known frames unchanged, and a transition between them."""
    schedule, device = net.schedule, condition.features.device
    baseline = net.baseline(condition.features, condition.rate)
    projection = net.projection(condition.emphasis)
    shape = baseline[:, GAP].shape
    noisy = sampling.variety * draw_noise(shape, generator, device)
    wiener, is_told = None, condition.words.any() or condition.actions.any()
    for step, previous in schedule.ddim_timesteps(sampling.steps):
        correction, gradient = _predict(
            net, noisy, step, condition, baseline, sampling.guidance > 0
        )
        if not is_told:  # The mean with the mirror image is more accurate, but has no side.
            mirrored = _predict_mirrored(net, noisy, step, condition) - baseline
            correction = (correction + mirrored) / 2
        elif sampling.text_scale != 1:
            untold = condition._replace(words=0 * condition.words, actions=0 * condition.actions)
            plain, _ = _predict(net, noisy, step, untold, baseline, guided=False)
            correction = torch.lerp(plain, correction, sampling.text_scale)
        signal = correction[:, GAP] * projection
        if net.scatter:
            wiener = wiener or net.scatter.wiener_filter(
                correction[:, GAP], condition.rate, projection[0, smpl.PELVIS]
            )
            alpha_bar = float(schedule.alpha_bar[step])
            signal = signal + wiener(noisy / alpha_bar**0.5 - signal, (1 - alpha_bar) / alpha_bar)
        variance = schedule.posterior_variance(step, previous)
        if sampling.steps >= schedule.steps:
            noise = sampling.variety * variance**0.5 * draw_noise(shape, generator, device)
            noisy = schedule.ddim_mean(noisy, signal, step, previous, variance) + noise
        else:
            noisy = schedule.ddim_step(noisy, signal, step, previous)
        noisy = noisy - sampling.guidance * variance * gradient
    features = condition.features.clone()
    features[:, GAP] = baseline[:, GAP] + noisy / projection
    return features


def _predict(
    net: Denoiser, noisy: Tensor, step: int, condition: Condition, baseline: Tensor, guided: bool
) -> tuple[Tensor, Tensor | float]:
    """The correction, and the gradient of its error on the known frames."""
    steps = torch.full_like(condition.rate, step, dtype=torch.long)
    if not guided:
        return net(noisy, steps, condition, baseline), 0.0
    with torch.enable_grad():
        noisy = noisy.detach().requires_grad_()
        correction = net(noisy, steps, condition, baseline)
        residual = known_frames(baseline + correction - condition.features) / net.deviation
        (gradient,) = torch.autograd.grad(residual.flatten(1).norm(dim=1).sum(), noisy)
    return correction.detach(), gradient


def _predict_mirrored(net: Denoiser, noisy: Tensor, step: int, condition: Condition) -> Tensor:
    """The features that are predicted for the mirror image, mirrored back."""
    condition = condition._replace(features=mirror_features(condition.features))
    baseline = net.baseline(condition.features, condition.rate)
    correction, _ = _predict(net, mirror_features(noisy), step, condition, baseline, guided=False)
    return mirror_features(baseline + correction)
