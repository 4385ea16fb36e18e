"""Speed and peak memory on this machine: make benchmark ARGS="[PART ...] [--quick]"."""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import growth, job
from benchmarks.peers import ROOT
from benchmarks.processes import mocap
from mocap.commands import console

# Each part, and the folder of real data that it needs.
_PARTS = {
    "start": None,
    "keypoints": "shelf",
    "video": "treadmill-two",
    "frames": None,
    "sizes": None,
    "association": "shelf",
    "prior": "shelf",
    "detection": "treadmill-one",
    "gait": "lab",
    "kinetics": "lab/forces",
    "kinematics": "lab",
    "verdict": "cmu",
    "hour": None,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(_PARTS)}; by default all but hour")
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--method", default="mmdm", help="mmdm or classical")
    parser.add_argument("--quick", action="store_true", help="short takes, each run once")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(_PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    data, python = arguments.data.absolute(), platform.python_version()
    console.say(f"{platform.platform()}, {os.cpu_count()} cores, Python {python}\n")
    with tempfile.TemporaryDirectory() as out:  # compiles what has not been compiled yet
        mocap("demo", "--synthetic", "--method", arguments.method, "--out", out)
    runners = _build_parts(data, arguments.method, arguments.quick)
    for part in arguments.parts or [name for name in _PARTS if name != "hour"]:
        if (needed := _PARTS[part]) and not (data / needed).is_dir():
            console.notes([f"{part} is left out: there is no {data / needed}. Set MOCAP_DATA."])
        else:
            runners[part]()


def _build_parts(data: Path, method: str, quick: bool) -> dict[str, Callable[[], object]]:
    repeats, frames = (1, 300) if quick else (3, 9000)
    sizes = [(4, 2), (8, 2), (4, 4), (16, 2), (32, 2), (4, 8), (16, 8)][: 2 if quick else None]
    return {
        "start": lambda: job.time_start_up(repeats),
        "keypoints": lambda: job.time_keypoints(data / "shelf", repeats, method),
        "video": lambda: job.time_video(data / "treadmill-two", repeats, method),
        "frames": lambda: growth.scale_frames(frames, method),
        "sizes": lambda: growth.scale_cameras_and_people(frames // 10, sizes, method),
        "association": lambda: _run_module("association", data, ["speed"] if quick else []),
        "prior": lambda: _run_module("prior", data, []),
        "detection": lambda: _run_module("detection", data, ["--quick"] if quick else []),
        "kinetics": lambda: _run_module("kinetics", data, ["--quick"] if quick else []),
        "gait": lambda: _run_module("gait", data, ["--quick"] if quick else []),
        "kinematics": lambda: _run_module("kinematics", data, ["accuracy"] if quick else []),
        "verdict": lambda: _run_module("verdict", data, ["--takes", "21"] if quick else []),
        "hour": lambda: growth.time_an_hour(method),
    }


def _run_module(name: str, data: Path, arguments: list[str]) -> None:
    console.say(f"\npython -m benchmarks.{name}", "bold")
    command = [sys.executable, "-m", f"benchmarks.{name}", "--data", str(data), *arguments]
    subprocess.run(command, check=True, cwd=ROOT)


if __name__ == "__main__":
    main()
