"""The HDF5 format of stage files: writer and reader. docs/files.md specifies the layout."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from calib.camera import Rig
from mocap.data import (
    Body,
    BodyTrack,
    Detections,
    MatchedPerson,
    Matches,
    Motion,
    Shape,
    Source,
    Track,
    View,
    World,
    from_plain,
    to_plain,
)
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path
from mocap.io.stagefile.stored_rows import StoredRows, report_damage, write_rows
from mocap.rows import Rows, blocks

FORMAT_VERSION = 1

StageValue = Detections | Matches | Motion
_RowReader = Callable[[StoredRows], Rows]  # leaves the rows on disk, or loads them

# The dtype of each field of a Track, and its shape after [T, J].
_TRACK_FIELDS: dict[str, tuple[type, tuple[int, ...]]] = {
    "positions": (np.float32, (3,)),
    "source": (np.uint8, ()),
    "confidence": (np.float32, ()),
    "error": (np.float32, ()),
    "views": (np.uint8, ()),
    "covariance": (np.float32, (3, 3)),
    "ray_camera": (np.int16, ()),
    "ray_direction": (np.float32, (3,)),
    "ray_noise": (np.float32, ()),
    "weight": (np.float32, ()),
    "mask": (np.bool_, ()),
    "measured": (np.float32, (3,)),
    "uncertainty": (np.float32, ()),
}

_BODY_FIELDS = ("coordinates", "pose", "contacts", "belt")  # of a BodyTrack; all are float32


def save(value: StageValue, path: Path | str, *, inputs: Mapping[str, Any] | None = None) -> Path:
    """Write a stage's result to an HDF5 file, atomically.

    Args:
        value: The `Detections`, `Matches` or `Motion` to write.
        path: The file to create or replace.
        inputs: Digests of what the result was made from. The pipeline records them to tell later
            whether the file is stale; leave them out for a file of your own.

    Returns:
        The path.

    Example:
        >>> path = mocap.save(mocap.load("mocap-out/refined.h5"), "walk.h5")
    """
    with atomic_path(path) as partial:
        # With no chunk cache a full disk fails the write itself, and not a later flush.
        file = h5py.File(partial, "w", libver=("v108", "v108"), locking=False, rdcc_nbytes=0)
        try:
            _write(file, value, inputs or {})
            file.close()
        except RuntimeError as error:  # HDF5 names a failed flush's cause only in its text
            if code := re.search(r"errno = (\d+)", str(error)):
                raise OSError(int(code[1]), str(error)) from error
            raise
        finally:
            with suppress(Exception):
                file.close()
    return Path(path)


def load(path: Path | str) -> Any:
    """Read a stage file into memory.

    Args:
        path: A file that a command or `save` wrote.

    Returns:
        Its `Detections`, `Matches` or `Motion`, with NumPy arrays.

    Example:
        >>> motion = mocap.load("mocap-out/refined.h5")
        >>> positions = motion.people["0"].positions
    """
    with _open(path) as file:
        return _read(file, lambda rows: rows[:])


@contextmanager
def opened(path: Path | str) -> Iterator[Any]:
    """Open a stage file and leave its large arrays on disk.

    Args:
        path: A file that a command or `save` wrote.

    Returns:
        A context manager for its `Detections`, `Matches` or `Motion`. Inside the block, a slice
        of a large array reads those rows and returns a NumPy array.

    Example:
        >>> with mocap.opened("mocap-out/refined.h5") as motion:
        ...     first_frames = motion.people["0"].positions[:10]
    """
    with _open(path) as file:
        yield _read(file, lambda rows: rows)


def verify(path: Path | str) -> None:
    """Read a whole file block by block, and raise `DamagedFileError` if any of it is damaged."""

    def read_through(rows: Rows) -> Rows:
        for block in blocks(len(rows)):
            rows[block]
        return rows

    with _open(path) as file:
        _read(file, read_through)


def read_inputs(path: Path | str) -> dict[str, Any]:
    """Return the recorded dependencies of a stage file; empty if the user saved it."""
    with _open(path) as file, report_damage(path):
        return _attribute(file, "inputs", _json_table, "{}")


def stage_name(value: StageValue) -> str:
    """Return the name of a result's stage, which is also its file's stem."""
    if isinstance(value, Detections):
        return "detections"
    return "matches" if isinstance(value, Matches) else value.stage


def to_json(value: Any) -> str:
    """Return canonical JSON: equal values give equal text. NumPy values and paths are allowed."""
    return json.dumps(value, sort_keys=True, default=_to_plain)


def _to_plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")


def _write(file: h5py.File, value: StageValue, inputs: Mapping[str, Any]) -> None:
    file.attrs.update(
        format_version=FORMAT_VERSION,
        stage=stage_name(value),
        fps=float(value.fps),
        joint_names=np.array(value.joint_names, h5py.string_dtype()),
        settings=to_json(value.settings),
        stats=to_json(value.stats),
        notes=to_json(value.notes),
        inputs=to_json(inputs),
        fingerprint=hashlib.sha256(to_json(inputs).encode()).hexdigest(),
    )
    if isinstance(value, Detections):
        _write_detections(file, value)
    elif isinstance(value, Matches):
        _write_matches(file, value)
    else:
        _write_motion(file, value)


@contextmanager
def _open(path: Path | str) -> Iterator[h5py.File]:
    if not Path(path).is_file():
        raise MocapError(f"There is no stage file {path}. Check the path, or run `mocap run`.")
    with report_damage(path):
        try:
            file = h5py.File(path, "r", locking=False)  # many network drives have no locks
        except OSError:
            # HDF5 opens a file twice in one process only with equal flags, and the user may have
            # it open with h5py's default ones.
            file = h5py.File(path, "r")
    with file:
        with report_damage(path):
            version = _attribute(file, "format_version", int)
        if version > FORMAT_VERSION:
            raise MocapError(
                f"{path} has format version {version}, which is newer than this release reads "
                f"(up to {FORMAT_VERSION}). Upgrade mocap, or choose another `out=`."
            )
        yield file


def _read(file: h5py.File, reader: _RowReader) -> StageValue:
    with report_damage(file.filename):
        attrs = file.attrs
        common: dict[str, Any] = {
            "joint_names": _attribute(file, "joint_names", _as_names),
            "fps": _attribute(file, "fps", float),
            "settings": _attribute(file, "settings", _json_table, "{}"),
            "stats": _attribute(file, "stats", _json_table, "{}"),
            "notes": _attribute(file, "notes", lambda v: tuple(json.loads(v)), "[]"),
        }
        if not 0 < common["fps"] < math.inf:
            raise ValueError(f"its frame rate is {common['fps']}")
        readers = {"detections": _read_detections, "matches": _read_matches}
        read: Any = readers.get(_as_text(attrs["stage"]), _read_motion)
        return read(file, common, reader)


def _write_detections(file: h5py.File, detections: Detections) -> None:
    cameras = file.create_group("cameras", track_order=True)
    for index, view in enumerate(detections.views):
        group = cameras.create_group(str(index))  # a camera's name need not be a legal HDF5 name
        group.attrs["name"] = _valid_utf8(view.name)
        if view.size is not None:
            group.attrs["size"] = view.size
        if view.path is not None:
            group.attrs["path"] = _valid_utf8(str(view.path))
        write_rows(group, "frames", view.frames, np.int64)
        write_rows(group, "counts", view.counts, np.int32)
        write_rows(group, "keypoints", view.keypoints, np.float32)
        if view.times is not None:
            write_rows(group, "times", view.times, np.float64)
        if view.bridged is not None:
            write_rows(group, "bridged", view.bridged, np.bool_)
        if view.relative is not None:
            write_rows(group, "relative", view.relative, np.float32)


def _read_detections(file: h5py.File, common: dict[str, Any], reader: _RowReader) -> Detections:
    views = []
    for _, group in _members(file["cameras"]):
        frames, attrs = _read_frames(group), group.attrs
        counts = _open_rows(group, "counts", np.int32, frames.shape)[:]
        shape = (int(counts.sum()), len(common["joint_names"]), 3)
        views.append(
            View(
                name=_as_text(attrs["name"]),
                frames=frames,
                counts=counts,
                keypoints=reader(_open_rows(group, "keypoints", np.float32, shape)),
                times=_open_rows(group, "times", float, frames.shape)[:]
                if "times" in group
                else None,
                size=_attribute(group, "size", lambda v: (int(v[0]), int(v[1])))
                if "size" in attrs
                else None,
                path=_as_text(attrs["path"]) if "path" in attrs else None,
                bridged=_open_rows(group, "bridged", np.bool_, frames.shape)[:]
                if "bridged" in group
                else None,
                relative=_read_relative(group, shape, reader),
            )
        )
    return Detections(views=tuple(views), **common)


def _read_relative(group: h5py.Group, shape: tuple[int, ...], reader: _RowReader) -> Rows | None:
    if "relative" not in group:
        return None
    return reader(_open_rows(group, "relative", np.float32, shape))


def _write_matches(file: h5py.File, matches: Matches) -> None:
    file.attrs["calibration"] = json.dumps(matches.rig.to_dict())
    file.attrs["noise"] = np.asarray(matches.noise, float)
    write_rows(file, "frames", matches.frames, np.int64)
    people = file.create_group("people", track_order=True)
    for name, person in matches.people.items():
        group = _create_person(people, name)
        write_rows(group, "frames", person.frames, np.int64)
        write_rows(group, "detection", person.detection, np.int16)
        write_rows(group, "keypoints", person.keypoints, np.float32)
        if person.relative is not None:
            write_rows(group, "relative", person.relative, np.float32)


def _read_matches(file: h5py.File, common: dict[str, Any], reader: _RowReader) -> Matches:
    rig, joints, people = _read_rig(file), len(common["joint_names"]), {}
    for name, group in _members(file["people"]):
        frames = _read_frames(group)
        shape = (len(frames), len(rig.cameras))
        people[name] = MatchedPerson(
            frames,
            reader(_open_rows(group, "detection", np.int16, shape)),
            reader(_open_rows(group, "keypoints", np.float32, (*shape, joints, 3))),
            _read_relative(group, (*shape, joints, 3), reader),
        )
    noise = np.array(file.attrs["noise"], float)
    return Matches(rig=rig, frames=_read_frames(file), noise=noise, people=people, **common)


def _write_motion(file: h5py.File, motion: Motion) -> None:
    file.attrs["up"] = np.asarray(motion.up, float)
    if motion.rig is not None:
        file.attrs["calibration"] = json.dumps(motion.rig.to_dict())
    if motion.world is not None:
        file.attrs["world"] = to_json(to_plain(motion.world))
    if isinstance(motion, Body):
        file.attrs["coordinate_names"] = np.array(motion.coordinate_names, h5py.string_dtype())
    people = file.create_group("people", track_order=True)
    for name, track in motion.people.items():
        group = _create_person(people, name)
        write_rows(group, "frames", track.frames, np.int64)
        for field, rows in track.arrays().items():
            dtype = np.float32 if field in _BODY_FIELDS else _TRACK_FIELDS[field][0]
            write_rows(group, field, rows, dtype)
        if isinstance(track, BodyTrack):
            group.attrs["shape"] = to_json(to_plain(track.shape))
        group["source"].attrs.update({source.name.lower(): source.value for source in Source})


def _read_motion(file: h5py.File, common: dict[str, Any], reader: _RowReader) -> Motion:
    people: dict[str, Any] = {}
    is_body = "coordinate_names" in file.attrs
    if is_body:
        common["coordinate_names"] = _attribute(file, "coordinate_names", _as_names)
    for name, group in _members(file["people"]):
        frames = _read_frames(group)
        shape = (len(frames), len(common["joint_names"]))
        arrays: dict[str, Any] = {
            field: reader(_open_rows(group, field, dtype, (*shape, *rest)))
            for field, (dtype, rest) in _TRACK_FIELDS.items()
            if field in ("positions", "source") or field in group
        }
        if is_body:
            count = (len(common["coordinate_names"]),)
            for field, rest in zip(_BODY_FIELDS, (count, count, (2, 2), (3,)), strict=True):
                arrays[field] = reader(_open_rows(group, field, np.float32, (len(frames), *rest)))
            arrays["shape"] = _attribute(group, "shape", _as_shape)
        people[name] = (BodyTrack if is_body else Track)(frames, **arrays)
    kind: type[Motion] = Body if is_body else Motion
    return kind(
        stage=_as_text(file.attrs["stage"]),
        up=np.array(file.attrs["up"], float).reshape(3),
        people=people,
        rig=_read_rig(file) if "calibration" in file.attrs else None,
        world=_attribute(file, "world", _as_world) if is_body or "world" in file.attrs else None,
        **common,
    )


def _as_names(names: Any) -> tuple[str, ...]:
    return tuple(map(_as_text, names))


def _as_shape(text: str) -> Shape:
    return from_plain(json.loads(text), Shape)


def _as_world(text: str) -> World:
    return from_plain(json.loads(text), World)


def _valid_utf8(name: str) -> str:
    """Replace what HDF5 cannot store: file names may contain bytes that are not UTF-8."""
    return name.encode(errors="replace").decode()


def _read_rig(file: h5py.File) -> Rig:
    return _attribute(file, "calibration", lambda v: Rig.from_dict(json.loads(v)))


def _members(group: h5py.Group) -> Iterator[tuple[str, h5py.Group]]:
    return ((_as_text(group[key].attrs.get("id", key)), group[key]) for key in group)


def _create_person(people: h5py.Group, name: str) -> h5py.Group:
    """An id that is no legal HDF5 name, such as one with a slash, goes into an attribute."""
    if re.fullmatch(r"[^/\0]+", name) and name != ".":
        return people.create_group(name)
    group = people.create_group(f"id-{hashlib.sha256(name.encode()).hexdigest()[:16]}")
    group.attrs["id"] = name
    return group


def _attribute(node: h5py.Group, name: str, convert: Callable[[Any], Any], *default: str) -> Any:
    """Convert an attribute. Here alone does a TypeError mean that the file is at fault."""
    value = node.attrs.get(name, *default) if default else node.attrs[name]
    try:
        return convert(value)
    except (TypeError, IndexError):
        raise ValueError(f"its attribute {name} has the wrong type") from None


def _json_table(text: str) -> dict[str, Any]:
    return dict(json.loads(text))


def _read_frames(group: h5py.Group) -> np.ndarray:
    frames = np.asarray(group["frames"][:], np.int64)
    if frames.ndim != 1 or (np.diff(frames) <= 0).any():
        raise ValueError(f"the frame numbers of {group.name} do not increase")
    return frames


def _open_rows(group: h5py.Group, name: str, dtype: type, shape: tuple[int, ...]) -> StoredRows:
    rows = StoredRows(group[name], dtype)
    if rows.shape != shape:
        raise ValueError(f"{group.name}/{name} has the shape {rows.shape}, not {shape}")
    return rows


def _as_text(value: str | bytes) -> str:
    """Return an attribute as `str`, whichever HDF5 string type its writer chose."""
    return value.decode() if isinstance(value, bytes) else str(value)
