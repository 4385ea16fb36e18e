"""Kinematic rules that find short actions in training clips. Their labels are model-labelled.

A clip is LANDMARKS [T, 17, 3] with Z up, at 30 frames a second. Lengths are in leg lengths. The
rules find the right-sided form of an action, and find the left-sided one in the mirrored clip.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from mmdm.inbetween import smpl
from mmdm.inbetween.network import RATE

_SHOULDERS, _ELBOWS, _WRISTS, _HIPS, _KNEES, _ANKLES = (slice(i, i + 2) for i in range(0, 12, 2))
_LEFT, _RIGHT = 0, 1
_WAVE_PERIOD = 0.6 * RATE  # Waves are retimed to this many frames, so that they do not cancel out.


@dataclass(frozen=True)
class Occurrence:
    """One occurrence of an action, by its frames in the clip."""

    start: int
    peak: int
    end: int | None  # None where playing the clip backwards from the peak undoes the action.
    tempo: float | None = None  # Its playback speed, or None where it may be fitted to any gap.

    @property
    def middle(self) -> float:
        return (self.start + self.peak) / 2 if self.end is None else self.peak


def mirror(points: np.ndarray) -> np.ndarray:
    """The mirror image of landmarks [..., 17, 3]."""
    return points[..., smpl.MIRRORED, :] * np.array([1, -1, 1], points.dtype)


def facing(points: np.ndarray) -> np.ndarray:
    """The angle [...] from +X to the direction that landmarks [..., 17, 3] face."""
    pairs = points[..., _HIPS, :] + points[..., _SHOULDERS, :]
    left = pairs[..., _LEFT, :] - pairs[..., _RIGHT, :]
    return np.arctan2(-left[..., 0], left[..., 1])


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


class Signals:
    """What the rules read of a clip, for each frame."""

    def __init__(self, clip: np.ndarray) -> None:
        leg = _norm(clip[:, _HIPS] - clip[:, _KNEES]) + _norm(clip[:, _KNEES] - clip[:, _ANKLES])
        world = clip[:, smpl.LIMBS] / np.median(leg)
        self.pelvis = world[:, _HIPS].mean(axis=1)
        self.heading = gaussian_filter1d(np.unwrap(facing(clip)), 2, mode="nearest")
        self.foot_height = world[:, _ANKLES, 2].min(axis=1)
        self.hip_height = self.pelvis[:, 2] - self.foot_height
        path = gaussian_filter1d(self.pelvis[:, :2], 4, axis=0, mode="nearest")
        self.speed = _norm(np.gradient(path, axis=0)) * RATE
        # The joints are given from the pelvis, as forward, left and up.
        x, y, z = np.moveaxis(world - self.pelvis[:, None], -1, 0)
        cos, sin = np.cos(self.heading)[:, None], np.sin(self.heading)[:, None]
        local = np.stack([cos * x + sin * y, cos * y - sin * x, z], axis=-1)
        self.shoulders, self.elbows, self.wrists, self.hips, self.knees, self.ankles = np.split(
            local, 6, axis=1
        )
        trunk = self.shoulders.mean(axis=1)
        self.lean = np.degrees(np.arctan2(_norm(trunk[:, :2]), trunk[:, 2]))
        self.leans_forward = trunk[:, 0] > 0
        self.upright = (self.hip_height > 0.9) & (self.lean < 25)
        self.hand_height = self.wrists[..., 2] - self.shoulders[..., 2]
        self.hands_down = (self.hand_height < -0.35).all(axis=1)

    def travel(self, start: int, end: int) -> float:
        return float(_norm(self.pelvis[end, :2] - self.pelvis[start, :2]))

    def turn(self, start: int, end: int) -> float:
        """The range of the heading in degrees."""
        return float(np.degrees(np.ptp(self.heading[start : end + 1])))


def _runs(holds: np.ndarray, least: int) -> list[tuple[int, int]]:
    """The first frame and the stop of each stretch of at least `least` true frames."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    return [(first, stop) for first, stop in edges.tolist() if stop - first >= least]


