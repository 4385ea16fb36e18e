"""The body's angles against a gait lab's inverse kinematics, and what each term adds.

python -m benchmarks.body [accuracy] [ablation] [pose2sim] [--data DIR] [--seeds N]
"""

from __future__ import annotations

import argparse
import os
import tarfile
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import mocap
from benchmarks import pose2sim, processes
from benchmarks.monocular import sliding
from benchmarks.results import publish
from mocap.body import observations, registration, terms
from mocap.body.model import PELVIS_POSITION
from mocap.body.stage import fit
from mocap.data import Body, Matches, Motion, Track
from mocap.geometry.vectors import Z_UP, align_up
from mocap.research.simulation.camera_ring import ring_rig
from mocap.research.simulation.scene import simulate_detections
from mocap.skeleton import BODY_JOINTS
from mocap.stages.matching.stage import match
from mocap.world.estimate import world_of


def _both(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}_{side}" for name in names for side in "rl")


_MASS, _HEIGHT = 59, 1.68  # of the lab's subject
_LEG_GROUPS = {
    **{name: (f"pelvis_{name}",) for name in ("tilt", "list", "rotation")},
    **{name: _both(f"hip_{name}") for name in ("flexion", "adduction")},
    "hip rot.": _both("hip_rotation"),
    **{name: _both(f"{name}_angle") for name in ("knee", "ankle")},
}
_GROUPS = {
    "all 13": tuple(name for names in _LEG_GROUPS.values() for name in names),
    **_LEG_GROUPS,
    "trunk": ("lumbar_extension", "lumbar_bending", "lumbar_rotation"),
    "arms": _both("arm_flex", "arm_add", "arm_rot", "elbow_flex"),
}
_CAMERA_DISTANCE, _FRAME_STEP = 4.5, 2  # metres; the cameras take every second frame, 50 a second
_PARTS = ("accuracy", "ablation", "pose2sim")
_ABLATED = ("joint centres", "skin markers", "filmed")
_JUMP = 45  # degrees in a frame
Table = dict[str, np.ndarray]  # a .mot's columns by name


@dataclass(frozen=True, eq=False)
class Take:
    trial: str
    motion: Motion
    matches: Matches | None = None
    start: float = 0.0  # seconds to add to its times, to reach the lab's clock


def read_mot(path: Path) -> Table:
    names, *rows = path.read_text().split("endheader")[1].strip().splitlines()
    return dict(zip(names.split(), np.loadtxt(rows, ndmin=2).T, strict=True))


def score(ours: Table, theirs: Table) -> list[float]:
    """The mean absolute error of each of _GROUPS in degrees, at the times that both have."""
    shared = (ours["time"] >= theirs["time"][0]) & (ours["time"] <= theirs["time"][-1])

    def error(name: str) -> float:
        difference = ours.get(name, np.nan) - np.interp(ours["time"], theirs["time"], theirs[name])
        return float(np.abs((difference + 180) % 360 - 180)[shared].mean())

    return [float(np.mean([error(name) for name in names])) for names in _GROUPS.values()]


def film(take: Take, seed: int) -> Take:
    """What the pipeline makes of two simulated cameras, at a right angle around the motion."""
    motion = take.motion
    track, names = motion.people["0"], motion.joint_names
    positions = track.positions[::_FRAME_STEP] @ align_up(motion.up, Z_UP).T
    positions[..., :2] -= positions[..., :2].mean(axis=(0, 1))
    unknown = np.full_like(positions[:, 0], np.nan)  # the lab has no points on the head
    body = [positions[:, names.index(name)] if name in names else unknown for name in BODY_JOINTS]
    source = np.ones((len(positions), len(BODY_JOINTS)), np.uint8)
    people = {"0": Track(np.arange(len(positions)), np.stack(body, axis=1), source)}
    fps, up = motion.fps / _FRAME_STEP, np.array(Z_UP)
    truth = Motion(joint_names=BODY_JOINTS, fps=fps, stage=motion.stage, up=up, people=people)
    rig = ring_rig(2, _CAMERA_DISTANCE, np.random.default_rng(seed))
    detections = simulate_detections(truth, rig, seed=seed).detections
    matches = match(detections, rig, mocap.MatchSettings(people=1))
    start = track.frames[0] / motion.fps + world_of(motion).time_offset
    return Take(take.trial, refined(mocap.triangulate(matches)), matches, start)


def refined(motion: Motion) -> Motion:
    return mocap.refine(mocap.complete(motion))


def fit_takes(takes: Iterable[Take]) -> dict[Take, Body]:
    return {take: fit(take.motion, matches=take.matches) for take in takes}


def score_takes(takes: Iterable[Take], lab: Path) -> np.ndarray:
    return score_bodies(fit_takes(takes), lab)


def score_bodies(bodies: Mapping[Take, Body], lab: Path) -> np.ndarray:
    """[_GROUPS] our errors, averaged over the takes."""
    errors = []
    for take, body in bodies.items():
        person = next(iter(body.people))
        ours = body.coordinates(person) | {"time": body.times(person) + take.start}
        errors.append(score(ours, read_mot(lab / f"{take.trial}.mot")))
    return np.nanmean(errors, axis=0)


