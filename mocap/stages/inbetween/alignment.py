"""Rigid alignment and resampling of a second motion to the first one's joints, rate and axes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from calib.units import describe_up
from mmdm.inbetween.features import wrap_angle
from mmdm.inbetween.generation import keep_shared_landmarks
from mmdm.inbetween.smpl import FEET, PELVIS, build_poses, heading
from mmdm.nn.vectors import rotate_about_z
from mmdm.resampling import resample
from mocap.data import Motion, Source, Track, collect, frame_span, read_dense
from mocap.geometry.vectors import Z_UP, align_up, angle_between, axis_angle_rotation
from mocap.rows import blocks
from mocap.stages.inbetween.gap_filling import pick_landmarks

SAME_RATE = 2e-3  # relative; twice the difference of 29.97 from 30, so that they count as one rate
_SAME_UP = np.radians(20)  # up axes that are closer than this are two estimates of the same one
_YAW_RATE_SECONDS = 0.25  # for which a turn at a seam is expected to continue
_MIN_YAW_RATE = 0.7  # rad/s; a slower turn is taken as the sway of walking
# A text's actions lead somewhere too: at this mean speed from rest in m/s, or by this turn.
_ACTION_SPEEDS = {"walk": 0.7, "run": 1.4}
_ACTION_TURNS = {"turn around left": 0.97 * np.pi, "turn around right": -0.97 * np.pi}
_FRAME_TOLERANCE = 1e-9  # for rounding errors in fractional frame numbers


def convert_to_common(first: Motion, second: Motion) -> tuple[Motion, Motion, list[str]]:
    """Give both motions the union of their joints, and the second the first's rate and up axis.

    Also returns notes for the user on what was converted.
    """
    notes = []
    if abs(second.fps / first.fps - 1) > SAME_RATE:
        notes.append(f"B was resampled from {second.fps:g} to A's {first.fps:g} frames a second.")
        people = {k: _resample_track(t, second.fps / first.fps) for k, t in second.people.items()}
        second = replace(second, people=people, fps=first.fps)
    if angle_between(first.up, second.up) > _SAME_UP:
        notes.append(f"B was turned from {describe_up(second.up)} to {describe_up(first.up)} up.")
        second = transform_motion(
            replace(second, up=first.up), align_up(second.up, tuple(first.up)), np.zeros(3)
        )
    names = tuple(dict.fromkeys((*first.joint_names, *second.joint_names)))
    return _expand_joints(first, names), _expand_joints(second, names), notes


def transform_motion(motion: Motion, rotation: np.ndarray, shift: np.ndarray) -> Motion:
    """Replace every point x by rotation @ x + shift."""

    def parts(track: Track) -> Iterator[dict[str, np.ndarray]]:
        for rows in blocks(len(track.frames)):
            yield {"positions": (track.positions[rows] @ rotation.T + shift).astype(np.float32)}

    people = {
        k: Track(t.frames, source=t.source, **collect(parts(t))) for k, t in motion.people.items()
    }
    return replace(motion, people=people)


def find_alignment(
    before: np.ndarray, after: np.ndarray, frames: int, motion: Motion, actions: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rotation about up and the shift that put `after` [T, J, 3] where `before` leads.

    The person is assumed to accelerate uniformly between the two, on one level floor, and to go
    as far as the `actions` lead.
    """
    upright, seconds = (
        align_up(motion.up, Z_UP),
        (frames + 1) / motion.fps,
    )
    landmarks = (pick_landmarks(x[None] @ upright.T, motion.joint_names) for x in (before, after))
    a, b = (build_poses(x[0]).positions for x in keep_shared_landmarks(*landmarks))
    (velocity_a, yaw_rate_a), (velocity_b, yaw_rate_b) = (
        _measure_velocity(a, motion.fps),
        _measure_velocity(b, motion.fps),
    )
    extra_yaw = (yaw_rate_a + yaw_rate_b) * min(seconds / 2, _YAW_RATE_SECONDS)
    yaw, stride = heading(a[-1]), torch.zeros(3)
    for action in actions:
        yaw = yaw + _ACTION_TURNS.get(action, 0)
        forward = torch.tensor([_ACTION_SPEEDS.get(action, 0.0), 0, 0]) * seconds / len(actions)
        stride += rotate_about_z(forward, yaw)
    angle = yaw + extra_yaw - heading(b[0])
    coasting = (velocity_a + rotate_about_z(velocity_b, angle)) * seconds / 2
    target = a[-1, PELVIS] + max(coasting, stride, key=torch.linalg.norm)
    shift = target - rotate_about_z(b[0, PELVIS], angle)
    shift[2] = a[:, FEET, 2].min() - b[:, FEET, 2].min()
    return axis_angle_rotation(upright[2], float(angle)), shift.numpy() @ upright


def _measure_velocity(positions: torch.Tensor, fps: float) -> tuple[torch.Tensor, torch.Tensor]:
    """The pelvis's mean velocity [3] and the yaw rate of poses [T, 22, 3]."""
    seconds = max(len(positions) - 1, 1) / fps
    yaw_rate = wrap_angle(heading(positions).diff()).sum() / seconds
    steady = yaw_rate - yaw_rate.clamp(-_MIN_YAW_RATE, _MIN_YAW_RATE)
    return (positions[-1, PELVIS] - positions[0, PELVIS]) / seconds, steady


def _expand_joints(motion: Motion, names: Sequence[str]) -> Motion:
    if motion.joint_names == names:
        return motion
    slots = [names.index(name) for name in motion.joint_names]

    def parts(track: Track) -> Iterator[dict[str, np.ndarray]]:
        for rows in blocks(len(track.frames)):
            source = np.full((rows.stop - rows.start, len(names)), Source.MISSING, np.uint8)
            positions = np.full((*source.shape, 3), np.nan, np.float32)
            positions[:, slots], source[:, slots] = track.positions[rows], track.source[rows]
            yield {"positions": positions, "source": source}

    people = {k: Track(t.frames, **collect(parts(t))) for k, t in motion.people.items()}
    return replace(motion, joint_names=tuple(names), people=people)


def _resample_track(track: Track, stride: float) -> Track:
    """Interpolate the track at every `stride`-th frame: cubically, but linearly beside a gap."""
    first = np.ceil(track.frames[0] / stride - _FRAME_TOLERANCE)
    frames = np.arange(
        first, max(np.floor(track.frames[-1] / stride + _FRAME_TOLERANCE), first) + 1
    )
    times = (frames * stride - track.frames[0]).clip(0, frame_span(track) - 1)

    def parts() -> Iterator[dict[str, np.ndarray]]:
        for rows in blocks(len(frames)):
            read = slice(
                max(int(times[rows][0]) - 1, 0), min(int(times[rows][-1]) + 3, frame_span(track))
            )
            at, points = times[rows] - read.start, read_dense(track, track.positions, read)
            low, high = (
                np.floor(at + _FRAME_TOLERANCE).astype(int),
                np.ceil(at - _FRAME_TOLERANCE).astype(int),
            )
            linear = points[low] + (at - low)[:, None, None] * (points[high] - points[low])
            cubic = resample(points, at)
            positions = np.where(np.isnan(cubic), linear, cubic).astype(np.float32)
            source = read_dense(track, track.source, read, Source.MISSING)
            source = np.maximum(source[low], source[high]) * np.isfinite(positions[..., 0])
            yield {"positions": positions, "source": source}

    return Track(frames.astype(np.int64), **collect(parts()))
