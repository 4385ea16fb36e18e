"""The C3D format: a reader and a writer of its 3D points, a block of frames at a time.

A file has a header block, a parameter section and the frames, in blocks of 512 bytes. The libraries
were measured against this reader, and docs/import.md says why it stays. The tests compare it with
ezc3d.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from calib.text import detect_encoding
from calib.units import parse_up
from mocap.data import Motion, Source, Track, frame_span, read_dense
from mocap.geometry.vectors import Z_UP, align_up
from mocap.io.joint_names import marker_names
from mocap.io.limits import MAX_FRAMES, MAX_JOINTS, check_limit
from mocap.io.motion.trajectories import SOFTWARE, Trajectories
from mocap.io.parsing import explain_parse_errors
from mocap.io.timestamps import snap_rate
from mocap.rows import RowWriter, blocks
from mocap.world.estimate import world_of

Parameters = dict[str, list[Any]]  # "POINT:RATE" -> texts or numbers
ParameterValue = str | float | Sequence[int] | list[str]

# Fixed by the format.
_BLOCK_BYTES = 512
_MAGIC = 0x50
_MAX_WORD = 0xFFFF
_MAX_BYTE = 255  # This bounds a parameter's dimensions, and the parameter section's blocks.
_INTEL, _DEC, _MIPS = 84, 85, 86
# Each parameter type but text is also its size in bytes.
_TEXT, _BYTE, _INTEGER, _FLOAT = 0xFF, 1, 2, 4
_XYZ, _RESIDUAL = slice(0, 3), 3  # the four values of a point
_MAX_RESIDUAL, _MAX_MASK_CAMERAS = 127, 7  # seven bits in each byte of the residual word
_GAP = (0, 0, 0, -1)

# Vicon stores these among the points, though they are not positions.
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")
_RATE_TOLERANCE = 1e-6  # This is a few times the relative rounding error of a float32.
_BYTES_AT_ONCE = 1 << 21
_SCALE = -1.0  # A negative scale means floats, and its size is the residuals' unit in millimetres.
_LABEL_BYTES = 64  # Longer labels are cut when they are written.


@dataclass(frozen=True)
class _Processor:
    """The file's processor type, which sets its byte order and its floating-point format."""

    kind: int

    def words(self, raw: bytes, signed: bool = False) -> np.ndarray:
        return np.frombuffer(raw, (">" if self.kind == _MIPS else "<") + ("i2" if signed else "u2"))

    def floats(self, raw: bytes) -> np.ndarray:
        if self.kind == _DEC:  # the two words are swapped, and the exponent is 2 higher
            return self.words(raw).reshape(-1, 2)[:, ::-1].copy().view("<f4").ravel() / 4
        return np.frombuffer(raw, ">f4" if self.kind == _MIPS else "<f4")


@dataclass(frozen=True)
class _Header:
    processor: _Processor
    points: int
    analog: int  # values in each frame, after its points
    samples: int  # of each analog channel in a frame
    first: int  # counted from 1
    last: int
    scale: float  # negative where the data are floats
    data_start: int  # bytes
    rate: float

    @property
    def frame_bytes(self) -> int:
        return (4 * self.points + self.analog) * (4 if self.scale < 0 else 2)


def read_c3d(path: Path) -> Trajectories:
    """Read the points that are positions. A truncated file gives its complete frames."""
    with (
        explain_parse_errors(path, "a C3D file"),
        path.open("rb") as file,
        np.errstate(all="ignore"),
    ):
        header, parameters = _read_header(file)
        check_limit(path, header.points, MAX_JOINTS, "points")
        labels = _position_labels(parameters, header.points)
        data_bytes = max(path.stat().st_size - header.data_start, 0)
        header = _correct_analog_count(header, parameters, data_bytes)
        available = data_bytes // header.frame_bytes
        first, announced = _frame_range(header, parameters, available)
        count = min(announced, available)
        check_limit(path, count, MAX_FRAMES, "frames")
        positions = RowWriter((len(labels), 3), np.float32)
        generated = RowWriter((len(labels),), bool)
        for block in _read_frames(file, header, count):
            points, residuals = block[:, list(labels), _XYZ], block[:, list(labels), _RESIDUAL]
            positions.append(np.where(residuals[..., None] < 0, np.nan, points))
            generated.append(residuals == 0)
    written_by_us = _text_parameter(parameters, "MANUFACTURER:SOFTWARE") == SOFTWARE
    vertical = _text_parameter(parameters, "POINT:Y_SCREEN").lower().removeprefix("+")
    cut_off = f"{path} is cut off: it announces {announced} frames and holds {count}."
    return Trajectories(
        labels=tuple(labels.values()),
        frames=first + np.arange(count),
        positions=positions.finish(),
        fps=snap_rate(header.rate, _RATE_TOLERANCE),
        unit=_text_parameter(parameters, "POINT:UNITS"),
        up=tuple(parse_up(vertical)) if vertical in ("y", "-y", "z", "-z") else Z_UP,
        # Many other tools write 0 for every residual.
        generated=generated.finish() if written_by_us else None,
        notes=(cut_off,) if count < announced else (),
    )


