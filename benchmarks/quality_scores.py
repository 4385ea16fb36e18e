"""The accuracy part of benchmarks.quality, from the detections in OUT/<take>-<level>/.

Every set of detections goes through this checkout's later stages with the same rig and offsets, so
the differences are those of detection. Distances are means over the limb joints.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import mocap
from benchmarks.quality import LEVELS
from benchmarks.results import publish
from calib.camera import Rig
from calib.formats import read_rig
from mocap.data import Detections, Motion
from mocap.rig.from_people import calibrate_people
from mocap.rig.prepare import prepare_rig
from mocap.rig.sync.timeline import align
from mocap.skeleton import LIMB_JOINTS, both_sides
from mocap.stages.matching.stage import match

Row = list[str]  # what is measured, and its figure at each level

# Both ways to split the cameras into pairs of neighbours. Opposite cameras give no depth.
ZJU_PAIRS = ((("1", "5"), ("13", "21")), (("1", "21"), ("5", "13")))
OPENCAP_OFFSETS = {"cam1": 5 / 60}
_BOXER_HEIGHT = 1.75  # metres; a guess, on which no ratio depends
_PEAK_PERCENTILE = 99  # of the speeds: the maximum itself is one frame's noise


def reconstruct(
    detections: Detections,
    rig: Rig,
    cameras: Sequence[str] | None = None,
    offsets: Mapping[str, float] | None = None,
) -> Motion:
    views = tuple(view for view in detections.views if cameras is None or view.name in cameras)
    aligned = align(replace(detections, views=views), offsets)
    measured = mocap.triangulate(match(aligned, prepare_rig(rig, aligned)[0]))
    return mocap.refine(mocap.complete(mocap.mask(measured)))


def limb_joints(motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """The main person's frames [T] and limb joints [T, 12, 3]."""
    columns = [motion.joint_names.index(name) for name in LIMB_JOINTS]
    return motion.people["0"].frames, motion.people["0"].positions[:][:, columns]


def distance(a: tuple[np.ndarray, np.ndarray], b: tuple[np.ndarray, np.ndarray]) -> float:
    """Millimetres, on the frames that both have."""
    _, rows_a, rows_b = np.intersect1d(a[0], b[0], return_indices=True)
    return 1000 * float(np.nanmean(np.linalg.norm(a[1][rows_a] - b[1][rows_b], axis=-1)))


def pair_distance(detections: Detections, rig: Rig) -> float:
    splits = [[limb_joints(reconstruct(detections, rig, p)) for p in pairs] for pairs in ZJU_PAIRS]
    return float(np.mean([distance(*split) for split in splits]))


def peak_speed(motion: Motion, part: str) -> float:
    """Metres a second, over both sides and all people."""
    columns = [motion.joint_names.index(name) for name in both_sides(part)]
    steps = [np.diff(track.positions[:][:, columns], axis=0) for track in motion.people.values()]
    speeds = np.linalg.norm(np.concatenate(steps), axis=-1) * motion.fps
    return float(np.nanpercentile(speeds, _PEAK_PERCENTILE))


def read_reference(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(path) as reference:
        columns = [reference["joint_names"].tolist().index(name) for name in LIMB_JOINTS]
        return reference["frames"], reference["positions"][:, columns]


def score_zju(data: Path, out: Path) -> Iterator[Row]:
    rig = read_rig(data / "zju" / "intri.yml")
    errors = [pair_distance(_load(out, "zju", level), rig) for level in LEVELS]
    yield ["`zju`: between disjoint camera pairs, mm", *(f"{error:.1f}" for error in errors)]
    motions = {level: reconstruct(_load(out, "zju", level), rig) for level in LEVELS}
    yield _peak_speeds("zju", motions)


def score_opencap(data: Path, out: Path) -> Iterator[Row]:
    take = data / "opencap-walk"
    rig, reference = read_rig(take / "calibration.toml"), read_reference(take / "reference.npz")
    motions = {
        level: reconstruct(_load(out, take.name, level), rig, offsets=OPENCAP_OFFSETS)
        for level in LEVELS
    }
    errors = [distance(limb_joints(motion), reference) for motion in motions.values()]
    yield ["`opencap-walk`: to OpenCap's own result, mm", *(f"{error:.1f}" for error in errors)]
    yield _peak_speeds(take.name, motions)


def score_boxing(out: Path) -> Iterator[Row]:
    found = {level: _load(out, "boxing", level) for level in ("balanced", "best")}
    rig = calibrate_people(align(found["balanced"]), _BOXER_HEIGHT).rig
    motions = {level: reconstruct(detections, rig) for level, detections in found.items()}
    frames = [", ".join(str(len(t.frames)) for t in m.people.values()) for m in motions.values()]
    yield ["`boxing`: each boxer's frames, of 150", "", *frames]
    yield _peak_speeds("boxing", motions)


def _load(out: Path, take: str, level: str) -> Detections:
    return mocap.load(out / f"{take}-{level}" / "detections.h5")


def _peak_speeds(take: str, motions: Mapping[str, Motion]) -> Row:
    cells = {
        level: ", ".join(f"{peak_speed(motion, part):.2f}" for part in ("wrist", "ankle"))
        for level, motion in motions.items()
    }
    return [f"`{take}`: peak wrist and ankle speed, m/s", *(cells.get(x, "") for x in LEVELS)]


def main() -> None:
    data, out = map(Path, sys.argv[1:])
    publish(
        "Detection",
        "Levels of quality on real video",
        ["", *(f"`{level}`" for level in LEVELS)],
        [*score_zju(data, out), *score_opencap(data, out), *score_boxing(out)],
        "The rig and the offsets are held fixed. Distances are means over the limb joints, and a "
        "peak speed is the 99th percentile. In two of `boxing`'s views one boxer hides the other.",
        "python -m benchmarks.quality accuracy",
    )


if __name__ == "__main__":
    main()
