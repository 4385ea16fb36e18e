"""Gait events against gait laboratories' own: python -m benchmarks.gait

An event's reference is the one stored in a C3D file, or the time at which a force plate's
vertical force crosses 20 N. Zeni et al.'s coordinate method (2008) is scored beside ours.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import ezc3d
import numpy as np
from scipy.signal import find_peaks

import mocap
from benchmarks.results import publish
from mocap.body.signals import low_pass, true_runs
from mocap.data import Motion
from mocap.geometry.vectors import align_up
from mocap.research.simulation.camera_ring import UP, ring_rig
from mocap.research.simulation.scene import simulate_detections
from mocap.skeleton import BODY_JOINTS, SIDES
from mocap.world.estimate import world_of

# Each recording, with its ground forces if it holds no events.
RECORDINGS = {
    "crouch/walk.c3d": None,
    "treadmill/walk.c3d": None,
    "opensim/motion_capture_walk.trc": "opensim/grf_walk.mot",
    "opensim/subject02_running.trc": "opensim/subject02_running_grf.mot",
}
NO_GAIT = (
    "DJ1.trc",
    "static1.trc",
    *(f"joints/{n}.trc" for n in ("DJ2", "DJ3", "STS1", "squats1")),
)
_TOPIC = "Gait, forces and tasks"
KINDS = {"Foot Strike": "foot_strike", "Foot Off": "toe_off"}
_CONTACT_NEWTONS = 20.0  # This is the usual threshold.
_MIN_CONTACT_SECONDS = 0.1  # A shorter contact is the plate's noise.
_MATCH_SECONDS = 0.15  # An event farther from its reference is one missed and one added.

Events = dict[tuple[str, str], np.ndarray]  # (side, kind) -> seconds


@dataclass(frozen=True)
class Score:
    errors: dict[str, np.ndarray]  # by kind: seconds, positive where ours is late
    missed: list[float]  # the reference's times
    added: int

    @property
    def mean_error(self) -> float:
        return float(np.abs(np.concatenate(list(self.errors.values()))).mean())


def reference_events(lab: Path, name: str, motion: Motion) -> Events:
    """The laboratory's events within the motion, in seconds on the file's clock."""
    first, last = motion.people["0"].frames[[0, -1]] / motion.fps + world_of(motion).time_offset
    if forces := RECORDINGS[name]:
        events = dict(_force_events(lab / forces))
    else:
        stored = ezc3d.c3d(str(lab / name))["parameters"]["EVENT"]
        times = np.array([60, 1]) @ stored["TIMES"]["value"]
        sides, labels = (np.array(stored[key]["value"]) for key in ("CONTEXTS", "LABELS"))
        events = {
            (side, kind): times[(sides == side.title()) & (labels == label)]
            for side in SIDES
            for label, kind in KINDS.items()
        }
    return {key: times[(first < times) & (times < last)] for key, times in events.items()}


def _force_events(path: Path) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """The file's first vertical force is the right foot's, and its second the left's."""
    header, *rows = path.read_text().partition("endheader")[2].strip().splitlines()
    table = np.loadtxt(rows)
    times, columns = table[:, 0], [i for i, n in enumerate(header.split()) if n.endswith("_vy")]
    for side, column in zip(("right", "left"), columns, strict=True):
        runs = true_runs(table[:, column] > _CONTACT_NEWTONS)
        edges = np.interp(runs - 0.5, np.arange(len(times)), times)  # between two samples
        inside = (runs > 0) & (runs < len(times))
        real = (np.diff(edges)[:, 0] > _MIN_CONTACT_SECONDS) | ~inside.all(axis=1)
        for end, kind in enumerate(KINDS.values()):
            yield (side, kind), edges[real & inside[:, end], end]


def our_events(motion: Motion) -> Events:
    events = next(iter(mocap.gait(motion).values())).events
    return {
        (side, kind): np.array([e.time for e in events if (e.side, e.kind) == (side, kind)])
        for side in SIDES
        for kind in KINDS.values()
    }


