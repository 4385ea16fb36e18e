"""The session folders of OpenCap, FreeMoCap, Pose2Sim, Caliscope, EasyMocap and Anipose."""

from __future__ import annotations

import re
from pathlib import Path

from mocap.io.filesystem import list_folder

HISTORY_FILE = "options.json"  # This file marks an output folder.

# These names are in lower case.
FOOTAGE_FOLDERS = (
    *("images", "video", "videos"),
    *("synchronized_videos", "syncedvideos", "synchedvideos"),  # FreeMoCap
    "videos-raw",  # Anipose
)
INNER_FOOTAGE_FOLDERS = ("synchronized", "raw")  # FreeMoCap 2 has these inside videos/.
KEYPOINT_FOLDERS = ("keypoints", "pose", "annots", "pose-2d")

_CALIBRATION_FOLDER = re.compile(
    "(calib|checkerboard|charuco|intrinsic|extrinsic).*|recording_.*_calibration", re.I
)
_DERIVED_FOLDER = re.compile(
    r"annotated(_videos)?|output_data|saved_data|video_export"  # FreeMoCap
    r"|pose-(sync|associated|3d)|pose_raw|kinematics"  # Pose2Sim
    r"|output(media|jsons|pkl).*|visualizer(videos|jsons)|markerdata|opensimdata"  # OpenCap
    r"|vis|sep-json|videos-(labeled|3d|combined).*|labeled-data",  # AlphaPose, Anipose
    re.I,
)
# Tools add these to a video's name when they draw on it, turn it or trim it.
_COPY_SUFFIX = re.compile(
    r"DLC_.*|[_.-](labeled|annotated|pose|mediapipe|sync|syncd\w+|rotated\w*)"
    r"|[_. -](trimmed|compressed|converted|resized|undistorted)| ?-? \(?copy\)?",
    re.I,
)
_OPENCAP_CAMERA = re.compile(r"Cam\d+")
_OPENCAP_MEDIA = "InputMedia"


def is_recording_folder(name: str) -> bool:
    """False for a folder of calibration footage, and for one that a tool derives from a take."""
    return not (is_calibration_folder(name) or _DERIVED_FOLDER.fullmatch(name))


def is_calibration_folder(name: str) -> bool:
    return _CALIBRATION_FOLDER.fullmatch(name) is not None


def is_output_folder(folder: Path) -> bool:
    """Whether one of our own commands wrote this folder, whose overlay video is no footage."""
    return (folder / HISTORY_FILE).exists()


def original_videos(videos: list[Path]) -> list[Path]:
    """One folder's videos, without those that are named as a tool's copies of the others."""
    if videos and videos[0].absolute().parent.parent.name == _OPENCAP_MEDIA:
        # OpenCap names a recording after the trial's id, and its copies after the trial.
        trial = videos[0].absolute().parent.name
        videos = [path for path in videos if not _is_copy(path.stem, trial)] or videos
    return [path for path in videos if not any(_is_copy(path.stem, o.stem) for o in videos)]


def _is_copy(stem: str, original: str) -> bool:
    return stem.startswith(original) and _COPY_SUFFIX.fullmatch(stem[len(original) :]) is not None


def opencap_trials(folder: Path) -> dict[str, Path]:
    """The trials of an OpenCap session or of its Videos folder, each as one camera's folder."""
    trials: dict[str, Path] = {}
    for videos in (folder, folder / "Videos"):
        for media in _opencap_media(videos).values():
            for name in filter(is_recording_folder, list_folder(media)[1]):
                trials.setdefault(name, media / name)
    return trials


def opencap_cameras(trial: Path) -> dict[str, Path]:
    """Given one camera's folder of an OpenCap trial, that of every camera; else nothing."""
    trial = trial.absolute()
    if trial.parent.name != _OPENCAP_MEDIA or len(trial.parents) < 3:
        return {}
    return {name: media / trial.name for name, media in _opencap_media(trial.parents[2]).items()}


def _opencap_media(videos: Path) -> dict[str, Path]:
    names = filter(_OPENCAP_CAMERA.fullmatch, list_folder(videos)[1] if videos.is_dir() else [])
    folders = {name: videos / name / _OPENCAP_MEDIA for name in names}
    return {name: media for name, media in folders.items() if media.is_dir()}
