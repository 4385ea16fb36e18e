"""One person's ground reaction forces, joint moments and joint powers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mocap.analysis.curves import MAX_GENERATED
from mocap.analysis.kinetics.dynamics import Dynamics, Loads, default_cutoff
from mocap.analysis.kinetics.estimate import estimate_loads
from mocap.analysis.kinetics.measured import measured_loads, without
from mocap.analysis.kinetics.settings import KineticsSettings
from mocap.analysis.kinetics.support import Soles, otherwise_supported
from mocap.analysis.stretches import FOOT_PARTS, Stretch, read_stretches
from mocap.body.contact import GRAVITY, HORIZONTAL
from mocap.body.model import SUFFIX
from mocap.body.signals import true_runs
from mocap.data import Body, collect
from mocap.errors import MocapError
from mocap.geometry.vectors import dot, unit
from mocap.io.forces import ForcePlate
from mocap.rows import Rows, blocks
from mocap.skeleton import SIDES

_LEG = (
    "hip_flexion",
    "hip_adduction",
    "hip_rotation",
    "knee_angle",
    "ankle_angle",
    "subtalar_angle",
)
_TRUNK = ("lumbar_extension", "lumbar_bending", "lumbar_rotation")
COORDINATES = (*(name + SUFFIX[side] for side in SIDES for name in _LEG), *_TRUNK)
# A stance's peak moments, each with its coordinate and the sign that makes it positive.
_PEAK_MOMENTS = {
    "hip_extension": ("hip_flexion", -1),
    "hip_abduction": ("hip_adduction", -1),
    "knee_extension": ("knee_angle", -1),
    "ankle_plantarflexion": ("ankle_angle", -1),
}
_PEAK_FORCES = ("vertical", "braking", "propulsive")
STANCE_COLUMNS = (
    "side",
    "foot_strike_s",
    "toe_off_s",
    *(f"peak_{name}_force_bw" for name in _PEAK_FORCES),
    *(f"peak_{name}_moment_nm_kg" for name in _PEAK_MOMENTS),
)
_MARGIN_SECONDS = 8.0
_MAX_UNSEEN_SECONDS = (0.3, 0.1)  # Generated motion is trusted for so long in a gap, and at an end.
_MAX_MASS_MISMATCH = 0.3  # Plates may differ from the given mass by this share; pounds do by more.
_MIN_WEIGHING_SECONDS = 0.3  # Plates that carry the person for this long show the mass.


@dataclass(frozen=True, eq=False, kw_only=True)
class Kinetics:
    """One person's kinetics in ground axes, at each of their frames. NaN is unknown.

    With a `mass`, the units are newtons, newton metres and watts. Without one, body weights take
    the newtons' place. The axis of length 2 is the left and the right foot.
    """

    times: np.ndarray  # [T] seconds on the input's own clock
    forces: Rows  # [T, 2, 3]
    centres_of_pressure: Rows  # [T, 2, 3] metres
    torques: Rows  # [T, 2, 3] about those centres
    moments: Rows  # [T, K] for `coordinate_names`, with their signs
    powers: Rows  # [T, K]
    coordinate_names: tuple[str, ...] = COORDINATES
    stances: tuple[dict[str, float | str], ...]  # Each has the peaks of STANCE_COLUMNS.
    mass: float | None  # kilograms
    cutoff: float  # Hz, at which the motion was filtered
    notes: tuple[str, ...]


@dataclass(eq=False)
class _Tally:
    """What is gathered while the rows are computed."""

    stances: list[dict[str, float | str]] = field(default_factory=list)
    supported: int = 0  # frames in which something else carries the person
    off_plates: int = 0  # frames in which a foot is down and has no measured force
    on_plates: int = 0
    lost: int = 0  # frames in which the hips or a leg were not seen


def analyse_kinetics(
    body: Body, person: str, settings: KineticsSettings, plates: list[ForcePlate] | None = None
) -> Kinetics:
    """Use the plates, which are in ground axes, or else estimate the forces from the motion."""
    cutoff = settings.cutoff or default_cutoff(body, person)
    mass, notes = settings.mass or body.people[person].shape.mass, []
    weighed = _weigh(body, person, plates, cutoff) if plates else None
    if mass is None and weighed:
        mass = weighed
        notes.append(f"No `mass=` was given. The measured forces show {mass:.1f} kg.")
    elif mass is None and plates:
        raise MocapError(
            f"The measured forces never carry all of person {person}, so they do not show the "
            "mass. Give `mass=`, and check that the forces belong to this take."
        )
    elif mass is None:
        notes.append("No `mass=` was given, so the results are in body weights.")
    elif weighed and abs(weighed / mass - 1) > _MAX_MASS_MISMATCH:
        raise MocapError(
            f"The measured forces show {weighed:.1f} kg, and the mass is given as {mass:g} kg. "
            "Check that `mass=` is in kilograms and includes any load, that no harness or frame "
            "carries the person, and that the forces are in newtons and belong to this take."
        )
    tally, times = _Tally(), body.times(person)
    arrays = collect(_rows(body, person, plates, cutoff, mass, tally))
    if plates and not tally.on_plates:
        raise _mismatch(plates, times)
    notes += _notes(tally, body.fps)
    return Kinetics(
        times=times,
        **arrays,
        stances=tuple(tally.stances),
        mass=mass,
        cutoff=cutoff,
        notes=(*notes,),
    )


def _weigh(body: Body, person: str, plates: list[ForcePlate], cutoff: float) -> float | None:
    """The mass in kg: the measured vertical impulse over that which the motion needs, if any."""
    measured, needed = 0.0, 0.0
    for stretch in read_stretches(body, person, 0.0):
        dynamics, soles = Dynamics.of(stretch, cutoff), Soles.of(stretch)
        total = measured_loads(stretch, soles, plates).forces[..., 1].sum(axis=1)
        is_whole = np.isfinite(total) & ~otherwise_supported(stretch, dynamics, soles)
        measured += total[is_whole].sum() / body.fps
        needed += dynamics.force[is_whole, 1].sum() / body.fps
    return measured / needed / GRAVITY if needed > _MIN_WEIGHING_SECONDS else None


def _mismatch(plates: list[ForcePlate], times: np.ndarray) -> MocapError:
    first, last = plates[0].times[[0, -1]]
    return MocapError(
        f"No measured force lies under one foot alone. The forces span {first:.2f} to {last:.2f} "
        f"s, and the motion {times[0]:.2f} to {times[-1]:.2f} s. They must share their clock and "
        "their axes, and each foot needs a plate of its own. Without `forces=` they are estimated."
    )


def _rows(
    body: Body,
    person: str,
    plates: list[ForcePlate] | None,
    cutoff: float,
    mass: float | None,
    tally: _Tally,
) -> Iterator[dict[str, np.ndarray]]:
    """The arrays of `Kinetics`, a block of the track's rows at a time."""
    times, done = body.times(person), 0
    weight = mass * GRAVITY if mass else 1.0
    for stretch in read_stretches(body, person, _MARGIN_SECONDS):
        half_frame = 0.5 / stretch.rate
        first = max(stretch.owned[0], stretch.times[0] - half_frame)
        last = min(stretch.owned[1], stretch.times[-1] + half_frame)
        start, stop = np.searchsorted(times, [first, last])
        if start >= stop:
            continue
        yield from _unknown_rows(start - done, tally)
        kept, done = np.searchsorted(stretch.times, times[start:stop] - half_frame), stop
        dynamics, soles = Dynamics.of(stretch, cutoff), Soles.of(stretch)
        is_supported = otherwise_supported(stretch, dynamics, soles)
        is_generated = _is_generated(stretch)
        tally.supported += int((is_supported & ~is_generated)[kept].sum())
        tally.lost += int(is_generated[kept].sum())
        is_blank = (is_supported | is_generated)[:, None]
        if plates:
            newtons = measured_loads(stretch, soles, plates)
            loads = Loads(newtons.forces / weight, newtons.points, newtons.torques / weight)
            tally.off_plates += int(np.isnan(loads.forces[kept]).any(axis=(1, 2)).sum())
            tally.on_plates += int((loads.forces[kept, :, 1] > 0).sum())
        else:
            loads = estimate_loads(stretch, dynamics, soles, body.world.floor_height)
            loads = without(loads, is_blank)
        columns = stretch.tree.columns(COORDINATES)
        is_known = stretch.is_observed[:, columns] & ~is_blank
        is_known[:, : -len(_TRUNK)] &= np.isfinite(loads.forces[..., 1]).repeat(len(_LEG), axis=1)
        moments = np.where(is_known, dynamics.joint_moments(loads, columns), np.nan)
        tally.stances += _stance_peaks(stretch, loads, moments)
        yield {
            "forces": weight * loads.forces[kept],
            "centres_of_pressure": loads.points[kept],
            "torques": weight * loads.torques[kept],
            "moments": weight * moments[kept],
            "powers": weight * (moments * dynamics.velocities[:, columns])[kept],
        }
    yield from _unknown_rows(len(times) - done, tally)


