"""Kills `mocap run` at seeded random points, or fills its disk, and runs it again. Prints JSON.

A point is the n-th function call of the run, which may lie in the middle of any write. Each run
is a fork of this process, so the libraries load once. The detector looks the people up in a table.
"""

import json
import os
import resource
import signal
import sys
import threading
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

import cli
import mocap
from mocap.commands import running
from mocap.pipeline.edits import stage_files
from mocap.pipeline.summary import inspect_stage_files
from mocap.stages.detection import stage


class TableDetector:
    """A frame's brightness is its camera's index in the table. The state shifts the keypoints."""

    def __init__(self, detections, log):
        self.views, self.joint_names, self.log = detections.views, detections.joint_names, log

    def __call__(self, frames, state):
        people, seen = [], int(state.get("seen", 0))
        for frame in frames:
            view = self.views[frame.image[0, 0, 0]]
            rows = view.keypoints[view.starts[frame.number] : view.starts[frame.number + 1]]
            people.append(rows + np.float32([seen / 100, 0, 0]))
            seen += 1
            os.write(self.log, b".")
        return people, {"seen": np.array(seen)}


def run(take, out):
    sys.argv = [
        "mocap",
        "run",
        str(take),
        "--out",
        str(out),
        "--method",
        "classical",
        "--no-recover",
        "--quality",
        "best",
        "--fps",
        "30",
    ]
    try:
        cli.main()
    except SystemExit as ended:
        return ended.code or 0


def at_each_call(action):
    calls = count()

    def hook(frame, event, argument):
        if event == "call":
            action(next(calls))

    threading.setprofile(hook)
    sys.setprofile(hook)
    return calls


def run_in_fork(work):
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        os._exit(work())
    finally:
        os._exit(70)


def run_until_killed(take, out, point, how):
    at_each_call(lambda call: call == point and os.kill(os.getpid(), how))
    return run(take, out)


def run_on_full_disk(take, out, max_bytes):
    """Simulates a full disk by limiting the size of a file."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, max_bytes))
    return run(take, out)


def main(take, footage, folder):
    report = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    log = os.open(folder / "frames.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    detector = TableDetector(mocap.import_path(take, fps=30), log)
    stage.load_detector = lambda settings: detector
    running._report = lambda out, listener: "none"

    run(footage, folder / "whole")
    marks = []
    calls = at_each_call(lambda call: None)
    save = stage_files.save
    stage_files.save = lambda *a, **k: (marks.append(next(calls)), save(*a, **k))
    run(footage, folder / "counted")
    sys.setprofile(None)
    threading.setprofile(None)
    stage_files.save = save

    rng, trials = np.random.default_rng(0), []
    points = [*rng.integers(marks[0], size=3), *rng.integers(marks[0], marks[-1], size=3)]
    points += [mark + rng.integers(50, 200) for mark in marks[::3]]  # while a file is written
    signals = [signal.SIGKILL, signal.SIGKILL, signal.SIGINT] * 3
    failures = [
        partial(run_until_killed, point=p, how=s) for p, s in zip(points, signals, strict=True)
    ]
    largest = (folder / "whole" / "refined.h5").stat().st_size
    failures += [
        partial(run_on_full_disk, max_bytes=max_bytes) for max_bytes in (10_000, largest * 4 // 5)
    ]
    for index, failure in enumerate(failures):
        out = folder / str(index)
        status = run_in_fork(partial(failure, footage, out))
        states = (
            [entry["state"] for entry in inspect_stage_files(out)]
            if any(out.glob("[!.]*.h5"))
            else []
        )
        detected = os.fstat(log).st_size
        again = run(footage, out)
        detected = os.fstat(log).st_size - detected
        trials.append([str(out), status, states, again, detected])
    json.dump(trials, report)
    report.close()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
