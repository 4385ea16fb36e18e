"""The training objective of the in-betweening denoiser."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from mmdm.checkpoint import Checkpoint
from mmdm.inbetween import smpl
from mmdm.inbetween.features import (
    CONTACTS,
    FIRST_AFTER,
    GAP,
    LAST_BEFORE,
    POSITION,
    ROTATION,
    VELOCITY,
    joint_positions,
    known_frames,
)
from mmdm.inbetween.generation import restore_denoiser
from mmdm.inbetween.network import KIND, Condition, Denoiser
from mmdm.nn.vectors import length, unit
from mmdm.training.loop import Batch, Task

_EMPHASIS_PROBABILITY = 0.1  # Some windows use emphasis, so that sampling can use it too.
_MAX_EMPHASIS = 10.0
# The weights balance terms of different units.
_LOSS_WEIGHTS = {
    "position": 1.0,  # metres
    "speed": 2.0,  # metres a frame
    "skating": 2.0,  # metres a frame
    "bones": 0.3,  # metres
    "axes": 0.1,  # about radians
    "values": 0.03,  # normalised
    "contacts": 0.04,
    "known": 0.004,  # normalised
}

_LIMB_ENDS = [joint for _, part in smpl.LIMB_BONES for joint in range(part.start, part.stop)]
_LIMB_STARTS = [smpl.PARENTS[joint] for joint in _LIMB_ENDS]
_JOINTS_TO_BONES = torch.eye(len(smpl.JOINTS))[_LIMB_ENDS]  # [10, 22]
_JOINTS_TO_BONES[range(len(_LIMB_ENDS)), _LIMB_STARTS] = -1
_ORIENTED = [*_LIMB_STARTS, smpl.SPINE1, smpl.SPINE3, smpl.HEAD]  # joints with a rotation loss


def _bone_axes(window: Tensor, limbs: Tensor) -> Tensor:
    """The unit vectors [B, gap, N, 3] that determine the bones' rotations."""
    z, y = window[:, :, _ORIENTED, ROTATION].split(3, dim=-1)
    return unit(torch.cat([limbs, z[:, :, len(_LIMB_ENDS) :], y], dim=2))


class InbetweenTask(Task):
    """The denoising objective. Batches hold the fields of `Condition` other than `emphasis`."""

    kind = KIND
    score = "position", "the joints' error in transitions, in metres"

    def __init__(self, denoiser: Denoiser) -> None:
        super().__init__()
        self.denoiser = denoiser

    def describe(self) -> dict[str, Any]:
        return asdict(self.denoiser.settings)

    def migrate(self, state: Checkpoint) -> bool:
        if "vocabulary" not in state.settings:
            return False
        migrated = restore_denoiser(state, self.denoiser.settings.actions)
        if migrated.settings != self.denoiser.settings:
            return False
        self.denoiser.load_state_dict(migrated.state_dict())
        return True

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        net, features, rate = self.denoiser, batch["features"], batch["rate"]
        last_step = net.schedule.steps - 1
        step = torch.randint_like(rate, last_step + 1, dtype=torch.long)
        step = torch.where(torch.rand_like(rate) < net.settings.top_share, last_step, step)
        exponent = torch.rand_like(rate) * (torch.rand_like(rate) < _EMPHASIS_PROBABILITY)
        emphasis = _MAX_EMPHASIS**exponent
        condition = Condition(
            features, batch["observed"], rate, batch["words"], batch["actions"], emphasis
        )
        baseline = net.baseline(features, rate)
        target = features - baseline
        signal = target[:, GAP] * net.projection(emphasis)
        noisy = net.schedule.add_noise(signal, torch.randn_like(signal), step)
        correction = net(noisy, step, condition, baseline)
        error = correction - target
        if self.training and net.scatter:
            net.scatter.update(error[:, GAP], correction[:, GAP], rate, (step == last_step).float())
        terms = self._loss_terms(error, features)
        loss = torch.stack([_LOSS_WEIGHTS[name] * value for name, value in terms.items()]).sum()
        return {"loss": loss, **terms}

    def _loss_terms(self, error: Tensor, features: Tensor) -> dict[str, Tensor]:
        span = slice(LAST_BEFORE, FIRST_AFTER + 1)
        offsets = error[:, span, :, POSITION].contiguous()
        displacement = joint_positions(offsets)
        speed = length(displacement.diff(dim=1))[..., 0]
        planted = features[:, span, smpl.PELVIS, CONTACTS][:, 1:]
        true = features[:, span, :, POSITION]
        bones = [_JOINTS_TO_BONES.to(x) @ x for x in (true, true + offsets)]
        axes = [
            _bone_axes(x, limbs[:, 1:-1])
            for x, limbs in zip((features[:, GAP], (features + error)[:, GAP]), bones, strict=True)
        ]
        scaled = (error / self.denoiser.deviation).abs()
        return {
            "position": length(displacement).mean(),
            "speed": speed.mean(),
            "skating": (speed[:, :, smpl.FEET] * planted).mean(),
            "bones": (length(bones[1]) - length(bones[0])).abs().mean(),
            "axes": length(axes[1] - axes[0]).mean(),
            "values": scaled[:, GAP, :, VELOCITY.start :].mean(),
            "contacts": error[:, GAP, smpl.PELVIS, CONTACTS].square().mean(),
            "known": known_frames(scaled).mean(),
        }
