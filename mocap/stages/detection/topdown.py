"""Top-down pose estimation: person boxes from YOLOX, then each box's joints from RTMPose."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Protocol

import cv2
import numpy as np

from mocap.errors import MocapError
from mocap.io.downloads import Bundle, Member
from mocap.io.layouts import LAYOUTS, layout_name
from mocap.io.video.reading import Frame
from mocap.stages.detection.blazepose.change import has_changed, update_changes
from mocap.stages.detection.blazepose.pose import fit_body, is_same_person
from mocap.stages.detection.blazepose.search import make_tiles
from mocap.stages.detection.interface import CONFIDENCE, UNSEEN, XY, Detector, State
from mocap.stages.detection.runtime import Network, Recipe

# Yields each frame with its boxes, [P, 4] left, top, right, bottom, and updates the state in place.
PersonDetector = Callable[[Iterable[Frame], State], Iterable[tuple[Frame, np.ndarray]]]

_OPENMMLAB = "https://download.openmmlab.com/mmpose/v1/projects/rtmposev1/onnx_sdk"
_AUTHORS_MIRROR = "https://huggingface.co/Tau-J/RTMPose/resolve/main/rtmposev1/onnx_sdk"


def _openmmlab_model(title: str, archive: str, name: str, sha256: str) -> Bundle:
    members, mirror = (Member(name, "end2end.onnx", sha256),), f"{_AUTHORS_MIRROR}/{archive}"
    return Bundle(title, "rtmpose", f"{_OPENMMLAB}/{archive}", members, (mirror,))


RTMPOSE = _openmmlab_model(
    "RTMPose-m",
    "rtmpose-m_simcc-body7_pt-body7-halpe26_700e-256x192-4d3e73dd_20230605.zip",
    "rtmpose-m-halpe26.onnx",
    "26f3a19e61304a600dfb82d1001d41d24343b89fc70a33ffc84657e0b0bf2ecf",
)
YOLOX = _openmmlab_model(
    "YOLOX-tiny",
    "yolox_tiny_8xb8-300e_humanart-6f3252f9.zip",
    "yolox-tiny-humanart.onnx",
    "ceb11c07298f95c50d7c5abeb906d03340c85f23aa79e3e66966e7fb6c307250",
)

# A body's outline lies beyond its outermost joints by this share of their box's longer side.
_OUTLINE_MARGIN = 0.08

# As in MMPose's RTMPose configs.
_MEAN, _STD = (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)  # ImageNet's, RGB
_BOX_PADDING = 1.25  # A crop's side is this many times its box's.
_BINS_PER_PIXEL = 2  # SimCC's split ratio

# Fixed by YOLOX's training and export.
_LETTERBOX_GREY = 114
_STRIDES = (8, 16, 32)
_PERSON_CLASS = 0
_BOX, _BOX_SCORE, _FIRST_CLASS = slice(0, 4), 4, 5  # columns of an output row
_CENTRE, _LOG_SIZE = slice(0, 2), slice(2, 4)  # the box of a raw anchor, in strides

# These are not tuned on any data. They trade missed people against false and duplicate boxes.
_MIN_BOX_SCORE = 0.3
_NMS_IOU = 0.5
_MIN_POSE_SCORE = 0.3  # A crop that no person detector has confirmed needs this mean score.


class PoseModel(Protocol):
    """Finds one person's joints in each box."""

    @property
    def joint_names(self) -> tuple[str, ...]: ...

    def __call__(self, image: np.ndarray, boxes: np.ndarray, /) -> np.ndarray:
        """[P, J, 3] x, y and the model's own score, from an RGB image and one or more boxes."""
        ...


class TopDown:
    """A Detector that runs a pose model on every box of a person detector."""

    def __init__(self, person_detector: PersonDetector, model: PoseModel) -> None:
        self.joint_names = model.joint_names
        self._person_detector, self._model = person_detector, model

    def __call__(self, frames: Iterable[Frame], state: State) -> tuple[list[np.ndarray], State]:
        state, people = dict(state), []
        for frame, boxes in self._person_detector(frames, state):
            rows = self._estimate(frame, boxes)
            people.append(rows[rows[..., CONFIDENCE].any(1)])
            frame.release()
        return people, state

    def redetect(
        self, frame: Frame, expected: np.ndarray, wanted: Sequence[int]
    ) -> list[np.ndarray | None]:
        """Run the pose model alone, on the boxes around the expected joints."""
        found: list[np.ndarray | None] = []
        for index in wanted:
            rows = self._estimate(frame, _bounding_boxes(expected[index, None]))
            found.append(rows[0] if len(rows) and _is_confident(rows[0]) else None)
        return found

    def _estimate(self, frame: Frame, boxes: np.ndarray) -> np.ndarray:
        rows = np.empty((len(boxes), len(self.joint_names), 3), np.float32)
        if len(boxes):
            rows[:] = self._model(frame.image, boxes)
            inside = (rows[..., XY] >= 0) & (rows[..., XY] < frame.image.shape[1::-1])
            rows[~(inside.all(-1) & (rows[..., CONFIDENCE] > 0))] = UNSEEN
            rows[..., CONFIDENCE] = rows[..., CONFIDENCE].clip(max=1)
        return rows


