"""The root-relative motion representation (22 joints by 12 values a frame) and its inverse.

A window holds CONTEXT known frames, the transition, and CONTEXT more known frames. It is scaled to
a standard leg length and expressed in axes that rotate smoothly about Z, from the heading at the
first seam to the heading at the second. Those axes depend on the known frames alone.

    joints 1-21: position from the pelvis (3), velocity (3), 6D rotation (its z and y columns)
    pelvis:      position (3), velocity (3), cosine and sine of the axes' yaw, foot contacts (4)

The pelvis needs no rotation of its own, because the hips and the neck determine it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mmdm.inbetween import smpl
from mmdm.inbetween.curves import hermite, smoothstep
from mmdm.inbetween.smpl import PELVIS, JointPoses
from mmdm.nn.vectors import length, rotate_about_z

CONTEXT = 10  # frames
VALUES = 12
POSITION, VELOCITY, ROTATION = slice(0, 3), slice(3, 6), slice(6, 12)
YAW, CONTACTS = slice(6, 8), slice(8, 12)  # in the pelvis's row
GAP = slice(CONTEXT, -CONTEXT)
LAST_BEFORE, FIRST_AFTER = CONTEXT - 1, -CONTEXT

# The weights were trained with these, so they are fixed.
LEG = 0.82  # metres from hip to ankle, about an adult's
_CONTACT_SPEED = 0.35  # m/s; a foot in contact is slower than this
_CONTACT_HEIGHT = 0.2  # metres; and it is at most this far above the lowest point of the feet
_LIMB_TIME_CONSTANT = 0.2  # seconds in which a limb's velocity decays in the interpolation
_SEAM_RISE_TIME = 0.17  # seconds in which the network's correction fades in at a seam
_SEAM_RISE_POWER = 1.5  # above 1, so that the fade starts with zero slope
_YAW_RATE_FRAMES = 4  # on each side of the transition, from which the yaw rate is measured
_YAW_RATE_KEPT = 0.7  # the fraction of that rate which is expected to continue
_YAW_RATE_SECONDS = 1.0  # for at most this long


class Placement(NamedTuple):
    """Where B windows lie in the world."""

    origin: Tensor  # [B, 3] on the floor below the pelvis at the first seam
    yaw: Tensor  # [B] the heading there
    scale: Tensor  # [B] the leg's length over LEG


def known_frames(values: Tensor) -> Tensor:
    """The two known segments of [B, T, ...], joined."""
    return torch.cat([values[:, :CONTEXT], values[:, FIRST_AFTER:]], dim=1)


def transition_phase(frames: int, like: Tensor) -> Tensor:
    """[T]: 0 at the last frame before the transition and 1 at the first after it."""
    index = torch.arange(frames, dtype=like.dtype, device=like.device)
    return (index - LAST_BEFORE) / (frames - 2 * CONTEXT + 1)


def duration(frames: int, rate: Tensor) -> Tensor:
    """Seconds from seam to seam."""
    return (frames - 2 * CONTEXT + 1) / rate


def seam_envelope(frames: int, rate: Tensor) -> Tensor:
    """A weight [B, T] from 0 to 1 that is zero, with zero slope, at the seams."""
    phase, span = transition_phase(frames, rate), duration(frames, rate)[:, None]
    distances = (s.abs() * span / _SEAM_RISE_TIME for s in (phase, 1 - phase))
    rise = [1 - torch.exp(-(distance**_SEAM_RISE_POWER)) for distance in distances]
    return rise[0] * rise[1]


def encode(poses: JointPoses, rate: Tensor) -> tuple[Tensor, Placement]:
    """Features [B, T, 22, 12] of windows [B, T, ...] at `rate` [B] frames a second.

    The known frames' features never depend on the transition's poses.
    """
    placement = _find_placement(poses.positions)
    points = poses.positions - placement.origin[:, None, None]
    points = points / placement.scale[:, None, None, None]
    velocity = _outward_differences(points) * rate[:, None, None, None]
    contacts = _detect_contacts(points, velocity)
    yaw = _interpolate_yaw(points, rate)
    points[:, :, 1:] -= points[:, :, :1].clone()
    vectors = torch.stack([points, velocity, poses.rotations[..., 2], poses.rotations[..., 1]], -2)
    features = rotate_about_z(vectors, -placement.yaw[:, None] - yaw).flatten(-2)
    features[:, :, PELVIS, YAW] = torch.stack([yaw.cos(), yaw.sin()], dim=-1)
    features[:, :, PELVIS, CONTACTS] = contacts
    return features, placement


def decode(features: Tensor, placement: Placement) -> JointPoses:
    """The inverse of `encode`."""
    angle = placement.yaw[:, None] + _read_yaw(features)
    points, _, z, y = rotate_about_z(features.unflatten(-1, (4, 3)), angle).unbind(dim=-2)
    points = joint_positions(points) * placement.scale[:, None, None, None]
    rotations = smpl.rotation_from_axes(z, y)
    trunk = points[:, :, smpl.NECK] - points[:, :, PELVIS]
    rotations[:, :, PELVIS] = smpl.girdle_rotation(points[:, :, smpl.HIPS], trunk)
    return JointPoses(points + placement.origin[:, None, None], rotations)


def mirror_features(features: Tensor) -> Tensor:
    """The features [B, T, 22, 12] of the motion's mirror image."""
    # A vector's y changes its sign. A rotation's y column still points left, so its x and z do.
    signs = features.new_tensor([1, -1, 1] * 3 + [-1, 1, -1])
    mirrored = features[:, :, smpl.MIRRORED_JOINTS] * signs
    mirrored[:, :, PELVIS, CONTACTS] = features[:, :, PELVIS, CONTACTS][..., [1, 0, 3, 2]]
    return mirrored


