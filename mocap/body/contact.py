"""When each heel and toe rests on something, and how fast that moves. See docs/gait.md.

A foot is down while one of its points is slow against the ground or the belt. Thresholds that
scale with the body's speed follow Bruening and Ridge (Gait & Posture, 2014) and Bonci et al.
(Frontiers in Bioengineering and Biotechnology, 2022). They need no floor height and no heel
strike, and so suit a crouch, toe walking, boxes and stairs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mocap.body.belt import MIN_SPEED, belt_velocity
from mocap.body.landmarks import Joints
from mocap.body.signals import derivative, low_pass, resample, smooth, true_runs, zero_crossing
from mocap.geometry.vectors import Y_UP, length, ramp, unit
from mocap.skeleton import SIDES

CONTEXT_SECONDS = 1.5  # A frame's estimate depends on this much motion on either side of it.
GRAVITY = 9.80665  # m/s^2
HORIZONTAL = np.array([1.0, 0.0, 1.0])  # A vector times this has no vertical part.
MAX_GAP_SECONDS = 0.1  # A longer gap in a foot is not interpolated, and has no contact.
SWAY_CUTOFF_HZ = 0.5  # It is below the stride frequency, so it takes the sway out of a velocity.

_CUTOFF_HZ = 10.0  # Gait laboratories use 6 to 12 Hz.
_MIN_RATE = 100.0  # Slower motion is upsampled to this many Hz, to find events between frames.
_MIN_COVERAGE = 0.8  # A point is used if it is known this often, against the foot's best point.
_RAMP_SECONDS = 0.04  # The probability takes this long to change, or two frames if that is more.

# A point is down below this share of the body's speed. The heel's and the toe's are Bonci's. The
# ankle's was tuned on the walks of CMU `train` to give the same events, and so were the shares
# for the toe-off of a foot that has no toe.
_CONTACT_SHARES = {"heel": 0.5, "ankle": 0.7, "toe": 0.8}
_TOE_OFF_SHARES = {"heel": 1.9, "ankle": 1.65, "toe": 0.8}
# The thresholds stop growing at a brisk walk, in m/s. It was tuned on the runs of CMU `train` to
# put toe-off at the knee's peak extension, where force plates find it (Fellin et al., 2010).
_MAX_WALKING_SPEED = 1.6
_RUNNING_SHARES = {"heel": 0.5, "ankle": 0.5, "toe": 0.0}  # The rear foot's thresholds grow on.
# In a jump a foot goes abruptly from rest to the pelvis's vertical speed, or back. Once filtered,
# such a change is half done at its true time.
_JUMP_SHARE = 0.5
_REST_SPEEDS = (0.2, 0.6)  # The least threshold follows the noise within this range, in m/s.
_NOISE_FACTOR = 3.0  # That threshold is this many times the lower quartile of the foot's speed.

# Noise also exceeds the thresholds, but it neither carries the foot along nor lifts it for long.
_MIN_STRIDE_SECONDS = 0.3  # A swing carries the foot as far as the body goes in this time.
_MIN_LIFT, _MIN_LIFT_SECONDS = 0.03, 0.2  # Or else it lifts it by so many metres, and lasts so.
# A swing that the recording cuts off needs this many metres, if the body stands or if it moves.
_MIN_CUT_SWINGS = (0.06, 0.01)
# A foot may also pause in the air. It rests on nothing if it stays this many metres above the
# other, which carries the body throughout. The longer the pause, the more is put down to noise.
_PAUSE_SECONDS, _PAUSE_HEIGHTS = (0.15, 0.5), (0.02, 0.06)
_FALLING = -GRAVITY / 2  # No stance has a lower mean acceleration of the pelvis.
_NEARBY_SECONDS = 0.5  # A falling foot is compared with its lowest height within this time.
_MAX_ABOVE_HIPS = 0.15  # A foot that is more metres above the hips is held up, as in a handstand.

# Of a foot's two points, one is half lifted at this height in metres, or this speed in m/s.
_LIFTED_HEIGHT, _LIFTED_SPEED = 0.02, 0.4
_FLAT_HEIGHTS = {"heel": 0.05, "ankle": 0.12}  # On a flat foot each is less above the toe, in m.


@dataclass(frozen=True, eq=False)
class Contacts:
    """The larger of a foot's two probabilities crosses one half at its strike and its toe-off."""

    probability: np.ndarray  # [T, 2, 2] for the left and the right foot's heel and toes
    belt: np.ndarray  # [T, 3] m/s; zero overground

    def __getitem__(self, rows: slice) -> Contacts:
        return Contacts(self.probability[rows], self.belt[rows])


