"""Finds each camera's footage in a folder tree.

A camera's *source* is one path: a video, the first of a recording's chapters, a folder of the
consecutive parts of one recording, or a folder of images.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

from calib.names import is_camera_name, natural_key
from mocap.errors import MocapError
from mocap.io.chapters import group_chapters, parse_chapter
from mocap.io.filesystem import list_folder
from mocap.io.frame_numbers import number_frames
from mocap.io.limits import MAX_FRAMES, check_limit
from mocap.io.sessions import (
    is_output_folder,
    is_recording_folder,
    opencap_cameras,
    original_videos,
)
from mocap.io.trials import split_trials

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mts", ".m2ts", ".ts", ".mpg", ".mpeg"}
    | {".wmv", ".mxf", ".3gp", ".flv"}
)
IMAGE_SUFFIXES = frozenset({".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".ppm"})
_MAX_DEPTH = 6  # A memory card has up to 4 levels of folders, and links may loop.
_NOT_A_PART = re.compile(r"take|trial|session|(cam|camera|view|port)[_ .-]?\d+$", re.I)


def find_sources(folder: Path) -> dict[str, Path]:
    """Each camera's source, in natural name order.

    Videos in `folder` itself are named after their files. Otherwise each subfolder is a camera.
    `folder` may also name one of several trials in its parent, or be one video.
    """
    folder = Path(folder)
    if folder.is_file():
        return {folder.stem: folder} if folder.suffix.lower() in VIDEO_SUFFIXES else {}
    if not folder.exists() and folder.parent.is_dir():
        return split_trials(_recordings(folder.parent)).get(folder.name, {})
    if cameras := opencap_cameras(folder):
        return _camera_folders(cameras)
    if recordings := _recordings(folder):
        return recordings
    names = list_folder(folder)[1] if folder.is_dir() else []
    wanted = _camera_folders({name: folder / name for name in names if is_recording_folder(name)})
    return wanted or _in_order({n: folder / n for n in names if _list_images(folder / n)})


def video_files(source: Path) -> list[Path]:
    """The videos that a source consists of, in order; none for a folder of images."""
    if source.is_dir():
        videos = _list_videos(source)
        return [] if len(_list_images(source)) > len(videos) else videos
    key, first = parse_chapter(source.stem)
    if key == (source.stem,):
        return [source]
    others = [(parse_chapter(path.stem), path) for path in _list_videos(source.parent)]
    return [source, *(path for (k, number), path in sorted(others) if k == key and number > first)]


def footage_files(source: Path) -> list[Path]:
    """Every file that reading a source opens."""
    return video_files(source) or [path for _, path in numbered_images(source)]


def numbered_images(folder: Path) -> list[tuple[int, Path]]:
    """The images in order, each with the frame number in its name, or else its index."""
    paths = _list_images(folder)
    if not paths:
        raise MocapError(f"{folder} holds no images. Give a folder of JPEG or PNG frames.")
    numbers = number_frames([p.name for p in paths])[0].tolist()
    numbered = sorted(zip(numbers, paths, strict=True))
    number, count = Counter(numbers).most_common(1)[0]
    if count > 1:
        duplicates = " and ".join([p.name for n, p in numbered if n == number][:2])
        raise MocapError(f"{folder}: {duplicates} are both frame {number}. Move or rename one.")
    check_limit(folder, numbered[-1][0] - numbered[0][0] + 1, MAX_FRAMES, "frames")
    return numbered


def _recordings(folder: Path) -> dict[str, Path]:
    """The first video of each recording directly in `folder`."""
    videos = _list_videos(folder)
    paths = {path.stem: path for path in videos}
    for path in videos:
        if paths[path.stem] != path:
            raise MocapError(
                f"{folder}: {path.name} and {paths[path.stem].name} are both camera "
                f"'{path.stem}'. Move or rename one."
            )
    return _in_order({name: paths[s[0]] for name, s in group_chapters(paths, folder).items()})


def _camera_folders(folders: dict[str, Path]) -> dict[str, Path]:
    """The source in each folder. Where some hold several videos, they are takes, not cameras."""
    found = {name: _sources_below(path, is_camera_name(name)) for name, path in folders.items()}
    several = {name: sources for name, sources in found.items() if len(sources) > 1}
    named = [name for name, sources in found.items() if sources and is_camera_name(name)]
    for name, sources in several.items():
        if name in named and len(named) > 1 and not _are_cameras(name, sources):
            raise MocapError(
                f"{folders[name]} holds several recordings, such as {sources[0].name} and "
                f"{sources[1].name}. Keep one take in each camera's folder; to join the parts of "
                "one recording, name them NAME_part1, NAME_part2 and so on."
            )
    single = {name: sources[0] for name, sources in found.items() if len(sources) == 1}
    images = {n: path for n, path in single.items() if path == folders[n] and not video_files(path)}
    is_stray = len(images) > 1 and not any(name in named for name in single.keys() - images.keys())
    return _in_order(images if several or is_stray else single)


def _are_cameras(folder: str, sources: list[Path]) -> bool:
    """True for gopro/cam1.mp4 and gopro/cam2.mp4, and false for cam1/cam1_a.mp4 and cam1_b.mp4."""
    return not any(map(str.isdigit, folder)) and all(is_camera_name(path.stem) for path in sources)


def _sources_below(folder: Path, one_camera: bool, depth: int = _MAX_DEPTH) -> list[Path]:
    """The videos at any depth or, where there is none, the folders of images."""
    if not (folder.is_dir() and os.access(folder, os.R_OK | os.X_OK)) or is_output_folder(folder):
        return []
    images = [folder] if _list_images(folder) else []
    if images and not video_files(folder):
        return images
    try:
        videos = list(_recordings(folder).values())
    except MocapError:
        if one_camera:
            raise
        return _list_videos(folder)  # it may be a take, whose fault is not its neighbours'
    if len(videos) > 1 or (videos and one_camera):
        return [folder] if _are_consecutive_parts(videos, one_camera) else videos
    names = filter(is_recording_folder, list_folder(folder)[1] if depth else [])
    found = [
        path for name in names for path in _sources_below(folder / name, one_camera, depth - 1)
    ]
    return videos + [path for path in found if video_files(path)] or found  # not thumbnails


def _are_consecutive_parts(videos: list[Path], one_camera: bool) -> bool:
    """Whether videos such as DJI_0007 and DJI_0008 are one recording, by their start times.

    Where they state none, it is enough that they are in a folder that is named as a camera.
    """
    numbers, numbered = number_frames([path.name for path in videos])
    if len(videos) < 2 or not numbered or any(b != a + 1 for a, b in pairwise(numbers)):
        return False
    stem = videos[0].stem
    if _NOT_A_PART.search(stem) or parse_chapter(stem)[0] != (stem,):
        return False
    from mocap.io.video.decoding import continues

    answers = [continues(a, b) for a, b in pairwise(videos)]
    return all(answers) or (one_camera and False not in answers)


def _in_order(sources: dict[str, Path]) -> dict[str, Path]:
    return {name: sources[name] for name in sorted(sources, key=natural_key)}


def _list_videos(folder: Path) -> list[Path]:
    return original_videos(_list_files(folder, VIDEO_SUFFIXES))


def _list_images(folder: Path) -> list[Path]:
    return _list_files(folder, IMAGE_SUFFIXES)


def _list_files(folder: Path, suffixes: frozenset[str]) -> list[Path]:
    names = list_folder(folder)[0] if folder.is_dir() else []
    wanted = (name for name in names if name[name.rfind(".") :].lower() in suffixes)
    return [folder / name for name in sorted(wanted, key=natural_key)]
