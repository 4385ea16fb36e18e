"""Accuracy, speed and memory on this machine: make benchmark ARGS="[PART ...] [--quick]"."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import growth, job
from benchmarks.peers import ROOT
from benchmarks.processes import mocap
from benchmarks.results import PAGE_VARIABLE
from mocap.commands import console

# Each part, and the folder of real data that it needs.
_PARTS = {
    "start": None,
    "keypoints": "shelf",
    "video": "treadmill-two",
    "frames": None,
    "sizes": None,
    "evaluation": "shelf",
    "association": "shelf",
    "rig": "cmu",
    "verdict": "cmu",
    "detection": "treadmill-one",
    "quality": "zju",
    "anatomy": "phone",
    "prior": "shelf",
    "gaps": "cmu",
    "draws": "cmu",
    "inbetween": None,
    "text": "cmu",
    "evidence": "cmu",
    "markers": "lab",
    "body": "lab",
    "monocular": "phone",
    "gait": "lab",
    "kinetics": "lab/forces",
    "retargeting": "character",
    "viewer": "opencap-walk",
    "live": "zju",
    "paper": "shelf",
    "ablations": "cmu",
    "hour": None,
}
_ON_REQUEST = ("gaps", "draws", "ablations", "hour")  # These take longest.
# The arguments that shorten a part which is a module of its own.
_QUICK = {
    "association": ["speed"],
    "rig": ["--takes", "16"],
    "verdict": ["--takes", "21"],
    "body": ["--seeds", "1"],
    **{name: ["--quick"] for name in ("detection", "inbetween", "gait", "kinetics")},
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parts = f"{', '.join(_PARTS)}; by default all but {', '.join(_ON_REQUEST)}"
    parser.add_argument("parts", nargs="*", help=parts)
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--method", default="mmdm", help="mmdm or classical")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--quick", action="store_true", help="short takes, each run once")
    length.add_argument("--write", action="store_true", help="put the tables in docs/results.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(_PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    data = arguments.data.absolute()
    os.environ["MOCAP_DATA"] = str(data)
    if arguments.write:
        os.environ.setdefault(PAGE_VARIABLE, str(ROOT / "docs" / "results.md"))
    with tempfile.TemporaryDirectory() as out:  # compiles what has not been compiled yet
        mocap("demo", "--synthetic", "--method", arguments.method, "--out", out)
    runners = _build_parts(data, arguments.method, arguments.quick)
    for part in arguments.parts or [name for name in _PARTS if name not in _ON_REQUEST]:
        if (needed := _PARTS[part]) and not (data / needed).is_dir():
            console.notes([f"{part} is left out: there is no {data / needed}. Set MOCAP_DATA."])
        elif part in runners:
            runners[part]()
        else:
            _run_module(part, *(_QUICK.get(part, []) if arguments.quick else []))


def _build_parts(data: Path, method: str, quick: bool) -> dict[str, Callable[[], object]]:
    repeats, frames = (1, 300) if quick else (3, 9000)
    sizes = [(4, 2), (8, 2), (4, 4), (16, 2), (32, 2), (4, 8), (16, 8)][: 2 if quick else None]
    datasets = ["shelf"] if quick else ["shelf", "campus"]
    return {
        "start": lambda: job.time_start_up(repeats),
        "keypoints": lambda: job.time_keypoints(data / "shelf", repeats, method),
        "video": lambda: job.time_video(data / "treadmill-two", repeats, method),
        "frames": lambda: growth.scale_frames(frames, method),
        "sizes": lambda: growth.scale_cameras_and_people(frames // 10, sizes, method),
        "evaluation": lambda: [_run_module("evaluation", "--dataset", name) for name in datasets],
        "hour": lambda: growth.time_an_hour(method),
    }


def _run_module(name: str, *arguments: str) -> None:
    console.say(f"\npython -m benchmarks.{name}", "bold")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True, cwd=ROOT)


if __name__ == "__main__":
    main()