@dataclass(frozen=True, eq=False)
class _Foot:
    """One foot at N evenly spaced times, by its one or two points, the rear one first."""

    parts: tuple[str, ...]  # [P] "heel", "ankle" or "toe"
    points: np.ndarray  # [P, N, 3]
    velocities: np.ndarray  # [P, N, 3]
    is_known: np.ndarray  # bool [N]

    @property
    def height(self) -> np.ndarray:
        return self.points[..., 1].min(axis=0)


@dataclass(frozen=True, eq=False)
class _Pelvis:
    """The pelvis at the same N times, and the ground below it."""

    times: np.ndarray
    height: np.ndarray  # [N]; infinite if the hips are unknown
    rise: np.ndarray  # [N] its vertical velocity
    speed: np.ndarray  # [N] horizontally against the belt, without the sway of each stride
    belt: np.ndarray  # [N, 3]


@dataclass(frozen=True)
class _Stance:
    """A period in which a foot is down. An end that was not seen is infinite."""

    strike: float
    toe_off: float

    def rows(self, times: np.ndarray, margin: float = 0.0) -> slice:
        start, stop = np.searchsorted(times, [self.strike - margin, self.toe_off + margin])
        return slice(start, max(stop, start + 1))


def estimate_contacts(joints: Joints, times: np.ndarray) -> Contacts:
    """Estimate the contacts of joints in ground axes, at increasing times [T] in seconds."""
    contacts = Contacts(np.zeros((len(times), 2, 2)), np.zeros((len(times), 3)))
    if len(times) < 3:
        return contacts
    step = float(np.median(np.diff(times)))
    for start, last in true_runs(np.diff(times) <= step + MAX_GAP_SECONDS):
        if times[last] - times[start] > 1.5 * step:
            rows = slice(start, last + 1)
            own = _Sampling(joints, rows, times[rows], step)
            contacts.probability[rows], contacts.belt[rows] = _estimate(own)
    return contacts


class _Sampling:
    """Filters and upsamples the points of consecutive frames."""

    def __init__(self, joints: Joints, rows: slice, frame_times: np.ndarray, step: float) -> None:
        self._joints, self._rows, self.frame_times, self.step = joints, rows, frame_times, step
        self._upsampling = math.ceil(_MIN_RATE * step - 1e-6)
        self.rate = self._upsampling / step
        count = round((frame_times[-1] - frame_times[0]) / step)
        self.times = frame_times[0] + np.arange(count * self._upsampling + 1) / self.rate

    def known(self, name: str) -> np.ndarray:
        return self._joints.has(name)[self._rows]

    def filtered(self, name: str) -> np.ndarray:
        """[N, 3] a point that is known in some frames, with its gaps interpolated."""
        known = self.known(name)
        points = self._joints[name][self._rows][known]
        even = resample(self.times[:: self._upsampling], self.frame_times[known], points)
        return smooth(even, 1 / self.step, _CUTOFF_HZ, self._upsampling)

    def covered(self, name: str) -> np.ndarray:
        """bool [N]: the times at which a point is known, or is in a short gap."""
        seen = np.concatenate([[-np.inf], self.frame_times[self.known(name)], [np.inf]])
        after = np.searchsorted(seen, self.times)
        nearest = np.minimum(seen[after] - self.times, self.times - seen[after - 1])
        is_short = seen[after] - seen[after - 1] <= self.step + MAX_GAP_SECONDS + 1e-6
        return is_short | (nearest < self.step / 2)


