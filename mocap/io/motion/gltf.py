"""The container of binary glTF 2.0, which GLB, VRM and VRMA files share.

The document stays plain JSON, so that a user's file keeps whatever we know nothing about.
"""

from __future__ import annotations

import json
import struct
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.errors import MocapError
from mocap.io.motion.character import Clip
from mocap.rows import blocks

Json = dict[str, Any]

MAX_BYTES = 2**32 - 1
_HEADER = struct.Struct("<4sIII4s")  # the file's, and its JSON chunk's
_CHUNK = struct.Struct("<I4s")
_TYPES = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
_WIDTHS = {name: width for width, name in _TYPES.items()}
_DTYPES = {5120: "<i1", 5121: "<u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_COMPONENTS = {dtype: code for code, dtype in _DTYPES.items()}


def parse_glb(data: bytes) -> tuple[Json, bytes]:
    """Split a file into its document and its binary buffer. Raise a ValueError if it is none."""
    if len(data) < _HEADER.size or not data.startswith(b"glTF"):
        raise ValueError("it is not binary glTF")
    _, version, total, size, _ = _HEADER.unpack_from(data)
    if version != 2:
        raise ValueError(f"its glTF version is {version}, and not 2")
    if total > len(data):
        raise ValueError("it is cut off")
    end = _HEADER.size + size
    stored = _CHUNK.unpack_from(data, end)[0] if end + _CHUNK.size <= total else 0
    return json.loads(data[_HEADER.size : end]), data[end + _CHUNK.size :][:stored]


def read_accessor(document: Json, buffer: bytes, index: int) -> np.ndarray | None:
    """An accessor's values [count, width]; None if they are compressed."""
    accessor = document["accessors"][index]
    view = document["bufferViews"][accessor["bufferView"]] if "bufferView" in accessor else None
    if view is None or view.get("extensions"):
        return None
    dtype, width = np.dtype(_DTYPES[accessor["componentType"]]), _WIDTHS[accessor["type"]]
    offset = view.get("byteOffset", 0) + accessor.get("byteOffset", 0)
    strides = (view.get("byteStride", width * dtype.itemsize), dtype.itemsize)
    values = np.ndarray((accessor["count"], width), dtype, buffer, offset, strides)
    return values / np.iinfo(dtype).max if accessor.get("normalized") else values


class GltfWriter:
    """Adds to a document and lays out its buffer. Clips are read only as the file is written."""

    def __init__(self, document: Json, buffer: bytes = b"") -> None:
        self.document = document
        self._size = len(buffer)
        self._stored = {0: buffer}  # by their offset in the buffer
        self._clips: list[tuple[Clip, list[int]]] = []  # each with its curves' offsets

    def append(self, kind: str, item: Json) -> int:
        """Add an item to one of the document's lists, and return its index."""
        self.document.setdefault(kind, []).append(item)
        return len(self.document[kind]) - 1

    def store(self, data: np.ndarray, dtype: str = "<f4", target: int | None = None) -> int:
        """Add an accessor together with its data, and return its index."""
        data = data.reshape(len(data), -1).astype(dtype)
        accessor, offset = self._reserve(len(data), data.shape[1], dtype)
        self.document["accessors"][accessor].update(
            min=data.min(axis=0).tolist(), max=data.max(axis=0).tolist()
        )
        if target is not None:
            self.document["bufferViews"][-1]["target"] = target
        self._stored[offset] = data.tobytes()
        return accessor

    def add_animation(self, name: str) -> None:
        """Start an animation, to which the following channels and clips belong."""
        self.append("animations", {"name": name, "channels": [], "samplers": []})

    def add_channel(self, node: int, path: str, times: int, values: int) -> None:
        animation = self.document["animations"][-1]
        target = {"node": node, "path": path}
        animation["channels"].append({"sampler": len(animation["samplers"]), "target": target})
        animation["samplers"].append({"input": times, "output": values, "interpolation": "LINEAR"})

    def add_clip(self, clip: Clip, first_node: int = 0) -> None:
        """Animate the armature whose node 0 is the document's `first_node`."""
        times, offsets = self.store(clip.times), []
        for path, width, nodes in (("translation", 3, clip.moved), ("rotation", 4, clip.turned)):
            for node in nodes:
                accessor, offset = self._reserve(len(clip), width, "<f4")
                self.add_channel(first_node + node, path, times, accessor)
                offsets.append(offset)
        self._clips.append((clip, offsets))

    def write(self, file: BinaryIO) -> None:
        self._size += -self._size % 4
        self.document.setdefault("buffers", [{}])[0]["byteLength"] = self._size
        text = json.dumps(self.document, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 4)
        base = _HEADER.size + len(text) + _CHUNK.size
        if base + self._size > MAX_BYTES:
            raise MocapError("A GLB file cannot hold over 4 GB. Export a part, with `range=`.")
        file.write(_HEADER.pack(b"glTF", 2, base + self._size, len(text), b"JSON") + text)
        file.write(_CHUNK.pack(self._size, b"BIN\0"))
        file.truncate(base + self._size)
        for offset, data in self._stored.items():
            file.seek(base + offset)
            file.write(data)
        for clip, offsets in self._clips:
            _write_curves(clip, [base + offset for offset in offsets], file)

    def _reserve(self, count: int, width: int, dtype: str) -> tuple[int, int]:
        """Add an accessor for `count` rows, and return its index and its offset in the buffer."""
        offset, size = self._size + -self._size % 4, count * width * np.dtype(dtype).itemsize
        self._size = offset + size
        view = self.append("bufferViews", {"buffer": 0, "byteOffset": offset, "byteLength": size})
        layout = {"componentType": _COMPONENTS[dtype], "count": count, "type": _TYPES[width]}
        return self.append("accessors", {"bufferView": view, **layout}), offset


def _write_curves(clip: Clip, offsets: list[int], file: BinaryIO) -> None:
    previous = np.tile([0.0, 0.0, 0.0, 1.0], (len(clip.turned), 1))
    for part in blocks(len(clip)):
        quaternions = _quaternions(clip.rotations[part], previous)
        previous = quaternions[-1]
        curves = [*clip.translations[part].swapaxes(0, 1), *quaternions.swapaxes(0, 1)]
        for offset, curve in zip(offsets, curves, strict=True):
            values = curve.astype("<f4")
            file.seek(offset + part.start * values[0].nbytes)
            file.write(values.tobytes())


def _quaternions(rotations: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Quaternions [T, R, 4] (x, y, z, w), each in the hemisphere of the key before."""
    flat = Rotation.from_matrix(rotations.reshape(-1, 3, 3).astype(np.float64)).as_quat()
    quaternions = flat.reshape(*rotations.shape[:2], 4)
    cosines = (quaternions * np.concatenate([previous[None], quaternions[:-1]])).sum(axis=-1)
    return quaternions * np.cumprod(np.where(cosines < 0, -1.0, 1.0), axis=0)[..., None]
