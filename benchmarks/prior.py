"""Speed of completion and refinement, once loaded, and how steady they leave the limbs.

python -m benchmarks.prior --data DIR [FOLDER ...]; each FOLDER is the --out of a finished run.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.association import reconstruct
from mocap import CompleteSettings, Motion, RefineSettings, complete, load, mask, refine
from mocap.evaluation.datasets import load_benchmark
from mocap.skeleton import LIMB_BONES

METHODS = ("mmdm", "classical")


def cleaned(motion: Motion, method: str) -> Motion:
    return refine(complete(motion, CompleteSettings(method)), RefineSettings(method))


def limb_variation(motion: Motion) -> list[float]:
    """For each person, the mean over the limb bones of their length's deviation, in percent."""
    ends = np.array([[motion.joint_names.index(name) for name in bone] for bone in LIMB_BONES])
    shares = []
    for track in motion.people.values():
        lengths = np.linalg.norm(np.diff(track.positions[:][:, ends], axis=2), axis=-1)
        shares.append(100 * float(np.mean(np.nanstd(lengths, 0) / np.nanmean(lengths, 0))))
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--data", type=Path, help="the folder that holds shelf/")
    given = parser.parse_args()
    shelf = load_benchmark("shelf", given.data)
    motion = mask(reconstruct(shelf.detections, shelf.rig))
    frames = sum(len(track.frames) for track in motion.people.values())
    for method in METHODS:
        seconds = []
        for _ in range(4):
            start = time.perf_counter()
            cleaned(motion, method)
            seconds.append(time.perf_counter() - start)
        print(f"Shelf, {method}: {frames / median(seconds[1:]):.0f} person-frames/s")
    for folder in given.folders:
        raw = load(folder / "masked.h5")
        for name, result in {"raw": raw, **{m: cleaned(raw, m) for m in METHODS}}.items():
            print(f"{folder}, {name}: limbs vary by {np.round(limb_variation(result), 1)} %")


if __name__ == "__main__":
    main()
