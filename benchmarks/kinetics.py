"""Estimated forces, moments and jumps against force plates: python -m benchmarks.kinetics

Errors are taken while the plates carry the person: each foot that is down has a plate of its own,
and no chair helps. The reference for the moments is our inverse dynamics with the measured forces.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import mocap
from benchmarks.body import Take, film
from mocap.analysis.kinetics import estimate
from mocap.analysis.kinetics.stage import Kinetics, analyse_kinetics
from mocap.body.contact import GRAVITY
from mocap.body.signals import positive_spans, resample, true_runs
from mocap.commands import console
from mocap.data import Body
from mocap.io.forces import ForcePlate, read_forces
from mocap.skeleton import BODY_JOINTS

_MASSES = {"walker": 60.0, "runner": 73.0}
_GROUPS = {
    "walking": "walker/walking*.trc",
    "squats": "walker/squats*.trc",
    "standing": "walker/static*.trc",
    "sit-to-stand": "walker/STS*.trc",
    "running": "runner/run*.trc",
    "drop jumps": "walker/DJ*.trc",
}
_CONTACT_NEWTONS = 20.0
_JOINTS = ("hip_flexion", "hip_adduction", "hip_rotation", "knee_angle", "ankle_angle")
# Each part of the estimate, and the constant that switches it off.
_SWITCHES = {
    "balance": ("_MOMENT_SIGMA", 1e3),
    "the legs' pivot": ("_PIVOT_HEIGHT", 1e3),
    "the balance's filter": ("_BALANCE_CUTOFF_HZ", 1e3),
    "the horizontal correction": ("_FORCE_BLAME", 0.0),
}


@dataclass(frozen=True, eq=False)
class Trial:
    name: str
    body: Body
    plates: list[ForcePlate]
    reference: Kinetics


def load(path: Path) -> Trial:
    body = mocap.fit(mocap.import_path(path))
    plates = read_forces(path.with_name(f"{path.stem}_grf.mot"), body.world)
    settings = mocap.KineticsSettings(mass=_MASSES[path.parent.name])
    return Trial(path.stem, body, plates, analyse_kinetics(body, "0", settings, plates))


def filmed(trial: Trial, seed: int) -> Trial:
    """The trial through two simulated cameras, on the plates' clock. `film` keeps the heading."""
    track, names = trial.body.people["0"], trial.body.joint_names
    joints = [name for name in BODY_JOINTS if name in names]
    points = track.positions[:][:, [names.index(name) for name in joints]]
    whole = np.isfinite(points).all(axis=(1, 2))
    filled = resample(track.frames, track.frames[whole], points[whole].reshape(whole.sum(), -1))
    people = {"0": replace(track, positions=filled.reshape(points.shape))}
    seen = replace(trial.body, joint_names=tuple(joints), people=people)
    take = film(Take(trial.name, seen), seed)
    body = mocap.fit(take.motion, matches=take.matches)
    return replace(trial, body=replace(body, world=replace(body.world, time_offset=take.start)))


def errors(trial: Trial) -> list[float]:
    """The columns of the first table."""
    truth = trial.reference
    ours = analyse_kinetics(trial.body, "0", mocap.KineticsSettings(mass=truth.mass))
    rows = np.searchsorted(truth.times, ours.times - 1e-4).clip(max=len(truth.times) - 1)
    weight, measured = GRAVITY * float(truth.mass or 0), truth.forces[:][rows]
    columns = [i for i, name in enumerate(truth.coordinate_names) if name.startswith(_JOINTS)]
    moments = np.abs(ours.moments[:] - truth.moments[:][rows])[:, columns]
    is_carried = np.isfinite(moments).all(axis=1) & (
        measured[..., 1].sum(axis=1) > _CONTACT_NEWTONS
    )
    forces = 100 * np.abs(ours.forces[:] - measured) / weight
    is_loaded = is_carried[:, None] & (measured[..., 1] > _CONTACT_NEWTONS)
    peaks = [
        abs(ours.forces[start:stop][:, foot, 1].max() / measured[start:stop, foot, 1].max() - 1)
        for foot in (0, 1)
        for start, stop in true_runs(is_loaded[:, foot])
        if np.abs(measured[[start, stop - 1], foot, 1]).max()
        < measured[start:stop, foot, 1].max() / 2
    ]
    moments = 100 * moments[is_carried].mean(axis=0) / weight / trial.body.people["0"].shape.height
    forward, vertical, sideways = forces[is_carried].mean(axis=(0, 1))
    worst_peak = 100 * max(peaks, default=np.nan)
    in_stance = forces[is_loaded, 1].mean()
    return [vertical, in_stance, forward, sideways, worst_peak, moments.mean(), moments.max()]


def jump_rows(trial: Trial, label: str) -> Iterator[Sequence[object]]:
    """Ours, and the plates' in brackets. Their jump height is from the flight time too."""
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
        yield trial.name, label, jump.task, *cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--quick", action="store_true", help="without filming and the ablation")
    arguments = parser.parse_args()
    folder = arguments.data / "lab" / "forces"
    groups = {name: [*map(load, sorted(folder.glob(files)))] for name, files in _GROUPS.items()}
    if not arguments.quick:
        for name in ("walking", "squats", "drop jumps"):
            groups[f"{name}, filmed"] = [filmed(t, seed) for seed, t in enumerate(groups[name])]
    results = {name: [errors(trial) for trial in own] for name, own in groups.items()}
    for part, (constant, value) in {} if arguments.quick else _SWITCHES.items():
        with patch.object(estimate, constant, value):
            for name in ("walking", "squats", "running", "squats, filmed"):
                results[f"{name}, without {part}"] = [errors(trial) for trial in groups[name]]
    header = [
        "",
        "trials",
        "vertical",
        "in stance",
        "forward",
        "sideways",
        "peak",
        "moments",
        "worst",
    ]
    rows = [
        [n, len(own), *(f"{e:.2f}" for e in np.mean(own, axis=0))] for n, own in results.items()
    ]
    title = (
        "Mean absolute error: forces in % of weight, peaks in %, moments in % of weight x height"
    )
    console.table(header, rows, title)
    jumps = [(t, name) for name, own in groups.items() if "jumps" in name for t in own]
    header = ["trial", "input", "task", "contact ms", "flight ms", "height mm"]
    console.table(header, [row for jump in jumps for row in jump_rows(*jump)], "\nOurs (plates)")
    found = []
    for name, own in groups.items():
        tasks = [mocap.tasks(trial.body)["0"] for trial in own]
        counts = " ".join(str(len(each.repetitions)) for each in tasks)
        found.append([name, counts, ", ".join({task for each in tasks for task in each.tasks})])
    console.table(["", "repetitions", "tasks"], found, "\nThe protocol has 5 squats and 5 rises")


if __name__ == "__main__":
    main()
