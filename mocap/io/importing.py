"""Format detection and import of other tools' results: the library side of `mocap import`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calib.errors import CalibrationError
from calib.names import try_pairing
from calib.other_formats import describe_format
from calib.text import assume_code_page
from mocap.data import Detections, Motion, Progress, View
from mocap.errors import MocapError
from mocap.io.filesystem import list_folder
from mocap.io.frame_range import cut, parse_range
from mocap.io.joint_names import MappingTable, read_mapping
from mocap.io.keypoints import caliscope
from mocap.io.keypoints.discovery import KeypointSource, KeypointSources, find_keypoints
from mocap.io.keypoints.import_2d import import_keypoints
from mocap.io.limits import check_rate, no_rate_error
from mocap.io.motion.discovery import find_motion_files
from mocap.io.motion.import_3d import import_motion
from mocap.io.sessions import KEYPOINT_FOLDERS
from mocap.io.timestamps import CaptureTimes, capture_times
from mocap.io.trials import select_cameras, split_trials
from mocap.io.video.sources import find_sources, video_files
from mocap.rows import RowWriter, blocks

if TYPE_CHECKING:
    from mocap.io.video.reading import Footage

_SAME_RATE_TOLERANCE = 1e-4  # This share is a tenth of the difference between 29.97 and 30.
_MAX_LISTED_FILES = 5  # in a note
_MAX_SNIFFED = 100  # This many files of a folder are tried, to name a format that is not read.
_DEFAULT_CODE_PAGE = "cp1252"


def import_path(
    path: Path | str,
    *,
    fps: float | None = None,
    skeleton: str | None = None,
    mapping: Path | str | Mapping[str, Any] | None = None,
    units: str | float | None = None,
    up: str | None = None,
    cameras: Sequence[str] | None = None,
    range: str | None = None,
    progress: Progress | None = None,
    encoding: str | None = None,
) -> Detections | Motion:
    """Read another tool's 2D keypoints or 3D motion. docs/import.md describes the formats.

    Keypoints may come from OpenPose, AlphaPose, MMPose, DeepLabCut, SLEAP, EasyMocap or Caliscope.
    Motion may be TRC, C3D, BVH, a table of points, or FreeMoCap's NPY. Whatever had to be
    inferred is reported in the result's `notes`.

    Args:
        path: One file, or a folder. A folder of keypoints has one file or subfolder per camera,
            and a folder of motion has one file per person.
        fps: The frame rate. By default motion has its file's, and keypoints have that of the
            timestamps or videos beside them. Where nothing states one, it is required.
        skeleton: 2D only. The keypoint layout, such as "coco17"; by default it is inferred.
        mapping: Which points are which joints: a TOML, JSON or CSV file, or a dict such as
            {"right_knee": ["RKNE", "RKNM"]}.
        units: 3D only. The file's unit, as a name such as "mm" or a length in metres.
        up: 3D only. The file's up axis, such as "y", "-z" or "0,-0.9,-0.4".
        cameras: 2D only. The names of the cameras to read; by default all.
        range: Only these source frames, such as "100:400" for 100 to 399.
        progress: 2D only. Called with the work done and the work in all.
        encoding: The code page of text that is not Unicode, such as "cp1251"; by default cp1252.

    Returns:
        `Detections` for keypoints, or a `Motion` in metres and in the file's own axes.

    Raises:
        MocapError: The path holds nothing to import, or a file is corrupt or ambiguous.

    Example:
        >>> import mocap
        >>> detections = mocap.import_path("keypoints", fps=60)
        >>> motion = mocap.import_path("walk.trc", up="y")
    """
    path = Path(path)
    if not path.exists() and not names_trial(path):
        raise MocapError(f"{path} does not exist. Check the path.")
    if fps is not None:
        check_rate(path, fps)
    frames = parse_range(range)
    skipped: list[Path] = []
    result: Detections | Motion
    with assume_code_page(encoding or _DEFAULT_CODE_PAGE) as code_page:
        table = read_mapping(mapping)
        is_motion_file = path.is_file() and find_motion_files(path)
        if sources := {} if is_motion_file else find_keypoints(path, skipped):
            sources = select_cameras(sources, cameras or None, path)
            result = _import_2d(path, sources, fps, skeleton, table, progress)
            notes = _skipped_notes(skipped, sources)
        elif files := find_motion_files(path):
            result = import_motion(files, fps, table, units, up)
            names = ", ".join(file.name for file in files)
            notes = [f"The people are read from {names}."] if path.is_dir() else []
        else:
            raise nothing_to_import(path, "holds nothing to import")
    example = next((name for name in result.joint_names if not name.isascii()), None)
    if code_page.used and example and not encoding:
        notes.append(
            f"{path} is not Unicode, and was read as Western European text. If names such as "
            f'{example} look wrong, name its encoding, as in `encoding="cp1251"`.'
        )
    result = cut(result, frames)
    settings = {"fps": fps, "skeleton": skeleton, "mapping": table, "units": units, "up": up}
    return replace(result, settings={"import": settings}, notes=(*notes, *result.notes))


def names_trial(path: Path) -> bool:
    """Whether a path that does not exist names one of several trials in its folder."""
    try:
        return bool(find_sources(path) or find_keypoints(path))
    except (MocapError, CalibrationError):
        return False


def nothing_to_import(path: Path, problem: str) -> MocapError:
    """The error for a path without readable results. It names a known format that is there."""
    files = [path / n for n in list_folder(path)[0][:_MAX_SNIFFED]] if path.is_dir() else [path]
    known = next(filter(None, map(describe_format, files)), None)
    return MocapError(
        f"{path} {problem}. {known + ' ' if known else ''}Keypoints are read from OpenPose, "
        "AlphaPose, MMPose, DeepLabCut, SLEAP, EasyMocap and Caliscope, and 3D motion from TRC, "
        "C3D, BVH, the tables of Motive, Nexus, QTM and FreeMoCap, and FreeMoCap's NPY."
    )


def _skipped_notes(skipped: list[Path], sources: KeypointSources) -> list[str]:
    """Warn of skipped files at the same depth as the cameras' files: they may be a camera's."""
    depths = {len(s.path.parts) + (s.pattern is not None) for s in sources.values()}
    suspects = [str(p) for p in skipped if len(p.parts) in depths]
    more = " and others" if len(suspects) > _MAX_LISTED_FILES else ""
    listed = ", ".join(suspects[:_MAX_LISTED_FILES])
    return [f"No keypoints were found in {listed}{more}."] if suspects else []


def _import_2d(
    path: Path,
    sources: KeypointSources,
    fps: float | None,
    skeleton: str | None,
    table: MappingTable,
    progress: Progress | None,
) -> Detections:
    first = next(iter(sources.values()))
    from_caliscope = first.kind == "caliscope"
    videos = _find_videos(first.path if from_caliscope else path, list(sources))
    footage, notes = _probe_videos(videos)
    captures = {name: _capture_times(name, source, videos) for name, source in sources.items()}
    rate, origin = fps, None
    if not rate and from_caliscope:
        rate, origin = caliscope.summarise(first.path).fps, first.path
    if not rate and (capture := next(iter(captures.values()))):
        rate, origin = capture.rate, capture.path
    if not rate and footage:
        name = next(iter(footage))
        rate, origin = footage[name].fps, videos[name]
    if not rate:
        raise MocapError(" ".join([*notes, str(no_rate_error(path))]))
    check_rate(origin or path, rate)
    notes += [f"The frame rate ({rate:.5g}) is that of {origin}."] if origin else []
    detections = import_keypoints(sources, rate, skeleton, table, progress)
    if footage:
        detections = _attach_videos(detections, videos, footage, bool(fps), from_caliscope)
    views = [_with_times(v, sources[v.name], captures[v.name], notes) for v in detections.views]
    notes = list(dict.fromkeys([*detections.notes, *notes]))
    return replace(detections, views=tuple(views), notes=tuple(notes))


def _capture_times(
    name: str, source: KeypointSource, videos: dict[str, Path]
) -> CaptureTimes | None:
    """The times beside a camera's video, or beside its keypoints, or in the folder above those."""
    if source.kind == "caliscope":
        return None
    places = [(videos[name].parent, videos[name].stem)] if name in videos else []
    folder = source.path.absolute().parent
    places += [(folder, name)]
    places += [(folder.parent, name)] if folder.name.lower() in KEYPOINT_FOLDERS else []
    return next(filter(None, (capture_times(*place) for place in places)), None)


