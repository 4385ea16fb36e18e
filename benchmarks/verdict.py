"""The verdict against the true error of simulated takes: python -m benchmarks.verdict"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mocap
from benchmarks.results import publish
from calib.people.association import triangulate
from mocap.analysis.verdict.findings import Level
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.commands import console
from mocap.data import Motion
from mocap.errors import MocapError
from mocap.geometry.vectors import length
from mocap.research import cmu
from mocap.research.evaluation.datasets import find_dataset
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.research.simulation.events import EVENTS, compare, draw_event
from mocap.research.simulation.faults import FAULTS, FaultyTake, draw_take
from mocap.skeleton import BODY_JOINTS, LONG_SEGMENTS
from mocap.stages.completion.methods import open_method
from mocap.stages.completion.stage import complete_with, refine_with

_KINDS = (*FAULTS, "other_lens", "large_skeleton", "biased", *EVENTS)
_FIRST_SEED = 100_000  # The verdict was developed on lower seeds, and on the `val` clips.
_BIAS_METRES = 0.005  # Any real detector's keypoints have lasting errors of this size.
_GOOD_MM, _BAD_MM, _MAX_DEGREES = 20, 50, 10


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    cameras: int
    millimetres: float  # the mean error; infinite if nobody was found
    degrees: float  # the error of up
    identities: str  # what is wrong with them, as `compare` gives it
    hidden: bool  # no data could reveal the fault
    level: Level
    reason: str  # the title of the first finding

    @property
    def is_wrong(self) -> bool:
        return self.millimetres > _BAD_MM or bool(self.identities)

    @property
    def is_good(self) -> bool:
        return self.millimetres < _GOOD_MM and self.degrees <= _MAX_DEGREES and not self.identities


def draw(seed: int, clips: list[np.ndarray]) -> FaultyTake:
    kind = _KINDS[seed % len(_KINDS)]
    return draw_event(seed, clips, kind) if kind in EVENTS else draw_take(seed, clips, kind)


def _limb_lengths(poses: np.ndarray) -> np.ndarray:
    ends = [[BODY_JOINTS.index(f"left_{joint}") for joint in e] for e in LONG_SEGMENTS.values()]
    start, end = np.transpose(ends)
    return length(poses[..., start, :] - poses[..., end, :])


def _have_one_build(take: FaultyTake, error: float) -> bool:
    """Whether the limbs of a relay's two people differ by less than the joints' error."""
    first, second = np.nanmedian(_limb_lengths(take.poses), axis=0)
    return bool(np.sqrt(np.mean((first - second) ** 2)) < error)


def _fits_exact_keypoints(take: FaultyTake) -> bool:
    """Whether a wrong calibration makes exact keypoints meet, in limbs that keep their length."""
    if take.true_rig is None:
        return False
    poses, cameras = take.poses[:, 0], take.rig.cameras
    pixels = np.stack([camera.project(poses) for camera in take.true_rig.cameras], axis=1)
    points = triangulate(dict(enumerate(cameras)), pixels)
    misses = [
        length(np.cross(points - camera.centre, camera.rays(pixels[:, v])))
        for v, camera in enumerate(cameras)
    ]
    changes = (_limb_lengths(points) - _limb_lengths(poses)).std(axis=0)
    return bool(np.mean(misses) < _BIAS_METRES and changes.max() < _BIAS_METRES)


def judge(seed: int, take: FaultyTake, motion: Motion) -> Outcome:
    verdict, (error, identities) = assess(measure_take(motion)), compare(take, motion)
    hidden = take.fault == "relay" and identities == "mixed" and _have_one_build(take, error)
    hidden |= 1000 * error > _BAD_MM and _fits_exact_keypoints(take)
    reason = verdict.findings[0].title if verdict.level else ""
    errors = 1000 * error, take.up_error(motion), identities
    return Outcome(seed, take.fault, len(take.rig.cameras), *errors, hidden, verdict.level, reason)


def run_suite(
    seeds: range, clips: list[np.ndarray], method: str, cache: Path | None
) -> Iterator[Outcome]:
    completing, refining = (
        mocap.CompleteSettings(method=method),
        mocap.RefineSettings(method=method),
    )
    with ExitStack() as stack:
        completer = stack.enter_context(open_method(completing))[0]
        refiner = stack.enter_context(open_method(refining))[0]

        def capture(take: FaultyTake) -> Motion:
            motion = mocap.triangulate(mocap.match(take.detections, take.rig, up=take.up_option))
            return refine_with(refiner, complete_with(completer, motion, completing), refining)

        for seed in seeds:
            take, path = draw(seed, clips), cache and cache / f"{method}-{seed}.h5"
            motion = mocap.load(path) if path and path.exists() else capture(take)
            if path and not path.exists():
                mocap.save(motion, path)
            assert isinstance(motion, Motion)
            yield judge(seed, take, motion)


def show(outcomes: list[Outcome]) -> None:
    def row(name: str, belongs: Callable[[Outcome], bool]) -> list[object]:
        levels = [outcome.level for outcome in outcomes if belongs(outcome)]
        return [name, len(levels), *map(levels.count, Level)]

    groups: dict[str, Callable[[Outcome], bool]] = {
        "under 20 mm, with identities and up right": lambda o: o.is_good,
        "of those, with two cameras": lambda o: o.is_good and o.cameras == 2,
        "20 to 50 mm": lambda o: o.millimetres >= _GOOD_MM and not o.is_wrong,
        "over 50 mm, or a wrong identity": lambda o: o.is_wrong and not o.hidden,
        "of those, over 150 mm or nobody": lambda o: o.millimetres > 150 and not o.hidden,
        "of those, a wrong identity": lambda o: bool(o.identities) and not o.hidden,
        "wrong, and no data could reveal it": lambda o: o.hidden,
        "up over 10 degrees off": lambda o: o.degrees > _MAX_DEGREES,
    }
    header = ["", "takes", *(level.label for level in Level)]
    publish(
        "Cameras and matching",
        "The verdict against the true error",
        header,
        [row(*group) for group in groups.items()],
        f"{len(outcomes)} simulated takes of 3 to 4 s with 2 to 6 cameras, most with a fault of "
        "the rig or the detector, or an event that confuses identities. The error is the mean over "
        "refined limb joints, with no alignment. No data reveals a newcomer whose limbs differ by "
        "less than that error, or a calibration under which exact keypoints meet, and limbs keep "
        f"their length, within {1000 * _BIAS_METRES:.0f} mm.",
    )
    for o in outcomes:
        too_well = (o.is_wrong or o.degrees > _MAX_DEGREES) and not o.level
        if too_well or (o.is_good and o.level):
            console.say(
                f"Rated too {'well' if too_well else 'badly'}: seed {o.seed}, {o.kind}, "
                f"{o.cameras} cameras, {o.millimetres:.0f} mm, up {o.degrees:.0f} degrees off, "
                f"identities {o.identities or 'right'}. {o.reason}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdict", description=__doc__)
    parser.add_argument("--first", type=int, default=_FIRST_SEED, help="the first seed")
    parser.add_argument("--takes", type=int, default=20 * len(_KINDS))
    parser.add_argument("--split", default="test", help="of the CMU clips: val or test")
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--method", default="mmdm", help="mmdm or classical")
    parser.add_argument("--cache", type=Path, help="keep the motions here, to try other limits")
    given = parser.parse_args()
    seeds, rng = range(given.first, given.first + given.takes), np.random.default_rng(0)
    try:
        recorded = cmu.read_clips(find_dataset("cmu", given.data), given.split)
        clips = [body_points(clip.bvh, rng) for clip in recorded]
        show(list(run_suite(seeds, clips, given.method, given.cache)))
    except MocapError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
