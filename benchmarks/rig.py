"""The rig's correction against leaving the calibration fixed: python -m benchmarks.rig

Simulated takes are scored against their truth. With --real, faults are put into the takes in
these output folders, and each is scored against its own result without the fault.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import mocap
from benchmarks.results import publish
from calib.camera import Camera, Rig
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.commands import console
from mocap.data import Detections, Matches, Motion, View
from mocap.geometry.vectors import unit
from mocap.io.frame_range import cut
from mocap.research import cmu
from mocap.research.evaluation.datasets import find_dataset
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.research.simulation.faults import displace, draw_take
from mocap.rig.correction.estimate import mirror_axis
from mocap.rig.correction.findings import Bump, Mirror, Pose, RigCheck
from mocap.rig.sync.timeline import frame_times
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS, mirror_order

FAULTS = (
    "sound", "biased", "large_skeleton", "out_of_sync", "drifting", "rotated", "moved", "zoomed",
    "other_lens", "stale_calibration", "bumped", "handheld", "mirrored",
)  # fmt: skip
REAL_FAULTS = (
    "sound", "large_skeleton", "out_of_sync", "rotated", "moved", "zoomed", "bumped", "mirrored",
)  # fmt: skip
_FRESH = 110_000  # The method was developed on lower seeds, and on the validation clips.
_TOPIC = "Cameras and matching"
_REAL_SECONDS = 8  # The end of a real take is used.
_HARM, _GOOD, _BAD = 10.0, 20.0, 50.0  # millimetres
_SAME_PERSON = 1.0  # A pose is scored against the nearest true one within this many metres.


@dataclass(frozen=True, eq=False)
class Take:
    name: str
    fault: str
    detections: Detections
    rig: Rig
    truth: np.ndarray  # [frames, people, limb joints, 3]


def simulated_takes(seeds: range, data: Path) -> Iterator[Take]:
    rng = np.random.default_rng(0)
    clips = [body_points(c.bvh, rng) for c in cmu.read_clips(find_dataset("cmu", data), "test")]
    limbs = [BODY_JOINTS.index(name) for name in LIMB_JOINTS]
    for seed in seeds:
        take = draw_take(seed, clips, FAULTS[seed % len(FAULTS)])
        rig = replace(take.rig, up=take.up)
        yield Take(f"seed {seed}", take.fault, take.detections, rig, take.poses[:, :, limbs])


def real_takes(folder: Path, rng: np.random.Generator) -> Iterator[Take]:
    """Each fault in all cameras of a finished take, and in three and two of them."""
    detections, matches = (mocap.load(folder / f"{name}.h5") for name in ("detections", "matches"))
    assert isinstance(detections, Detections) and isinstance(matches, Matches)
    end = int(matches.frames[-1]) + 1
    detections = cut(detections, range(max(end - int(_REAL_SECONDS * detections.fps), 0), end))
    total = len(detections.views)
    for count in sorted({total, min(total, 3), 2}):
        kept = np.sort(rng.choice(total, count, replace=False))
        views = [replace(detections.views[v], path=None) for v in kept]
        cameras = [matches.rig.cameras[v] for v in kept]
        sound = (
            replace(detections, views=tuple(views)),
            replace(matches.rig, cameras=tuple(cameras)),
        )
        motion = mocap.triangulate(mocap.match(*sound, rig_mode="fixed"))
        truth = np.full((2 * end, len(motion.people), len(LIMB_JOINTS), 3), np.nan)
        for person, track in enumerate(motion.people.values()):
            truth[track.frames, person] = _limbs(motion, track.positions[:])
        for fault in REAL_FAULTS:
            v = int(rng.integers(1, count))
            view, camera = _with_fault(fault, sound[0], v, cameras[v], rng)
            faulty = replace(detections, views=(*views[:v], view, *views[v + 1 :]))
            rig = replace(matches.rig, cameras=(*cameras[:v], camera, *cameras[v + 1 :]))
            yield Take(f"{folder.name}, cameras {kept}", fault, faulty, rig, truth)


def _with_fault(
    fault: str, detections: Detections, v: int, camera: Camera, rng: np.random.Generator
) -> tuple[View, Camera]:
    view, sign = detections.views[v], rng.choice([-1, 1])
    turn, shift = np.radians(rng.uniform(1, 3)) * unit(rng.normal(size=3)), unit(rng.normal(size=3))
    keypoints = np.array(view.keypoints[:])
    pixels = keypoints[..., :2]
    match fault:
        case "rotated":
            camera = displace(camera, turn)
        case "moved":
            camera = displace(camera, turn / 2, 0.2 * shift)
        case "zoomed":
            zoom = rng.uniform(1.05, 1.15) ** sign
            camera = replace(camera, matrix=camera.matrix * [zoom, zoom, 1])
        case "out_of_sync":
            view = replace(
                view, times=frame_times(view, detections.fps) + sign * rng.uniform(0.1, 1)
            )
        case "large_skeleton":
            pixels += 0.04 * sign * (pixels - np.nanmean(pixels, axis=1, keepdims=True))
        case "bumped":
            later = pixels[int(rng.uniform(0.3, 0.7) * len(pixels)) :]
            later[:] = displace(camera, turn).project(camera.centre + camera.rays(later))
        case "mirrored":
            pixels[..., 0] = 2 * mirror_axis(camera) - pixels[..., 0]
            keypoints = keypoints[:, mirror_order(detections.joint_names)]
    keypoints[np.isnan(keypoints[..., 0])] = np.nan, np.nan, 0
    return replace(view, keypoints=keypoints), camera


def _limbs(motion: Motion, positions: np.ndarray) -> np.ndarray:
    return positions[:, [motion.joint_names.index(name) for name in LIMB_JOINTS]]


def millimetres(take: Take, motion: Motion) -> float:
    """The mean error of the limb joints that have a position, with no alignment; inf for none."""
    errors = [np.empty(0)]
    for track in motion.people.values():
        inside = (track.frames >= 0) & (track.frames < len(take.truth))
        offsets = (
            take.truth[track.frames[inside]] - _limbs(motion, track.positions[:])[inside, None]
        )
        distances = np.linalg.norm(offsets, axis=-1)
        means = np.ma.masked_invalid(distances).mean(-1).filled(np.inf)
        nearest = distances[np.arange(len(means)), means.argmin(1)][means.min(1) < _SAME_PERSON]
        errors.append(nearest[np.isfinite(nearest)])
    joined = np.concatenate(errors)
    return 1000 * float(joined.mean()) if len(joined) else np.inf


def score(take: Take, motion: Motion) -> tuple[float, float]:
    """The errors of the default's triangulated motion, and of that with the calibration fixed."""
    fixed = motion
    if any(isinstance(fault, Pose | Bump | Mirror) for fault in RigCheck.of(motion).corrected):
        fixed = mocap.triangulate(mocap.match(take.detections, take.rig, rig_mode="fixed"))
    return millimetres(take, motion), millimetres(take, fixed)


