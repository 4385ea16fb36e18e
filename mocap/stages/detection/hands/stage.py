"""The pass over the footage that adds the hands' keypoints to every detection."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from mocap.data import Detections, Motion, Progress, View
from mocap.errors import MocapError
from mocap.io.video.reading import read_frames
from mocap.parallel import parallel_map, usable_cores
from mocap.rows import Rows, RowWriter, blocks
from mocap.skeleton import FINGER_JOINTS, has_fingers
from mocap.stages.detection.hands.landmarks import HandNetwork
from mocap.stages.detection.hands.search import HandSearch

_STEP_FRAMES = 32  # The cameras take turns of this many frames.


def add_hands(found: Detections | Motion, progress: Progress | None = None) -> Detections | Motion:
    """Append FINGER_JOINTS to detections, unless the body's detector or the import has fingers.

    Either way the settings record that hands are wanted, which gives the exported skeleton fingers.
    """
    origin = "input" if has_fingers(found.joint_names) else "mediapipe"
    found = replace(found, settings={**found.settings, "hands": {"from": origin}})
    if origin == "input":
        return found
    if isinstance(found, Detections) and all(view.path for view in found.views):
        return _detect_hands(found, progress)
    note = "`hands=True` needs footage or whole-body keypoints, and this input has no fingers."
    return replace(found, notes=(*found.notes, note))


def _detect_hands(found: Detections, progress: Progress | None) -> Detections:
    network, names = HandNetwork(), (*found.joint_names, *FINGER_JOINTS)
    cameras = [_CameraPass(view, HandSearch(network, found.joint_names)) for view in found.views]
    writers = {camera: RowWriter((len(names), 3), np.float32) for camera in cameras}
    done, total, hands = 0, sum(len(view.frames) for view in found.views), 0
    try:
        for start in range(0, max(len(view.frames) for view in found.views), _STEP_FRAMES):
            jobs = [(camera, *camera.read(start)) for camera in cameras]
            results = parallel_map(lambda job: job[0].detect(*job[1:]), jobs, usable_cores())
            for (camera, numbers, _), keypoints in results:
                writers[camera].append(keypoints)
                hands += int(np.count_nonzero(keypoints[:, -len(FINGER_JOINTS) :, 2]))
                done += len(numbers)
            if progress:
                progress(done, total)
    finally:
        for camera in cameras:
            camera.frames.close()
    views = tuple(_with_fingers(c.view, writers[c].finish()) for c in cameras)
    note = "`hands=True` found no hand: they are hidden, or too small. Move the cameras closer."
    notes = found.notes if hands else (*found.notes, note)
    return replace(found, joint_names=names, views=views, notes=notes)


def _with_fingers(view: View, keypoints: Rows) -> View:
    """The view with these keypoints. The fingers have no root-relative position."""
    if view.relative is None:
        return replace(view, keypoints=keypoints)
    writer, fingers = RowWriter(keypoints.shape[1:], np.float32), (0, len(FINGER_JOINTS))
    for block in blocks(len(keypoints)):
        writer.append(
            np.pad(view.relative[block], ((0, 0), fingers, (0, 0)), constant_values=np.nan)
        )
    return replace(view, keypoints=keypoints, relative=writer.finish())


class _CameraPass:
    """One camera's footage and detections, read forwards."""

    def __init__(self, view: View, search: HandSearch) -> None:
        assert view.path is not None
        self.view, self.frames, self._search = view, read_frames(Path(view.path)), search

    def read(self, start: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Some frames' numbers and bodies [P, J, 3]. Stored rows are not safe for other threads."""
        numbers = self.view.frames[start : start + _STEP_FRAMES]
        starts = self.view.starts[start : start + len(numbers) + 1]
        return numbers, [self.view.keypoints[a:b] for a, b in pairwise(starts)]

    def detect(self, numbers: np.ndarray, bodies: list[np.ndarray]) -> np.ndarray:
        """The keypoints [N, J + 42, 3] of those frames."""
        rows = [np.empty((0, self.view.keypoints.shape[1] + len(FINGER_JOINTS), 3))]
        for number, people in zip(numbers, bodies, strict=True):
            frame = next((frame for frame in self.frames if frame.number == number), None)
            if frame is None:
                raise MocapError(f"{self.view.path} changed during detection. Run it again.")
            rows.append(np.hstack([people, self._search(partial(getattr, frame, "image"), people)]))
        return np.concatenate(rows)
