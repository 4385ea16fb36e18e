"""Rate, latency and accuracy of live capture, with videos as cameras: python -m benchmarks.live

It plays in real time, so run it on an idle machine. `--minutes 30` loops one take instead, and
reports memory and latency along the way.
"""

from __future__ import annotations

import argparse
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import psutil

import mocap
from benchmarks.results import publish
from calib import find_calibration
from mocap.commands.memory import tune_memory
from mocap.geometry.vectors import length
from mocap.io.video.sources import find_sources
from mocap.skeleton import BODY_JOINTS

_LAGS = np.arange(-20, 120, 2) / 1000  # seconds, among which the filter's is sought
_JITTER_SECONDS = 0.5  # a standing person's jitter is measured about a moving mean of this length
_REPORTS = 6  # of a long run
_METHOD = (
    "The videos play in real time. Latency runs from a frame's arrival to its VMC packets. The "
    "distance from `mocap run`'s body is the mean over 19 joints at equal times, so it includes "
    "the filter's lag. Jitter is the RMS distance from a half-second mean while the person stands."
)


@dataclass(frozen=True)
class Case:
    take: str
    cameras: tuple[str, ...]
    people: int = 1
    standing: tuple[float, float] | None = None  # seconds between which the person stands still


_CASES = {
    "walk": Case("opencap-walk", ("cam0", "cam1"), standing=(0.0, 1.5)),
    "zju": Case("zju", ("1", "5")),
    "facing": Case("zju", ("1", "13")),
    "four": Case("zju", ("1", "5", "13", "21")),
    "people": Case("treadmill-two", ("cam01", "cam02"), people=2),
}


def capture(videos: list[Path], calibration: Path, quality: str, notes: list[str]) -> Iterator:
    """Yield the poses that hold somebody, while they are sent to two sockets of our own."""
    with ExitStack() as stack:
        receivers = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2)]
        for receiver in receivers:
            receiver.bind(("127.0.0.1", 0))
        vmc = ["{}:{}".format(*receiver.getsockname()) for receiver in receivers]
        options = {"calib": calibration, "vmc": vmc, "quality": quality, "notify": notes.append}
        yield from (poses for poses in mocap.live_poses(videos, **options) if poses.people)


def offline_error(body: mocap.Body, times: np.ndarray, points: np.ndarray) -> float:
    """The mean distance in metres of points [T, J, 3] from the nearest offline person's."""
    columns, errors = [body.joint_names.index(name) for name in BODY_JOINTS], []
    for track in body.people.values():
        series = track.positions[:, columns].reshape(len(track.frames), -1).T
        at_times = [np.interp(times, track.frames / body.fps, values) for values in series]
        errors.append(np.nanmean(length(np.transpose(at_times).reshape(points.shape) - points)))
    return float(np.nanmin(errors))


def jitter(times: np.ndarray, points: np.ndarray) -> float:
    """The RMS distance in metres of the joints from their moving mean."""
    half = _JITTER_SECONDS / 2
    inner = np.flatnonzero((times >= times[:1] + half) & (times <= times[-1:] - half))
    errors = [points[i] - points[np.abs(times - times[i]) <= half].mean(axis=0) for i in inner]
    return float(np.sqrt(np.mean(length(np.array(errors)) ** 2))) if errors else np.nan


def run_case(case: Case, data: Path, folder: Path, quality: str) -> list[object]:
    take, notes = data / case.take / "videos", list[str]()
    out = folder / "-".join([case.take, *case.cameras])
    mocap.run(take, out, cameras=case.cameras)
    body = mocap.load(out / "body.h5")
    videos, cpu = [find_sources(take)[name] for name in case.cameras], time.process_time()
    steps = list(capture(videos, find_calibration(take), quality, notes))
    cpu = time.process_time() - cpu
    columns = [steps[0].joint_names.index(name) for name in BODY_JOINTS]
    errors, lags, jitters = [], [], []
    for person in map(str, range(case.people)):
        own = [poses for poses in steps if person in poses.people]
        times = np.array([poses.time for poses in own])
        points = np.array([poses.people[person].positions[columns] for poses in own])
        errors.append(offline_error(body, times, points))
        lags.append(min(_LAGS, key=lambda lag: offline_error(body, times - lag, points)))
        if case.standing:
            still = (times >= case.standing[0]) & (times <= case.standing[1])
            jitters.append(jitter(times[still], points[still]))
    return [
        f"{case.take} {', '.join(case.cameras)}",
        case.people,
        "full" if quality == "fast" or any("To keep up" in note for note in notes) else "heavy",
        f"{(len(steps) - 1) / (steps[-1].time - steps[0].time):.1f}",
        _latency([poses.latency for poses in steps]),
        f"{1000 * np.mean(lags):.0f}",
        f"{1000 * np.mean(errors):.1f}",
        f"{1000 * np.mean(jitters):.1f}" if jitters else "",
        f"{1000 * cpu / len(steps):.0f}",
    ]


def write_loop(video: Path, path: Path, seconds: float) -> Path:
    """Repeat a video's packets for so long."""
    with av.open(video) as source, av.open(path, "w") as target:
        stream = source.streams.video[0]
        copy, period = target.add_stream_from_template(stream), stream.duration
        for turn in range(int(seconds / (period * stream.time_base)) + 1):
            source.seek(0)
            for packet in source.demux(stream):
                if packet.size:
                    packet.pts, packet.dts = packet.pts + turn * period, packet.dts + turn * period
                    packet.stream = copy
                    target.mux(packet)
    return path


def run_long(data: Path, folder: Path, quality: str, minutes: float) -> None:
    case, span = _CASES["zju"], 60 * minutes / _REPORTS
    take, rows, latencies = data / case.take / "videos", [], []
    sources = find_sources(take)
    videos = [write_loop(sources[n], folder / f"{n}.mkv", 60 * minutes + 1) for n in case.cameras]
    for poses in capture(videos, find_calibration(take), quality, []):
        latencies.append(poses.latency)
        if poses.time >= (len(rows) + 1) * span:
            memory = f"{psutil.Process().memory_info().rss / 1e6:.0f}"
            rate = f"{len(latencies) / span:.1f}"
            rows.append([f"{poses.time / 60:.1f}", rate, _latency(latencies), memory])
            latencies.clear()
        if len(rows) == _REPORTS:
            break
    header = ("minutes", "poses/s", "latency ms: median, p95", "MB")
    publish("Live", "A long live capture", header, rows, "Two cameras of `zju`, played in a loop.")


def _latency(seconds: list[float]) -> str:
    return "{:.0f}, {:.0f}".format(*1000 * np.percentile(seconds, [50, 95]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"{', '.join(_CASES)}; by default all")
    parser.add_argument("--data", type=Path, default=os.environ.get("MOCAP_DATA", "data"))
    parser.add_argument("--quality", default="balanced")
    parser.add_argument("--minutes", type=float)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the offline results")
    arguments = parser.parse_args()
    tune_memory()
    with tempfile.TemporaryDirectory() as temporary:
        if arguments.minutes:
            return run_long(arguments.data, Path(temporary), arguments.quality, arguments.minutes)
        folder = arguments.keep or Path(temporary)
        cases = [_CASES[name] for name in arguments.cases or _CASES]
        rows = [run_case(case, arguments.data, folder, arguments.quality) for case in cases]
    header = ["take", "people", "network", "poses/s", "latency ms: median, p95", "lag ms"]
    header += ["from offline mm", "jitter mm", "CPU ms a pose"]
    publish("Live", "Rate, latency and accuracy of live capture", header, rows, _METHOD)


if __name__ == "__main__":
    main()