def _with_times(
    view: View, source: KeypointSource, capture: CaptureTimes | None, notes: list[str]
) -> View:
    if source.camera is not None:
        return replace(view, times=caliscope.frame_times(source.path, source.camera, view.frames))
    if capture is None or not len(view.frames):
        return view
    count = len(capture.seconds)
    rows = view.frames - 1 if view.frames[0] >= 1 and view.frames[-1] == count else view.frames
    if rows[-1] >= count:
        notes.append(f"{capture.path} lists too few frames of {view.name}, and is not used for it.")
        return replace(view, times=None)
    notes.append(f"The frames' times are those in {capture.path}.")
    return replace(view, times=capture.seconds[rows])


def _probe_videos(videos: dict[str, Path]) -> tuple[dict[str, Footage], list[str]]:
    """Each video's facts; or none, and a note, if one cannot be read."""
    if not videos:
        return {}, []
    from mocap.io.video.reading import probe

    try:
        return {name: probe(video) for name, video in videos.items()}, []
    except MocapError as error:
        return {}, [str(error)]


def _find_videos(path: Path, cameras: list[str]) -> dict[str, Path]:
    """Find the videos that the keypoints came from; empty unless every camera has one."""
    folder = (path if path.is_dir() else path.parent).resolve()
    candidates = [folder, folder / "videos", folder.parent / "videos", folder.parent / "videos-raw"]
    if folder.name.lower() in KEYPOINT_FOLDERS:  # any videos in there are annotated copies
        candidates.reverse()
    elif path.name.lower() == f"xy_{folder.name.lower()}.csv":  # likewise, in Caliscope's
        candidates.insert(0, folder.parent)
    for candidate in candidates:
        try:
            found = {
                n: source for n, source in find_sources(candidate).items() if video_files(source)
            }
        except MocapError:
            continue
        found = split_trials(found).get(path.name, found)
        pairs, _ = try_pairing(cameras, list(found))
        if len(pairs) == len(cameras):
            return {camera: found[name] for camera, name in pairs.items()}
    return {}


