"""Discovery of each camera's keypoint files in a folder tree, by name pattern and content."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from calib.names import natural_key
from calib.text import read_text
from mocap.errors import MocapError
from mocap.io.chapters import group_chapters
from mocap.io.filesystem import list_folder
from mocap.io.frame_numbers import find_counter, split_numbers
from mocap.io.keypoints import caliscope
from mocap.io.keypoints.deeplabcut import find_table, is_deeplabcut
from mocap.io.keypoints.pose_json import PER_FRAME, json_kind
from mocap.io.keypoints.sleap import is_sleap
from mocap.io.limits import MAX_CAMERAS, MAX_FILE_BYTES, check_limit
from mocap.io.parsing import explain_parse_errors
from mocap.io.sessions import KEYPOINT_FOLDERS, is_recording_folder
from mocap.io.trials import split_trials

# Larger values would recognise more unusual inputs, and make every search slower.
_SNIFF_CHARACTERS = 1 << 18  # MMPose describes its skeleton at length before any result.
_SNIFF_FILES = 32  # An empty or corrupt file does not show the kind of its series.
_MAX_DEPTH = 3  # levels of subfolders
_MAX_SOURCES = 64 * MAX_CAMERAS  # One folder may hold the cameras of many trials.
_TOOL_AFFIXES = re.compile(
    r"^results_|(DLC|DeepCut)_.*$|[_.\s-]*(json|keypoints|results)$"
    r"|^.*\.\d{3}_(?=.+\.analysis$)|(\.(mp4|avi|mov|MP4|MOV|predictions|proofread|slp))*\.analysis$"
)
_HDF5_SUFFIXES = (".h5", ".hdf5")
_FILTERED = "_filtered"  # This ends the name of DeepLabCut's smoothed copy.
_BY_PRODUCT = re.compile(r"calib|_skeleton\.|^xyz_|time_?(stamps|history)|\.h(df)?5$", re.I)
_CAMERA_WORD = re.compile(r"(cam|camera|view)[_.\s-]?$", re.I)


@dataclass(frozen=True)
class KeypointSource:
    """One camera's keypoints: a single file, or a series of per-frame files in a folder."""

    kind: str  # frame, alphapose, mmpose, deeplabcut, deeplabcut-hdf5, sleap or caliscope
    path: Path
    pattern: str | None = None  # for a folder: the regular expression of its files' names
    camera: int | None = None  # for a file that holds several cameras
    chapters: tuple[KeypointSource, ...] = ()  # the rest of a recording that the camera split
    passed_over: Path | None = None  # a filtered copy of the same results

    def frame_files(self) -> tuple[Path, list[str]]:
        """The folder and the names of the camera's files."""
        if self.pattern is None:
            return self.path.parent, [self.path.name]
        wanted = re.compile(self.pattern, re.S)
        return self.path, [name for name in list_folder(self.path)[0] if wanted.fullmatch(name)]


KeypointSources = dict[str, KeypointSource]


def find_keypoints(path: Path, skipped: list[Path] | None = None) -> KeypointSources:
    """Find each camera's keypoints, in natural name order; empty if there are none.

    Files that hold no keypoints, and are not a tool's known by-products, are added to `skipped`.
    `path` may also name one of several trials in its parent.
    """
    skipped = [] if skipped is None else skipped
    if path.is_dir():
        cameras = _search(path, _MAX_DEPTH, skipped)
    elif path.exists() or not path.parent.is_dir():
        cameras = _single_file_cameras([path], skipped)
    else:
        cameras = split_trials(_search(path.parent, 1, [])).get(path.name, {})
    return {name: cameras[name] for name in sorted(cameras, key=natural_key)}


def _search(folder: Path, depth: int, skipped: list[Path]) -> KeypointSources:
    """A subfolder with one source is a camera, and one with several is a take."""
    files, folders = list_folder(folder)
    cameras = _cameras_in_files(folder, files, skipped)
    del files
    folders = folders if depth else []
    for name in folders:
        is_usual = name.lower() in KEYPOINT_FOLDERS and not cameras
        if is_usual and len(found := _search(folder / name, depth - 1, skipped)) > 1:
            return found
    # Copies such as AlphaPose's sep-json count only where there is nothing else.
    originals = [name for name in folders if is_recording_folder(name)]
    cameras = _add_subfolders(cameras, folder, originals, depth, skipped)
    others = [] if cameras else [name for name in folders if name not in originals]
    return _join_chapters(_add_subfolders(cameras, folder, others, depth, skipped), folder)


def _join_chapters(cameras: KeypointSources, folder: Path) -> KeypointSources:
    joined = {}
    for name, (first, *rest) in group_chapters(cameras, folder).items():
        chapters = (*cameras[first].chapters, *(cameras[chapter] for chapter in rest))
        joined[name] = replace(cameras[first], chapters=chapters)
    return joined


def _add_subfolders(
    cameras: KeypointSources, folder: Path, names: list[str], depth: int, skipped: list[Path]
) -> KeypointSources:
    takes: dict[str, KeypointSources] = {}
    for name in names:
        found = _search(folder / name, depth - 1, skipped)
        if len(found) == 1:
            _add_camera(cameras, _camera_name(name), next(iter(found.values())))
        elif found:
            takes[name] = found
    if takes and len(takes) + bool(cameras) > 1:
        others = [*takes, *cameras][:8]
        raise MocapError(
            f"{folder} holds several sets of keypoints ({', '.join(others)}), and "
            f"{next(iter(takes))} holds several cameras. Give the folder of one take, "
            "with one file or folder per camera."
        )
    return next(iter(takes.values()), cameras)