def _bursts(peaks: np.ndarray, reach: int, frames: int) -> Iterator[Occurrence]:
    """An event at its own tempo around each peak that has no other within `reach` frames."""
    for peak in peaks.tolist():
        if np.sum(np.abs(peaks - peak) < reach) == 1:
            yield Occurrence(max(peak - reach, 0), peak, min(peak + reach, frames - 1), 1.0)


def _postures(
    s: Signals, holds: np.ndarray, depth: np.ndarray, rest: np.ndarray
) -> list[Occurrence]:
    """The ways from a `rest` frame to the greatest `depth` of a posture, without walking off."""
    events = []
    for first, stop in _runs(holds, 4):
        rested = np.flatnonzero(rest[:first])
        if not len(rested) or first - rested[-1] > 2 * RATE:
            continue
        early = depth[first : min(stop, first + int(RATE))]
        start, peak = max(rested[-1] - 5, 0), first + int(np.argmax(early > early.max() - 0.03))
        if s.turn(start, peak) < 50 and s.travel(start, peak) < 0.7:
            events.append(Occurrence(int(start), peak, None))
    return events


def _jumps(s: Signals) -> Iterator[Occurrence]:
    peaks, _ = find_peaks(s.foot_height, prominence=0.2, wlen=31, distance=8)
    for event in _bursts(peaks, 22, len(s.pelvis)):
        around = s.pelvis[max(event.peak - 8, 0) : event.peak + 9, 2]
        falls = around.max() - max(around[0], around[-1]) > 0.2
        level = abs(s.foot_height[event.start] - s.foot_height[event.end]) < 0.15
        if falls and level and s.lean[event.peak] < 35 and s.turn(event.start, event.peak + 9) < 50:
            yield event


def _crouches(s: Signals) -> list[Occurrence]:
    over_the_feet = _norm(s.ankles.mean(axis=1)[:, :2]) < 0.28
    knees_up = (s.knees[..., 2] - s.ankles[..., 2] > 0.15).all(axis=1)
    holds = (s.hip_height < 0.55) & over_the_feet & knees_up & (s.lean < 60)
    return _postures(s, holds, -s.hip_height, s.upright)


def _sittings(s: Signals) -> list[Occurrence]:
    feet_ahead = (s.ankles[..., 0] > 0.25).all(axis=1)
    thighs_level = (np.abs(s.knees[..., 2]) < 0.22).all(axis=1)
    holds = feet_ahead & thighs_level & (s.hip_height > 0.3) & (s.lean < 35) & (s.speed < 0.2)
    return _postures(s, holds, -s.hip_height - s.lean / 200, s.upright)


def _bows(s: Signals) -> list[Occurrence]:
    holds = (s.lean > 55) & s.leans_forward & (s.hip_height > 0.85)
    return _postures(s, holds, s.lean.clip(max=85) / 100, s.upright)


def _arm_raises(s: Signals) -> list[Occurrence]:
    lower_hand = s.hand_height.min(axis=1)
    return _postures(s, (lower_hand > 0.4) & s.upright, lower_hand, s.upright & s.hands_down)


def _kicks(s: Signals) -> Iterator[Occurrence]:
    foot = s.ankles[:, _RIGHT]
    lift = foot[:, 2] - s.ankles[:, _LEFT, 2]
    peaks, _ = find_peaks(lift, height=0.5, prominence=0.4, wlen=31, distance=10)
    straight = _norm(foot - s.hips[:, _RIGHT]) > 0.85
    kicks = straight & (foot[:, 0] > 0.55) & (s.hip_height > 0.8) & (s.lean < 45)
    return _bursts(peaks[kicks[peaks]], 20, len(foot))


