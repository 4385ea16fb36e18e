"""Each --quality beside an earlier release: python -m benchmarks.quality --release DIR [PART ...]

`speed` times `mocap run` as whole processes, `accuracy` scores the detections, and `keypoints` is
the comparison with Pose2Sim on Shelf.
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

from benchmarks import job
from benchmarks.peers import ROOT
from benchmarks.processes import Cost, measure
from mocap.commands import console

LEVELS = ("fast", "balanced", "best")
_PARTS = ("speed", "accuracy", "keypoints")
_TIMED_TAKES = {"zju": 16.0, "opencap-walk": 6.0, "treadmill-two": 100 / 60}  # their seconds
_SPEED_TARGETS = {("fast", "zju"): 4, **{("balanced", take): 2 for take in _TIMED_TAKES}}
_SCORED = {
    "zju": ("release", *LEVELS),
    "opencap-walk": ("release", *LEVELS),
    "boxing": ("balanced", "best"),
}

_DECODE = """
import sys, av
from concurrent.futures import ThreadPoolExecutor
count = lambda path: sum(1 for _ in av.open(path).decode(video=0))
list(ThreadPoolExecutor().map(count, sys.argv[1:]))
"""


def run_level(level: str, release: Path, *arguments: object) -> Cost:
    """Run a command of the release, or of this checkout at one level of quality."""
    checkout, flags = (release, []) if level == "release" else (ROOT, ["--quality", level])
    # With -c, the working directory comes first on the path.
    return measure(sys.executable, "-c", "import cli; cli.main()", *arguments, *flags, cwd=checkout)


def time_levels(data: Path, release: Path, out: Path, repeats: int) -> None:
    """Print a table in the Markdown of docs/performance.md, and the targets."""
    for checkout in (release, ROOT):  # as an installation does
        for package in ("calib", "mmdm", "mocap"):
            compileall.compile_dir(checkout / package, quiet=1)
    for level in ("release", "balanced"):  # downloads and compiles what is missing
        warm_up = ["--force", "--out", out / f"warm-up-{level}"]
        run_level(level, release, "run", data / "opencap-walk" / "videos", *warm_up)
    runs: dict[tuple[str, str], list[float]] = defaultdict(list)
    for repeat, take in product(range(repeats), _TIMED_TAKES):
        videos = data / take / "videos"
        for level in ("release", *LEVELS):
            if level != "best" or not repeat:  # it is slow, and has no target
                target = ["--force", "--out", out / f"{take}-{level}"]
                runs[level, take].append(run_level(level, release, "run", videos, *target).seconds)
        decoding = measure(sys.executable, "-c", _DECODE, *videos.iterdir())
        runs["decoding", take].append(decoding.seconds)
    seconds = {
        name: {take: median(runs[name, take]) for take in _TIMED_TAKES}
        for name in ("release", *LEVELS, "decoding")
    }
    print(
        "| |", " | ".join(f"`{take}`, {length:.1f} s" for take, length in _TIMED_TAKES.items()), "|"
    )
    print("| --- " * (1 + len(_TIMED_TAKES)) + "|")
    for name, row in seconds.items():
        cells = (f"{time:.1f} s, {time / _TIMED_TAKES[take]:.2f} x" for take, time in row.items())
        print(f"| {name} |", " | ".join(cells), "|")
    rows = [
        (level, take, f"{seconds['release'][take] / seconds[level][take]:.2f}", f"at least {goal}")
        for (level, take), goal in _SPEED_TARGETS.items()
    ]
    console.table(("level", "take", "speed over the release's", "target"), rows)


def score_levels(data: Path, release: Path, out: Path) -> None:
    """Detect where `speed` has not, and score in a process of its own."""
    for take, levels in _SCORED.items():
        for level in levels:
            if not (out / f"{take}-{level}" / "detections.h5").exists():
                target = ["--out", out / f"{take}-{level}"]
                run_level(level, release, "detect", data / take / "videos", *target)
    command = [sys.executable, "-m", "benchmarks.quality_scores", str(data), str(out)]
    subprocess.run(command, check=True, cwd=ROOT)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(_PARTS))
    parser.add_argument("--release", type=Path, required=True, help="a checkout of commit 3dd21f7")
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--out", type=Path, help="keep the results here, for a later `accuracy`")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing, for its median")
    options = parser.parse_args()
    data, release = options.data.absolute(), options.release.absolute()
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    if not (release / "cli.py").is_file():
        parser.error(f"{release} holds no cli.py: give a checkout of the release")
    if missing := [take for take in (*_TIMED_TAKES, *_SCORED) if not (data / take).is_dir()]:
        parser.error(f"{data} holds no {missing[0]}: give --data or set MOCAP_DATA")
    parts = options.parts or _PARTS
    with tempfile.TemporaryDirectory() as scratch:
        out = (options.out or Path(scratch)).absolute()
        if "speed" in parts:
            time_levels(data, release, out, options.repeats)
        if "accuracy" in parts:
            score_levels(data, release, out)
    if "keypoints" in parts:
        job.time_keypoints(data / "shelf", options.repeats, "mmdm")


if __name__ == "__main__":
    main()
