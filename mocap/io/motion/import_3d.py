"""Conversion of 3D files to `Motion`: people, joint names, unit and up axis."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from calib.names import natural_key
from calib.units import parse_unit, parse_up
from mocap.data import Motion, Source, Track, collect
from mocap.errors import MocapError
from mocap.io.filesystem import list_folder
from mocap.io.joint_names import JointMap, MappingTable, map_joints, missing_joint_notes
from mocap.io.limits import MAX_FILE_BYTES, MAX_PEOPLE, check_frame_span, check_limit
from mocap.io.motion import freemocap
from mocap.io.motion.bvh import read_bvh
from mocap.io.motion.c3d import read_c3d
from mocap.io.motion.csv_motion import is_motion_csv, read_csv
from mocap.io.motion.marker_sets import add_joint_centres
from mocap.io.motion.subjects import split_subjects
from mocap.io.motion.trajectories import Trajectories
from mocap.io.motion.trc import read_trc
from mocap.io.motion.up_axis import infer_up
from mocap.io.video.sources import find_sources
from mocap.rows import blocks, sample_rows
from mocap.world.scale import Bodies, stature, unit_from_stature

DEFAULT_FPS = 30.0  # where neither a file nor the user states a rate
CMU_UNIT = 0.0254 / 0.45  # metres; the CMU database's lengths are inches times 0.45
# The thresholds below are chosen from the sizes of people, and are not fitted to data.
_CMU_HEIGHTS = (1.3, 2.1)  # metres; adults only, since inches and decimetres lie close by
_DEFAULT_HEIGHT = 1.7  # metres, where no unit fits
_PLAUSIBLE_HEIGHTS = (0.4, 4.0)  # metres; outside these, a file's stated unit is wrong
_SAMPLE_FRAMES = 500  # ample for the medians that decide the unit and the up axis
_FPS_TOLERANCE = 1e-3  # between files of one take

# By suffix, from the format that loses least. A folder is read in the first one that it holds.
READERS: dict[str, Callable[[Path], Trajectories]] = {
    ".trc": read_trc,
    ".c3d": read_c3d,
    ".csv": lambda path: (read_csv if is_motion_csv(path) else freemocap.read_joint_table)(path),
    ".bvh": read_bvh,
    ".npy": freemocap.read_joint_array,
}


def find_motion_files(path: Path) -> list[Path]:
    """The file itself, or a folder's files of the first format in READERS that it holds."""
    if not path.is_dir():
        return [path] if _is_motion(path) else []
    folders = [folder for folder in (path, path / "output_data") if folder.is_dir()]
    files = [folder / name for folder in folders for name in list_folder(folder)[0]]
    bodies = [file for file in files if freemocap.BODY_FILE.fullmatch(file.stem)]
    for suffix in READERS:
        if found := [f for f in bodies or files if f.suffix.lower() == suffix and _is_motion(f)]:
            return found[-1:] if bodies else sorted(found, key=lambda f: natural_key(f.stem))
    return []


def _is_motion(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix not in READERS:
        return False
    if not path.is_file():
        raise MocapError(f"{path} is not a file. Check the path.")
    check_limit(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
    if suffix == ".csv":
        return is_motion_csv(path) or freemocap.is_joint_table(path)
    return suffix != ".npy" or freemocap.is_joint_array(path)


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
    subjects = [
        (path, file)
        for path in paths
        for file in split_subjects(add_joint_centres(_read_file(path), table or {}, path), path)
    ]
    check_limit(paths[0], len(subjects), MAX_PEOPLE, "people")
    paths, files = [path for path, _ in subjects], [file for _, file in subjects]
    maps = [
        map_joints(file.labels, table or {}, path, hierarchy=file.hierarchy)
        for path, file in zip(paths, files, strict=True)
    ]
    names = tuple(dict.fromkeys(name for joints in maps for name in joints.names))
    notes = [note for file in files for note in file.notes]
    people, scales = {}, {}
    ups: dict[Path, np.ndarray] = {}
    for person, path, file, joints in zip(_person_ids(paths), paths, files, maps, strict=True):
        if path not in scales:  # a file's first subject decides
            sample = _map_block(file, joints, sample_rows(file.positions, _SAMPLE_FRAMES))
            bodies = dict(zip(joints.names, sample.transpose(1, 0, 2), strict=True))
            scales[path] = given_unit or _infer_unit(file, bodies, path, notes)
            bodies = {name: points * scales[path] for name, points in bodies.items()}
            inferred, note = infer_up(bodies, np.array(file.up), file.hierarchy)
            ups[path] = inferred if given_up is None else given_up
            notes += [f"{path}: {note}"] if note and given_up is None else []
        people[person] = Track(
            file.frames, **collect(_track_blocks(file, joints, names, scales[path]))
        )
        notes += missing_joint_notes(joints.names, path)
        other_rate = not fps and abs((file.fps or 0) - (files[0].fps or 0)) > _FPS_TOLERANCE
        if other_rate or not np.allclose(ups[paths[0]], ups[path]):
            raise MocapError(
                f"{paths[0]} and {path} differ in frame rate or up axis, so they are not people "
                "of one take. Import one file at a time, or give --fps and --up."
            )
    return Motion(
        joint_names=names,
        fps=fps or files[0].fps or _recording_rate(paths[0], notes),
        stage="triangulated",
        up=ups[paths[0]],
        people=people,
        stats={"time_offset": files[0].time_offset} if files[0].time_offset and not fps else {},
        notes=tuple(dict.fromkeys(notes)),
    )


def _recording_rate(path: Path, notes: list[str]) -> float:
    """For a file that states no frame rate: that of its FreeMoCap recording's videos."""
    for folder in path.absolute().parents[:2]:
        for video in find_sources(folder / "synchronized_videos").values():
            from mocap.io.video.reading import probe

            with suppress(MocapError):
                if rate := probe(video).fps:
                    notes.append(f"The frame rate ({rate:g}) is that of {video}.")
                    return rate
    notes.append(f"{path} states no frame rate: {DEFAULT_FPS:g} is assumed. Give --fps.")
    return DEFAULT_FPS


def _read_file(path: Path) -> Trajectories:
    file = READERS[path.suffix.lower()](path)
    if not len(file.frames):
        raise MocapError(f"{path} holds no frames. Export it again.")
    check_frame_span(path, file.frames)
    return file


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
    file: Trajectories, joints: JointMap, names: tuple[str, ...], metres: float
) -> Iterator[dict[str, np.ndarray]]:
    columns = [names.index(name) for name in joints.names]
    for part in blocks(len(file.frames)):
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
            "Give --units, or name its joints with --mapping FILE."
        )
    if file.hierarchy and _CMU_HEIGHTS[0] < height * CMU_UNIT < _CMU_HEIGHTS[1]:
        metres, unit_name = CMU_UNIT, "the CMU database's unit"
    elif unit := unit_from_stature(height):
        metres, unit_name = parse_unit(unit), unit
    else:
        metres, unit_name = _DEFAULT_HEIGHT / height, "no standard unit"
    cause = f"has an implausible size in {file.unit}" if stated else "states no known unit"
    notes.append(
        f"{path} {cause}. Its limbs suggest {unit_name} ({metres:.4g} m), which makes the person "
        f"about {height * metres:.2f} m tall; --units overrides this."
    )
    return metres


def _stated_unit(unit: str | None) -> float | None:
    try:
        return parse_unit(unit) if unit and unit.isalpha() else None
    except ValueError:
        return None
