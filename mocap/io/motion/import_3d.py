"""Conversion of 3D files to `Motion`: people, joint names, unit and up axis."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from calib.arrays import median, subsample
from calib.units import parse_unit, parse_up
from mocap.data import Motion, Source, Track, collect
from mocap.errors import MocapError
from mocap.geometry.vectors import length
from mocap.io.joint_names import JointMap, MappingTable, map_joints, missing_joint_notes
from mocap.io.limits import MAX_PEOPLE, check_frame_span, check_limit, check_rate, no_rate_error
from mocap.io.motion import freemocap
from mocap.io.motion.discovery import READERS, require_one_take, several_files_error
from mocap.io.motion.marker_sets import add_joint_centres
from mocap.io.motion.subjects import split_subjects
from mocap.io.motion.trajectories import Trajectories
from mocap.rows import blocks, read_rows, sample_rows
from mocap.skeleton import ADULT_HEIGHT, BODY_JOINTS
from mocap.world.estimate import TIME_OFFSET
from mocap.world.scale import Bodies, stature, unit_from_stature
from mocap.world.vertical import up_of_file

CMU_UNIT = 0.0254 / 0.45  # The CMU database's lengths are inches times 0.45.
_CMU_HEIGHTS = (1.3, 2.1)  # These are adults' metres, since inches and decimetres lie close by.
_PLAUSIBLE_HEIGHTS = (0.4, 4.0)  # A stated unit that gives a height in metres outside is wrong.
_SAMPLE_FRAMES = 500
_FPS_TOLERANCE = 1e-3  # The files of one take agree in rate to this many frames a second.
_MIN_SEPARATION = 0.12  # Two people's like joints are further apart than this many metres.


def import_motion(
    paths: Sequence[Path],
    fps: float | None = None,
    table: MappingTable | None = None,
    units: str | float | None = None,
    up: str | None = None,
) -> Motion:
    """Read each file, or each subject in it, as one person, all in the same world coordinates."""
    check_limit(paths[0].parent, len(paths), MAX_PEOPLE, "motion files")
    given_unit = None if units is None else parse_unit(units)
    given_up = None if up is None else parse_up(up)
    read = {path: _read_file(path) for path in paths}
    require_one_take(read)
    first = read[paths[0]]
    rate, notes = (fps, []) if fps else _stated_rate(first, paths[0])
    subjects = [
        (path, file)
        for path, whole in read.items()
        for file in split_subjects(add_joint_centres(whole, table or {}, path), path)
    ]
    check_limit(paths[0], len(subjects), MAX_PEOPLE, "people")
    paths, files = [path for path, _ in subjects], [file for _, file in subjects]
    maps = [
        map_joints(file.labels, table or {}, path, hierarchy=file.hierarchy)
        for path, file in zip(paths, files, strict=True)
    ]
    names = tuple(dict.fromkeys(name for joints in maps for name in joints.names))
    notes = [*(note for file in files for note in file.notes), *notes]
    people, scales = {}, {}
    ups: dict[Path, np.ndarray] = {}
    for person, path, file, joints in zip(_person_ids(paths), paths, files, maps, strict=True):
        if path not in scales:  # A file's first subject decides.
            sample = _map_block(file, joints, sample_rows(file.positions, _SAMPLE_FRAMES))
            bodies = dict(zip(joints.names, sample.transpose(1, 0, 2), strict=True))
            scales[path] = given_unit or _infer_unit(file, bodies, path, notes)
            bodies = {name: points * scales[path] for name, points in bodies.items()}
            inferred, note = up_of_file(bodies, np.array(file.up), file.hierarchy)
            ups[path] = inferred if given_up is None else given_up
            notes += [f"{path}: {note}"] if note and given_up is None else []
        rows = _rows_with_person(file, joints)
        arrays = collect(_track_blocks(file, rows, joints, names, scales[path]))
        people[person] = Track(file.frames[rows], **arrays)
        notes += missing_joint_notes(joints.names, path)
        other_rate = not fps and abs((file.fps or 0) - (first.fps or 0)) > _FPS_TOLERANCE
        if other_rate or not np.allclose(ups[paths[0]], ups[path]):
            raise MocapError(
                f"{paths[0]} and {path} differ in frame rate or up axis, so they are not people "
                "of one take. Import one file at a time, or give `fps=` and `up=`."
            )
    _require_separate_people(paths, list(people.values()))
    motion = Motion(
        joint_names=names,
        fps=rate,
        stage="triangulated",
        up=ups[paths[0]],
        people=people,
        notes=tuple(dict.fromkeys(notes)),
    )
    start = first.time_offset * (first.fps or rate) / rate
    return motion.with_stat(TIME_OFFSET, start) if start else motion


def _stated_rate(file: Trajectories, path: Path) -> tuple[float, list[str]]:
    """The file's frame rate, or else that of its FreeMoCap recording's videos; and notes."""
    rate, notes = file.fps, []
    if rate is None and (video := freemocap.recording_video(path)):
        from mocap.io.video.reading import probe

        rate = probe(video).fps
        notes = [f"The frame rate ({rate or 0:g}) is that of {video}."]
    if rate is None:
        raise no_rate_error(path)
    check_rate(path, rate)
    return rate, notes


def _read_file(path: Path) -> Trajectories:
    file = READERS[path.suffix.lower()](path)
    if not len(file.frames):
        raise MocapError(f"{path} holds no frames. Export it again.")
    check_frame_span(path, file.frames)
    return file


def _rows_with_person(file: Trajectories, joints: JointMap) -> slice:
    """The rows from the first to the last with a joint of the body, or else with any point."""
    parts = (_map_block(file, joints, file.positions[part]) for part in blocks(len(file.frames)))
    is_body = np.isin(joints.names, BODY_JOINTS)
    seen = [np.isfinite(part[..., 0]) for part in parts]
    rows = np.flatnonzero(np.concatenate([part[:, is_body].any(axis=1) for part in seen]))
    rows = rows if len(rows) else np.flatnonzero(np.concatenate(seen).any(axis=1))
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0, len(file.frames))


def _require_separate_people(paths: Sequence[Path], tracks: Sequence[Track]) -> None:
    """Refuse two files whose people stay in the same place: they are versions of one motion."""
    for (path, track), (other_path, other) in combinations(zip(paths, tracks, strict=True), 2):
        if path == other_path:
            continue
        _, *shared = np.intersect1d(track.frames, other.frames, return_indices=True)
        rows, other_rows = (subsample(own, _SAMPLE_FRAMES) for own in shared)
        offsets = read_rows(track.positions, rows) - read_rows(other.positions, other_rows)
        if median(length(offsets).ravel()) < _MIN_SEPARATION:
            raise several_files_error([path, other_path], "show one person twice")


def _person_ids(paths: Sequence[Path]) -> list[str]:
    """Number the people from 0, or keep the numbers of files named person_<number>."""
    ids = [match[1] for path in paths if (match := re.fullmatch("person_([0-9]+)", path.stem))]
    return ids if len(set(ids)) == len(paths) > 1 else [str(i) for i in range(len(paths))]


def _map_block(file: Trajectories, joints: JointMap, block: np.ndarray) -> np.ndarray:
    """Map points to joints, float64 [T, J, 3], with NaN for each gap."""
    block = block.astype(np.float64)
    gaps = ~np.isfinite(block).all(axis=-1)
    if not file.hierarchy:  # marker systems also write a gap as 0, 0, 0
        zeros = (block == 0).all(axis=-1)
        if "mid_hip" in joints.names:  # the origin of root-relative poses
            zeros[:, list(joints.points[joints.names.index("mid_hip")])] = False
        gaps |= zeros
    block[gaps] = np.nan
    return joints(block)


def _track_blocks(
    file: Trajectories, rows: slice, joints: JointMap, names: tuple[str, ...], metres: float
) -> Iterator[dict[str, np.ndarray]]:
    columns = [names.index(name) for name in joints.names]
    for block in blocks(rows.stop - rows.start):
        part = slice(rows.start + block.start, rows.start + block.stop)
        positions = np.full((part.stop - part.start, len(names), 3), np.nan, np.float32)
        positions[:, columns] = _map_block(file, joints, file.positions[part]) * metres
        source = np.full(positions.shape[:2], Source.MEASURED, np.uint8)
        if file.generated is not None:
            generated = joints(file.generated[part].astype(float)) > 0
            source[:, columns] = np.where(generated, Source.GENERATED, Source.MEASURED)
        source[np.isnan(positions[..., 0])] = Source.MISSING
        yield {"positions": positions, "source": source}


def _infer_unit(file: Trajectories, bodies: Bodies, path: Path, notes: list[str]) -> float:
    """The file's unit in metres: as stated if that is plausible, else from the limb lengths."""
    height, stated = stature(bodies), _stated_unit(file.unit)
    if stated and (not height or _PLAUSIBLE_HEIGHTS[0] < height * stated < _PLAUSIBLE_HEIGHTS[1]):
        return stated
    if not height:
        raise MocapError(
            f"{path} states no known unit, and has no known limb to judge one by. "
            "Give `units=`, or name its joints with `mapping=`."
        )
    cause = f"has an implausible size in {file.unit}" if stated else "states no known unit"
    if file.hierarchy and _CMU_HEIGHTS[0] < height * CMU_UNIT < _CMU_HEIGHTS[1]:
        metres, unit_name = CMU_UNIT, "the CMU database's unit"
    elif unit := unit_from_stature(height):
        metres, unit_name = parse_unit(unit), unit
    else:
        raise MocapError(
            f"{path} {cause}, and no usual one fits a person who is {height:.4g} units tall. Give "
            f"one unit's length: `units={ADULT_HEIGHT / height:.4g}` makes them {ADULT_HEIGHT} m."
        )
    notes.append(
        f"{path} {cause}. Its limbs suggest {unit_name} ({metres:.4g} m), which makes the person "
        f"about {height * metres:.2f} m tall; `units=` overrides this."
    )
    return metres


def _stated_unit(unit: str | None) -> float | None:
    try:
        return parse_unit(unit) if unit and unit.isalpha() else None
    except ValueError:
        return None