def _cameras_in_files(folder: Path, files: list[str], skipped: list[Path]) -> KeypointSources:
    """The cameras whose files lie directly in `folder`."""
    tables = [folder / name for name in files if name.lower().endswith((".csv", *_HDF5_SUFFIXES))]
    cameras = _single_file_cameras(tables, skipped)
    frames: dict[tuple[str, str], list[str]] = {}
    series = _group_series(name for name in files if name.lower().endswith(".json"))
    for (before, after), names in series.items():
        sample = [folder / name for name in names[:: len(names) // _SNIFF_FILES + 1]]
        per_frame = any(_sniff_kind(path) == PER_FRAME for path in sample)
        # In cam1.json, cam2.json ... the number counts cameras, not frames.
        if per_frame and not (_CAMERA_WORD.search(before) and len(names) <= MAX_CAMERAS):
            frames[before, after] = names
        elif len(names) <= MAX_CAMERAS or any(map(_sniff_kind, sample)):
            for name, source in _single_file_cameras([folder / n for n in names], skipped).items():
                _add_camera(cameras, name, source)
    for name, source in _per_frame_cameras(folder, frames).items():
        _add_camera(cameras, name, source)
    return cameras


def _group_series(names: Iterable[str]) -> dict[tuple[str, str], list[str]]:
    """Group names that differ in one number, keyed by the text before and after it."""
    patterns = defaultdict(list)
    for name in names:
        patterns[tuple(split_numbers(name)[::2])].append(name)
    series = defaultdict(list)
    for similar in patterns.values():
        counter = find_counter(similar) or 1
        for name in similar:
            parts = split_numbers(name)
            series["".join(parts[:counter]), "".join(parts[counter + 1 :])].append(name)
    return series


def _per_frame_cameras(folder: Path, series: dict[tuple[str, str], list[str]]) -> KeypointSources:
    name = _camera_name(folder.resolve().name)
    sizes = [len(names) for names in series.values()]
    if not series:
        return {}
    if 2 * sizes.count(1) >= sum(sizes):  # mostly unnumbered: one camera, a file per image
        pattern = "|".join(re.escape(name) for names in series.values() for name in names)
        return {name: KeypointSource(PER_FRAME, folder, pattern)}
    cameras: KeypointSources = {}
    for (before, after), names in series.items():
        if len(names) == 1:
            raise MocapError(
                f"{folder / names[0]} is not numbered like the other frames there. "
                "Move or rename it."
            )
        if len(series) > 1:
            name = (before.strip("_.- ") + _camera_name(after[: -len(".json")], "")).strip("_.- ")
        pattern = f"{re.escape(before)}[0-9]+{re.escape(after)}"
        _add_camera(cameras, name, KeypointSource(PER_FRAME, folder, pattern))
    return cameras


def _single_file_cameras(paths: list[Path], skipped: list[Path]) -> KeypointSources:
    """Of one result's versions, the unfiltered is taken, and CSV before HDF5."""
    cameras: KeypointSources = {}
    for path in sorted(paths, key=lambda p: (p.stem.endswith(_FILTERED), p.suffix.lower())):
        name, result = _camera_name(path.stem.removesuffix(_FILTERED)), path.stem
        taken = cameras.get(name)
        if taken and taken.kind.startswith("deeplabcut") and path.suffix.lower() != ".json":
            if result == taken.path.stem + _FILTERED:
                cameras[name] = replace(taken, passed_over=taken.passed_over or path)
            if result in (taken.path.stem, taken.path.stem + _FILTERED):
                continue
        kind = _sniff_kind(path)
        if kind == "caliscope":
            for camera in caliscope.summarise(path).cameras:
                _add_camera(cameras, f"cam_{camera}", KeypointSource(kind, path, camera=camera))
        elif kind:
            _add_camera(cameras, name, KeypointSource(kind, path))
        elif not _BY_PRODUCT.search(path.name):
            skipped.append(path)
    return cameras


def _sniff_kind(path: Path) -> str | None:
    if not path.is_file():
        return None
    if path.suffix.lower() in _HDF5_SUFFIXES:
        return _sniff_hdf5(path)
    check_limit(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
    head = read_text(path, head=_SNIFF_CHARACTERS)
    if head.lstrip().startswith(("[", "{")):
        return json_kind(head)
    if caliscope.is_caliscope(head, path.name):
        return "caliscope"
    return "deeplabcut" if is_deeplabcut(head) else None


def _sniff_hdf5(path: Path) -> str | None:
    import h5py

    try:
        with explain_parse_errors(path, "an HDF5 file"), h5py.File(path, locking=False) as file:
            if is_sleap(file):
                return "sleap"
            return None if find_table(file) is None else "deeplabcut-hdf5"
    except MocapError:
        if _TOOL_AFFIXES.search(path.stem):  # a camera's file; any other is none of our business
            raise
        return None


def _camera_name(stem: str, fallback: str | None = None) -> str:
    """cam01_json, results_cam01 and cam01DLC_resnet50... are all cam01."""
    return _TOOL_AFFIXES.sub("", stem) or (stem if fallback is None else fallback)


def _add_camera(cameras: KeypointSources, name: str, source: KeypointSource) -> None:
    if name in cameras:
        raise MocapError(
            f"{cameras[name].path} and {source.path} are both camera {name!r}. Move or rename one."
        )
    cameras[name] = source
    check_limit(source.path.parent, len(cameras), _MAX_SOURCES, "or more cameras")
