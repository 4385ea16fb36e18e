"""Completion and refinement: speed, leave-one-camera-out error and variation of limb lengths.

python -m benchmarks.prior --data DIR [FOLDER ...]; each FOLDER is the --out of a finished run.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.results import publish
from mocap import (
    CompleteSettings,
    Matches,
    Motion,
    RefineSettings,
    complete,
    load,
    mask,
    match,
    refine,
    triangulate,
)
from mocap.research.evaluation.datasets import load_benchmark
from mocap.skeleton import LIMB_BONES, LIMB_JOINTS

METHODS = ("mmdm", "classical")
# These keep the detector's own mistakes from dominating the score.
_MIN_CONFIDENCE = 0.6
_MAX_RESIDUAL = 0.15  # metres


def complete_and_refine(motion: Motion, method: str) -> Motion:
    return refine(complete(motion, CompleteSettings(method)), RefineSettings(method))


def limb_variation(motion: Motion) -> list[float]:
    """For each person, the mean over the limb bones of their length's deviation, in percent."""
    ends = np.array([[motion.joint_names.index(name) for name in bone] for bone in LIMB_BONES])
    variations = []
    for track in motion.people.values():
        lengths = np.linalg.norm(np.diff(track.positions[:][:, ends], axis=2), axis=-1)
        variations.append(100 * float(np.mean(np.nanstd(lengths, 0) / np.nanmean(lengths, 0))))
    return variations


def triangulate_without(matches: Matches, view: int) -> Motion:
    people = {}
    for name, person in matches.people.items():
        keypoints = person.keypoints[:].copy()
        keypoints[:, view] = np.nan, np.nan, 0
        people[name] = replace(person, keypoints=keypoints)
    return mask(triangulate(replace(matches, people=people)))


def residuals(motion: Motion, matches: Matches, view: int) -> np.ndarray:
    """Metres between the limb joints and one camera's confident keypoints, across its rays."""
    camera, found = matches.rig.cameras[view], []
    joints = [motion.joint_names.index(name) for name in LIMB_JOINTS]
    for name, track in motion.people.items():
        points, seen = (
            track.positions[:][:, joints],
            matches.people[name].keypoints[:][:, view, joints],
        )
        pixels = np.linalg.norm(seen[..., :2] - camera.project(points), axis=-1)
        metres = pixels * np.linalg.norm(points - camera.centre, axis=-1) / camera.matrix[0, 0]
        found.append(metres[seen[..., 2] > _MIN_CONFIDENCE])
    return np.minimum(np.concatenate(found), _MAX_RESIDUAL)


def held_out_errors(matches: Matches) -> list[str]:
    """A score on real detections that needs no annotation: each camera is left out in turn."""
    inputs = [triangulate_without(matches, view) for view in range(len(matches.rig.cameras))]
    results = {"triangulated": inputs} | {
        m: [complete_and_refine(x, m) for x in inputs] for m in METHODS
    }
    errors = np.array(
        [
            np.concatenate(
                [residuals(motion, matches, view) for view, motion in enumerate(motions)]
            )
            for motions in results.values()
        ]
    )
    return [f"{1000 * mean:.1f}" for mean in errors[:, np.isfinite(errors).all(0)].mean(1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--data", type=Path, help="the folder that holds shelf/ and campus/")
    arguments = parser.parse_args()
    rows = []
    for title in ("Campus", "Shelf"):  # the last is timed
        benchmark = load_benchmark(title.lower(), arguments.data)
        matches = match(benchmark.detections, benchmark.rig)
        rows.append([title, *held_out_errors(matches)])
    note = (
        "A score that needs no annotation: each camera is left out in turn, and the result's "
        "distance from its keypoints is measured in mm."
    )
    header = ("", "triangulated", "prior", "Kalman")
    publish("Shelf and Campus", "The error in a camera that is left out", header, rows, note)
    motion = mask(triangulate(matches))
    frames = sum(len(track.frames) for track in motion.people.values())
    for method in METHODS:
        seconds = []
        for _ in range(4):
            start = time.perf_counter()
            complete_and_refine(motion, method)
            seconds.append(time.perf_counter() - start)
        print(f"Shelf, {method}: {frames / median(seconds[1:]):.0f} person-frames/s")
    for folder in arguments.folders:
        raw = load(folder / "masked.h5")
        for name, result in {
            "raw": raw,
            **{m: complete_and_refine(raw, m) for m in METHODS},
        }.items():
            print(f"{folder}, {name}: limbs vary by {np.round(limb_variation(result), 1)} %")


if __name__ == "__main__":
    main()