def is_trusted(motion: Motion) -> bool:
    return not assess(measure_take(mocap.refine(mocap.complete(motion)))).level


def show_verdicts(takes: list[Take], errors: np.ndarray, trusted: np.ndarray) -> None:
    """A fault is blamed for a warning only if the same cameras are trusted without it."""
    sound = {x.name: own for x, own in zip(takes, trusted, strict=True) if x.fault == "sound"}
    faulty = np.array([take.fault != "sound" for take in takes])
    usable = np.array([sound[take.name] for take in takes])
    groups = {
        "without a fault": ~faulty,
        f"under {_GOOD:.0f} mm, and trusted without the fault": faulty & usable & (errors < _GOOD),
        f"under {_GOOD:.0f} mm, and not trusted without it": faulty & ~usable & (errors < _GOOD),
        f"over {_BAD:.0f} mm": errors > _BAD,
    }
    rows = [[name, own.sum(), trusted[own].sum()] for name, own in groups.items()]
    title, note = "The verdict on real detections", "The takes are those of the table before."
    publish(_TOPIC, title, ["", "takes", "trusted"], rows, note)
    for n in np.flatnonzero(np.where(trusted, errors > _BAD, usable & (errors < _GOOD))):
        console.say(f"Misjudged: {takes[n].name}, {takes[n].fault}, {errors[n]:.0f} mm")


def show(takes: list[Take], scores: np.ndarray, title: str, note: str) -> None:
    harmed, faults = scores[:, 0] > scores[:, 1] + _HARM, np.array([x.fault for x in takes])
    rows = []
    for fault in dict.fromkeys(faults):
        own = faults == fault
        medians = [f"{median:.0f}" for median in np.median(scores[own], axis=0)]
        gained = scores[own, 0] < scores[own, 1] - _HARM
        rows.append([fault, own.sum(), *medians, gained.sum(), harmed[own].sum()])
    header = ["fault", "takes", "median mm", "with `--rig fixed`", "10 mm better", "10 mm worse"]
    publish(_TOPIC, title, header, rows, f"{note} Both columns have their clocks corrected.")
    for n in np.flatnonzero(harmed):
        errors = f"{scores[n, 0]:.0f} mm against {scores[n, 1]:.0f}"
        console.say(f"Worse: {takes[n].name}, {takes[n].fault}, {errors}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rig", description=__doc__)
    parser.add_argument("--first", type=int, default=_FRESH, help="the first seed")
    parser.add_argument("--takes", type=int, default=16 * len(FAULTS))
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--real", type=Path, nargs="+", help="output folders of `mocap run`")
    given = parser.parse_args()
    if given.real:
        rng = np.random.default_rng(given.first)
        takes = [take for folder in given.real for take in real_takes(folder, rng)]
        title = "The rig's correction on real detections"
        note = (
            "Faults were put into two, three and all cameras of "
            f"{', '.join(folder.name for folder in given.real)}. The error is the distance of the "
            "triangulated limb joints from those without the fault."
        )
    else:
        takes = list(simulated_takes(range(given.first, given.first + given.takes), given.data))
        title = "The rig's correction on simulated takes"
        note = "The error is the mean over the triangulated limb joints, with no alignment."
    motions = [mocap.triangulate(mocap.match(take.detections, take.rig)) for take in takes]
    scores = np.array([score(*pair) for pair in zip(takes, motions, strict=True)])
    show(takes, scores, title, note)
    if given.real:
        show_verdicts(takes, scores[:, 0], np.array([is_trusted(x) for x in motions]))


if __name__ == "__main__":
    main()