def pose2sim_errors(takes: Iterable[Take], lab: Path) -> np.ndarray:
    """[_GROUPS] Pose2Sim's errors on our TRC export."""
    errors = []
    for take in takes:
        with tempfile.TemporaryDirectory() as project:
            mocap.export(take.motion, Path(project, "pose-3d"), "trc")
            processes.measure(*pose2sim.kinematics_command(_MASS, _HEIGHT), cwd=Path(project))
            theirs = read_mot(next(Path(project).glob("kinematics/*.mot")))
        reference = read_mot(lab / f"{take.trial}.mot")
        theirs["time"] += reference["time"][0] - theirs["time"][0]
        errors.append(score(theirs, reference))
    return np.mean(errors, axis=0)


def _no_residual(_: object, posed: terms.Posed) -> terms.Residual:
    zeros = np.zeros((len(posed.poses), len(posed.free)))
    return terms.Residual(zeros, (zeros,))


def switches() -> Iterator[tuple[str, AbstractContextManager]]:
    """Each part of the fit, and a context in which it is off."""
    for name, term in {
        "reprojection": terms.Reprojection,
        "smoothness": terms.Smoothness,
        "gimbal damping": terms.GimbalDamping,
        "slow twist": terms.SlowTwist,
        "foot contact": terms.FootContact,
        "joint limits": terms.JointLimits,
        "the pose prior": terms.PosePrior,
    }.items():
        yield name, patch.object(term, "residual", _no_residual)
    yield "the covariances' shape", patch.object(observations, "_ISOTROPIC_SHARE", 1.0)
    yield "marker registration", patch.object(registration, "_ROUNDS", 0)
    yield "other skin markers", patch.object(registration, "_MAX_WANDER", 0.0)


def show_accuracy(results: Mapping[str, np.ndarray]) -> None:
    rows = [[label, *(f"{error:.2f}" for error in errors)] for label, errors in results.items()]
    note = (
        "Mean absolute error in degrees against the inverse kinematics of `lab/gait-lab`, at equal "
        "times and with no offset removed. Filmed is the joint centres as two simulated cameras "
        "see them with a detector's noise, after every stage."
    )
    publish("The body", "Joint angles against a gait laboratory", ["input", *_GROUPS], rows, note)


def angle_steps(body: Body) -> np.ndarray:
    """[T - 1, A] the change of each angle from one frame to the next, in degrees."""
    coordinates = body.coordinates("0")
    angles = [values for name, values in coordinates.items() if name not in PELVIS_POSITION]
    return (np.diff(angles).T + 180) % 360 - 180


def show_ablation(takes: Mapping[str, list[Take]], lab: Path, accad: Path) -> None:
    with tarfile.open(accad) as archive, tempfile.TemporaryDirectory() as folder:
        archive.extractall(folder, filter="data")
        clips = [mocap.import_path(path) for path in Path(folder).rglob("Female1*.bvh")]

    def row(label: str) -> list[object]:
        bodies = {kind: fit_takes(takes[kind]) for kind in _ABLATED}
        errors = (score_bodies(own, lab) for own in bodies.values())
        filmed = bodies["filmed"].values()
        jitter = np.mean([np.nanmean(abs(np.diff(angle_steps(b), axis=0))) for b in filmed])
        return [
            label,
            *(f"{each[0]:.2f} / {each[-1]:.2f}" for each in errors),
            f"{jitter:.2f}",
            f"{np.mean([sliding(body) for body in filmed]):.1f}",
            sum((abs(angle_steps(fit(clip))) > _JUMP).any(axis=1).sum() for clip in clips),
        ]

    rows = [row("nothing")]
    for part, switch in switches():
        with switch:
            rows.append(row(part))
    note = (
        "The same error, over the 13 coordinates / over the arms, with one part switched off. "
        "Jitter, in degrees a frame squared, and the sliding of resting feet are of the filmed "
        f"trials. Jumps are frames of ACCAD's Female1 in which an angle changes by over {_JUMP} "
        "degrees."
    )
    header = ["without", *_ABLATED, "jitter", "sliding cm/s", "jumps"]
    publish("The body", "What each part of the fit adds", header, rows, note)


def load_takes(lab: Path, seeds: int) -> dict[str, list[Take]]:
    def imported(paths: Iterable[Path]) -> list[Take]:
        scored = (path for path in sorted(paths) if (lab / f"{path.stem}.mot").is_file())
        return [Take(path.stem, mocap.import_path(path)) for path in scored]

    joints = imported(lab.glob("joints/*.trc"))
    takes = {"joint centres": joints, "skin markers": imported(lab.glob("*.trc"))}
    for label, own in list(takes.items()):
        takes[f"{label}, refined"] = [replace(t, motion=refined(t.motion)) for t in own]
    return takes | {"filmed": [film(take, seed) for seed, take in enumerate(joints * seeds)]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(_PARTS)}; by default all")
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--seeds", type=int, default=2, help="rigs and noise for each trial")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(_PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    parts, lab = arguments.parts or _PARTS, arguments.data.absolute() / "lab" / "gait-lab"
    if not (lab / "joints").is_dir():
        parser.error(f"there is no {lab / 'joints'}: set MOCAP_DATA")
    takes = load_takes(lab, arguments.seeds)
    if "accuracy" in parts or "pose2sim" in parts:
        results = {label: score_takes(own, lab) for label, own in takes.items()}
        if "pose2sim" in parts:
            results["joint centres, Pose2Sim"] = pose2sim_errors(takes["joint centres"], lab)
        show_accuracy(results)
    if "ablation" in parts:
        show_ablation(takes, lab, arguments.data / "motion" / "accad.tar.xz")


if __name__ == "__main__":
    main()