def zeni_events(motion: Motion) -> Events:
    """The heel farthest ahead of the pelvis, and the toe farthest behind it."""
    track = motion.people["0"]

    def joint(name: str) -> np.ndarray:
        return track.positions[:][:, motion.joint_names.index(name)]

    left, right = joint("left_hip"), joint("right_hip")
    forward = np.cross(np.nanmean(left - right, axis=0), motion.up)
    events = {}
    for side in SIDES:
        for kind, part, sign in (("foot_strike", "heel", 1), ("toe_off", "big_toe", -1)):
            ahead = sign * (joint(f"{side}_{part}") - (left + right) / 2) @ forward
            known = np.isfinite(ahead)
            ahead = low_pass(ahead[known], motion.fps, 10.0)
            peaks = find_peaks(ahead, prominence=0.02 * np.ptp(ahead), distance=0.4 * motion.fps)[0]
            events[side, kind] = (
                track.frames[known][peaks] / motion.fps + world_of(motion).time_offset
            )
    return events


def score(found: Events, reference: Events) -> Score:
    """Events count as added only between the first and the last reference of their foot.

    The steps before and after those are beside the force plates.
    """
    errors: dict[str, list[float]] = {kind: [] for kind in KINDS.values()}
    missed, added = [], 0
    for (side, kind), truth in reference.items():
        times, every = found[side, kind], np.concatenate([reference[side, k] for k in errors])
        differences = times[:, None] - truth
        matched = np.abs(differences) < _MATCH_SECONDS
        errors[kind] += differences[matched].tolist()
        missed += truth[~matched.any(axis=0)].tolist()
        added += int((~matched.any(axis=1) & (every.min() < times) & (times < every.max())).sum())
    return Score({kind: np.array(values) for kind, values in errors.items()}, missed, added)


def film(motion: Motion) -> Motion:
    """The motion as two simulated cameras see it, with a detector's noise, after every stage."""
    track = motion.people["0"]
    positions = np.full((len(track.frames), len(BODY_JOINTS), 3), np.nan, np.float32)
    for column, name in enumerate(BODY_JOINTS):
        if name in motion.joint_names:
            positions[:, column] = track.positions[:][:, motion.joint_names.index(name)]
    positions = positions @ align_up(motion.up, tuple(UP)).T
    positions[..., :2] -= np.nanmean(positions[..., :2], axis=(0, 1))
    person = replace(track, positions=positions)
    truth = replace(motion, joint_names=BODY_JOINTS, up=np.array(UP), people={"0": person})
    scene = simulate_detections(truth, ring_rig(2, 5.0, np.random.default_rng(0)))
    seen = mocap.triangulate(mocap.match(scene.detections, scene.rig))
    return mocap.refine(mocap.complete(replace(seen, stats=motion.stats)))


def _event_rows(lab: Path, quick: bool) -> Iterator[Sequence[object]]:
    for name in RECORDINGS:
        motion = mocap.import_path(lab / name)
        reference = reference_events(lab, name, motion)
        methods = {"Zeni": zeni_events(motion), "ours": our_events(motion)}
        if not quick and {"left_knee", "left_shoulder"} <= set(motion.joint_names):
            methods["ours, filmed"] = our_events(film(motion))
        for method, found in methods.items():
            result = score(found, reference)
            cells = [
                f"{1e3 * np.abs(e).mean():.0f} ({1e3 * e.mean():+.0f})"
                for e in result.errors.values()
            ]
            count, mean = sum(map(len, reference.values())), f"{1e3 * result.mean_error:.1f}"
            yield name, method, count, *cells, mean, len(result.missed), result.added


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--quick", action="store_true", help="without the motion model")
    arguments = parser.parse_args()
    lab = arguments.data / "lab"
    header = ["recording", "method", "events", "strike", "toe-off", "both", "missed", "added"]
    note = (
        "Mean absolute error in ms, and in brackets the bias (+ is late), against the laboratory's "
        "events or force plates at 20 N. Zeni et al.'s coordinate method (2008) is the usual "
        "baseline. *Filmed* is the same motion seen by two simulated, noisy cameras."
    )
    publish(_TOPIC, "Foot strikes and toe-offs", header, _event_rows(lab, arguments.quick), note)
    found = (mocap.gait(mocap.import_path(lab / "gait-lab" / name))["0"] for name in NO_GAIT)
    rows = [(name, len(result.events)) for name, result in zip(NO_GAIT, found, strict=True)]
    note = "Jumps, standing, rising from a chair and squats should give none."
    publish(_TOPIC, "Gait events where there is no gait", ["recording", "events"], rows, note)


if __name__ == "__main__":
    main()
