"""Find the takes in a study's folder tree, and what belongs to each."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from calib.errors import CalibrationError
from calib.formats import find_calibration
from calib.names import natural_key
from mocap.errors import MocapError
from mocap.io.filesystem import list_folder
from mocap.io.keypoints.discovery import find_keypoints
from mocap.io.motion.discovery import PERSON_NAME, find_motion_files
from mocap.io.sessions import FOOTAGE_FOLDERS, is_output_folder, is_recording_folder, opencap_trials
from mocap.io.subject_file import OPENCAP_METADATA
from mocap.io.video.sources import find_sources, video_files
from mocap.pipeline.inputs import find_trials, holds_keypoints
from mocap.pipeline.subject import SUBJECT_FILE

LABELS = ("subject", "visit", "trial")
# This file in the output folder has each take's labels and state. Unlike the tables, which users
# open and save in spreadsheets, it is for programs alone.
INDEX_FILE = ".study.json"
_MAX_DEPTH = 8  # So many folder levels cover real studies, and still end a loop of links.
_MARKER_SUFFIXES = (".trc", ".c3d", ".bvh")
_TAKE_FOLDERS = (*FOOTAGE_FOLDERS, "keypoints", "annots")


def find_takes(study: Path, out: Path) -> dict[str, Path]:
    """Return each take's folder or marker file, keyed by its path relative to the study."""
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
            "set of keypoint files for each camera, directly or in videos/ or keypoints/. A "
            "TRC, C3D or BVH file is a take too."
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


def nearest_subject(source: Path, study: Path) -> Path | None:
    """Return the subject file, or OpenCap's metadata, that is first on the way up to the study."""
    folders = (folder for folder in (source, *source.parents) if folder.is_relative_to(study))
    files = (folder / name for folder in folders for name in (SUBJECT_FILE, OPENCAP_METADATA))
    return next(filter(Path.is_file, files), None)


def labels_of(name: str, study: Path) -> dict[str, str]:
    """Read a take's path as SUBJECT/VISIT/TRIAL. A study of bare trials is one subject's."""
    *folders, trial = name.split("/")
    subject, *visit = folders or [study.resolve().name]
    return dict(zip(LABELS, (subject, "/".join(visit), trial), strict=True))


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
        is_take = True  # Running it will say what is wrong.
    if is_take:
        yield folder, folder
        return
    videos = [
        path for path in sources.values() if video_files(path) and not _is_output(path.parent, out)
    ]
    markers = _marker_takes(folder)
    if any(video.stem.startswith(place.name) for video in videos for place in markers):
        videos, sources = [], {}  # They are a laboratory's reference videos of its marker files.
    if len(videos) > 1:
        markers = {}
        children = [child for child in children if not _belongs_to(child, videos)]
    found = [take for child in children if depth for take in _search(child, out, depth - 1)]
    found = [*markers.items(), *found]
    if len(videos) > 1 or (not found and (sources or _has_keypoints(folder))):
        yield folder, folder  # A stray video, or a folder of images, beside takes is no take.
    yield from found


def _marker_takes(folder: Path) -> dict[Path, Path]:
    """Each marker file by the path that names its take. Files named for people are one take."""
    try:
        files = find_motion_files(folder)
    except MocapError:
        files = []
    if any(file.parent != folder for file in files) or (
        len(files) > 1 and all(PERSON_NAME.search(file.stem) for file in files)
    ):
        return {folder: folder}
    # A trial that is there in several formats is read in the first.
    names = sorted(list_folder(folder)[0], key=natural_key)
    for suffix in _MARKER_SUFFIXES:
        if not any(file.suffix.lower() == suffix for file in files):
            files += [folder / name for name in names if name.lower().endswith(suffix)]
    takes: dict[Path, Path] = {}
    for file in files:
        takes.setdefault(file.with_suffix(""), file)
    return takes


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
