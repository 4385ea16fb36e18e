"""Find the takes in a study's folder tree, and the calibration of each."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from calib.errors import CalibrationError
from calib.formats import find_calibration
from calib.names import natural_key
from mocap.errors import MocapError
from mocap.io.filesystem import list_folder
from mocap.io.keypoints.discovery import find_keypoints
from mocap.io.sessions import FOOTAGE_FOLDERS, is_output_folder, is_recording_folder, opencap_trials
from mocap.io.video.sources import find_sources, video_files
from mocap.pipeline.inputs import find_trials, holds_keypoints

_MAX_DEPTH = 8  # folder levels; chosen to cover real studies and still end a loop of links
_TAKE_FOLDERS = (*FOOTAGE_FOLDERS, "keypoints", "annots")


def find_takes(study: Path, out: Path) -> dict[str, Path]:
    """Return each take's folder, keyed by its path relative to the study."""
    if not study.is_dir():
        raise MocapError(f"{study} is not a folder. Give the folder that holds the takes.")
    study = study.absolute()
    takes = {
        place.relative_to(study).as_posix() if place != study else study.resolve().name: folder
        for place, folder in _search(study, out.resolve(), _MAX_DEPTH)
    }
    if not takes:
        raise MocapError(
            f"No take was found in {study}. A take is a folder with one video, image folder or "
            "set of keypoint files for each camera, directly or in videos/ or keypoints/."
        )
    return takes


def nearest_calibration(source: Path, study: Path) -> Path | None:
    """Return the take's own calibration, or else its session's, or else the study's."""
    for folder in (source, *source.parents):
        # The search covers a folder and its parent, so an absent child stands for `folder` alone.
        if found := find_calibration(folder / ".absent"):
            return found
        if folder != source and not folder.parent.is_relative_to(study):
            break
    return None


def _search(folder: Path, out: Path, depth: int) -> Iterator[tuple[Path, Path]]:
    """Yield the path that names each take, and its folder. They differ for trials."""
    try:
        if trials := opencap_trials(folder) or find_trials(folder):
            yield from ((folder / name, trials[name]) for name in sorted(trials, key=natural_key))
            return
        names = sorted(filter(is_recording_folder, list_folder(folder)[1]), key=natural_key)
        children = [folder / name for name in names if not _is_output(folder / name, out)]
        is_take = any(child.name.lower() in _TAKE_FOLDERS for child in children) or any(
            path.is_dir() and holds_keypoints(path) for path in (folder, folder / "pose")
        )
        sources = {} if is_take else find_sources(folder)
    except (MocapError, CalibrationError):
        is_take = True  # running it will say what is wrong
    if is_take:
        yield folder, folder
        return
    videos = [
        path for path in sources.values() if video_files(path) and not _is_output(path.parent, out)
    ]
    if len(videos) > 1:
        children = [child for child in children if not _belongs_to(child, videos)]
    found = [take for child in children if depth for take in _search(child, out, depth - 1)]
    if len(videos) > 1 or (not found and (sources or _has_keypoints(folder))):
        yield folder, folder  # one stray video, or a folder of images, beside takes is not a take
    yield from found


def _belongs_to(folder: Path, videos: list[Path]) -> bool:
    """Whether a take's subfolder is a camera's, or holds a tool's results and annotated copies."""
    if any(video.is_relative_to(folder) for video in videos):
        return True
    copies = tuple(f"{video.stem}_" for video in videos)
    return any(name.startswith((*copies, f"xy_{folder.name}")) for name in list_folder(folder)[0])


def _has_keypoints(folder: Path) -> bool:
    try:
        return bool(find_keypoints(folder))
    except (MocapError, CalibrationError):
        return True


def _is_output(folder: Path, out: Path) -> bool:
    return folder.resolve() == out or is_output_folder(folder)