def _estimate(sampling: _Sampling) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities [T, 2, 2] and the belt's velocity [T, 3] of consecutive frames."""
    feet = {index: foot for index, side in enumerate(SIDES) if (foot := _read_foot(sampling, side))}
    pelvis, frame_times = _read_pelvis(sampling, list(feet.values())), sampling.frame_times
    stances = {index: list(_find_stances(foot, pelvis)) for index, foot in feet.items()}
    probability = np.zeros((len(frame_times), 2, 2))
    width = max(_RAMP_SECONDS, 2 * sampling.step)
    for index, foot in feet.items():
        support = np.full(len(pelvis.times), np.inf)  # the other foot's height while it is down
        for stance in stances.get(1 - index, ()):
            rows = stance.rows(pelvis.times)
            support[rows] = feet[1 - index].height[rows]
        for stance in stances[index]:
            if not _is_in_the_air(stance, foot, support, pelvis):
                rows = stance.rows(frame_times, width)
                inside = np.minimum(frame_times - stance.strike, stance.toe_off - frame_times)
                down = ramp(inside[rows].clip(max=width), -width / 2, width / 2)
                shares = resample(frame_times[rows], pelvis.times, _shares(stance, foot, pelvis))
                shares *= (down / shares.max(axis=1))[:, None]
                probability[rows, index] = np.maximum(probability[rows, index], shares)
        probability[np.interp(frame_times, pelvis.times, foot.is_known) < 0.5, index] = 0
    return probability, resample(frame_times, pelvis.times, pelvis.belt)


def _read_foot(sampling: _Sampling, side: str) -> _Foot | None:
    """The heel and the toe. The ankle stands in for either where that is often unknown."""
    toes = [f"{side}_{part}" for part in ("big_toe", "metatarsal", "small_toe")]
    counts = {name: sampling.known(name).sum() for name in (f"{side}_heel", f"{side}_ankle", *toes)}
    least = max(_MIN_COVERAGE * max(counts.values()), 1)
    usable = [name for name, count in counts.items() if count >= least]
    rear = {name.partition("_")[2]: name for name in usable if name not in toes}
    front = [name for name in usable if name in toes]
    names = dict(list(rear.items())[:1], toe=front[0]) if front else rear
    if not names:
        return None
    points = np.array([sampling.filtered(name) for name in names.values()])
    covered = np.array([sampling.covered(name) for name in names.values()])
    for name in counts:  # In a long gap, a point follows another one of the foot.
        if counts[name] and not covered.all():
            _follow(points, covered, sampling.filtered(name), sampling.covered(name))
    velocities = np.array([derivative(point, sampling.rate) for point in points])
    return _Foot(tuple(names), points, velocities, np.all(covered, axis=0))


def _follow(points: np.ndarray, covered: np.ndarray, guide: np.ndarray, guided: np.ndarray) -> None:
    """Fill the gaps of points [P, N, 3] in place, by interpolating their offsets from a guide."""
    rows = np.arange(len(guide))
    for point, known in zip(points, covered, strict=True):
        both, gaps = known & guided, ~known & guided
        if both.any():
            point[gaps] = guide[gaps] + resample(rows[gaps], rows[both], (point - guide)[both])
            known |= guided


def _read_pelvis(sampling: _Sampling, feet: list[_Foot]) -> _Pelvis:
    times, rate = sampling.times, sampling.rate
    belt, still = np.zeros((len(times), 3)), np.zeros(len(times))
    if not all(sampling.known(f"{side}_hip").any() for side in SIDES):
        return _Pelvis(times, still + np.inf, still, still, belt)
    left, right = (sampling.filtered(f"{side}_hip") for side in SIDES)
    middle = (left + right) / 2
    velocity = derivative(low_pass(middle, rate, SWAY_CUTOFF_HZ), rate) * HORIZONTAL
    if len(feet) == len(SIDES):
        toes = np.array([foot.velocities[-1] * HORIZONTAL for foot in feet])
        toes[:, ~(feet[0].is_known & feet[1].is_known)] = np.nan
        heights = np.array([foot.points[..., 1].mean(axis=0) for foot in feet])
        belt = belt_velocity(toes, heights, velocity, unit(np.cross(left - right, Y_UP)), rate)
    height = middle[:, 1]
    return _Pelvis(times, height, derivative(height, rate), length(velocity - belt), belt)


