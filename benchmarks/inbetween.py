"""The time of a 30-frame transition, without imports: python -m benchmarks.inbetween"""

from __future__ import annotations

import argparse
import time
from statistics import median

from benchmarks.results import publish
from mocap.research.simulation.scene import simulate
from mocap.stages.inbetween.settings import InbetweenSettings
from mocap.stages.inbetween.stage import regenerate

CASES = {
    "default": InbetweenSettings(),
    "8 samples": InbetweenSettings(samples=8),
    "DDPM, 50 steps": InbetweenSettings(steps=50),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run of each")
    runs = 1 if parser.parse_args().quick else 9
    motion = simulate(people=1, cameras=2, seconds=3).truth
    regenerate(motion, 30, 60)
    rows = []
    for name, settings in CASES.items():
        walls, cpus = [], []
        for _ in range(runs):
            wall, cpu = time.perf_counter(), time.process_time()
            regenerate(motion, 30, 60, settings)
            walls.append(time.perf_counter() - wall)
            cpus.append(time.process_time() - cpu)
        rows.append([name, f"{median(walls):.2f}", f"{median(cpus):.2f}"])
    note = "One transition of 30 frames, with reading the weights and without imports."
    publish("In-betweening", "The time of a transition", ["", "seconds", "CPU seconds"], rows, note)


if __name__ == "__main__":
    main()
