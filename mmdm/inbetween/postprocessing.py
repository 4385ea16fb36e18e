"""Footskate clean-up by least squares, bone lengths by FABRIK, and points attached to bones.

Attached points are those that the skeleton lacks, such as fingers and markers.
"""

from __future__ import annotations

import torch
from torch import Tensor

from mmdm.inbetween import smpl
from mmdm.inbetween.curves import hermite, smoothstep
from mmdm.inbetween.features import FIRST_AFTER, GAP, LAST_BEFORE, transition_phase
from mmdm.inbetween.smpl import JointPoses, rotate
from mmdm.nn.vectors import dot, length, unit

# Weights of the footskate least squares, relative to 1 for displacing a foot. They trade
# sliding against staying close to the generated motion.
_SLIDING_WEIGHT = 60.0  # of a planted foot's movement from one frame to the next
_FLOATING_WEIGHT = 600.0  # the same upwards, where a foot never drifts
_ACCELERATION_WEIGHT = 15.0  # of the displacement's second difference
_SEAM_WEIGHT = 300.0  # of displacement next to a seam, where the speed must not jump
_SEAM_FALLOFF = 4  # that weight falls with this power of the distance from the seam
_CONTACT_RAMP = (0.35, 0.75)  # predicted contacts at which a foot starts to count, and counts fully
_FABRIK_ITERATIONS = 3
_MAX_LOWERING = 0.1  # metres by which the body comes down to a planted foot
_ABOVE_THE_FEET = [joint for joint in range(len(smpl.JOINTS)) if joint not in smpl.FEET]

# These constants are for attached points.
_OFFSET_TIME_CONSTANT = 0.06  # seconds in which a point's velocity relative to its bone decays
_DISTANCE_WEIGHT = 0.15  # of a metre from the bone, relative to a metre of movement on it
# The joint at which each joint's bone ends: its first child. The neck and the tips are points.
_BONE_ENDS = [
    smpl.PARENTS.index(joint) if joint in smpl.PARENTS and joint != smpl.NECK else joint
    for joint in range(len(smpl.JOINTS))
]
_BONE_ENDS[smpl.PELVIS] = smpl.SPINE1


def clean_up(poses: JointPoses, contacts: Tensor | None) -> JointPoses:
    """Remove footskate and restore limb lengths in the transitions of windows [B, T].

    `contacts` [B, T, 4] are those of smpl.FEET. With None, the feet are left as they are.
    """
    positions, rotations = poses.positions.clone(), poses.rotations.clone()
    if contacts is not None:
        low, high = _CONTACT_RAMP
        planted = smoothstep(((contacts - low) / (high - low)).clamp(0, 1))
        along = _solve_footskate(positions[..., :2], _SLIDING_WEIGHT * planted)
        up = _solve_footskate(positions[..., 2:], _FLOATING_WEIGHT * planted)
        shift = torch.cat([along, up], dim=-1)
        positions[:, GAP, smpl.ANKLES] += shift
        positions[:, GAP, smpl.FOOT_TIPS] += shift
        positions[:, GAP, _ABOVE_THE_FEET, 2] -= _overreach(positions, planted)
    positions[:, GAP] = _restore_trunk(positions)
    positions[:, GAP] = _restore_limb_lengths(positions)
    for start, end in smpl.LIMB_BONES:
        along = positions[:, :, start] - positions[:, :, end]
        rotations[:, :, start] = smpl.rotation_from_axes(along, rotations[:, :, start, :, 1])
    rotations[:, :, smpl.WRISTS] = rotations[:, :, smpl.ELBOWS]
    rotations[:, :, smpl.FOOT_TIPS] = rotations[:, :, smpl.ANKLES]
    return JointPoses(positions, rotations)


def _solve_footskate(positions: Tensor, weight: Tensor) -> Tensor:
    """The smallest smooth shift [B, gap, side, axes] that holds planted feet still."""
    weight = torch.minimum(weight[:, 1:], weight[:, :-1]).unflatten(2, (2, 2))  # ankle or toe, side
    steps = positions[:, :, smpl.FEET].diff(dim=1).unflatten(2, (2, 2))
    sliding = (weight[..., None] * steps).sum(dim=2).transpose(1, 2)  # [B, side, T - 1, axes]
    free = torch.eye(positions.shape[1], dtype=positions.dtype)[:, GAP]
    first, second = free.diff(dim=0), free.diff(n=2, dim=0)
    sliding_term = first.T @ (weight.sum(dim=2).mT[..., None] * first)
    inside = torch.arange(1.0, free.shape[1] + 1)
    near_seam = _SEAM_WEIGHT / inside**_SEAM_FALLOFF, _SEAM_WEIGHT / inside.flip(0) ** _SEAM_FALLOFF
    displacement_term = torch.diag(1 + near_seam[0] + near_seam[1])
    system = displacement_term + _ACCELERATION_WEIGHT * second.T @ second + sliding_term
    return -torch.linalg.solve(system, first.T @ sliding).transpose(1, 2)


