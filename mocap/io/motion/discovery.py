"""The motion files of one take: their formats, and telling people from trials and versions."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from calib.names import natural_key
from calib.text import read_text
from mocap.errors import MocapError
from mocap.io.filesystem import list_folder
from mocap.io.limits import MAX_FILE_BYTES, check_limit
from mocap.io.motion import freemocap
from mocap.io.motion.arrays import is_joint_array, read_joint_array
from mocap.io.motion.bvh import read_bvh
from mocap.io.motion.c3d import check_c3d_header, read_c3d
from mocap.io.motion.tables import is_point_table, read_point_table
from mocap.io.motion.trajectories import Trajectories
from mocap.io.motion.trc import read_trc

# The formats by suffix, from the one that loses least. A folder is read in the first that it holds.
READERS: dict[str, Callable[[Path], Trajectories]] = {
    ".trc": read_trc,
    ".c3d": read_c3d,
    ".csv": read_point_table,
    ".tsv": read_point_table,
    ".bvh": read_bvh,
    ".npy": read_joint_array,
}
_HEADER_WORDS, _HEADER_CHARACTERS = {".trc": "DataRate", ".bvh": "ROOT"}, 1 << 16
# Pose2Sim and others add these to a file's name when they process it further.
_VERSION_SUFFIX = re.compile(r"[_. -](filt|smooth|lstm|augmented|clean|interp|filled)\w*", re.I)
# These are our own names for people, and Pose2Sim's.
PERSON_NAME = re.compile(r"(?<![a-z])(person|actor|player)[_ -]?\d+|_P\d+_\d+-\d+", re.I)
_TRIAL_NAME = re.compile(r".*[^\W\d_][\W_]*(?=\d+$)")


def find_motion_files(path: Path) -> list[Path]:
    """The file itself, or a folder's files of one format, without their processed versions."""
    if not path.is_dir():
        return [path] if _is_motion(path) else []
    folders = filter(Path.is_dir, (path, *(path / name for name in freemocap.RESULT_FOLDERS)))
    files = [folder / name for folder in folders for name in list_folder(folder)[0]]
    files.sort(key=lambda file: natural_key(file.stem))
    bodies = [file for file in files if freemocap.BODY_FILE.fullmatch(file.stem)]
    for suffix in READERS:
        if found := [f for f in bodies or files if f.suffix.lower() == suffix and _is_motion(f)]:
            # Of FreeMoCap's several forms of one result, those that state their times end the list.
            bodies = (
                sorted(found, key=lambda f: f.stem.endswith("_by_trajectory")) if bodies else []
            )
            return bodies[-1:] or [file for file in found if not _is_version(file, found)]
    return []


def check_motion_header(path: Path) -> None:
    """Refuse a TRC or BVH file that does not begin like one, without reading it all."""
    word = _HEADER_WORDS.get(path.suffix.lower())
    if word and word.lower() not in read_text(path, head=_HEADER_CHARACTERS).lower():
        raise MocapError(f"{path} has no header with {word}. Export it again.")
    if path.suffix.lower() == ".c3d":
        check_c3d_header(path)


def require_one_take(files: dict[Path, Trajectories]) -> None:
    """Refuse a folder's files unless their names or their frames show that they are of one take."""
    paths = list(files)
    if len(paths) < 2 or all(PERSON_NAME.search(path.stem) for path in paths):
        return
    spans = {(int(file.frames[0]), int(file.frames[-1])) for file in files.values()}
    series = {found and found[0] for found in (_TRIAL_NAME.match(path.stem) for path in paths)}
    if len(spans) > 1 or (len(series) == 1 and None not in series):
        raise several_files_error(paths, "seem to be separate trials")


def several_files_error(paths: Sequence[Path], finding: str) -> MocapError:
    return MocapError(
        f"{paths[0].name} and {paths[1].name} in {paths[0].parent} {finding}. Give one file, or a "
        "folder with one for each person, named person_0, person_1 and so on."
    )


def _is_version(file: Path, files: Sequence[Path]) -> bool:
    stems = (other.stem for other in files if file.stem.startswith(other.stem))
    return any(_VERSION_SUFFIX.fullmatch(file.stem.removeprefix(stem)) for stem in stems)


def _is_motion(path: Path) -> bool:
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        return False
    if not path.is_file():
        raise MocapError(f"{path} is not a file. Check the path.")
    check_limit(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
    if reader is read_point_table:
        return is_point_table(path)
    return reader is not read_joint_array or is_joint_array(path)
