"""Fills the gap between two segments of a track by diffusion, in its own joints and axes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmdm.devices import pick_device
from mmdm.inbetween import smpl
from mmdm.inbetween.generation import (
    SamplerSettings,
    generate,
    keep_shared_landmarks,
    load_denoiser,
)
from mmdm.inbetween.network import Denoiser
from mmdm.inbetween.postprocessing import find_parent_bones, move_attached_points
from mmdm.inbetween.smpl import JointPoses, build_poses
from mmdm.inbetween.text import Cue
from mmdm.shipped import weights_path
from mocap.data import Source, Track, read_dense
from mocap.geometry.vectors import Z_UP, align_up
from mocap.splicing import Part, splice
from mocap.stages.inbetween.settings import InbetweenSettings

_CUE_SECONDS = 3.0  # The longest that one action takes: the longest transition in training.
# A point's name decides its parent bone before its movement does: a finger that hangs beside the
# thigh moves as little relative to the thigh as to the wrist.
_BONE_BY_WORD = {
    "hand|finger|thumb|index|pinky": "{side}_wrist",
    "heel|toe|foot": "{side}_ankle",
    "nose|eye|ear|mouth|face|head|skull|jaw": "head",
}


@dataclass(frozen=True)
class Segment:
    """The rows `first` to `stop` of a track, played `delay` frames later."""

    track: Track
    first: int
    stop: int
    delay: int = 0

    @classmethod
    def whole(cls, track: Track, delay: int = 0) -> Segment:
        return cls(track, 0, len(track.frames), delay)

    @property
    def frames(self) -> np.ndarray:
        return self.track.frames[self.first : self.stop] + self.delay

    def head(self, count: int) -> np.ndarray:
        """The first frames [at most count, J, 3], with missing joints interpolated."""
        first, last = self.frames[[0, -1]]
        return self._read(first, min(first + count - 1, last))

    def tail(self, count: int) -> np.ndarray:
        """The last frames [at most count, J, 3], with missing joints interpolated."""
        first, last = self.frames[[0, -1]]
        return self._read(max(last - count + 1, first), last)

    def _read(self, first: int, last: int) -> np.ndarray:
        zero = self.track.frames[0] + self.delay
        part = slice(first - zero, last + 1 - zero)
        points = read_dense(self.track, self.track.positions, part)
        return _fill_missing_joints(points.astype(np.float64))


def _fill_missing_joints(points: np.ndarray) -> np.ndarray:
    """Interpolate the missing joints of points [T, J, 3] relative to the moving body.

    A joint that is never seen stays NaN.
    """
    steps = np.diff(points, axis=0)
    counts = np.isfinite(steps).sum(axis=1)
    drift = np.nansum(steps, axis=1) / np.where(counts > 0, counts, np.nan)
    path = np.cumsum(np.vstack([np.zeros(3), np.nan_to_num(_interpolate_columns(drift))]), axis=0)
    relative = (points - path[:, None]).reshape(len(points), -1)
    filled = _interpolate_columns(relative).reshape(points.shape) + path[:, None]
    return np.where(np.isfinite(points), points, filled)


def _interpolate_columns(columns: np.ndarray) -> np.ndarray:
    filled, rows = columns.copy(), np.arange(len(columns))
    for column in filled.T:
        if (known := np.isfinite(column)).any():
            column[:] = np.interp(rows, rows[known], column[known])
    return filled


def concatenate(*pieces: Segment) -> Track:
    """Join segments that follow each other in time into one track, with all that they hold."""
    return splice(
        [Part(replace(p.track, frames=p.track.frames + p.delay), p.frames) for p in pieces]
    )


def generated_segment(first_frame: int, positions: np.ndarray) -> Segment:
    """A segment of the model's positions [T, J, 3]. Those that are NaN stay missing."""
    known = np.isfinite(positions).all(axis=-1)
    source = np.where(known, Source.GENERATED, Source.MISSING).astype(np.uint8)
    frames = first_frame + np.arange(len(positions))
    return Segment.whole(Track(frames, positions.astype(np.float32), source))


class Transitions(NamedTuple):
    """B generated transitions."""

    positions: np.ndarray  # [B, frames, J, 3] in the source's axes
    rotations: np.ndarray  # [B, 1 + frames + 1, J, 3, 3] of the parent bones, seams included


def pick_landmarks(points: np.ndarray, joint_names: Sequence[str]) -> Tensor:
    """The model's LANDMARKS [..., 17, 3] among points [..., J, 3]; NaN for those not there."""
    picked = np.full((*points.shape[:-2], len(smpl.LANDMARKS), 3), np.nan, np.float32)
    for slot, name in enumerate(smpl.LANDMARKS):
        if name in joint_names:
            picked[..., slot, :] = points[..., joint_names.index(name), :]
    return torch.from_numpy(picked)


