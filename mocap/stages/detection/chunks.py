"""Resumable detection: each camera in chunks of frames on its own thread, saved to a journal."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path

import numpy as np

from mocap.data import Progress, View, collect
from mocap.errors import MocapError
from mocap.io.frame_range import frames_within
from mocap.io.video.reading import Footage, Frame, Stamp, read_frames
from mocap.parallel import usable_cores
from mocap.rows import Rows
from mocap.stages.detection.bridging import bridge
from mocap.stages.detection.interface import Detector
from mocap.stages.detection.journal import Journal, Record
from mocap.stages.detection.keyframes import KeyFrames

Job = Generator[int, None, None]  # yields the number of frames done, wherever it may be stopped

# A longer chunk takes more memory, since a detector may keep all of its frames, and loses
# more work to a kill. A shorter one makes BlazePose search more often.
_CHUNK_SECONDS = 0.5
_CHUNK_PIXELS = 64_000_000
_CHUNK_FRAMES = (12, 60)  # A chunk has this range of frames, and one of images has the fewest.

# These keep the CPU busy with few frames in memory.
_CAMERAS_PER_CORE, _MAX_PARALLEL_CAMERAS = 2, 6
_PREFETCH_FRAMES = 6

_PROGRESS_SECONDS = 0.2
_MAX_NOTES = 4  # One camera gives at most this many notes.
_STATE_PREFIX = "state_"  # This marks the detector's state among a record's arrays.


def detect_camera(
    path: Path,
    footage: Footage,
    detector: Detector,
    key_frames: KeyFrames,
    journal: Journal,
    span: range | None = None,
) -> Job:
    """Detect from the journal's last chunk on. A record with no frames marks the end."""
    fitting = _CHUNK_PIXELS // (footage.size[0] * footage.size[1])
    length = int(np.clip(min(round((footage.fps or 0) * _CHUNK_SECONDS), fitting), *_CHUNK_FRAMES))
    with journal.resume() as last:
        done = 0 if last is None else int(last["done"])
        yield done
        if last is not None and not len(last["frames"]):
            return
        after = None
        if last is not None:
            after = int(last["frames"][-1]), float(last["times"][-1]) if footage.fps else None
        state = {
            k.removeprefix(_STATE_PREFIX): v
            for k, v in (last or {}).items()
            if k.startswith(_STATE_PREFIX)
        }
        notes: list[str] = []
        with (
            closing(read_frames(path, after=after, notes=notes)) as source,
            closing(_prefetch(frames_within(source, span, path, resumed=bool(done)))) as frames,
        ):
            for first in frames:
                stamps: list[Stamp] = []
                chunk = _take_chunk(first, frames, length, key_frames)
                people, state = key_frames.detect(
                    detector, _check_and_stamp(chunk, path, footage, stamps), state
                )
                done += len(people)
                record = _make_stamp_record(stamps, notes) | make_keypoint_record(people)
                record["bridged"] = np.array([rows is None for rows in people])
                record |= {_STATE_PREFIX + name: value for name, value in state.items()}
                journal.append(record | {"done": np.array(done)})
                yield done
        journal.append(_make_stamp_record([], notes) | {"done": np.array(done)})


def read_view(name: str, path: Path, footage: Footage, journal: Journal) -> tuple[View, list[str]]:
    """Read a finished journal as a view, with its key frames bridged, and its warnings."""
    numbers, times, notes = [], [], []
    for record in journal.records("frames", "times", "notes"):
        numbers.append(record["frames"])
        times.append(record["times"])
        notes += record["notes"].tolist()
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES - 1 :] = [f"{path}: {len(notes) - _MAX_NOTES + 1} more such warnings."]
    stamps = np.concatenate(times) if footage.fps else None
    counts, keypoints = read_keypoints(journal)
    bridged = np.concatenate([record["bridged"] for record in journal.records("bridged")])
    frames = np.concatenate(numbers)
    view = View(name, frames, counts, keypoints, stamps, footage.size, str(path), bridged)
    return bridge(view.with_landmarks(keypoints)), notes


def make_keypoint_record(people: Sequence[np.ndarray | None]) -> Record:
    """Pack each frame's people, [P, J, 3] or None, for `read_keypoints`."""
    counts = np.array([0 if rows is None else len(rows) for rows in people], np.int32)
    return {"counts": counts, "keypoints": np.concatenate([r for r in people if r is not None])}


def read_keypoints(journal: Journal) -> tuple[np.ndarray, Rows]:
    """Read a view's `counts` and `landmarks`."""
    counts: list[np.ndarray] = []

    def parts() -> Iterator[Record]:
        for record in journal.records("counts", "keypoints"):
            counts.append(record.pop("counts"))
            yield record

    keypoints = collect(parts())["keypoints"]
    return np.concatenate(counts), keypoints


def _take_chunk(
    first: Frame, rest: Iterator[Frame], length: int, key_frames: KeyFrames
) -> Iterator[Frame]:
    """Yield about `length` frames, so that the last one is on the grid of key frames."""
    yield first
    previous = first.number
    for count, frame in enumerate(rest, 2):
        yield frame
        if count >= length - key_frames.stride // 2 and key_frames.is_on_grid(
            frame.number, previous
        ):
            return
        previous = frame.number


def _check_and_stamp(
    frames: Iterator[Frame], path: Path, footage: Footage, stamps: list[Stamp]
) -> Iterator[Frame]:
    """Yield the frames, checking their size and adding each one's number and time to `stamps`."""
    for frame in frames:
        height, width = frame.pixels.shape[:2]
        if (width, height) != footage.size:
            raise MocapError(
                f"{path}: frame {frame.number} is {width}x{height}, and the first is "
                f"{footage.size[0]}x{footage.size[1]}. Keep only frames of one size."
            )
        stamps.append((frame.number, frame.time))
        yield frame


def _make_stamp_record(stamps: Sequence[Stamp], notes: list[str]) -> Record:
    """Pack the stamps and notes. The notes are popped: the reader's thread may be adding more."""
    return {
        "frames": np.array([number for number, _ in stamps], np.int64),
        "times": np.array([time for _, time in stamps], np.float64),  # NaN for images
        "notes": np.array([notes.pop(0) for _ in range(len(notes))], str),
    }


def run_jobs(jobs: Sequence[Job], total: int, progress: Progress | None) -> None:
    """Run the jobs in a thread pool. An error or Ctrl-C stops the others at their next yield."""
    done, stop = [0] * len(jobs), threading.Event()

    def run(index: int) -> None:
        with closing(jobs[index]) as job:
            while not stop.is_set() and (count := next(job, None)) is not None:
                done[index] = count

    with ThreadPoolExecutor(min(_CAMERAS_PER_CORE * usable_cores(), _MAX_PARALLEL_CAMERAS)) as pool:
        try:
            running = {pool.submit(run, index) for index in range(len(jobs))}
            while running:
                ended, running = wait(running, _PROGRESS_SECONDS, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                if progress:
                    progress(min(sum(done), total) if running else total, total)
        finally:
            stop.set()


def _prefetch(frames: Iterator[Frame]) -> Generator[Frame, None, None]:
    """Yield the same frames, decoded ahead on another thread."""
    with ThreadPoolExecutor(1) as reader:
        pending = deque(reader.submit(next, frames, None) for _ in range(_PREFETCH_FRAMES))
        while (frame := pending.popleft().result()) is not None:
            pending.append(reader.submit(next, frames, None))
            yield frame
