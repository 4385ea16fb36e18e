"""The verdict's rules on one person. docs/report.md lists their limits for users."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mocap.analysis.verdict.accuracy import EVIDENCE
from mocap.analysis.verdict.findings import Level, grade
from mocap.analysis.verdict.intervals import Interval, intervals_above, lasting_intervals_above
from mocap.analysis.verdict.metrics import PersonMetrics, TakeMetrics
from mocap.geometry.vectors import length

# In each pair, a value above the first is CHECK, and above the second POOR. The first pair was
# tuned on the seeds below 1050 of `python -m benchmarks.verdict`.
_ERROR_METRES = (0.04, 0.1)
_MISSING_SHARE = (0.05, 0.25)
_GENERATED_SHARE = (0.5, 0.7)
_BONE_VARIATION = (0.07, 0.15)

_WINDOW_SECONDS = 1.0  # Values are averaged over this time to find the frames of a finding.
_LEG_METRES = (0.13, 1.3)  # These are a newborn's and a giant's.
_MAX_LEAN_DEGREES = 60.0
# Somebody who jumps or runs touches the floor within this time.
_CONTACT_SECONDS, _FLOOR_QUANTILES = 1.0, (0.1, 0.9)
_MAX_FLOOR_METRES = 0.12
_STEP_SLOPE = 0.3  # A floor that rises by more than this for each metre of travel is a step.
# A step of the hips is a jump if it exceeds both keypoint noise and a sprint.
_JUMP_METRES, _JUMP_SPEED = 0.5, 13.0  # m, m/s
# A smaller step of the whole body counts if it is this many times any other within a second.
_SHIFT_METRES, _SHIFT_CONTRAST = 0.06, 3.5
_MIN_SHIFT_RATE = 15.0  # With fewer frames a second, a quick movement looks like such a step.
_ABSENCE_SECONDS = 0.5
_BRIEF_SECONDS, _BRIEF_SHARE = 1.0, 0.25


@dataclass(frozen=True)
class Fault:
    """What a rule found in one person."""

    level: Level
    fact: str
    intervals: Sequence[Interval] = ()  # The worst is first. None stands for the whole track.


@dataclass(frozen=True)
class Rule:
    title: str
    advice: str
    check: Callable[[PersonMetrics, TakeMetrics], Fault | None]


def _check_unseen(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    parts = [name.partition("_")[2] for name in person.unseen]
    named = [
        f"{part}s" if parts.count(part) == 2 else name.replace("_", " ")
        for part, name in zip(parts, person.unseen, strict=True)
    ]
    return Fault(Level.GOOD, ", ".join(dict.fromkeys(named))) if named else None


def _check_size(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    if person.leg_length < _LEG_METRES[0] or person.leg_length > _LEG_METRES[1]:
        return Fault(Level.POOR, f"the leg is {person.leg_length:.3g} m long")
    return None


def _check_upright(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    if person.trunk_lean > _MAX_LEAN_DEGREES and not take.cameras:
        return Fault(Level.CHECK, f"the trunk leans by {person.trunk_lean:.0f}°")
    return None


def _lasting(
    values: np.ndarray, limit: float, person: PersonMetrics, take: TakeMetrics
) -> list[Interval]:
    return lasting_intervals_above(values, person.frames, limit, _WINDOW_SECONDS * take.motion.fps)


def _check_error(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    """Rate the whole track, and else its worst second, which a long take would average away."""
    care, poor = _ERROR_METRES
    if level := grade(person.error, _ERROR_METRES):
        kind = int(person.mean_errors.argmax())
        fact = f"off by about {1000 * person.error:.0f} mm on average, judged by {EVIDENCE[kind]}"
        return Fault(level, fact, _lasting(person.errors[:, kind], care, person, take))
    if intervals := _lasting(np.fmax.reduce(person.errors, axis=1), poor, person, take):
        return Fault(Level.CHECK, f"off by over {1000 * poor:.0f} mm", intervals)
    return None


def _check_floor(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    known = np.isfinite(person.lowest)
    frames = person.frames[known]
    periods = (frames - person.span.first) // (_CONTACT_SECONDS * take.motion.fps)
    _, starts, counts = np.unique(periods, return_index=True, return_counts=True)
    if len(starts) < 2 or not person.trunk_lean < _MAX_LEAN_DEGREES:
        return None
    levels = np.minimum.reduceat(person.lowest[known], starts)
    low, high = np.quantile(levels[2 * counts > counts.max()], _FLOOR_QUANTILES)
    if high - low <= _MAX_FLOOR_METRES:
        return None
    raised = intervals_above(np.repeat(levels, counts), frames, (low + high) / 2)
    hips = person.hips[np.isfinite(person.hips[:, 0])]
    travel = length(np.ptp(np.cross(hips, take.motion.up), axis=0))
    level = Level.GOOD if high - low > _STEP_SLOPE * travel else Level.CHECK
    return Fault(level, f"the floor under them varies by {100 * (high - low):.0f} cm", raised)


def _check_jumps(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    known = np.isfinite(person.hips[:, 0])
    frames, metres = person.frames[known], length(np.diff(person.hips[known], axis=0))
    limits = np.maximum(_JUMP_METRES, _JUMP_SPEED * np.diff(frames) / take.motion.fps)
    jumps = intervals_above(metres / limits, frames[1:], 1.0)
    return Fault(Level.CHECK, "the hips jump", jumps) if jumps else None


def _check_shifts(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    """A bump along two cameras' epipolar lines leaves them in agreement, but shifts the body."""
    metres, rate = person.shifts, take.motion.fps / person.step
    if rate < _MIN_SHIFT_RATE:
        return None
    reach, found = round(_WINDOW_SECONDS * rate), []
    for row in np.flatnonzero((metres > _SHIFT_METRES) & (metres < _JUMP_METRES)):
        near = metres[max(row - reach, 0) : row + reach + 1]
        if (_SHIFT_CONTRAST * near > metres[row]).sum() == 1:
            found.append(row)
    if not found:
        return None
    found.sort(key=lambda row: -metres[row])
    intervals = [Interval.spanning(person.frames[row : row + 1]) for row in found]
    return Fault(Level.CHECK, f"by {100 * metres[found[0]]:.0f} cm", intervals)