def _overreach(positions: Tensor, planted: Tensor) -> Tensor:
    """How far [B, gap, 1] the body must come down for its legs to reach the planted feet."""
    hips, knees, ankles = (positions[:, :, part] for part in (smpl.HIPS, smpl.KNEES, smpl.ANKLES))
    reach = (_seam_lengths(hips - knees) + _seam_lengths(knees - ankles))[..., 0]
    legs = (hips - ankles)[:, GAP]
    highest = (reach.square() - legs[..., :2].square().sum(dim=-1)).clamp(min=0).sqrt()
    weight = planted[:, GAP].unflatten(2, (2, 2)).amax(dim=2)
    return (weight * (legs[..., 2] - highest).clamp(0, _MAX_LOWERING)).amax(dim=2, keepdim=True)


def _seam_lengths(bones: Tensor) -> Tensor:
    """The lengths [B, gap, N, 1] of bones [B, T, N, 3], blended from one seam's to the other's."""
    blend = smoothstep(transition_phase(bones.shape[1], bones)[GAP])[:, None, None]
    first, last = (length(bones[:, seam, None]) for seam in (LAST_BEFORE, FIRST_AFTER))
    return torch.lerp(first, last, blend)


def _restore_trunk(positions: Tensor) -> Tensor:
    """Positions [B, gap, 22, 3] with the hips and the shoulders as far apart as at the seams.

    The network predicts the mean of many turns, in which the body is narrower than in any of them.
    """
    new = positions[:, GAP].clone()
    for pair, *carried in ((smpl.HIPS,), (smpl.SHOULDERS, smpl.ELBOWS, smpl.WRISTS)):
        outward = positions[:, :, pair] - positions[:, :, pair].mean(dim=2, keepdim=True)
        shift = _seam_lengths(outward) * unit(outward[:, GAP]) - outward[:, GAP]
        for joints in (pair, *carried):
            new[:, :, joints] += shift
    return new


def _restore_limb_lengths(positions: Tensor) -> Tensor:
    """Positions [B, gap, 22, 3] with limbs as long as at the seams. The ankles move least."""
    lengths = [_seam_lengths(positions[:, :, a] - positions[:, :, b]) for a, b in smpl.LIMB_BONES]
    old = positions[:, GAP]
    new = old.clone()
    hips, knees, ankles = (old[:, :, part] for part in (smpl.HIPS, smpl.KNEES, smpl.ANKLES))
    thigh, shin = lengths[:2]
    # Aristidou and Lasenby's FABRIK, which does not snap a straight knee.
    for _ in range(_FABRIK_ITERATIONS):
        knees = ankles + shin * unit(knees - ankles)
        knees = hips + thigh * unit(knees - hips)
    new[:, :, smpl.KNEES] = knees
    for (start, end), bone_length in zip(smpl.LIMB_BONES[1:], lengths[1:], strict=True):
        origin = knees if start == smpl.KNEES else old[:, :, start]
        new[:, :, end] = new[:, :, start] + bone_length * unit(old[:, :, end] - origin)
    return new


def find_parent_bones(points: Tensor, poses: JointPoses) -> Tensor:
    """The parent bone [J] of points [N, J, 3], which may be NaN, judged from N poses.

    It is the bone in whose axes the point moves least, with a small preference for a near one.
    A bone is named by the joint at which it starts.
    """
    offsets = points[:, :, None] - poses.positions[:, None]
    local = rotate(poses.rotations.mT[:, None], offsets)
    movement = length(local - local.nanmean(dim=0)).nanmean(dim=0)
    bones = (poses.positions[:, _BONE_ENDS] - poses.positions)[:, None]
    along = (dot(offsets, bones) / length(bones).square()).clamp(0, 1)
    distance = length(offsets - along * bones).nanmean(dim=0)
    return (movement + _DISTANCE_WEIGHT * distance)[..., 0].nan_to_num(torch.inf).argmin(dim=1)


def move_attached_points(
    points: tuple[Tensor, Tensor],
    known: tuple[JointPoses, JointPoses],
    generated: JointPoses,
    parent_bones: Tensor,
    fps: float,
) -> Tensor:
    """Move `points` [B, T, J, 3], known before and after the gap, with the `generated` poses.

    Each point's offset from its parent bone is interpolated from one seam to the other.
    Returns [B, frames, J, 3].
    """
    before, after = (
        rotate(poses.rotations[:, :, parent_bones].mT, own - poses.positions[:, :, parent_bones])
        for own, poses in zip(points, known, strict=True)
    )
    start, end = before[:, -1:], after[:, :1]
    start_velocity, end_velocity = start - before[:, -2:][:, :1], after[:, :2][:, -1:] - end
    frames = generated.positions.shape[1]
    phase = (torch.arange(1, frames + 1) / (frames + 1))[:, None, None]
    offsets = hermite(
        start, start_velocity, end, end_velocity, phase, frames + 1, _OFFSET_TIME_CONSTANT * fps
    )
    origins, rotations = (values[:, :, parent_bones] for values in generated)
    return origins + rotate(rotations, offsets)
