"""The binary encoding of FBX 7.4: a tree of named nodes, each with a list of typed values."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

import numpy as np

from mocap.errors import MocapError

VERSION = 7400
_MAGIC = b"Kaydara FBX Binary  \0\x1a\0"
# Autodesk's reader checks the file's id and the footer's against the creation time, by a rule that
# is not published. These three values are known to agree.
CREATION_TIME = "1970-01-01 10:00:00:000"
FILE_ID = bytes.fromhex("28b32aebb624ccc2bfc8b02aa92bfcf1")
_FOOTER_ID = bytes.fromhex("fabcab09d0c8d466b176fb831cf7267e")
_FOOTER_MAGIC = bytes.fromhex("f85a8c6adef5d97eece90ce3758f290b")
_NODE_HEADER = struct.Struct("<IIIB")  # the node's end, its values' count and bytes, its name's
_ARRAY_CODES = {"<f4": b"f", "<f8": b"d", "<i4": b"i", "<i8": b"l"}
# A bool is an int and a NumPy float is a float, so the order matters.
_SCALAR_CODES = ((bool, b"C", "<?"), (np.int64, b"L", "<q"), (int, b"I", "<i"), (float, b"D", "<d"))

Value = bool | int | np.int64 | float | str | bytes | np.ndarray


class Node(NamedTuple):
    """`children` is None for a leaf. It may be a generator, so that no tree is held in memory."""

    name: str
    values: tuple[Value, ...] = ()
    children: Iterable[Node] | None = None


def write_nodes(nodes: Iterable[Node], file: BinaryIO) -> None:
    """Write a whole file."""
    file.write(_MAGIC + struct.pack("<I", VERSION))
    _write_list(nodes, file)
    file.write(_FOOTER_ID + bytes(4))
    file.write(bytes(16 - file.tell() % 16))
    file.write(struct.pack("<I", VERSION) + bytes(120) + _FOOTER_MAGIC)


def _write_list(nodes: Iterable[Node], file: BinaryIO) -> None:
    for name, values, children in nodes:
        start, data = file.tell(), b"".join(map(_encode, values))
        file.write(_NODE_HEADER.pack(0, len(values), len(data), len(name)) + name.encode() + data)
        if children is not None:
            _write_list(children, file)
        if (end := file.tell()) >= 2**32:
            raise MocapError("An FBX file cannot hold over 4 GB. Export a part, with `range=`.")
        file.seek(start)
        file.write(struct.pack("<I", end))
        file.seek(end)
    file.write(bytes(_NODE_HEADER.size))


def _encode(value: Value) -> bytes:
    if isinstance(value, np.ndarray):
        data = zlib.compress(value.tobytes(), 1)
        return _ARRAY_CODES[value.dtype.str] + struct.pack("<III", value.size, 1, len(data)) + data
    if isinstance(value, str | bytes):
        code, data = (b"S", value.encode()) if isinstance(value, str) else (b"R", value)
        return code + struct.pack("<I", len(data)) + data
    code, layout = next((c, layout) for kind, c, layout in _SCALAR_CODES if isinstance(value, kind))
    return code + struct.pack(layout, value)
