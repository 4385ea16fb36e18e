"""BlazePose against MediaPipe, and on real takes: python -m benchmarks.detection [PART ...]"""

from __future__ import annotations

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.peers import peer_python
from benchmarks.results import publish
from calib.camera import Rig
from calib.formats import read_rig
from mocap.data import Detections, Matches
from mocap.io.downloads import fetch
from mocap.io.video.sources import find_sources
from mocap.parallel import usable_cores
from mocap.pipeline.recovery import recover
from mocap.research.evaluation.datasets import FPS, load_truth
from mocap.research.evaluation.protocol import score
from mocap.rig.keypoint_arrays import dense
from mocap.rig.prepare import prepare_rig
from mocap.rig.sync.timeline import align
from mocap.skeleton import mirror_order
from mocap.stages.detection.blazepose.networks import WEIGHTS
from mocap.stages.detection.blazepose.pose import LANDMARKS
from mocap.stages.detection.openvino_library import import_openvino
from mocap.stages.detection.settings import DetectSettings
from mocap.stages.detection.stage import detect
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate

Row = tuple[str, str]


def compare_with_mediapipe(data: Path, quick: bool) -> Iterator[Row]:
    """Each side is timed from loading its models to its last frame: all but Python's imports.

    Both use the full landmark model, which MediaPipe runs on every frame.
    """
    take = data / "treadmill-one"
    videos = dict(list(find_sources(take / "videos").items())[: 1 if quick else None])
    rig = read_rig(take / "Calib.qca.txt")
    fetch(WEIGHTS)
    import_openvino()
    start, cpu = time.perf_counter(), time.process_time()
    found = detect(videos, DetectSettings(people=1, quality="fast"), rig=rig, second_pass=recover)
    ours = np.array([time.perf_counter() - start, time.process_time() - cpu])
    frames = sum(len(view.frames) for view in found.views)
    yield "mocap --people 1 --quality fast", _format_speed(frames, ours)
    for threads in [1] if quick else [1, min(usable_cores(), len(videos))]:
        theirs, seconds = _run_mediapipe(list(videos.values()), threads)
        yield f"MediaPipe, {threads} video(s) at a time", _format_speed(frames, seconds)
        yield "  mocap's speed over that", f"{seconds[0] / ours[0]:.2f}"
    yield from _measure_agreement(found, theirs[:, :, LANDMARKS])


def count_performers(data: Path, quick: bool) -> Iterator[Row]:
    """A performer is found in a view when matching gives them one of its detections."""
    take = data / "treadmill-two"
    rig = read_rig(take / "Calib.qca.txt")
    for label, found in _with_and_without_recovery(find_sources(take / "videos"), rig, quick):
        people = _match(found, rig).people
        yield f"treadmill-two{label}: people", str(len(people))
        for name, person in people.items():
            frames = (person.detection[:] >= 0).sum(0)
            yield f"  person {name}: frames in each view", " ".join(map(str, frames))


def score_shelf_images(data: Path, quick: bool) -> Iterator[Row]:
    rig, truth = read_rig(data / "shelf" / "calibration_shelf.json"), load_truth("shelf", data)
    images = find_sources(data / "shelf")
    for label, found in _with_and_without_recovery(images, rig, quick, FPS):
        motion, shown = triangulate(_match(found, rig)), truth.frames == found.views[0].frames[0]
        result = score(
            motion, replace(truth, frames=truth.frames[shown], positions=truth.positions[shown])
        )
        figures = f"{len(motion.people)} people, MPJPE {result.mpjpe:.1f} mm, PCP {result.pcp:.0f}"
        yield f"Shelf's images{label}", figures


def _with_and_without_recovery(
    sources: dict[str, Path], rig: Rig, quick: bool, fps: float | None = None
) -> Iterator[tuple[str, Detections]]:
    with tempfile.TemporaryDirectory() as folder:
        yield "", detect(sources, rig=rig, second_pass=recover, fps=fps, resume_dir=Path(folder))
        if not quick:
            yield ", each view alone", detect(sources, fps=fps, resume_dir=Path(folder))


def _match(found: Detections, rig: Rig) -> Matches:
    aligned = align(found)
    return match(aligned, prepare_rig(rig, aligned)[0])


def _run_mediapipe(videos: list[Path], threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Landmarks [V, T, 33, 2], and the wall-clock and CPU seconds."""
    python = peer_python("mediapipe", "mediapipe==0.10.21")
    script = Path(__file__).with_name("mediapipe_pose.py")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "landmarks.npz"
        done = subprocess.run([python, script, out, str(threads), *videos], capture_output=True)
        if done.returncode:
            raise SystemExit(f"MediaPipe failed:\n{done.stderr.decode()[-2000:]}")
        with np.load(out) as result:
            return result["points"], result["seconds"]


def _format_speed(frames: int, seconds: np.ndarray) -> str:
    return f"{frames / seconds[0]:.1f} frames/s, {1000 * seconds[1] / frames:.0f} CPU ms a frame"


def _measure_agreement(found: Detections, theirs: np.ndarray) -> Iterator[Row]:
    """Body height is the longer side of the box around MediaPipe's landmarks [V, T, J, 2]."""
    ours = np.array([dense(v, np.arange(len(v.frames)))[:, 0, :, :2] for v in found.views])
    height = np.ptp(theirs, axis=2).max(-1, keepdims=True)
    distances, swapped = (
        100 * np.linalg.norm(points - theirs, axis=-1) / height
        for points in (ours, ours[:, :, mirror_order(found.joint_names)])
    )
    flipped = np.nansum(swapped, -1) < np.nansum(distances, -1)
    yield "distance to its landmarks, % of height", _format_distances(distances)
    for view, own in zip(found.views, distances, strict=True):
        yield f"  {view.name}", _format_distances(own)
    yield "frames with left and right swapped", f"{flipped.sum()} of {flipped.size}"
    yield "  distance without those", _format_distances(distances[~flipped])


def _format_distances(values: np.ndarray) -> str:
    return f"median {np.nanmedian(values):.2f}, mean {np.nanmean(values):.2f}"


def main() -> None:
    parts = {
        "mediapipe": ("BlazePose beside MediaPipe", compare_with_mediapipe),
        "treadmill": ("People found on the treadmill", count_performers),
        "shelf": ("Shelf's five images", score_shelf_images),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--quick", action="store_true", help="one video, and Shelf's images")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part named {', '.join(unknown)}")
    if not (options.data / "treadmill-one").is_dir():
        parser.error(f"{options.data} holds no treadmill-one: give --data or set MOCAP_DATA")
    for name in options.parts or (["mediapipe", "shelf"] if options.quick else parts):
        title, part = parts[name]
        publish("Detection", title, ("", "measured"), part(options.data, options.quick))


if __name__ == "__main__":
    main()