def _attach_videos(
    detections: Detections,
    videos: dict[str, Path],
    footage: dict[str, Footage],
    same_rate: bool,
    unrotated: bool,
) -> Detections:
    """Take the image sizes and, unless all have the `same_rate`, each camera's rate from its video.

    `unrotated` says that the keypoints are of the stored frames, whatever their metadata says.
    """
    rates = {name: video.fps or detections.fps for name, video in footage.items()}
    spread = max(rates.values()) - min(rates.values())
    rates_differ = not same_rate and spread > _SAME_RATE_TOLERANCE * detections.fps
    views = tuple(
        view
        if unrotated and any(footage[view.name].orientation)
        else replace(
            _make_pixels_square(view, footage[view.name]),
            size=footage[view.name].size,
            path=str(videos[view.name]),
            times=view.frames / rates[view.name] if rates_differ else None,
        )
        for view in detections.views
    )
    folder = os.path.commonpath([video.parent for video in videos.values()])
    note = f"The image sizes are those of the videos in {folder}."
    return replace(detections, views=views, notes=(*detections.notes, note))


def _make_pixels_square(view: View, video: Footage) -> View:
    """Stretch keypoints as we stretch the frames: other tools read a video's stored pixels."""
    if video.pixel_aspect == 1:
        return view
    axis, writer = int(video.orientation[0]), RowWriter(view.keypoints.shape[1:], "f4")
    for part in blocks(len(view.keypoints)):
        block = view.keypoints[part].copy()
        block[..., axis] = (block[..., axis] + 0.5) * video.pixel_aspect - 0.5
        writer.append(block)
    return replace(view, keypoints=writer.finish())