class TrackingTopDown(TopDown):
    """Crops where the people were in the last key frame, and searches only if that may miss one.

    The person detector runs on each chunk's first frame, when a pose is weak or doubles another,
    and when something moves that no pose explains. It must keep no state.
    """

    def __call__(self, frames: Iterable[Frame], state: State) -> tuple[list[np.ndarray], State]:
        people: list[np.ndarray] = []
        changes: State = {}
        for frame in frames:
            rows = self._follow(frame, people[-1], changes) if people else None
            if rows is None:
                (rows,), _ = super().__call__([frame], {})
            bodies = [body for row in rows if (body := fit_body(row, self.joint_names))]
            changes = update_changes(frame.pixels, bodies, {})
            people.append(rows)
            frame.release()
        return people, state

    def _follow(self, frame: Frame, previous: np.ndarray, changes: State) -> np.ndarray | None:
        """The same people [P, J, 3] in this frame; None if it must be searched."""
        rows = self._estimate(frame, _bounding_boxes(previous))
        fitted = (fit_body(row, self.joint_names) for row in rows if _is_confident(row))
        bodies = [body for body in fitted if body]
        if len(bodies) < len(previous) or any(
            is_same_person(*two) for two in combinations(bodies, 2)
        ):
            return None
        whole = make_tiles(frame.pixels, level=0, orientation=0)[0]
        changes = update_changes(frame.pixels, bodies, changes)
        return None if has_changed(frame.pixels, whole, changes, calls=1) else rows


def _is_confident(person: np.ndarray) -> bool:
    scores = person[:, CONFIDENCE][person[:, CONFIDENCE] > 0]
    return bool(len(scores) and scores.mean() >= _MIN_POSE_SCORE)


def as_person_detector(detector: Detector) -> PersonDetector:
    """Wrap a pose detector so that it gives the bounding boxes of the people whom it finds."""

    def person_detector(
        frames: Iterable[Frame], state: State
    ) -> Iterable[tuple[Frame, np.ndarray]]:
        kept: list[Frame] = []

        def keep_frames() -> Iterable[Frame]:
            for frame in frames:
                kept.append(frame)
                yield frame

        people, next_state = detector(keep_frames(), state)
        state.update(next_state)
        boxes = (_bounding_boxes(rows[:, : len(detector.joint_names)]) for rows in people)
        return zip(kept, boxes, strict=True)

    return person_detector


def _bounding_boxes(people: np.ndarray) -> np.ndarray:
    low, high = np.fmin.reduce(people[..., XY], 1), np.fmax.reduce(people[..., XY], 1)
    margin = _OUTLINE_MARGIN * (high - low).max(1, keepdims=True)
    return np.hstack([low - margin, high + margin])[margin[:, 0] > 0]


