"""Estimated forces, moments and jumps against force plates: python -m benchmarks.kinetics

`--quick` leaves out the videos, the first run of which renders three walks and detects four takes.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import calib
import mocap
from benchmarks.results import publish
from mocap.analysis.kinetics import estimate
from mocap.analysis.kinetics.stage import Kinetics, analyse_kinetics
from mocap.body.contact import GRAVITY
from mocap.body.signals import positive_spans, resample, true_runs
from mocap.data import Body, Matches
from mocap.io.forces import ForcePlate, read_forces
from mocap.research.rendering.takes import rendered_take

_TOPIC = "Gait, forces and tasks"
# Each group's marker files below lab/, and the person's mass. None takes it from the plates.
_GROUPS = {
    "walking": ("forces/walker/walking*.trc", 60.0),
    "walking, another person": ("opensim/motion_capture_walk.trc", None),
    "squats": ("forces/walker/squats*.trc", 60.0),
    "standing": ("forces/walker/static*.trc", 60.0),
    "sit-to-stand": ("forces/walker/STS*.trc", 60.0),
    "running": ("forces/runner/run*.trc", 73.0),
    "drop jumps": ("forces/walker/DJ*.trc", 60.0),
}
_FORCE_FILES = {"motion_capture_walk": "grf_walk.mot"}
_RENDERED = ("walking1", "walking2", "walking4")
_PHONE_HEIGHT = 1.68
_CONTACT_NEWTONS = 20.0
_JOINTS = ("hip_flexion", "hip_adduction", "hip_rotation", "knee_angle", "ankle_angle")
# Each part of the estimate, with a name in its module and the value that switches the part off.
_SWITCHES = {
    "the balance": ("_MOMENT_SIGMA", 1e3),
    "the balance's filter": ("_BALANCE_CUTOFF_HZ", 1e3),
    "the legs' push": ("_mutual_push", lambda *_: 0.0),
    "the horizontal correction": ("_FORCE_BLAME", 0.0),
    "the impulse's return": ("_within_contacts", lambda force, down, _: force * down[:, None]),
}
COLUMNS = (
    *("vertical", "forward", "sideways", "both feet", "worst peak %"),
    *("moments", "worst joint", "no number %"),
)


@dataclass(frozen=True, eq=False)
class Trial:
    name: str
    body: Body  # on the plates' clock
    plates: list[ForcePlate]
    reference: Kinetics
    shares_axes: bool = True  # Whether the body's horizontal axes are the plates'.


def load(path: Path, mass: float | None) -> Trial:
    body = mocap.fit(mocap.import_path(path))
    forces = path.with_name(_FORCE_FILES.get(path.stem, f"{path.stem}_grf.mot"))
    plates, settings = read_forces(forces, body.world), mocap.KineticsSettings(mass=mass)
    return Trial(path.stem, body, plates, analyse_kinetics(body, "0", settings, plates))


def _finish(matches: Matches) -> Body:
    return mocap.fit(mocap.refine(mocap.complete(mocap.mask(mocap.triangulate(matches)))))


def rendered(trial: Trial, data: Path) -> Trial:
    """The trial from two rendered videos, which keep its clock and its heading."""
    take = rendered_take(f"forces/{trial.name}", data)
    rig = calib.read_rig(take / "calibration.toml")
    return replace(trial, body=_finish(mocap.match(mocap.detect(take / "videos", rig=rig), rig)))


def from_phone(trial: Trial, take: Path) -> Trial:
    """The trial from its real video. The plates' clock starts at the truth's first sample."""
    body = _finish(mocap.match(mocap.detect(take), None, height=_PHONE_HEIGHT))
    world = replace(body.world, time_offset=-np.load(take / "truth.npz")["times"][0])
    return replace(trial, body=replace(body, world=world), shares_axes=False)


def errors(trial: Trial) -> np.ndarray:
    """[COLUMNS] over the frames in which the plates carry the person."""
    truth = trial.reference
    ours = analyse_kinetics(trial.body, "0", mocap.KineticsSettings(mass=truth.mass))
    weight, estimated = GRAVITY * float(truth.mass or 0), ours.forces[:]
    measured = resample(ours.times, truth.times, truth.forces[:].reshape(-1, 6)).reshape(-1, 2, 3)
    columns = [i for i, name in enumerate(truth.coordinate_names) if name.startswith(_JOINTS)]
    true_moments = resample(ours.times, truth.times, truth.moments[:][:, columns])
    is_carried = np.isfinite(true_moments).all(axis=1) & (ours.times >= truth.times[0])
    is_carried &= (measured[..., 1].sum(axis=1) > _CONTACT_NEWTONS) & (
        ours.times <= truth.times[-1]
    )
    scored = is_carried & np.isfinite(estimated).all(axis=(1, 2))
    forces = 100 * (estimated - measured)[scored] / weight
    forward, vertical, sideways = np.abs(forces).mean(axis=(0, 1))
    moments = np.nanmean(np.abs(ours.moments[:][:, columns] - true_moments)[scored], axis=0)
    moments *= 100 / weight / trial.body.people["0"].shape.height
    peaks = [
        abs(estimated[start:stop, foot, 1].max() / own[start:stop].max() - 1)
        for foot, own in enumerate(measured[..., 1].T)
        for start, stop in true_runs(scored & (own > _CONTACT_NEWTONS))
        if own[[start, stop - 1]].max() < own[start:stop].max() / 2  # It is a whole stance.
    ]
    return np.array([
        vertical,
        *((forward, sideways) if trial.shares_axes else (np.nan, np.nan)),
        np.abs(forces[..., 1].sum(axis=1)).mean(),
        100 * max(peaks, default=np.nan),
        moments.mean(),
        moments.max(),
        100 * (1 - scored.sum() / is_carried.sum()),
    ])  # fmt: skip


def _error_cells(trials: list[Trial]) -> dict[str, str]:
    """The means over the trials, and the worst of their peaks."""
    each = np.array([errors(trial) for trial in trials])
    values = dict(zip(COLUMNS, each.mean(axis=0), strict=True))
    values["worst peak %"] = each[:, COLUMNS.index("worst peak %")].max()
    return {
        name: "" if np.isnan(value) else f"{value:.{2 if name in COLUMNS[5:7] else 1}f}"
        for name, value in values.items()
    }


def _ablation_rows(groups: dict[str, list[Trial]]) -> Iterator[Sequence[object]]:
    def cells() -> Iterator[str]:
        for own in map(_error_cells, groups.values()):
            peak = own["worst peak %"] or "-"
            yield " / ".join([own["vertical"], own["sideways"], peak, own["moments"]])

    yield "everything", *cells()
    for part, (name, value) in _SWITCHES.items():
        with patch.object(estimate, name, value):
            yield f"without {part}", *cells()


def _jump_rows(trial: Trial) -> Iterator[Sequence[object]]:
    total = np.sum([plate.force[:, 1] for plate in trial.plates], axis=0)
    contacts = positive_spans(trial.plates[0].times, total - _CONTACT_NEWTONS)
    (strike, take_off), (landing, _) = [c for c in contacts if c[1] - c[0] > 0.05][:2]
    flight = landing - take_off
    truth = {"contact_time_s": take_off - strike, "flight_time_s": flight}
    truth["jump_height_m"] = GRAVITY * flight**2 / 8
    for jump in mocap.tasks(trial.body)["0"].repetitions:
        cells = (
            f"{1e3 * jump.parameters[n]:.0f} ({1e3 * value:.0f})" for n, value in truth.items()
        )
        yield trial.name, *cells


def _repetition_row(name: str, trials: list[Trial]) -> Sequence[object]:
    found = [mocap.tasks(trial.body)["0"] for trial in trials]
    counts = ", ".join(str(len(each.repetitions)) for each in found)
    return name, counts, ", ".join(sorted({task for each in found for task in each.tasks}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--quick", action="store_true", help="without the videos")
    arguments = parser.parse_args()
    groups = {
        name: [load(path, mass) for path in sorted((arguments.data / "lab").glob(files))]
        for name, (files, mass) in _GROUPS.items()
    }
    if not arguments.quick:
        walks = [trial for trial in groups["walking"] if trial.name in _RENDERED]
        groups["walking, two rendered videos"] = [rendered(t, arguments.data) for t in walks]
        phone = arguments.data / "phone" / "squat"
        groups["squats, one real phone"] = [from_phone(groups["squats"][0], phone)]
    publish(
        _TOPIC,
        "Estimated forces and moments against force plates",
        ["", "trials", *COLUMNS],
        ([name, len(own), *_error_cells(own).values()] for name, own in groups.items()),
        "Mean absolute errors while the plates carry the person, from markers or joint centres "
        "unless videos are named. Forces are each foot's, in % of body weight, and *both feet* is "
        "their vertical sum. The peak is each foot's in a whole stance. Moments are in % of weight "
        "times height, over the hip's three, the knee and the ankle, against our inverse dynamics "
        "with the measured forces. *No number* is the share of those frames that got no estimate.",
    )
    parts = {name: groups[name] for name in ("walking", "squats", "running", "drop jumps")}
    publish(
        _TOPIC,
        "What each part of the force estimate adds",
        ["", *parts],
        _ablation_rows(parts),
        "Vertical / sideways / worst peak / moments, as in the table above.",
    )
    publish(
        _TOPIC,
        "Drop jumps against force plates",
        ["trial", "contact ms", "flight ms", "height mm"],
        (row for trial in groups["drop jumps"] for row in _jump_rows(trial)),
        "Ours from markers at 100 Hz, and in brackets the plates' at 20 N. Both heights are from "
        "the flight time.",
    )
    publish(
        _TOPIC,
        "Repetitions that are found",
        ["", "in each trial", "task"],
        (_repetition_row(name, own) for name, own in groups.items()),
        "The trials hold five squats, five rises from a chair, and one drop jump each.",
    )


if __name__ == "__main__":
    main()
