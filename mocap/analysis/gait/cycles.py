"""Spatiotemporal parameters and joint angles of each gait cycle. docs/gait.md defines them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mocap.analysis.gait.events import Progression, Stride, find_strides
from mocap.analysis.gait.signals import (
    FOOT_PARTS,
    LEG_PARTS,
    Stretch,
    read_stretches,
    time_offset,
)
from mocap.data import Motion, Track
from mocap.geometry.vectors import length, unit
from mocap.kinematics.angles import joint_angles
from mocap.kinematics.gaps import frame_span
from mocap.rows import sample_rows
from mocap.skeleton import SIDES, both_sides

DISCLAIMER = "This is not a medical device. Do not use it for diagnosis or treatment."
MODES = ("walking", "running")
ANGLES = ("hip_flexion", "hip_abduction", "knee_flexion", "ankle_dorsiflexion")
CURVE_POINTS = 101  # at 0 to 100% of the cycle


@dataclass(frozen=True)
class Parameter:
    """How a parameter is shown to the user."""

    label: str
    unit: str
    decimals: int


PARAMETERS = {
    "speed_m_s": Parameter("Speed", "m/s", 2),
    "cadence_steps_min": Parameter("Cadence", "steps/min", 1),
    "stride_length_m": Parameter("Stride length", "m", 3),
    "step_length_m": Parameter("Step length", "m", 3),
    "step_width_m": Parameter("Step width", "m", 3),
    "stride_time_s": Parameter("Stride time", "s", 3),
    "step_time_s": Parameter("Step time", "s", 3),
    "stance_time_s": Parameter("Stance time", "s", 3),
    "stance_percent": Parameter("Stance", "%", 1),
    "double_support_percent": Parameter("Double support", "%", 1),
    **{
        f"{angle}_range_deg": Parameter(f"{angle.replace('_', ' ').capitalize()} range", "deg", 1)
        for angle in ANGLES
    },
}

# All chosen.
MAX_GENERATED = 0.5  # of either leg's joints, in a cycle that counts towards the means
_WINDOW_SECONDS, _MARGIN_SECONDS = 40.0, 8.0  # a long take is read in overlapping windows
_SAMPLE_FRAMES = 500  # show which joints a person has
_MIN_FPS = 24.0


@dataclass(frozen=True, order=True)
class Event:
    """A foot strike or a toe-off."""

    time: float  # seconds: the frame number over the frame rate, or an imported TRC file's Time
    side: str
    kind: str  # "foot_strike" or "toe_off"
    generated: bool  # a point of the foot was generated or interpolated at that time


@dataclass(frozen=True, eq=False)
class Cycle:
    """From a foot's strike to its next. Times are in seconds, as in `Event`."""

    side: str
    mode: str  # one of MODES
    treadmill: bool
    start: float
    opposite_toe_off: float  # before `start` in running; NaN if before the recording
    opposite_strike: float
    toe_off: float
    end: float
    generated_share: float  # of the joints of the leg that has more of them generated
    parameters: dict[str, float]  # by the keys of PARAMETERS; NaN where the joints are missing
    curves: dict[str, np.ndarray]  # [CURVE_POINTS] degrees, for each of ANGLES that is known

    @property
    def generated(self) -> bool:
        """Whether so much was generated that the cycle is kept out of the means."""
        return self.generated_share > MAX_GENERATED


@dataclass(frozen=True, eq=False)
class Gait:
    """One person's straight, steady walking and running, in order of time."""

    events: tuple[Event, ...]
    cycles: tuple[Cycle, ...]
    notes: tuple[str, ...]  # what is missing, and why

    def measured(self, mode: str | None = None, side: str | None = None) -> list[Cycle]:
        """The cycles that count towards the means; by default of both modes and sides."""
        return [
            cycle
            for cycle in self.cycles
            if not cycle.generated and mode in (None, cycle.mode) and side in (None, cycle.side)
        ]