class RtmPose:
    """A PoseModel for SimCC networks in ONNX, cropped and decoded as MMPose does."""

    def __init__(self, path: Path, skeleton: str | None = None) -> None:
        self._network = Network(Recipe(path, _MEAN, _STD))
        width, height = self._network.size
        shapes = [output.shape for output in self._network([np.zeros((height, width, 3), "u1")])[0]]
        if [shape[1:] for shape in shapes] != [
            (_BINS_PER_PIXEL * width,),
            (_BINS_PER_PIXEL * height,),
        ]:
            raise MocapError(
                f"{path} is not an RTMPose model: its outputs have the shapes {shapes}, not those "
                'of simcc_x and simcc_y. Check `pose_model=`, or use `detector="mmpose"`.'
            )
        self.joint_names = _choose_layout(shapes[0][0], skeleton, path)

    def __call__(self, image: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        size = np.array(self._network.size)
        # Image pixels per crop pixel.
        scales = _BOX_PADDING * ((boxes[:, 2:] - boxes[:, :2]) / size).max(1)
        corners = (boxes[:, :2] + boxes[:, 2:] - scales[:, None] * size) / 2
        crops = [
            cv2.warpAffine(image, np.column_stack([np.eye(2), -corner]) / scale, self._network.size)
            for scale, corner in zip(scales, corners, strict=True)
        ]
        x_bins, y_bins = map(np.stack, zip(*self._network(crops), strict=True))  # [P, J, bins]
        points = np.stack([x_bins.argmax(-1), y_bins.argmax(-1)], -1) / _BINS_PER_PIXEL
        scores = np.minimum(x_bins.max(-1), y_bins.max(-1))
        return np.dstack([points * scales[:, None, None] + corners[:, None], scores])


def _choose_layout(count: int, skeleton: str | None, path: Path) -> tuple[str, ...]:
    fitting = [name for name, joints in LAYOUTS.items() if len(joints) == count]
    layouts = [layout_name(skeleton)] if skeleton else fitting
    if len(layouts) != 1 or layouts[0] not in fitting:
        options = " or ".join(f'`skeleton="{name}"`' for name in fitting)
        raise MocapError(
            f"{path} gives {count} keypoints a person. "
            + (f"Give {options}." if fitting else 'No layout fits: use `detector="mmpose"`.')
        )
    return LAYOUTS[layouts[0]]


class Yolox:
    """A PersonDetector for MMDeploy's exports (`dets`, `labels`) and YOLOX's own (raw anchors)."""

    def __init__(self, path: Path) -> None:
        self._path, self._network = path, Network(Recipe(path))
        self._anchors = _anchor_grid(*self._network.size)
        self.boxes(np.zeros((32, 32, 3), np.uint8))  # refuses another kind of network now

    def __call__(self, frames: Iterable[Frame], _: State) -> Iterator[tuple[Frame, np.ndarray]]:
        return ((frame, self.boxes(frame.image)) for frame in frames)

    def boxes(self, image: np.ndarray) -> np.ndarray:
        """[P, 4] left, top, right, bottom in an RGB image, best score first."""
        canvas, scale = letterbox(image, self._network.size)
        boxes, scores = self._decode(self._network([canvas])[0])
        boxes = (boxes / scale).clip(0, image.shape[1::-1] * 2)
        valid = (scores >= _MIN_BOX_SCORE) & (boxes[:, 2:] - boxes[:, :2] >= 1).all(1)
        boxes, scores = boxes[valid], scores[valid]
        xywh = np.hstack([boxes[:, :2], boxes[:, 2:] - boxes[:, :2]])
        kept = cv2.dnn.NMSBoxes(xywh.tolist(), scores.tolist(), 0, _NMS_IOU)
        return boxes[np.array(kept, int).ravel()]

    def _decode(self, outputs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Boxes [N, 4] in the canvas, and their scores as people [N]."""
        rows, *labels = sorted(outputs, key=lambda output: -output.ndim)
        if [label.shape for label in labels] == [rows.shape[:1]] and rows.shape[1:] == (
            _FIRST_CLASS,
        ):
            return rows[:, _BOX], np.where(labels[0] == _PERSON_CLASS, rows[:, _BOX_SCORE], 0)
        if (
            not labels
            and rows.shape[:-1] == (len(self._anchors),)
            and rows.shape[-1] > _FIRST_CLASS
        ):
            cell, stride = np.hsplit(self._anchors, [2])
            centre = (rows[:, _CENTRE] + cell) * stride
            half = np.exp(rows[:, _LOG_SIZE].clip(max=20)) * stride / 2  # clipped against overflow
            scores = rows[:, _BOX_SCORE] * rows[:, _FIRST_CLASS + _PERSON_CLASS]
            return np.hstack([centre - half, centre + half]), scores
        raise MocapError(
            f"{self._path} is not a YOLOX person detector: its outputs have the shapes "
            f"{[output.shape for output in outputs]}. Check `person_model=`."
        )


def letterbox(image: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, float]:
    """Fit an RGB image into the top left of a BGR canvas (width, height). Also gives the scale."""
    scale = min(size[0] / image.shape[1], size[1] / image.shape[0])
    height, width = (max(1, int(side * scale + 0.5)) for side in image.shape[:2])
    canvas = np.full((size[1], size[0], 3), _LETTERBOX_GREY, np.uint8)
    canvas[:height, :width] = cv2.resize(image, (width, height))[..., ::-1]
    return canvas, scale


def _anchor_grid(width: int, height: int) -> np.ndarray:
    """[N, 3] each anchor's column, row and stride."""
    rows = [(x, y, s) for s in _STRIDES for y in range(height // s) for x in range(width // s)]
    return np.array(rows)
