"""Zero-lag Butterworth filtering and upsampling of a track, in stretches where the feet are known.

The filter works in the frequency domain, because importing scipy.signal would add a second to
every report.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mocap.data import Motion, Source, Track
from mocap.kinematics.gaps import read_dense
from mocap.skeleton import both_sides

FOOT_PARTS = ("heel", "ankle", "big_toe")
LEG_PARTS = ("hip", "knee", *FOOT_PARTS)
_CUTOFF_HZ = 10.0  # chosen: within the 6 to 12 Hz that are usual for walking and running
# The rest are chosen too.
_MIN_RATE = 100.0  # Hz; slower motion is upsampled, so that events fall between its frames
_MAX_GAP_SECONDS = 0.1  # the longest gap that is interpolated
_MAX_HIP_GAP_SECONDS = 0.5  # the hips move smoothly, and their markers are often covered
_MIN_STRETCH_SECONDS = 0.5
_END_SECONDS = 0.05  # fitted and extrapolated at each end of a stretch, before filtering
_MIN_COVERAGE = 0.8  # a foot point is used if it is known this often, against the foot's best


@dataclass(frozen=True, eq=False)
class Stretch:
    """N evenly spaced samples of filtered motion, in all of which the hips and feet are known."""

    times: np.ndarray  # [N] seconds
    rate: float  # samples a second
    up: np.ndarray  # [3]
    joints: dict[str, np.ndarray]  # [N, 3] metres; NaN in a long gap
    generated: dict[str, np.ndarray]  # bool [N]: generated or interpolated
    foot_parts: tuple[str, ...]  # the one or two points that stand for a foot, the rear one first

    def foot(self, side: str) -> list[np.ndarray]:
        return [self.joints[f"{side}_{part}"] for part in self.foot_parts]

    def horizontal(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self.up)[..., None] * self.up

    def velocity(self, positions: np.ndarray) -> np.ndarray:
        return np.gradient(positions, 1 / self.rate, axis=0)

    def at(self, values: np.ndarray, time: float) -> np.ndarray:
        """Interpolate values [N, 3] at a time in seconds."""
        index, share = divmod((time - self.times[0]) * self.rate, 1)
        before, after = values[np.clip([int(index), int(index) + 1], 0, len(values) - 1)]
        return before + share * (after - before)

    def between(self, start: float, stop: float) -> slice:
        return slice(*np.searchsorted(self.times, [start, stop]))


def time_offset(motion: Motion) -> float:
    """Seconds from our clock to that of an imported TRC file, which its force plates share."""
    return float(motion.stats.get("time_offset", 0.0))


def low_pass(values: np.ndarray, rate: float, cutoff: float, upsampling: int = 1) -> np.ndarray:
    """Filter [T, ...] forwards and backwards at second order; gives (T - 1) * upsampling + 1 rows.

    The signal is continued by point reflection at both ends, which keeps its velocity there.
    """
    residual = values - np.linspace(values[0], values[-1], len(values))
    periodic = np.concatenate([residual, -residual[-2:0:-1]])
    gain = upsampling / (1 + (np.fft.rfftfreq(len(periodic), 1 / rate) / cutoff) ** 4)
    filtered = np.fft.irfft(np.fft.rfft(periodic.T) * gain, len(periodic) * upsampling).T
    count = (len(values) - 1) * upsampling + 1
    return filtered[:count] + np.linspace(values[0], values[-1], count)


def true_runs(mask: np.ndarray) -> np.ndarray:
    """int [runs, 2]: the start and stop of each run of True in mask [N]."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def read_stretches(
    motion: Motion, track: Track, part: slice, names: Sequence[str]
) -> Iterator[Stretch]:
    """Cut `part` of a track's frames, counted from its first, at the long gaps of hips and feet."""
    fps, columns = motion.fps, {name: motion.joint_names.index(name) for name in names}
    positions = read_dense(track, track.positions, part)
    source = read_dense(track, track.source, part, Source.MISSING)
    points, known = {}, {}
    for name, column in columns.items():
        seconds = _MAX_HIP_GAP_SECONDS if name.endswith("hip") else _MAX_GAP_SECONDS
        points[name], known[name] = _interpolate(positions[:, column], seconds * fps)
    foot_parts = _choose_foot_parts(known)
    usable = np.all([known[name] for name in both_sides("hip", *foot_parts)], axis=0)
    upsampling = math.ceil(_MIN_RATE / fps)
    for start, stop in true_runs(usable):
        if stop - 1 - start < max(_MIN_STRETCH_SECONDS * fps, 2):
            continue
        frames = start + np.arange((stop - 1 - start) * upsampling + 1) / upsampling
        rows = frames.round().astype(int)
        joints = {n: _smooth(p[start:stop], fps, upsampling) for n, p in points.items()}
        yield Stretch(
            times=(track.frames[0] + part.start + frames) / fps + time_offset(motion),
            rate=fps * upsampling,
            up=np.asarray(motion.up, float),
            joints={n: np.where(known[n][rows, None], p, np.nan) for n, p in joints.items()},
            generated={
                name: known[name][rows] & (source[rows, column] != Source.MEASURED)
                for name, column in columns.items()
            },
            foot_parts=foot_parts,
        )


def _smooth(points: np.ndarray, fps: float, upsampling: int) -> np.ndarray:
    """`low_pass` of points [T, 3] whose ends go on accelerating, so that events there are found."""
    count = max(round(_END_SECONDS * fps), 2)
    fitted, beyond = np.split(np.vander(np.arange(2 * count + 1), 3), [count + 1])
    extrapolate = beyond @ np.linalg.pinv(fitted)  # a parabola through the last frames
    before, after = extrapolate @ points[count::-1], extrapolate @ points[-count - 1 :]
    smooth = low_pass(np.vstack([before[::-1], points, after]), fps, _CUTOFF_HZ, upsampling)
    return smooth[count * upsampling : -count * upsampling]


def _interpolate(points: np.ndarray, max_gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Fill every gap of points [T, 3] linearly; bool [T] is False in long and outer gaps."""
    known = np.isfinite(points).all(axis=1)
    rows = np.flatnonzero(known)
    if not len(rows):
        return np.zeros(points.shape), known
    for start, stop in true_runs(~known):
        known[start:stop] = start > 0 and stop < len(known) and stop - start <= max_gap
    filled = [np.interp(np.arange(len(points)), rows, axis) for axis in points[rows].T]
    return np.column_stack(filled), known


def _choose_foot_parts(known: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The heel and the toe. The ankle stands in for either where that is often unknown."""
    counts = {
        part: np.sum(known[f"left_{part}"] & known[f"right_{part}"])
        for part in ("heel", "big_toe", "ankle")
        if f"left_{part}" in known
    }
    chosen = [part for part in counts if counts[part] >= _MIN_COVERAGE * max(counts.values())]
    return tuple(part for part in FOOT_PARTS if part in chosen[:2])
