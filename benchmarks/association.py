"""Accuracy and speed of matching and triangulation: python -m benchmarks.association [PART ...]"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean, median

from benchmarks.results import publish
from calib.camera import Rig
from mocap.data import Detections, Motion
from mocap.errors import MocapError
from mocap.research.evaluation.datasets import load_benchmark
from mocap.research.evaluation.protocol import score
from mocap.research.simulation.events import EVENTS, compare, draw_event
from mocap.research.simulation.idf1 import idf1
from mocap.research.simulation.scene import simulate
from mocap.skeleton import mirror_order
from mocap.stages.matching.settings import COSTS, MatchSettings
from mocap.stages.matching.stage import match
from mocap.stages.matching.summary import AMBIGUITIES
from mocap.stages.triangulation.stage import triangulate

Row = tuple[str, str]
_EVENT_SEEDS = range(1000, 1040)  # Matching was developed on lower seeds.
_CAMERAS, _SPEED = "Cameras and matching", "Speed and memory"
_TABLES = {
    "accuracy": (_CAMERAS, "Matching and triangulation alone, on Shelf and Campus"),
    "identity": (_CAMERAS, "Identities in a simulated crowd"),
    "events": (_CAMERAS, "Identities through simulated events"),
    "speed": (_SPEED, "The speed of matching and triangulation"),
    "cold": (_SPEED, "Compiling matching and triangulation"),
}
_FIRST_RUN = """
import time
from mocap.research.simulation.scene import simulate
scene, start = simulate(), time.perf_counter()
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate
triangulate(match(scene.detections, scene.rig))
print(time.perf_counter() - start)
"""


def reconstruct(detections: Detections, rig: Rig, cost: str = "body") -> Motion:
    return triangulate(match(detections, rig, MatchSettings(cost=cost)))


def measure_frame_rate(detections: Detections, rig: Rig, repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        reconstruct(detections, rig)
        times.append(time.perf_counter() - start)
    return len(detections.views[0].frames) / median(times[1:])


def accuracy(data: Path | None) -> Iterator[Row]:
    for name in ("campus", "shelf"):
        benchmark = load_benchmark(name, data)
        for cost in COSTS:
            motion = reconstruct(benchmark.detections, benchmark.rig, cost)
            result = score(motion, benchmark)
            figures = f"PCP {result.pcp:.2f}, {result.mpjpe:.2f} mm, {len(motion.people)} people"
            yield f"{name}, cost {cost}", figures
    detections, scores = benchmark.detections, []
    for view in detections.views:
        mirrored = replace(
            view, keypoints=view.keypoints[:][:, mirror_order(detections.joint_names)]
        )
        views = tuple(mirrored if other is view else other for other in detections.views)
        scores.append(
            score(reconstruct(replace(detections, views=views), benchmark.rig), benchmark)
        )
    yield "shelf, each view mirrored in turn", "PCP " + ", ".join(f"{s.pcp:.2f}" for s in scores)


def identity(data: Path | None) -> Iterator[Row]:
    scene = simulate(people=8, cameras=6, seconds=60, close=True)
    for cost in COSTS:
        motion = reconstruct(scene.detections, scene.rig, cost)
        name = f"8 people in close contact, 6 cameras, 60 s, cost {cost}"
        yield name, f"IDF1 {idf1(motion, scene.truth):.3f}"


def events(data: Path | None) -> Iterator[Row]:
    for event in EVENTS:
        errors, wrong, reported, needless = [], 0, 0, 0
        for seed in _EVENT_SEEDS:
            take = draw_event(seed, event=event)
            motion = reconstruct(take.detections, replace(take.rig, up=take.up))
            error, fault = compare(take, motion)
            errors.append(1000 * error)
            wrong += bool(fault)
            if motion.stat(AMBIGUITIES):
                reported += bool(fault)
                needless += not fault
        figures = f"{wrong} wrong ({reported} reported), {needless} right but reported"
        yield f"{event}, {len(errors)} takes", f"{mean(errors):.0f} mm, {figures}"


def speed(data: Path | None) -> Iterator[Row]:
    scene = simulate(people=10, cameras=32, seconds=20)
    rate = measure_frame_rate(scene.detections, scene.rig, 3)
    yield "32 cameras, 10 people, 20 s", f"{rate:.0f} frames/s"
    benchmark = load_benchmark("shelf", data)
    ours = measure_frame_rate(benchmark.detections, benchmark.rig, 15)
    yield "shelf, warm", f"{ours:.0f} frames/s"


def cold(data: Path | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first run, which compiles", "second run, which loads the compiled code"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", _FIRST_RUN], env=environment)
            yield name, f"{float(output):.1f} s"


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, identity, events, speed, cold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder that holds shelf/ and campus/")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    for name in arguments.parts or parts:
        try:
            rows = parts[name](arguments.data)
            command = f"python -m benchmarks.association {name}"
            publish(*_TABLES[name], ["input", "result"], rows, command=command)
        except MocapError as error:
            print(f"{name}: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