def joint_positions(features: Tensor) -> Tensor:
    """[B, T, 22, 3] with the pelvis's position added to the other joints'."""
    root = features[:, :, :1, POSITION]
    return torch.cat([root, root + features[:, :, 1:, POSITION]], dim=2)


def interpolate(features: Tensor, rate: Tensor) -> Tensor:
    """Hermite interpolation [B, T, 22, 12] between the seams, whose poses are held outside."""
    frames = features.shape[1]
    phase = transition_phase(frames, features).clamp(0, 1)[:, None, None]
    span = duration(frames, rate)[:, None, None, None]
    start, end = features[:, LAST_BEFORE, None], features[:, FIRST_AFTER, None]
    start_velocity = (start - features[:, LAST_BEFORE - 1, None]) * rate[:, None, None, None]
    end_velocity = (features[:, FIRST_AFTER + 1, None] - end) * rate[:, None, None, None]
    baseline = hermite(start, start_velocity, end, end_velocity, phase, span, _LIMB_TIME_CONSTANT)
    baseline[:, :, PELVIS, YAW] = features[:, :, PELVIS, YAW]
    baseline[:, :, PELVIS, CONTACTS] = torch.lerp(start, end, 0.5)[:, :, PELVIS, CONTACTS]
    # The path over the floor keeps its momentum, and is interpolated in fixed axes.
    ends = [v[:, :, PELVIS, POSITION] for v in (start, start_velocity, end, end_velocity)]
    yaw = _read_yaw(features)
    ends[2:] = [rotate_about_z(v, yaw[:, -1]) for v in ends[2:]]
    path = hermite(ends[0], ends[1], ends[2], ends[3], phase[:, 0], span[:, 0])
    baseline[:, :, PELVIS, :2] = rotate_about_z(path, -yaw)[..., :2]
    return baseline


def _read_yaw(features: Tensor) -> Tensor:
    """The axes' yaw [B, T] that the features hold."""
    cos, sin = features[:, :, PELVIS, YAW].unbind(dim=-1)
    return torch.atan2(sin, cos)


def _find_placement(positions: Tensor) -> Placement:
    known = known_frames(positions)
    hips, knees, ankles = (known[:, :, part] for part in (smpl.HIPS, smpl.KNEES, smpl.ANKLES))
    leg = (length(hips - knees) + length(knees - ankles)).mean(dim=(1, 2, 3))
    floor = known[:, :, smpl.FEET, 2].amin(dim=(1, 2))
    seam = positions[:, LAST_BEFORE]
    origin = torch.cat([seam[:, PELVIS, :2], floor[:, None]], dim=-1)
    return Placement(origin, smpl.heading(seam), leg / LEG)


def _outward_differences(values: Tensor) -> Tensor:
    """Backward differences, and forward ones after the transition, so that none reads into it."""
    steps = values.diff(dim=1)
    parts = (steps[:, :1], steps[:, :FIRST_AFTER], steps[:, FIRST_AFTER + 1 :], steps[:, -1:])
    return torch.cat(parts, dim=1)


def _detect_contacts(points: Tensor, velocity: Tensor) -> Tensor:
    """Whether each point of the feet [B, T, 4] is on the floor: both low and slow."""
    height = points[:, :, smpl.FEET, 2]
    low = height < height.amin(dim=-1, keepdim=True) + _CONTACT_HEIGHT
    return low & (length(velocity[:, :, smpl.FEET])[..., 0] < _CONTACT_SPEED)


def wrap_angle(angle: Tensor) -> Tensor:
    """The same angle between -pi and pi."""
    return (angle + math.pi) % math.tau - math.pi


def _interpolate_yaw(points: Tensor, rate: Tensor) -> Tensor:
    """The axes' yaw [B, T]. It goes the long way round if the body spins that way at the seams."""
    headings = smpl.heading(known_frames(points))
    yaw_steps = wrap_angle(headings.diff(dim=1))
    before = yaw_steps[:, LAST_BEFORE - _YAW_RATE_FRAMES : LAST_BEFORE]
    recent = torch.cat([before, yaw_steps[:, CONTEXT : CONTEXT + _YAW_RATE_FRAMES]], dim=1)
    span = duration(points.shape[1], rate).clamp(max=_YAW_RATE_SECONDS)
    expected = _YAW_RATE_KEPT * recent.mean(dim=1) * rate * span
    total = expected + wrap_angle(headings[:, CONTEXT] - headings[:, LAST_BEFORE] - expected)
    return total[:, None] * smoothstep(transition_phase(points.shape[1], points).clamp(0, 1))