def _find_stances(foot: _Foot, pelvis: _Pelvis) -> Iterator[_Stance]:
    """The periods between the foot's swings."""
    speeds, times = length(foot.velocities - pelvis.belt), pelvis.times
    noise = np.quantile(speeds.min(axis=0), 0.25)
    least = np.maximum(
        np.clip(_NOISE_FACTOR * noise, *_REST_SPEEDS), _JUMP_SHARE * np.abs(pelvis.rise)
    )
    walking = np.minimum(pelvis.speed, _MAX_WALKING_SPEED)
    thresholds = [
        np.max([_CONTACT_SHARES[part] * walking, _RUNNING_SHARES[part] * pelvis.speed, least], 0)
        for part in foot.parts
    ]
    # Both are positive in the air. They differ only for a foot that has no toe.
    landing = np.min(speeds - thresholds, axis=0)
    leaving = np.minimum(landing, speeds[-1] - _TOE_OFF_SHARES[foot.parts[-1]] * walking)
    strike = -np.inf
    for start, stop in true_runs(landing > 0):
        lifted = start + np.flatnonzero(leaving[start:stop] > 0)
        if (len(lifted) or start == 0) and _is_swing(foot, pelvis, slice(start, stop)):
            if len(lifted) and lifted[0] > 0:
                yield _Stance(strike, zero_crossing(times, leaving, lifted[0]))
            strike = zero_crossing(times, landing, stop)
    if strike < np.inf:
        yield _Stance(strike, np.inf)


def _is_swing(foot: _Foot, pelvis: _Pelvis, rows: slice) -> bool:
    seconds = pelvis.times[rows][-1] - pelvis.times[rows.start]
    path, height = foot.points[0, rows], foot.height[rows]
    advance = length(path[-1] - path[0] - pelvis.belt[rows].mean(axis=0) * seconds)
    if rows.start == 0 or rows.stop == len(pelvis.times):
        is_moving = pelvis.speed[rows.start] + abs(pelvis.rise[rows].mean()) > _REST_SPEEDS[1]
        return bool(max(advance, np.ptp(height)) > _MIN_CUT_SWINGS[int(is_moving)])
    lift = np.median(height) - min(height[0], height[-1])
    is_step = advance > _MIN_STRIDE_SECONDS * max(pelvis.speed[rows.start], MIN_SPEED)
    return bool(is_step or (lift > _MIN_LIFT and seconds > _MIN_LIFT_SECONDS))


def _is_in_the_air(stance: _Stance, foot: _Foot, support: np.ndarray, pelvis: _Pelvis) -> bool:
    """Whether the foot is slow because it is held up, or is at the top of a jump."""
    rows = stance.rows(pelvis.times)
    height, seconds = foot.height[rows], np.ptp(pelvis.times[rows])
    above_other = np.quantile(height - support[rows].clip(max=height), 0.1)
    lowest = foot.height[stance.rows(pelvis.times, _NEARBY_SECONDS)].min()
    is_falling = pelvis.rise[rows][-1] - pelvis.rise[rows.start] <= _FALLING * seconds
    return bool(
        above_other > np.interp(seconds, _PAUSE_SECONDS, _PAUSE_HEIGHTS)
        or (is_falling and height.min() > lowest + _MIN_LIFT)
        or (height - pelvis.height[rows]).min() > _MAX_ABOVE_HIPS
    )


def _shares(stance: _Stance, foot: _Foot, pelvis: _Pelvis) -> np.ndarray:
    """[N, 2] how far the heel and the toe take part in a stance. The larger share is 1."""
    heights = foot.points[..., 1]
    levels = np.quantile(heights[:, stance.rows(pelvis.times)], 0.2, axis=1)
    if len(foot.parts) == 2 and foot.parts[1] == "toe":
        levels[0] = min(levels[0], levels[1] + _FLAT_HEIGHTS[foot.parts[0]])  # on tiptoe
    lifted = (heights - levels[:, None]) / _LIFTED_HEIGHT
    lifted += length(foot.velocities - pelvis.belt) / _LIFTED_SPEED
    # Where the toes are unknown, they are taken to stay down until the foot leaves.
    ends = np.array([lifted[0], lifted[-1] if foot.parts[-1] == "toe" else 0 * lifted[0]])
    return 1 - ramp(ends - ends.min(axis=0), 0.5, 1.5).T
