"""The verdict against the true error of simulated takes: python -m benchmarks.verdict"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mocap
from mocap.analysis.verdict.findings import Level
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.commands import console
from mocap.data import Motion
from mocap.errors import MocapError
from mocap.research import cmu
from mocap.research.evaluation.datasets import find_dataset
from mocap.research.simulation.cmu_keypoints import body_points
from mocap.research.simulation.faults import FAULTS, FaultyTake, draw_take
from mocap.stages.completion.methods import open_method
from mocap.stages.completion.stage import complete_with, refine_with

_TAKES = 10 * len(FAULTS)
_FRESH = 5 * _TAKES  # the limits of the verdict were tuned on lower seeds


@dataclass(frozen=True)
class Outcome:
    seed: int
    fault: str
    cameras: int
    millimetres: float  # the mean error; infinite if nobody was found
    degrees: float  # the error of up
    level: Level


def run_suite(seeds: range, data: Path, method: str, cache: Path | None) -> Iterator[Outcome]:
    rng = np.random.default_rng(0)
    clips = [body_points(c.bvh, rng) for c in cmu.read_clips(find_dataset("cmu", data), "val")]
    completing, refining = (
        mocap.CompleteSettings(method=method),
        mocap.RefineSettings(method=method),
    )
    with ExitStack() as stack:
        completer, refiner = (
            stack.enter_context(open_method(s))[0] for s in (completing, refining)
        )

        def capture(take: FaultyTake) -> Motion:
            motion = mocap.triangulate(mocap.match(take.detections, take.rig, up=take.up_option))
            return refine_with(refiner, complete_with(completer, motion, completing), refining)

        for seed in seeds:
            take, path = draw_take(seed, clips), cache and cache / f"{method}-{seed}.h5"
            motion = mocap.load(path) if path and path.exists() else capture(take)
            if path and not path.exists():
                mocap.save(motion, path)
            assert isinstance(motion, Motion)
            errors = 1000 * take.mean_error(motion), take.up_error(motion)
            level = assess(measure_take(motion)).level
            yield Outcome(seed, take.fault, len(take.rig.cameras), *errors, level)


def show(outcomes: list[Outcome]) -> None:
    def row(name: str, chosen: list[Outcome]) -> list[object]:
        return [name, len(chosen), *(sum(o.level is level for o in chosen) for level in Level)]

    header = ["takes", *(level.label for level in Level)]
    good = [o for o in outcomes if o.millimetres < 20 and o.degrees <= 10]
    groups = {
        "under 20 mm, up right": good,
        "  with two cameras": [o for o in good if o.cameras == 2],
        "20 to 50 mm": [o for o in outcomes if 20 <= o.millimetres <= 50],
        "50 to 150 mm": [o for o in outcomes if 50 < o.millimetres <= 150],
        "over 150 mm, or nobody": [o for o in outcomes if o.millimetres > 150],
        "up over 10 degrees off": [o for o in outcomes if o.degrees > 10],
    }
    console.table(["mean error", *header], [row(*group) for group in groups.items()])
    by_fault = {fault: [o for o in outcomes if o.fault == fault] for fault in FAULTS}
    rows = [
        [*row(fault, own), f"{np.median([o.millimetres for o in own]):.0f}"]
        for fault, own in by_fault.items()
        if own
    ]
    console.table(["fault", *header, "median mm"], rows)
    for o in outcomes:
        least = Level.POOR if o.millimetres > 150 else o.millimetres > 50 or o.degrees > 10
        if o.level < least:
            console.say(
                f"Rated too well: seed {o.seed}, {o.fault}, {o.cameras} cameras, "
                f"{o.millimetres:.0f} mm, up {o.degrees:.0f} degrees off: {o.level.label}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdict", description=__doc__)
    parser.add_argument("--first", type=int, default=_FRESH, help="the first seed")
    parser.add_argument("--takes", type=int, default=_TAKES)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--method", default="mmdm", help="mmdm or classical")
    parser.add_argument("--cache", type=Path, help="keep the motions here, to try other limits")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.takes)
    try:
        show(list(run_suite(seeds, given.data, given.method, given.cache)))
    except MocapError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