def _bone_from_name(name: str) -> str | None:
    if name in smpl.JOINTS and name in smpl.LANDMARKS:
        return name
    for words, bone in _BONE_BY_WORD.items():
        if re.search(rf"(^|_)({words})\d*(_|$)", name):
            return bone.format(side=name.partition("_")[0])
    return None


def load_model(settings: InbetweenSettings) -> Denoiser:
    """The shipped model is read once. A user's file may change between two calls."""
    device = pick_device(settings.device)
    return load_denoiser(settings.ckpt).to(device) if settings.ckpt else _load_shipped(device)


@cache
def _load_shipped(device: torch.device) -> Denoiser:
    return load_denoiser(weights_path("inbetween")).to(device)


class GapFiller:
    """Generates transitions for one set of joints, one up axis and one frame rate."""

    def __init__(
        self, joint_names: Sequence[str], up: np.ndarray, fps: float, settings: InbetweenSettings
    ) -> None:
        s = settings
        self.joint_names, self.fps = joint_names, fps
        self.upright = align_up(up, Z_UP)
        self.net = load_model(s)
        self.sampling = SamplerSettings(
            s.steps, s.spread, s.emphasis, s.guidance, s.plant_feet, s.text_scale
        )
        self.generator = torch.Generator().manual_seed(s.seed)

    def assign_bones(self, examples: np.ndarray) -> Tensor:
        """The model's bone [J] that each joint follows, by its name or from poses [N, J, 3]."""
        points = examples @ self.upright.T
        poses = build_poses(pick_landmarks(points, self.joint_names))
        parent_bones = find_parent_bones(torch.from_numpy(points).float(), poses)
        for joint, name in enumerate(self.joint_names):
            if (bone := _bone_from_name(name)) in smpl.JOINTS:
                parent_bones[joint] = smpl.JOINTS.index(bone)
        return parent_bones

    def perform(
        self,
        before: np.ndarray,
        after: np.ndarray,
        frames: int,
        cues: Sequence[Cue],
        parent_bones: Tensor,
    ) -> np.ndarray:
        """Positions [B, frames, J, 3] in which the `cues` follow each other.

        Several share the time of a transition without a cue, each regenerating its own part. In a
        long transition they keep to its middle, and do not turn into slow motion.
        """
        count, span = len(before), min(frames, round(len(cues) * _CUE_SECONDS * self.fps))
        if len(cues) == 1 and span == frames:
            return self.fill(before, after, frames, [*cues] * count, parent_bones).positions
        plain = self.fill(before, after, frames, [Cue()] * count, parent_bones).positions
        whole, first = np.concatenate([before, plain, after], axis=1), before.shape[1]
        edges = first + (frames - span) // 2 + np.linspace(0, span, len(cues) + 1).astype(int)
        for cue, start, stop in zip(cues, edges, edges[1:], strict=False):
            ends = whole[:, :start], whole[:, stop:]
            whole[:, start:stop] = self.fill(*ends, stop - start, [cue] * count, parent_bones)[0]
        return whole[:, first : first + frames]

    def fill(
        self,
        before: np.ndarray,
        after: np.ndarray,
        frames: int,
        cues: Sequence[Cue],
        parent_bones: Tensor,
    ) -> Transitions:
        """Generate transitions between segments [B, T, J, 3]. A joint is known in all T or none."""
        centre = np.nanmean(before[:, -1:], axis=2, keepdims=True, dtype=np.float64)
        start, end = (((x - centre) @ self.upright.T).astype(np.float32) for x in (before, after))
        landmarks = keep_shared_landmarks(
            *(pick_landmarks(x, self.joint_names) for x in (start, end))
        )
        generated = generate(
            self.net, *landmarks, frames, self.fps, cues, self.sampling, self.generator
        )
        known: tuple[JointPoses, JointPoses] = (
            build_poses(landmarks[0]),
            build_poses(landmarks[1]),
        )
        points = (torch.from_numpy(start), torch.from_numpy(end))
        positions = move_attached_points(points, known, generated, parent_bones, self.fps).numpy()
        rotations = torch.cat(
            [known[0].rotations[:, -1:], generated.rotations, known[1].rotations[:, :1]], 1
        )
        return Transitions(
            positions @ self.upright + centre,
            self.upright.T @ rotations[:, :, parent_bones].numpy(),
        )