def mean_and_deviation(cycles: Sequence[Cycle], parameter: str) -> tuple[float, float]:
    """The mean and the sample standard deviation; NaN where there are too few values."""
    values = np.array([cycle.parameters[parameter] for cycle in cycles])
    values = values[np.isfinite(values)]
    mean = values.mean() if len(values) else np.nan
    return float(mean), float(values.std(ddof=1) if len(values) > 1 else np.nan)


def format_mean(cycles: Sequence[Cycle], parameter: str) -> str:
    """Such as "1.32 ± 0.04"; a dash for no value."""
    decimals = PARAMETERS[parameter].decimals
    values = [v for v in mean_and_deviation(cycles, parameter) if np.isfinite(v)]
    return " ± ".join(f"{value:.{decimals}f}" for value in values) or "\N{EN DASH}"


def analyse_gait(motion: Motion, track: Track) -> Gait:
    """Find one person's gait events and cycles, reading a window of the track at a time."""
    seen = np.isfinite(sample_rows(track.positions, _SAMPLE_FRAMES)).all(axis=-1).any(axis=0)
    names = {name for name, is_seen in zip(motion.joint_names, seen, strict=True) if is_seen}
    parts = [part for part in (*LEG_PARTS, "shoulder") if names >= set(both_sides(part))]
    if "hip" not in parts or not set(parts) & set(FOOT_PARTS):
        reason = "it needs both hips, and the heel, toe or ankle of both feet"
        return Gait((), (), (f"No gait was found: {reason}.",))
    events, cycles = list[Event](), list[Cycle]()
    for window, (first, last) in _windows(motion, track):
        for stretch in read_stretches(motion, track, window, both_sides(*parts)):
            progression = Progression.estimate(stretch)
            strides = find_strides(stretch, progression)
            events += [e for e in _events(strides, stretch) if first <= e.time < last]
            whole = [s for s in strides if first <= s[0].strike < last and s[2].strike > first]
            cycles += _measure_cycles(whole, stretch, progression) if whole else ()
    notes = _notes(len(events), cycles, parts, motion)
    return Gait(tuple(sorted(events)), tuple(cycles), tuple(notes))