def _check_share(
    shares: np.ndarray, limits: tuple[float, float], person: PersonMetrics, take: TakeMetrics
) -> Fault | None:
    share = float(shares.mean())
    if not (level := grade(share, limits)):
        return None
    intervals = _lasting(shares, limits[0], person, take)
    return Fault(level, f"{share:.0%} of the limb joints", intervals)


def _check_missing(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    return _check_share(person.missing, _MISSING_SHARE, person, take)


def _check_generated(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    return _check_share(person.generated, _GENERATED_SHARE, person, take)


def _check_bones(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    level = grade(person.variation, _BONE_VARIATION)
    return Fault(level, f"by {person.variation:.0%}") if level and not take.cameras else None


def _check_absence(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    """An absence is a gap in the frame numbers, whether or not the input lists empty frames."""
    frames, step = person.frames, person.step
    seconds = (np.diff(frames) - step) / take.motion.fps
    gaps = [i for i in np.argsort(-seconds, kind="stable") if seconds[i] >= _ABSENCE_SECONDS]
    if not gaps:
        return None
    total = seconds[gaps].sum()
    share = total * take.motion.fps / person.span.length
    intervals = [Interval(int(frames[i]) + 1, int(frames[i + 1]) - 1) for i in gaps]
    return Fault(Level.CHECK, f"absent for {total:.1f} s, {share:.0%} of their time", intervals)


def _check_brief(person: PersonMetrics, take: TakeMetrics) -> Fault | None:
    present = len(person.frames) * person.step
    if present < min(_BRIEF_SECONDS * take.motion.fps, _BRIEF_SHARE * take.span.length):
        return Fault(Level.CHECK, f"{present / take.motion.fps:.2g} s")
    return None


def person_rules(stage: str) -> list[Rule]:
    """The rules, with the advice that fits the motion's stage."""
    fill = "Long gaps are left missing rather than invented."
    if stage in ("triangulated", "masked"):
        fill = "Run `mocap complete` to fill short gaps."
    refine = " `mocap refine` reduces that." if stage != "refined" else ""
    return [
        Rule(
            "Some joints are not in view, and stay missing",
            "The verdict is on the other joints.",
            _check_unseen,
        ),
        Rule(
            "The size is not that of a person",
            "The unit of length is probably wrong. Give it with `units=` and run again.",
            _check_size,
        ),
        Rule(
            "Not upright",
            "That is right for exercise on the floor. Otherwise give the up axis with `up=`.",
            _check_upright,
        ),
        Rule(
            "The joints are imprecise",
            "More cameras, at about right angles and closer, more light and tighter clothes give "
            "better joints. Check the calibration too, if there is one.",
            _check_error,
        ),
        Rule(
            "The feet do not keep to one floor",
            "That is right on stairs, a slope or a box. Otherwise the calibration or the up "
            "direction is off.",
            _check_floor,
        ),
        Rule(
            "Identities may be mixed up",
            "Look at those frames in `mocap view`: two people may have been swapped.",
            _check_jumps,
        ),
        Rule(
            "The whole body shifts at once",
            "A camera may have been bumped there, or have dropped frames, and the motion after it "
            "is then displaced. Use the part before with `range=`.",
            _check_shifts,
        ),
        Rule(
            "Joints are missing",
            f"{fill} Every joint should be in view of two cameras.",
            _check_missing,
        ),
        Rule(
            "Much of the motion is generated",
            "Generated joints are plausible, not observed. Leave them out of measurements: the "
            "CSV and C3D exports mark them.",
            _check_generated,
        ),
        Rule(
            "Bones change their length",
            f"Real bones do not, so the joints are off by about as much.{refine}",
            _check_bones,
        ),
        Rule(
            "Somebody is lost for a while",
            "That is right if they left the scene. Otherwise add a camera that sees that place.",
            _check_absence,
        ),
        Rule(
            "Somebody appears only briefly",
            "It may be a passer-by, a reflection or a piece of another person's track. "
            "`people=N` keeps the N main subjects.",
            _check_brief,
        ),
    ]