def _is_generated(stretch: Stretch) -> np.ndarray:
    """bool [N]: the longer periods in which most of a leg was generated, and not seen."""
    legs = [stretch.generated_points(side, ("hip", "knee", *FOOT_PARTS)) for side in SIDES]
    is_seen = np.max([points.mean(axis=0) for points in legs], axis=0) <= MAX_GENERATED
    is_generated = ~is_seen
    for start, stop in true_runs(is_generated):
        is_at_an_end = start == 0 or stop == len(is_seen)
        is_generated[start:stop] = (
            stop - start > _MAX_UNSEEN_SECONDS[int(is_at_an_end)] * stretch.rate
        )
    return is_generated


def _unknown_rows(count: int, tally: _Tally) -> Iterator[dict[str, np.ndarray]]:
    tally.lost += count
    for rows in blocks(count):
        feet = np.full((rows.stop - rows.start, len(SIDES), 3), np.nan)
        joints = np.full((len(feet), len(COORDINATES)), np.nan)
        yield {
            **dict.fromkeys(("forces", "centres_of_pressure", "torques"), feet),
            **dict.fromkeys(("moments", "powers"), joints),
        }


def _stance_peaks(
    stretch: Stretch, loads: Loads, moments: np.ndarray
) -> list[dict[str, float | str]]:
    """A row for each stance whose strike, toe-off and forces are all known."""
    forward = unit(stretch.axes("pelvis")[..., 0] * HORIZONTAL)
    stances: list[dict[str, float | str]] = []
    for foot, side in enumerate(SIDES):
        for strike, toe_off in stretch.stances(side):
            rows = stretch.between(strike, toe_off)
            force = loads.forces[rows, foot]
            if stretch.owns(strike) and toe_off < np.inf and np.isfinite(force).all():
                ahead = dot(force, forward[rows].mean(axis=0))
                peaks = [force[:, 1].max(), -ahead.min(), ahead.max()]
                for name, sign in _PEAK_MOMENTS.values():
                    column = COORDINATES.index(name + SUFFIX[side])
                    peaks.append(GRAVITY * (sign * moments[rows, column]).max())
                values: tuple[float | str, ...] = (side, strike, toe_off, *map(float, peaks))
                stances.append(dict(zip(STANCE_COLUMNS, values, strict=True)))
    return sorted(stances, key=lambda stance: stance["foot_strike_s"])


def _notes(tally: _Tally, fps: float) -> Iterator[str]:
    if tally.supported:
        yield (
            f"For {tally.supported / fps:.2f} s something other than the feet carries the person, "
            "such as a chair or the hands. Those rows have no moments and no estimated forces."
        )
    if tally.off_plates:
        yield (
            f"For {tally.off_plates / fps:.2f} s a foot is down without a plate of its own. That "
            "leg has no numbers there."
        )
    if tally.lost:
        yield f"For {tally.lost / fps:.2f} s the hips or a leg were unseen. That has no numbers."