def check_c3d_header(path: Path) -> None:
    with explain_parse_errors(path, "a C3D file"), path.open("rb") as file:
        _read_header(file)


def _read_header(file: BinaryIO) -> tuple[_Header, Parameters]:
    head = file.read(_BLOCK_BYTES)
    if len(head) < _BLOCK_BYTES or head[1] != _MAGIC or head[0] < 2:
        raise ValueError("it does not begin with a C3D header")
    file.seek((head[0] - 1) * _BLOCK_BYTES)
    section = file.read(_MAX_BYTE * _BLOCK_BYTES)
    if len(section) < _BLOCK_BYTES or section[3] not in (_INTEL, _DEC, _MIPS):
        raise ValueError("its parameters are missing or damaged")
    processor = _Processor(section[3])
    points, analog, first, last = processor.words(head[2:10]).tolist()
    scale, rate = processor.floats(head[12:16] + head[20:24]).tolist()
    data_block, samples = processor.words(head[16:20]).tolist()
    end = (data_block - head[0]) * _BLOCK_BYTES if data_block > head[0] else None
    parameters = _parse_parameters(section[4:end], processor)
    # The parameters repeat these fields, and some writers fill in only those.
    points = points or int(_number(parameters, "POINT:USED"))
    data_block = data_block if end else int(_number(parameters, "POINT:DATA_START"))
    scale, rate = (
        scale or _number(parameters, "POINT:SCALE"),
        rate or _number(parameters, "POINT:RATE"),
    )
    if not points and _number(parameters, "ROTATION:USED"):
        raise ValueError("it holds segments' rotations, as Theia3D writes them, and no points")
    if not (
        points > 0 and 0 < abs(scale) < math.inf and 0 < rate < math.inf and data_block > head[0]
    ):
        raise ValueError("it holds no points, or its header is damaged")
    start = (data_block - 1) * _BLOCK_BYTES
    return _Header(processor, points, analog, samples, first, last, scale, start, rate), parameters


def _correct_analog_count(header: _Header, parameters: Parameters, data_bytes: int) -> _Header:
    """Some writers put the number of channels, or 0, where the header counts analog values."""
    channels = int(_number(parameters, "ANALOG:USED"))
    samples = round(_number(parameters, "ANALOG:RATE") / header.rate) or header.samples
    corrected = replace(header, analog=max(channels * samples, 0))

    def fits(option: _Header) -> bool:
        spare = data_bytes - (header.last - header.first + 1) * option.frame_bytes
        return 0 <= spare <= _BLOCK_BYTES

    if fits(header) != fits(corrected):
        return header if fits(header) else corrected
    return corrected if header.analog == channels and samples else header


def _parse_parameters(section: bytes, processor: _Processor) -> Parameters:
    groups, records, at = {}, [], 0
    while at + 4 <= len(section) and section[at] and section[at + 1]:
        size, group = np.frombuffer(section, np.int8, 2, at).tolist()
        name = section[at + 2 : at + 2 + abs(size)].decode("latin-1").upper()
        at += 2 + abs(size)
        if at + 2 > len(section):
            break
        step = int(processor.words(section[at : at + 2])[0]) or len(section)
        if group < 0:
            groups[-group] = name
        else:
            records.append((group, name, section[at + 2 : at + step]))
        at += step
    return {
        f"{groups[group]}:{name}": _parse_values(content, processor)
        for group, name, content in records
        if groups.get(group) in ("POINT", "ANALOG", "ROTATION", "TRIAL", "MANUFACTURER")
    }


