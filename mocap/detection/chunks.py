"""Runs a detector over one camera, a chunk of frames at a time, into a journal."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

import numpy as np

from mocap.data import View
from mocap.detection.interface import Detector
from mocap.detection.journal import Journal, Record
from mocap.detection.threads import Job, read_ahead
from mocap.errors import MocapError
from mocap.rows import RowWriter
from mocap.video.reading import Footage, Frame, read_frames

_CHUNK_SECONDS = 0.5
_CHUNK_FRAMES = (12, 60)  # the fewest, which is also the number for images, and the most
_STATE = "state_"


def detect_camera(path: Path, footage: Footage, detector: Detector, journal: Journal) -> Job:
    """Go on from the journal's last chunk. The record after the last chunk holds no frames."""
    length = int(np.clip(round((footage.fps or 0) * _CHUNK_SECONDS), *_CHUNK_FRAMES))
    with journal.resumed() as last:
        done = 0 if last is None else int(last["done"])
        yield done
        if last is not None and "frames" not in last:
            return
        after = None if last is None else position(last["frames"][-1], last["times"][-1])
        state = {k.removeprefix(_STATE): v for k, v in (last or {}).items() if k.startswith(_STATE)}
        notes: list[str] = []
        with (
            closing(read_frames(path, after=after, notes=notes)) as source,
            closing(read_ahead(source)) as frames,
        ):
            for first in frames:
                stamps: list[tuple[int, float | None]] = []
                chunk = _checked(chain([first], islice(frames, length - 1)), path, footage, stamps)
                people, state = detector(chunk, state)
                done += len(people)
                record = _record(stamps, people) | {_STATE + k: v for k, v in state.items()}
                journal.append(record | {"done": np.array(done), "notes": np.array(notes, str)})
                yield done
        journal.append({"done": np.array(done), "notes": np.array(notes, str)})


def position(number: int, time: float) -> tuple[int, float | None]:
    """A stored frame as `read_frames` takes it."""
    return int(number), None if np.isnan(time) else float(time)


def read_view(name: str, path: Path, footage: Footage, journal: Journal) -> tuple[View, list[str]]:
    """A finished journal as a view, and its warnings."""
    columns: dict[str, list[np.ndarray]] = {"frames": [], "counts": [], "times": []}
    notes: dict[str, None] = {}
    keypoints = None
    for record in journal:
        notes |= dict.fromkeys(record["notes"].tolist())
        if "frames" in record:
            if keypoints is None:
                keypoints = RowWriter(record["keypoints"].shape[1:], np.float32)
            keypoints.append(record["keypoints"])
            for key, parts in columns.items():
                parts.append(record[key])
        elif keypoints is not None:
            frames, counts, times = map(np.concatenate, columns.values())
            stamps = None if footage.fps is None else times
            view = View(name, frames, counts, keypoints.finish(), stamps, footage.size, str(path))
            return view, list(notes)
    raise MocapError(f"{journal.path} was changed during detection. Run the same command again.")


def _checked(
    frames: Iterator[Frame], path: Path, footage: Footage, stamps: list[tuple[int, float | None]]
) -> Iterator[Frame]:
    """The frames, each noted in `stamps`; a camera has one picture size."""
    for frame in frames:
        height, width = frame.image.shape[:2]
        if (width, height) != footage.size:
            raise MocapError(
                f"{path}: frame {frame.number} is {width}x{height}, and the first is "
                f"{footage.size[0]}x{footage.size[1]}. Keep only frames of one size."
            )
        stamps.append((frame.number, frame.time))
        yield frame


def _record(stamps: list[tuple[int, float | None]], people: list[np.ndarray]) -> Record:
    return {
        "frames": np.array([number for number, _ in stamps], np.int64),
        "times": np.array([time for _, time in stamps], np.float64),  # NaN for images
        "counts": np.array([len(rows) for rows in people], np.int32),
        "keypoints": np.concatenate(people),
    }
