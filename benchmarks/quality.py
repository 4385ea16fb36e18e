"""Speed and accuracy of each --quality: python -m benchmarks.quality [PART ...]

`speed` times `mocap run` as whole processes, `accuracy` scores the detections of real takes, and
`stills` those of rendered pictures of a crowd.
"""

from __future__ import annotations

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import median

from benchmarks.peers import ROOT
from benchmarks.processes import Cost, measure
from benchmarks.results import publish

LEVELS = ("fast", "balanced", "best")
_PARTS = ("speed", "accuracy", "stills")
# Each timed take's seconds, and the options that it needs.
_TIMED_TAKES: dict[str, tuple[float, list[str]]] = {
    "zju": (16.0, []),
    "opencap-walk": (6.0, []),
    "treadmill-two": (100 / 60, []),
    "phone/squat": (13.46, ["--height", "1.68"]),
}
_SCORED = {"zju": LEVELS, "opencap-walk": LEVELS, "boxing": ("balanced", "best")}

_DECODE = """
import sys, av
from concurrent.futures import ThreadPoolExecutor
count = lambda path: sum(1 for _ in av.open(path).decode(video=0))
list(ThreadPoolExecutor().map(count, sys.argv[1:]))
"""


def run_level(command: str, data: Path, take: str, level: str, out: Path, *flags: str) -> Cost:
    """Run this checkout's command on a take, into OUT/<take>-<level>."""
    arguments = [data / take / "videos", "--quality", level, "--out", out / f"{take}-{level}"]
    # With -c, the working directory comes first on the path.
    program = [sys.executable, "-c", "import cli; cli.main()"]
    return measure(*program, command, *arguments, "--force", *flags, cwd=ROOT)


def time_levels(data: Path, out: Path, levels: list[str], repeats: int) -> None:
    for package in ("calib", "mmdm", "mocap"):  # as an installation does
        compileall.compile_dir(ROOT / package, quiet=1)
    for take in ("opencap-walk", "phone/squat"):  # downloads and compiles what is missing
        run_level("run", data, take, "balanced", out, *_TIMED_TAKES[take][1])
    runs: dict[tuple[str, str], list[float]] = defaultdict(list)
    for repeat, (take, (_, flags)) in product(range(repeats), _TIMED_TAKES.items()):
        for level in levels:
            if level != "best" or not repeat:
                runs[level, take].append(run_level("run", data, take, level, out, *flags).seconds)
        decoding = measure(sys.executable, "-c", _DECODE, *(data / take / "videos").iterdir())
        runs["decoding alone", take].append(decoding.seconds)

    def cell(name: str, take: str) -> str:
        seconds = median(runs[name, take])
        return f"{seconds:.1f} s, {seconds / _TIMED_TAKES[take][0]:.2f} x"

    publish(
        "Speed and memory",
        "From video",
        ["", *(f"`{take}`, {length:.1f} s" for take, (length, _) in _TIMED_TAKES.items())],
        [[n, *(cell(n, take) for take in _TIMED_TAKES)] for n in (*levels, "decoding alone")],
        "One whole `mocap run`, start-up and body fit included: seconds, and as a multiple of the "
        "take's length, so that 1 x is real time. `zju` has four cameras of 1024x1024 at 25 fps, "
        "`opencap-walk` two of 720p at 60 fps, and `phone/squat` one such, with one person each. "
        "`treadmill-two` has four of 1080p at 60 fps, and up to three people.",
    )


def score_levels(data: Path, out: Path) -> None:
    """Detect where `speed` has not, and score in a process of its own."""
    for take, levels in _SCORED.items():
        for level in levels:
            if not (out / f"{take}-{level}" / "detections.h5").exists():
                run_level("detect", data, take, level, out)
    _run_module("quality_scores", data, out)


def _run_module(name: str, *folders: Path) -> None:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *folders], check=True, cwd=ROOT)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(_PARTS))
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--out", type=Path, help="keep the results here, for a later run")
    parser.add_argument("--levels", nargs="+", choices=LEVELS, default=LEVELS, help="to time")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing but `best`'s")
    options = parser.parse_args()
    data, parts = options.data.absolute(), options.parts or _PARTS
    if unknown := set(parts) - set(_PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    if missing := [take for take in (*_TIMED_TAKES, *_SCORED) if not (data / take).is_dir()]:
        parser.error(f"{data} holds no {missing[0]}: give --data or set MOCAP_DATA")
    with tempfile.TemporaryDirectory() as scratch:
        out = (options.out or Path(scratch)).absolute()
        if "speed" in parts:
            time_levels(data, out, options.levels, options.repeats)
        if "accuracy" in parts:
            score_levels(data, out)
        if "stills" in parts:
            _run_module("quality_stills", data, out)


if __name__ == "__main__":
    main()