def _parse_values(content: bytes, processor: _Processor) -> list[Any]:
    if len(content) < 2:
        return []
    kind, dimensions, data = content[0], content[2 : 2 + content[1]], content[2 + content[1] :]
    data = data[: math.prod(dimensions) * (kind if kind in (_INTEGER, _FLOAT) else 1)]
    if kind == _TEXT:
        width = max(dimensions[0] if dimensions else 1, 1)
        texts = (data[i : i + width] for i in range(0, len(data), width))
        encoding = detect_encoding(data.replace(b"\0", b" ")) or "utf-8"
        return [text.decode(encoding, "replace").strip("\0 ") for text in texts]
    if kind not in (_INTEGER, _FLOAT):
        return list(data)
    data = data[: len(data) // kind * kind]
    return (processor.floats if kind == _FLOAT else processor.words)(data).tolist()


def _number(parameters: Parameters, name: str) -> float:
    """A parameter's first value; 0 if it has none that is a finite number."""
    values = parameters.get(name) or [0]
    return float(values[0]) if not isinstance(values[0], str) and math.isfinite(values[0]) else 0.0


def _text_parameter(parameters: Parameters, name: str) -> str:
    return "".join(map(str, parameters.get(name, [])[:1]))


def _position_labels(parameters: Parameters, count: int) -> dict[int, str]:
    """The label of each point that is a position, by its index."""
    pages = (parameters.get(f"POINT:LABELS{page}", []) for page in ("", 2, 3, 4))
    labels = [str(label) for page in pages for label in page] + [""] * count
    others = {label for kind in _NOT_POSITIONS for label in parameters.get(f"POINT:{kind}", [])}
    kept = {i: label for i, label in enumerate(labels[:count]) if label not in others - {""}}
    if not kept:
        raise ValueError("none of its points is a position")
    return kept


def _frame_range(header: _Header, parameters: Parameters, available: int) -> tuple[int, int]:
    """The first frame, counted from 0, and the number of frames.

    The header's frame numbers stop at 65,535. Beyond that the parameters are used, or else the
    number of frames `available` in the file. Some writers let the header's number wrap around.
    """
    count = header.last - header.first + 1
    fields = [parameters.get(f"TRIAL:ACTUAL_{end}_FIELD", []) for end in ("START", "END")]
    if all(len(words) == 2 for words in fields):
        first, last = (int(low) + (int(high) << 16) for low, high in fields)
        if last - first + 1 == count or last > _MAX_WORD:
            return max(first - 1, 0), max(last - first + 1, 0)
    if header.last == _MAX_WORD:
        count = int(_number(parameters, "POINT:LONG_FRAMES")) or available
    elif not header.last and header.first <= 1 < available:  # left blank
        count = int(_number(parameters, "POINT:FRAMES")) or count
    count += max(available - count, 0) // (_MAX_WORD + 1) * (_MAX_WORD + 1)
    return max(header.first - 1, 0), max(count, 0)


def _read_frames(file: BinaryIO, header: _Header, count: int) -> Iterator[np.ndarray]:
    """Yield blocks [T, points, 4]: x, y, z, and a residual that is negative in a gap."""
    file.seek(header.data_start)
    for part in blocks(count, max(_BYTES_AT_ONCE // header.frame_bytes, 1)):
        rows = part.stop - part.start
        raw = file.read(rows * header.frame_bytes)
        if header.scale < 0:
            values = header.processor.floats(raw)
        else:
            values = header.processor.words(raw, signed=True) * header.scale
        yield values.reshape(rows, -1)[:, : 4 * header.points].reshape(rows, -1, 4)


def write_c3d(motion: Motion, track: Track, file: BinaryIO) -> None:
    """Write millimetres, Z up.

    The residual is -1 for a gap, 0 for a generated joint, and positive for a measured one.
    """
    labels, count = marker_names(motion.joint_names), frame_span(track)
    start_frame = int(track.frames[0]) + round(world_of(motion).time_offset * motion.fps)
    first = max(start_frame, 0) + 1  # C3D calls the frame at time 0 frame 1.
    size = len(_encode_parameters(labels, motion.fps, first, count, data_block=0))
    data_block = 2 + size // _BLOCK_BYTES
    # Readers that know only the header's 16 bits must still find the right number of frames.
    start = first if first + count <= _MAX_WORD else 1
    last = min(start + count - 1, _MAX_WORD)
    header = (2, _MAGIC, len(labels), 0, start, last, 0, _SCALE, data_block, 0, motion.fps)
    file.write(_pad_to_block(struct.pack("<BB5HfHHf", *header)))
    file.write(_encode_parameters(labels, motion.fps, first, count, data_block))
    to_z_up = align_up(motion.up, Z_UP)
    for part in blocks(count):
        points = read_dense(track, track.positions, part) @ to_z_up.T * 1000
        generated = read_dense(track, track.source, part, Source.MISSING) == Source.GENERATED
        residuals = np.where(generated, 0.0, _measured_residuals(track, part))
        words = np.concatenate([points, residuals[..., None]], axis=-1)
        words[~np.isfinite(points).all(axis=-1)] = _GAP
        file.write(words.astype("<f4").tobytes())
    if count < _MAX_WORD:  # a longer file is read to its end, where padding would count as frames
        file.write(bytes(-file.tell() % _BLOCK_BYTES))


def _measured_residuals(track: Track, part: slice) -> np.ndarray:
    """Residual words: the standard deviation in millimetres, and a camera mask in the high byte.

    Neither byte is ever 0, because ezc3d 1.7 swaps the two.
    """
    sigma_mm, cameras = np.ones(1), np.ones(1, int)
    if track.covariance is not None:
        variance = np.trace(read_dense(track, track.covariance, part), axis1=-2, axis2=-1)
        sigma_mm = np.round(np.sqrt(np.fmax(variance, 0)) * 1000)
    if track.views is not None:
        cameras = read_dense(track, track.views, part, 0).astype(int)
    return np.clip(sigma_mm, 1, _MAX_RESIDUAL) + 256 * (
        2 ** np.clip(cameras, 1, _MAX_MASK_CAMERAS) - 1
    )


def _encode_parameters(
    labels: list[str], fps: float, first: int, count: int, data_block: int
) -> bytes:
    point: dict[str, ParameterValue] = {
        "USED": [len(labels)],
        "FRAMES": [min(count, _MAX_WORD)],
        "DATA_START": [data_block],
        "SCALE": _SCALE,
        "RATE": float(fps),
        "UNITS": "mm",
        "X_SCREEN": "+X",
        "Y_SCREEN": "+Z",
    }
    if count >= _MAX_WORD:
        point["LONG_FRAMES"] = float(count)
    for page, part in enumerate(blocks(len(labels), _MAX_BYTE), 1):
        suffix = str(page) if page > 1 else ""
        point[f"LABELS{suffix}"] = labels[part]
        point[f"DESCRIPTIONS{suffix}"] = [""] * len(labels[part])
    groups: dict[str, dict[str, ParameterValue]] = {
        "POINT": point,
        "ANALOG": {"USED": [0], "RATE": 0.0, "GEN_SCALE": 1.0, "LABELS": [], "DESCRIPTIONS": []},
        "FORCE_PLATFORM": {"USED": [0]},
        "TRIAL": {
            "ACTUAL_START_FIELD": divmod(first, _MAX_WORD + 1)[::-1],
            "ACTUAL_END_FIELD": divmod(first + count - 1, _MAX_WORD + 1)[::-1],
        },
        "MANUFACTURER": {"SOFTWARE": SOFTWARE},
    }
    body = b""
    for number, (group, parameters) in enumerate(groups.items(), 1):
        body += _encode_record(-number, group, b"")
        body += b"".join(
            _encode_record(number, name, _encode_value(v)) for name, v in parameters.items()
        )
    section = _pad_to_block(bytes(4) + body + bytes(2))
    return bytes([1, _MAGIC, len(section) // _BLOCK_BYTES, _INTEL]) + section[4:]


def _encode_record(group: int, name: str, content: bytes) -> bytes:
    """Encode a name, the offset of the next record, the content and an empty description."""
    head = struct.pack("bb", len(name), group) + name.encode()
    return head + struct.pack("<H", len(content) + 3) + content + b"\0"


def _encode_value(value: ParameterValue) -> bytes:
    """Encode a parameter's type, dimensions and data."""
    if isinstance(value, float | int):
        return struct.pack("<BBf", _FLOAT, 0, value)
    if isinstance(value, str):
        return struct.pack("BBB", _TEXT, 1, len(value)) + value.encode()
    texts = [item.encode()[:_LABEL_BYTES] for item in value if isinstance(item, str)]
    if len(texts) == len(value):
        width = max([1, *map(len, texts)])
        data = b"".join(text.ljust(width) for text in texts)
        return struct.pack("BBBB", _TEXT, 2, width, len(texts)) + data
    dimensions = [len(value)] if len(value) > 1 else []
    return bytes([_INTEGER, len(dimensions), *dimensions]) + struct.pack(f"<{len(value)}H", *value)


def _pad_to_block(content: bytes) -> bytes:
    return content + bytes(-len(content) % _BLOCK_BYTES)
