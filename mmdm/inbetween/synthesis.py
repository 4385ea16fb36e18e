"""Training windows in which an action is spliced between two stretches of standing.

In a real window the known frames give away most of what happens between them, so a model learns to
ignore its label. Here only the label tells. Windows are LANDMARKS [T, 17, 3] with Z up.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mmdm.inbetween import smpl
from mmdm.inbetween.features import CONTEXT, FIRST_AFTER, LAST_BEFORE
from mmdm.inbetween.labelling import Occurrence, facing
from mmdm.inbetween.network import RATE

_FADE_SECONDS, _MAX_FADE_SHARE = 0.45, 0.35  # The cross-fade at each seam, and its share of a gap.
_FITTED_SHARE = 0.86  # An action without a tempo of its own fills this share of the gap.
_EASE_FRAMES = 2.5  # The sigma with which playback starts, reverses and stops.
_ON_THE_SPOT = 0.8, np.radians(45)  # An action that travels or turns less may end where it began.

# The skeleton as a tree of vectors. Two points are added: the pelvis (17) and the neck (18).
_PELVIS, _NECK = 17, 18
_PARENTS = {18: 17, 6: 17, 7: 17, 0: 18, 1: 18, 14: 18, 15: 18, 16: 18}
_PARENTS |= {child: child - 2 for child in (2, 3, 4, 5, 8, 9, 10, 11, 12, 13)}
_CHILDREN = list(_PARENTS)
_ARMS = [_CHILDREN.index(child) for child in (2, 3, 4, 5)]
_LEGS = [_CHILDREN.index(child) for child in (8, 9, 10, 11)]
_ANKLES = slice(10, 12)


def playback_frames(event: Occurrence, frames: int, rate: float) -> np.ndarray:
    """The clip's fractional frames [T] that put the event's peak in the middle of a window."""
    offset = np.arange(frames) - (frames - 1) / 2
    half_gap = _FITTED_SHARE * (frames - 2 * CONTEXT + 1) / 2
    last = event.start if event.end is None else event.end
    extent = np.where(offset < 0, event.start, last) - event.peak
    if event.tempo is None:
        moved = np.abs(extent) * np.abs(offset) / half_gap
    else:
        moved = np.abs(offset) * event.tempo * RATE / rate
    at = event.peak + np.sign(extent) * np.minimum(moved, np.abs(extent))
    if event.tempo is not None and event.end is None:  # An oscillation rests where it reverses.
        return at
    return gaussian_filter1d(at, _EASE_FRAMES, mode="nearest")


def splice(standing: np.ndarray, action: np.ndarray, rate: float) -> np.ndarray:
    """The `standing` person's body doing the `action` between the seams, at `rate` frames a second.

    After an action that travels or turns, they stand where it leads.
    """
    frames = len(standing)
    action = _turned(action, facing(standing[LAST_BEFORE]) - facing(action[LAST_BEFORE]))
    (own_root, own), (root, bones) = _to_bones(standing), _to_bones(action)
    lengths, action_lengths = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (own, bones))
    scale = lengths[:, _LEGS].mean() / action_lengths[:, _LEGS].mean()
    path = scale * (root - root[LAST_BEFORE])[:, :2]
    lift = action[:, _ANKLES, 2].min(axis=1)
    phase = ((np.arange(frames) - LAST_BEFORE) / (frames - 2 * CONTEXT + 1)).clip(0, 1)
    lift = scale * (lift - lift[LAST_BEFORE] - phase * (lift[FIRST_AFTER] - lift[LAST_BEFORE]))
    turn = np.angle(np.exp(1j * (facing(action[FIRST_AFTER]) - facing(action[LAST_BEFORE]))))
    if np.linalg.norm(path[FIRST_AFTER]) < _ON_THE_SPOT[0] and abs(turn) < _ON_THE_SPOT[1]:
        path = path - phase[:, None] * path[FIRST_AFTER]
    else:
        own[frames // 2 :] = _turned(own[frames // 2 :], turn)
    path[:LAST_BEFORE], path[FIRST_AFTER:] = 0, path[FIRST_AFTER]

    fade = min(_FADE_SECONDS * rate / (frames - 2 * CONTEXT + 1), _MAX_FADE_SHARE)
    weight = (np.minimum(phase, 1 - phase) / fade).clip(0, 1)
    weight = weight**2 * (3 - 2 * weight)
    directions = _cross_fade(own / lengths, bones / action_lengths, weight, facing(action))
    points = _from_bones(lengths * directions)
    eased = np.where(phase[:, None] < 0.5, 0, path[FIRST_AFTER])
    points[..., :2] += (own_root[:, :2] + eased + weight[:, None] * (path - eased))[:, None]
    floor = standing[:, _ANKLES, 2].min(axis=1) + weight * lift
    points[..., 2] += (floor - points[:, _ANKLES, 2].min(axis=1))[:, None]
    return points


def _cross_fade(
    first: np.ndarray, second: np.ndarray, weight: np.ndarray, heading: np.ndarray
) -> np.ndarray:
    """Blend unit vectors [T, bones, 3]. An arm that turns over passes in front of the body."""
    weight = weight[:, None, None]
    blend = first + weight * (second - first)
    forward = np.stack([np.cos(heading), np.sin(heading), 0 * heading], axis=-1)[:, None]
    opposed = (-(first * second).sum(axis=-1, keepdims=True)).clip(min=0)
    blend[:, _ARMS] += 3 * weight * (1 - weight) * opposed[:, _ARMS] * forward
    return blend / np.linalg.norm(blend, axis=-1, keepdims=True)


def _turned(points: np.ndarray, angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def _to_bones(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pelvis [T, 3] and the vector from each point's parent to it [T, 18, 3]."""
    centres = [points[:, pair].mean(axis=1, keepdims=True) for pair in ([6, 7], [0, 1])]
    points = np.concatenate([points, *centres], axis=1)
    return points[:, _PELVIS], points[:, _CHILDREN] - points[:, list(_PARENTS.values())]


def _from_bones(bones: np.ndarray) -> np.ndarray:
    """Landmarks [T, 17, 3] with the pelvis at the origin."""
    points = np.zeros((len(bones), _NECK + 1, 3))
    for bone, (child, parent) in enumerate(_PARENTS.items()):
        points[:, child] = points[:, parent] + bones[:, bone]
    return points[:, : len(smpl.LANDMARKS)]