def _punches(s: Signals) -> Iterator[Occurrence]:
    reach = s.wrists[:, _RIGHT, 0] - s.shoulders[:, _RIGHT, 0]
    peaks, _ = find_peaks(reach, height=0.45, prominence=0.28, wlen=17, distance=8)
    one_arm = s.wrists[:, _RIGHT, 0] - s.wrists[:, _LEFT, 0] > 0.25
    punches = one_arm & (np.abs(s.hand_height[:, _RIGHT]) < 0.18) & s.upright & (s.speed < 0.8)
    return _bursts(peaks[punches[peaks]], 14, len(reach))


def _waves(s: Signals) -> Iterator[Occurrence]:
    forearm = s.wrists[:, _RIGHT] - s.elbows[:, _RIGHT]
    raised = (forearm[:, 2] > 0.1) & (s.hand_height[:, _RIGHT] > -0.05) & s.upright
    peaks, _ = find_peaks(-s.wrists[:, _RIGHT, 1], prominence=0.19, wlen=41, distance=7)
    for start, peak in zip(peaks.tolist(), peaks[2:].tolist(), strict=False):
        if peak - start < 2 * RATE and raised[start:peak].all() and s.travel(start, peak) < 0.4:
            yield Occurrence(start, peak, None, (peak - start) / 2 / _WAVE_PERIOD)


def _turns(s: Signals) -> Iterator[Occurrence]:
    turning = np.gradient(gaussian_filter1d(s.heading, 3, mode="nearest")) * RATE < -0.6
    for first, stop in _runs(turning & s.upright, 12):
        turned = np.degrees(s.heading[first] - s.heading[first:stop])
        if turned[-1] < 70 or turned[-1] > 230 or stop - first > 2.5 * RATE:
            continue
        yield Occurrence(first, first + int(np.argmax(turned > turned[-1] / 2)), stop - 1)
        if turned[-1] > 160 and s.travel(first, stop - 1) < 0.7:
            yield Occurrence(first, stop - 1, None)


def _strides(s: Signals, speeds: tuple[float, float]) -> Iterator[Occurrence]:
    """Straight strides, from the right foot's passing the left one to its next passing."""
    ahead = s.ankles[:, _RIGHT, 0] - s.ankles[:, _LEFT, 0]
    passes = np.flatnonzero(np.diff(ahead > 0)).tolist()
    for start, middle, end in zip(passes, passes[1:], passes[2:], strict=False):
        speed = s.travel(start, end) * RATE / (end - start)
        forwards = s.ankles[start, _RIGHT, 2] > s.ankles[start, _LEFT, 2]
        regular = ahead[start + 1] > 0 and 14 < end - start < 45 and s.turn(start, end) < 30
        erect = s.lean[middle] < 25 and s.hip_height[middle] > 0.8
        if forwards and regular and erect and speeds[0] < speed < speeds[1]:
            yield Occurrence(start, middle, end)
            yield Occurrence(start, end, None)


RULES: dict[str, Callable[[Signals], Iterator[Occurrence] | list[Occurrence]]] = {
    "jump": _jumps,
    "crouch": _crouches,
    "sit down": _sittings,
    "bow": _bows,
    "raise arms": _arm_raises,
    "kick": _kicks,
    "punch": _punches,
    "wave": _waves,
    "turn around": _turns,
    "walk": lambda signals: _strides(signals, (0.7, 1.9)),
    "run": lambda signals: _strides(signals, (2.6, 5.0)),
}


def find_standing(s: Signals) -> list[tuple[int, int]]:
    """The first frame and the stop of each stretch in which the person stands.

    Any stance counts, since a model ignores its label in those that it never saw with one. Standing
    at ease is cut into stretches of its own, which makes it about half of all.
    """
    step = np.ptp(s.ankles[..., 2], axis=1)
    stands = (s.hip_height > 0.7) & (s.lean < 35) & (s.speed < 0.2) & (step < 0.15)
    feet_near = _norm(s.ankles[:, _LEFT] - s.ankles[:, _RIGHT]) < 0.55
    hands_low = (s.hand_height < -0.15).all(axis=1)
    at_ease = s.upright & (step < 0.05) & feet_near & hands_low
    return _runs(stands & at_ease, 20) + _runs(stands & ~at_ease, 20)
