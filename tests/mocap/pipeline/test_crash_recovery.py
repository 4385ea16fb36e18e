import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from calib.formats import read_rig, write_rig
from mocap.io.stagefile.workspace import CHAIN
from mocap.pipeline.config import make_request
from mocap.pipeline.inputs import locate
from mocap.pipeline.runner import Listener, start_run


@pytest.fixture
def footage(small_scene, small_take, tmp_path):
    """Tiny images whose brightness identifies the camera, for crash_trials.py's detector."""
    for index, view in enumerate(small_scene.detections.views):
        folder = tmp_path / "filmed" / "images" / view.name
        folder.mkdir(parents=True)
        for frame in range(len(view.frames)):
            cv2.imwrite(str(folder / f"{frame}.png"), np.full((8, 8, 3), index, np.uint8))
    rig = read_rig(small_take / "calibration.toml")
    resized = replace(rig, cameras=tuple(replace(camera, size=(8, 8)) for camera in rig.cameras))
    write_rig(resized, tmp_path / "filmed" / "calibration.toml")
    return tmp_path / "filmed"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_killed_run_resumes_to_the_same_result(small_scene, small_take, footage, tmp_path):
    script = [
        sys.executable,
        Path(__file__).with_name("crash_trials.py"),
        small_take,
        footage,
        tmp_path,
    ]
    done = subprocess.run(script, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr[-3000:]
    trials = json.loads(done.stdout)
    assert [status for _, status, *_ in trials] == [-9, -9, 130] * 3 + [1, 1]
    assert done.stderr.count("the disk is full") == 2
    for out, _, states, again, _ in trials:
        assert again == 0
        assert set(states) <= {"current"}
        assert not list(Path(out).glob(".*partial*"))
        for name in (f"{stage}.h5" for stage in CHAIN):
            assert Path(out, name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    frames = sum(len(view.frames) for view in small_scene.detections.views)
    assert any(0 < detected < frames for *_, detected in trials)
    assert len({len(states) for _, _, states, *_ in trials}) >= 4


def test_a_second_run_waits_for_the_first_and_finds_the_work_done(small_take, tmp_path):
    class Watcher(Listener):
        def __init__(self):
            self.waiting, self.made = threading.Event(), []

        def warn(self, message):
            self.waiting.set()

        def on_stage_done(self, path, made, last):
            self.made.append(made)

    job = tmp_path / "out", make_request("run", "classical", {"fps": 30}), locate(small_take)
    watcher = Watcher()

    def second():
        with start_run(*job, listener=watcher) as run:
            run.execute()

    with ThreadPoolExecutor() as pool:
        with start_run(*job) as first:
            later = pool.submit(second)
            assert watcher.waiting.wait(60)
            first.execute()
        later.result()
    assert watcher.made == [False] * len(CHAIN)