def _windows(motion: Motion, track: Track) -> Iterator[tuple[slice, tuple[float, float]]]:
    """Yield frames to read, counted from the track's first, and the seconds that they own."""
    fps, first = motion.fps, int(track.frames[0])
    size, margin = max(round(_WINDOW_SECONDS * fps), 1), round(_MARGIN_SECONDS * fps)
    for start in (np.unique((track.frames - first) // size) * size).tolist():
        window = slice(max(start - margin, 0), min(start + size + margin, frame_span(track)))
        begins, ends = (first + np.array([start, start + size])) / fps + time_offset(motion)
        yield window, (begins, ends)


def _events(strides: Sequence[Stride], stretch: Stretch) -> Iterator[Event]:
    for swing in {swing for stride in strides for swing in stride}:
        points = [stretch.generated[f"{swing.side}_{part}"] for part in stretch.foot_parts]
        for time, kind in ((swing.toe_off, "toe_off"), (swing.strike, "foot_strike")):
            if np.isfinite(time):
                row = np.searchsorted(stretch.times[:-1], time)
                yield Event(time, swing.side, kind, any(point[row] for point in points))


def _measure_cycles(
    strides: Sequence[Stride], stretch: Stretch, progression: Progression
) -> Iterator[Cycle]:
    angles = _angles(stretch)
    for stride in strides:
        first, opposite, last = stride
        side, start, end = first.side, first.strike, last.strike
        rows, phases = stretch.between(start, end), np.linspace(start, end, CURVE_POINTS)
        curves = {
            name: np.interp(phases, stretch.times, angles[f"{side}_{name}"]).astype(np.float32)
            for name in ANGLES
            if f"{side}_{name}" in angles
        }
        curves = {name: curve for name, curve in curves.items() if np.isfinite(curve).all()}
        footfalls = [stretch.at(progression.paths[swing.side], swing.strike) for swing in stride]
        double_support = np.array([opposite.start - start, last.toe_off - opposite.strike])
        parameters = {
            **_distances(footfalls, side, stretch.up),
            "speed_m_s": length(footfalls[2] - footfalls[0]) / (end - start),
            "cadence_steps_min": 2 * 60 / (end - start),
            "stride_time_s": end - start,
            "step_time_s": end - opposite.strike,
            "stance_time_s": last.toe_off - start,
            "stance_percent": 100 * (last.toe_off - start) / (end - start),
            "double_support_percent": 100 * double_support.clip(0).sum() / (end - start),
            **{f"{name}_range_deg": np.ptp(curve) for name, curve in curves.items()},
        }
        yield Cycle(
            side=side,
            mode="running" if double_support.sum() < 0 else "walking",
            treadmill=bool(progression.belt[rows].any()),
            start=start,
            opposite_toe_off=opposite.toe_off,
            opposite_strike=opposite.strike,
            toe_off=last.toe_off,
            end=end,
            generated_share=max(_generated_share(stretch, leg, rows) for leg in SIDES),
            parameters={name: float(parameters.get(name, np.nan)) for name in PARAMETERS},
            curves=curves,
        )


def _angles(stretch: Stretch) -> dict[str, np.ndarray]:
    """The angles of the CSV export. A person with no shoulders is given a vertical trunk."""
    upright = {f"{side}_shoulder": stretch.joints[f"{side}_hip"] + stretch.up for side in SIDES}
    joints = upright | stretch.joints
    return joint_angles(np.stack(list(joints.values()), axis=1), tuple(joints), stretch.up)


def _distances(footfalls: Sequence[np.ndarray], side: str, up: np.ndarray) -> dict[str, float]:
    """The stride, and the step that ends it, along and across the line of the stride."""
    stride, step = footfalls[2] - footfalls[0], footfalls[2] - footfalls[1]
    forward = unit(stride)
    outward = np.cross(up, forward) * (1 if side == "left" else -1)
    return {
        "stride_length_m": float(length(stride)),
        "step_length_m": float(step @ forward),
        "step_width_m": float(step @ outward),
    }


def _generated_share(stretch: Stretch, side: str, rows: slice) -> float:
    """Of the leg's joints, or of the foot's points if that is more: the events rest on those."""
    leg, foot = (
        [stretch.generated[name][rows] for p in parts if (name := f"{side}_{p}") in stretch.joints]
        for parts in (LEG_PARTS, stretch.foot_parts)
    )
    return float(max(np.mean(leg), np.mean(foot)))


def _notes(
    events: int, cycles: Sequence[Cycle], parts: Sequence[str], motion: Motion
) -> Iterator[str]:
    if not events:
        yield (
            "No gait was found: there are no three steps in a row of straight, steady walking or "
            "running."
        )
        return
    if not cycles:
        yield "There are gait events but no whole cycle, from a foot's strike to its next."
    if generated := sum(cycle.generated for cycle in cycles):
        yield (
            f"{generated} of {len(cycles)} cycles are largely generated, not measured, and are "
            "kept out of the means."
        )
    if "knee" not in parts:
        yield "There are no joint angles, because there are no knee joints or knee markers."
    else:
        if "shoulder" not in parts:
            yield "There are no shoulders, so the hip's angles are taken from the vertical."
        if "ankle" not in parts:
            yield "There are no knee or ankle angles, because there are no ankles."
        elif not set(FOOT_PARTS) <= set(parts):
            yield "There is no ankle angle, because that needs both the heel and the toe."
    if "big_toe" not in parts:
        yield "There are no toes, so toe-off is inferred from the rear foot and is less accurate."
    if motion.rig and motion.stage in ("triangulated", "masked", "completed"):
        yield "The detector's noise in these joints blurs the events. Run `mocap refine`."
    if motion.fps < _MIN_FPS:
        yield f"At {motion.fps:g} fps the events are coarse. Record gait at 60 fps or more."
