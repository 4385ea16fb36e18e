"""The JSON formats of OpenPose, AlphaPose, MMPose and EasyMocap, read with a streaming parser."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

import numpy as np

from calib.formats.fields import expect
from mocap.io.keypoints.collector import KeypointCollector, as_numbers
from mocap.io.limits import MAX_RECORD_BYTES

PER_FRAME = "frame"  # the kind of a file that holds one frame
# The first pattern that the start of a file matches gives its kind.
_KINDS = (
    ("alphapose", r'\A\s*\{\s*"[^"]*"\s*:\s*\{\s*"(version|people|bodies)"'),
    (PER_FRAME, r'"(people|bodies)"\s*:\s*\[\s*(\]|\{\s*(\}|"(person_id|joints|\w+_keypoints)))'),
    (PER_FRAME, r'"pose_keypoints(_2d)?"\s*:|"annots"\s*:\s*\['),
    ("mmpose", r'"instances"\s*:\s*\['),
    (PER_FRAME, r'"(keypoint_scores|instance_info)"\s*:'),
    ("alphapose", r'\A\s*\[\s*(\]\s*\Z|\{[^{}]*"image_id")'),
)
_CHUNK = 1 << 18  # characters read at a time
_NON_SPACE = re.compile(r"\S")


def json_kind(head: str) -> str | None:
    """Classify a file by its start as 'frame', 'alphapose' or 'mmpose'; None for other JSON."""
    return next((kind for kind, pattern in _KINDS if re.search(pattern, head)), None)


def read_frame(raw: bytes, label: str, collector: KeypointCollector) -> None:
    """Read a per-frame file from OpenPose, MMPose or EasyMocap."""
    content = json.loads(raw.decode(json.detect_encoding(raw), "replace").rstrip("\0\x1a"))
    if isinstance(content, list):
        collector.add(label, _mmpose_people(content))
    elif "annots" in expect(content, dict, "its content"):
        people = _records(content["annots"], "annots")
        collector.add(label, [person.get("keypoints") or [] for person in people])
        match content:
            case {"width": int(width), "height": int(height)} if 0 < min(width, height) < 2**16:
                collector.size = width, height
    elif "instance_info" in content:
        _read_meta_info(content.get("meta_info"), collector)
        collector.add(label, _mmpose_people(content["instance_info"]))
    else:
        collector.add(label, _openpose_people(content))


def read_alphapose(file: TextIO, collector: KeypointCollector) -> None:
    """Read a list of detections or, in AlphaPose's formats open and cmu, an object of frames."""
    stream = _JsonStream(file)
    if stream.peek() == "{":
        for label in stream.keys():  # noqa: SIM118
            collector.add(label, _openpose_people(stream.value()))
    else:
        for entry in (expect(item, dict, "a detection") for item in stream.items()):
            collector.add(str(entry["image_id"]), [entry["keypoints"]])
    stream.finish()


def read_mmpose(file: TextIO, collector: KeypointCollector) -> None:
    """Read a video's results from the inferencer (a list) or the demo scripts (an object)."""
    stream = _JsonStream(file)
    if stream.peek() == "[":
        _read_mmpose_frames(stream.items(), collector, one_based=False)
    else:
        for key in stream.keys():  # noqa: SIM118
            if key == "instance_info":
                _read_mmpose_frames(stream.items(), collector, one_based=True)
            elif key == "meta_info":
                _read_meta_info(stream.value(), collector)
            else:
                stream.value()
    stream.finish()


def _read_mmpose_frames(
    frames: Iterable[Any], collector: KeypointCollector, *, one_based: bool
) -> None:
    """The demo scripts call a video's first frame 1; everywhere else it is 0."""
    first = None
    for frame in frames:
        number = int(str(expect(frame, dict, "a frame")["frame_id"]).removesuffix(".0"))
        if first is None:
            first = int(one_based and number == 1)
        if number < first:
            raise ValueError(f"frame_id {number} lies before the start of the video")
        collector.add(str(number - first), _mmpose_people(frame["instances"]))


def _read_meta_info(meta: Any, collector: KeypointCollector) -> None:
    if names := expect(meta or {}, dict, "meta_info").get("keypoint_id2name"):
        expect(names, dict, "keypoint_id2name")
        collector.joint_labels = tuple(str(names[key]) for key in sorted(names, key=int))


def _mmpose_people(instances: Any) -> list[np.ndarray]:
    people = []
    for instance in _records(instances, "instances"):
        points = as_numbers(instance["keypoints"])
        if points.shape[-1:] != (2,):
            raise ValueError("its keypoints are not pairs of pixel coordinates")
        scores = as_numbers(instance["keypoint_scores"])
        people.append(np.column_stack([points.reshape(-1, 2), scores.reshape(-1)]))
    return people


def _openpose_people(frame: Any) -> list[Any]:
    if "bodies" in expect(frame, dict, "a frame"):
        return [body["joints"] for body in _records(frame["bodies"], "bodies")]
    return [
        person.get("pose_keypoints_2d") or person.get("pose_keypoints") or []
        for person in _records(frame["people"], "people")
    ]


def _records(value: Any, what: str) -> list[dict[str, Any]]:
    return [expect(item, dict, f"an entry of {what}") for item in expect(value, list, what)]


class _JsonStream:
    """A pull parser that holds one record in memory at a time.

    Unlike the streaming parsers written in C, it accepts NaN, which Python pose tools write.
    """

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._decoder = json.JSONDecoder()
        self._text = ""
        self._position = 0

    def peek(self) -> str:
        """The next character that is not white space; empty at the end."""
        while (match := _NON_SPACE.search(self._text, self._position)) is None:
            self._position = len(self._text)
            if not self._read_more():
                return ""
        self._position = match.start()
        return match.group()

    def value(self) -> Any:
        """Parse the next complete value."""
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if len(self._text) - self._position > MAX_RECORD_BYTES or not self._read_more():
                    near = error.doc[max(error.pos - 20, 0) : error.pos + 20]
                    raise ValueError(
                        f"its JSON is broken, cut off or has a record of over "
                        f"{MAX_RECORD_BYTES:,} bytes near {near!r}"
                    ) from error
                continue
            # A number at the end of the buffer may continue, as "1" or "1e-" does in "1e-5".
            may_continue = isinstance(value, int | float) and len(self._text) - end < 3
            if not may_continue or not self._read_more():
                self._position = end
                return value

    def items(self) -> Iterator[Any]:
        """Yield the values of the array that comes next."""
        for _ in self._members("[", "]"):
            yield self.value()

    def keys(self) -> Iterator[str]:
        """Yield the keys of the object that comes next. The caller reads each key's value."""
        for _ in self._members("{", "}"):
            key = self.value()
            self._expect(":")
            yield str(key)

    def finish(self) -> None:
        if self.peek():
            raise ValueError("more text follows the end of its JSON")

    def _members(self, opening: str, closing: str) -> Iterator[None]:
        self._expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self._expect(",")
        self._position += 1

    def _expect(self, token: str) -> None:
        found = self.peek()
        if found != token:
            raise ValueError(f"its JSON has {found!r} for {token!r}" if found else "it is cut off")
        self._position += 1

    def _read_more(self) -> bool:
        more = self._file.read(_CHUNK)
        if more:
            self._text, self._position = self._text[self._position :] + more, 0
        return bool(more)
