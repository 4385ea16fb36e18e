"""Identify the kind of input at a path (footage, keypoints or motion), and hash its contents."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path, list_folder
from mocap.io.importing import names_trial, nothing_to_import
from mocap.io.keypoints.discovery import find_keypoints
from mocap.io.limits import MAX_FILE_BYTES, MAX_RECORD_BYTES, check_limit
from mocap.io.motion.discovery import check_motion_header, find_motion_files
from mocap.io.sessions import (
    FOOTAGE_FOLDERS,
    INNER_FOOTAGE_FOLDERS,
    KEYPOINT_FOLDERS,
    is_calibration_folder,
    is_recording_folder,
    opencap_cameras,
    opencap_trials,
)
from mocap.io.timestamps import find_timestamps
from mocap.io.trials import select_cameras, several_takes_error, split_trials
from mocap.io.video.sources import VIDEO_SUFFIXES, find_sources, footage_files

FOOTAGE, KEYPOINTS, MOTION = "footage", "keypoints", "motion"
_MAX_DEPTH = 4  # A take's cameras lie at most this many levels below the given path.
_PROBE_BYTES = 1 << 30  # Input of this size takes a second to hash, so it is checked first.
_READ_BYTES = 1 << 20


@dataclass(frozen=True)
class Input:
    """The files that a take starts from."""

    kind: str  # FOOTAGE, KEYPOINTS or MOTION
    path: Path  # absolute

    def sources(self, cameras: Sequence[str] | None = None) -> dict[str, Path]:
        """Return the video or image folder of every camera, or of those named."""
        return select_cameras(find_sources(self.path), cameras, self.path)

    def exists(self) -> bool:
        return self.path.exists() or names_trial(self.path)


def locate(path: Path | str) -> Input:
    """Find the input of `mocap run`. Keypoints beside their footage take precedence over it."""
    path = _require_path(path)
    if not path.exists():
        return Input(KEYPOINTS if find_keypoints(path) else FOOTAGE, path)
    if not path.is_dir():
        return locate_footage(path) if _is_video(path) else locate_files(path)
    if opencap_cameras(path) or opencap_trials(path):
        return locate_footage(path)
    if holds_keypoints(path):
        return Input(KEYPOINTS, path)
    if (path / "keypoints").is_dir() and holds_keypoints(path / "keypoints"):
        return Input(KEYPOINTS, path / "keypoints")
    footage = _footage_folder(path)
    if footage and len(find_sources(footage)) > 1:
        return Input(FOOTAGE, footage)
    if find_keypoints(path) or find_motion_files(path):
        return locate_files(path)
    if footage := _only_take(path) or footage:
        return Input(FOOTAGE, footage)
    raise nothing_to_import(path, "holds no videos, image folders, keypoint files or 3D motion")


def locate_footage(path: Path | str) -> Input:
    """Find the input of `mocap detect`."""
    path = _require_path(path)
    if not path.is_dir() and find_sources(path):
        return Input(FOOTAGE, path)
    if footage := path.is_dir() and (_footage_folder(path) or _only_take(path)):
        return Input(FOOTAGE, footage)
    problem = "holds no videos and no folders of images" if path.is_dir() else "is no video"
    raise MocapError(
        f"{path} {problem}. Give a video, or a folder with one of them for each camera; "
        "keypoints and 3D motion go through `mocap import`."
    )


def locate_board_footage(path: Path | str, cameras: Sequence[str] | None) -> dict[str, Path]:
    """Find each camera's footage of a board: that in its calibration folder, if it has one."""
    path = _require_path(path)
    folders = filter(is_recording_folder, list_folder(path)[1] if path.is_dir() else [])
    own = {name: _board_footage(path / name) for name in folders}
    found = {name: source for name, source in own.items() if source}
    if len(found) > 1:
        return select_cameras(found, cameras, path)
    return locate_footage(path).sources(cameras)


def _board_footage(camera: Path) -> Path | None:
    for name in filter(is_calibration_folder, list_folder(camera)[1]):
        videos = list(find_sources(camera / name).values())
        if len(videos) == 1 and videos[0].is_file():
            return videos[0]
        with suppress(MocapError):
            return camera / name if footage_files(camera / name) else None
    return None


def find_trials(folder: Path) -> dict[str, Path]:
    """The trials whose files share a folder, or its folder of keypoints or videos; often none."""
    inner = [
        n for n in list_folder(folder)[1] if n.lower() in (*FOOTAGE_FOLDERS, *KEYPOINT_FOLDERS)
    ]
    inner.sort(key=lambda name: name.lower() not in KEYPOINT_FOLDERS)
    for place in (*(folder / name for name in inner), folder):
        with suppress(MocapError, CalibrationError):
            videos = {name: path for name, path in find_sources(place).items() if path.is_file()}
            found = find_keypoints(place) if holds_keypoints(place) else {}
            if trials := [*split_trials(found)] or [*split_trials(videos)]:
                return {name: place / name for name in trials}
    return {}


def locate_files(path: Path | str) -> Input:
    """Find the input of `mocap import`."""
    path = _require_path(path)
    if (
        (path.is_dir() or not find_motion_files(path))
        and not _is_video(path)
        and find_keypoints(path)
    ):
        return Input(KEYPOINTS, path)
    if find_motion_files(path):
        return Input(MOTION, path)
    raise nothing_to_import(path, "holds no keypoints or 3D motion (footage is for `mocap detect`)")


def input_digest(source: Input, cameras: Sequence[str] | None, cache: Path) -> str | None:
    """Return the SHA-256 of the input files' names and contents; None if there are no files.

    The files are read only if a name, size or timestamp differs from those behind `cache`.
    """
    stat_digest, count, size = hashlib.sha256(), 0, 0
    for label, path in input_files(source, cameras):
        status, count = os.stat(path), count + 1
        size += status.st_size
        stat_digest.update(
            ascii((label, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
        )
    if not count:
        return None
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads(cache.read_text())[stat_digest.hexdigest()])
    if size > _PROBE_BYTES:
        _check_large_input(source, cameras)
    content = hashlib.sha256()
    for label, path in input_files(source, cameras):
        content.update(ascii(label).encode())
        with open(path, "rb", buffering=0) as file:
            while part := file.read(_READ_BYTES):
                content.update(part)
    with atomic_path(cache) as partial:
        partial.write_text(json.dumps({stat_digest.hexdigest(): content.hexdigest()}))
    return content.hexdigest()


def _check_large_input(source: Input, cameras: Sequence[str] | None) -> None:
    """Refuse at once what would be refused after minutes of hashing."""
    if source.kind == FOOTAGE:
        from mocap.io.video.reading import probe

        for footage in source.sources(cameras).values():
            probe(footage)
        return
    for _, path in input_files(source, cameras):
        if source.kind == MOTION:
            check_motion_header(Path(path))
        with open(path, "rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - MAX_RECORD_BYTES, 0))
            if size > _PROBE_BYTES and not file.read().strip(b"\0"):
                raise MocapError(f"{path} ends in megabytes of zeros. Copy or export it again.")


def input_files(source: Input, cameras: Sequence[str] | None) -> Iterator[tuple[str, str | Path]]:
    """Yield every file that is read, with a label that does not change when the take is moved.

    The limits are checked here, so that nothing is hashed and then refused.
    """
    if not source.exists():
        return
    if source.kind == MOTION:
        yield from ((path.name, path) for path in find_motion_files(source.path))
    elif source.kind == KEYPOINTS:
        found = select_cameras(find_keypoints(source.path), cameras, source.path)
        for camera, keypoints in found.items():
            for chapter in (keypoints, *keypoints.chapters):
                folder, names = chapter.frame_files()
                for name in names:
                    path = os.path.join(folder, name)
                    limit = MAX_FILE_BYTES if chapter.pattern is None else MAX_RECORD_BYTES
                    check_limit(path, os.stat(path).st_size, limit, "bytes")
                    yield f"{camera}/{name}", path
            folder = keypoints.path.parent
            yield from _timestamp_files(camera, [folder, folder.parent])
    else:
        for camera, footage in source.sources(cameras).items():
            yield from ((f"{camera}/{file.name}", file) for file in footage_files(footage))
            yield from _timestamp_files(camera, [footage.parent])


def _timestamp_files(camera: str, folders: list[Path]) -> Iterator[tuple[str, Path]]:
    found = (find_timestamps(folder, camera) for folder in folders)
    return ((f"{camera}/{path.name}", path) for path in found if path)


def _require_path(path: Path | str) -> Path:
    if not os.path.exists(path) and not names_trial(Path(path)):
        raise MocapError(f"{path} does not exist. Check the path.")
    return Path(os.path.abspath(path))


def _is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES


def _footage_folder(folder: Path) -> Path | None:
    """Return the folder with the footage: `folder` itself, or a subfolder such as `videos`."""
    if opencap_trials(folder):
        return None
    files, names = list_folder(folder)
    if sum(_is_video(Path(name)) for name in files) < 2:
        for name in names:
            if name.lower() in FOOTAGE_FOLDERS and (inner := _inner_footage(folder / name)):
                return inner
    return _inner_footage(folder) if folder.name.lower() in FOOTAGE_FOLDERS else _if_footage(folder)


def _inner_footage(folder: Path) -> Path | None:
    places = [folder / name for name in INNER_FOOTAGE_FOLDERS if (folder / name).is_dir()]
    return next(filter(None, map(_if_footage, (*places, folder))), None)


def _if_footage(folder: Path) -> Path | None:
    return folder if find_sources(folder) else None


def _only_take(folder: Path) -> Path | None:
    """Return the footage of the one take further below a folder. Several are an error."""
    takes = _takes_below(folder, _MAX_DEPTH)
    takes = [take for take in takes if take.name != "neutral"] or takes  # OpenCap's standing pose
    if len(takes) > 1:
        raise several_takes_error(folder, takes)
    return takes[0] if takes else None


def _takes_below(folder: Path, depth: int) -> list[Path]:
    takes = list(opencap_trials(folder).values())
    for name in filter(is_recording_folder, list_folder(folder)[1] if depth and not takes else []):
        footage = _footage_folder(folder / name)
        is_take = footage is not None and len(find_sources(footage)) > 1
        takes += [footage] if footage and is_take else _takes_below(folder / name, depth - 1)
    return takes


def holds_keypoints(folder: Path) -> bool:
    """Tell whether two or more cameras each have a keypoint file or folder directly in `folder`."""
    try:
        found = find_keypoints(folder).values()
    except (MocapError, CalibrationError):
        return False
    return len(found) > 1 and all(folder in (source.path, source.path.parent) for source in found)
