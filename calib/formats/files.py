"""Reading, writing and finding calibration files. The format is detected from the content."""

from __future__ import annotations

import os
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.camera import Rig, has_pose
from calib.errors import CalibrationError
from calib.formats import easymocap, json_rigs, opencap, projections, toml_rigs, xml_rigs
from calib.formats.fields import MAX_FILE_BYTES
from calib.names import natural_key, try_pairing
from calib.other_formats import describe_format
from calib.text import UNDECODED, read_text

Parser = Callable[[str, Path], Rig]

REFINED_FILE = "calibration-refined.toml"  # This is a result, and never its folder's input.
CALIBRATION_FILE = "calibration.toml"  # what `mocap calibrate` writes in the output folder
MAX_CAMERAS = 2000  # The CMU Panoptic dome has 520.
_HEAD_BYTES = 65_536  # A file's format is detected from this much of its start.
# Two files hold the same camera if they agree within these, which allow for converters' rounding.
_POSE_TOLERANCE = 5e-4  # in the rotation matrix, and in position over the largest coordinate
_MATRIX_TOLERANCE = 0.5  # pixels
_SUFFIXES = (".toml", ".json", ".txt", ".xml", ".qca", ".xcp", ".yml", ".yaml", ".csv", ".p")
_KNOWN_FORMATS = (
    "Pose2Sim, Anipose, FreeMoCap or Caliscope TOML, EasyMocap YAML, Qualisys or Vicon XML, "
    "Panoptic or VoxelPose JSON, OpenCap's pickles, or 3x4 projection matrices"
)
# A trial keeps its recordings in folders of these names.
_INNER_FOLDER = re.compile(
    r"(sync\w*)?videos?(-raw)?|synchronized|raw|images|keypoints|pose(-2d)?|annots", re.I
)
# A format's parser, and the patterns that the start of such a file holds.
_READERS: tuple[tuple[Parser, tuple[str, ...]], ...] = (
    (xml_rigs.parse_qualisys, (r"\A\s*<", r"<calibration\b", r"<cameras\b")),
    (xml_rigs.parse_vicon, (r"\A\s*<", r"<Cameras\b", r"<Camera\b")),
    (json_rigs.parse_panoptic, (r"\A\s*\{", r'"cameras"\s*:\s*\[', r'"K"\s*:')),
    (json_rigs.parse_voxelpose, (r"\A\s*\{", r'"fx"\s*:', r'"[RT]"\s*:')),
    (toml_rigs.parse, (r"^[ \t]*\[", r"^[ \t]*[\"']?matrix[\"']?\s*=", "distort|rotation")),
    (easymocap.parse, (r"^names\s*:", r"^(K|R|Rot)_.*:")),
)
_WRITERS = {
    "toml": toml_rigs.render,
    "pose2sim": toml_rigs.render,
    "anipose": toml_rigs.render,
    "easymocap": easymocap.render,
}


def read_rig(path: str | Path) -> Rig:
    """Read a calibration in any supported format.

    Args:
        path: A calibration file, or a folder that holds one calibration.

    Returns:
        The cameras that have a pose, in natural name order. Lengths are in metres if `metric` is
        set, and otherwise as in the file.

    Raises:
        CalibrationError: The file is unreadable or invalid, or holds no poses.

    Example:
        >>> import calib
        >>> calib.read_rig("videos/calibration.toml").names
        ('cam1', 'cam2', 'cam3')
    """
    rig = read_intrinsics(path)
    posed = tuple(camera for camera in rig.cameras if has_pose(camera))
    if not _has_extrinsics(rig):
        raise CalibrationError(
            f"{rig.source} holds intrinsics but no camera poses. Give it to "
            "`mocap calibrate board` or `mocap calibrate people` with `intrinsics=`."
        )
    unposed = tuple(camera.name for camera in rig.cameras if not has_pose(camera))
    return replace(rig, cameras=posed, unposed=rig.unposed + unposed)


def read_intrinsics(path: str | Path) -> Rig:
    """Like `read_rig`, but keep the cameras that have no pose, with a NaN translation."""
    path = Path(path)
    if not path.is_dir():
        return _read_file(path)
    found = _calibration_files(path) or _opencap_file(path)
    if not found:
        raise CalibrationError(f"{path} holds no calibration. Give {_KNOWN_FORMATS}.")
    return _read_file(_choose_file(found))


def write_rig(
    rig: Rig, path: str | Path, format: str = "toml", about: Mapping[str, Any] | None = None
) -> list[Path]:
    """Write a calibration, replacing any files of the same names.

    Args:
        rig: The cameras to write.
        path: The file for TOML; the folder, or one of its two files, for EasyMocap.
        format: "toml" (also called "pose2sim" or "anipose"), or "easymocap".
        about: Further entries for the TOML's [metadata] table.

    Returns:
        The files that were written.

    Raises:
        CalibrationError: The format is unknown or cannot hold the rig, or writing failed.

    Example:
        >>> import calib
        >>> rig = calib.read_rig("videos/calibration.toml")
        >>> [file.name for file in calib.write_rig(rig, "rig", "easymocap")]
        ['intri.yml', 'extri.yml']
    """
    files = render_rig(rig, Path(path), format, about or {})
    temporaries = {file: file.with_name(f".{file.name}.{os.getpid()}.tmp") for file in files}
    try:
        for file, temporary in temporaries.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_text(files[file], encoding="utf-8", errors="replace", newline="\n")
        for file, temporary in temporaries.items():
            temporary.replace(file)
    except OSError as error:
        for temporary in filter(os.path.exists, temporaries.values()):
            temporary.unlink()
        raise CalibrationError(
            f"Cannot write {path}: {error.strerror}. Choose another location."
        ) from None
    return list(files)


def render_rig(rig: Rig, path: Path, format: str, about: Mapping[str, Any]) -> dict[Path, str]:
    """The text of each file that `write_rig` would write."""
    if format.lower() not in _WRITERS:
        raise CalibrationError(f"Cannot write {format!r}. Choose from {', '.join(_WRITERS)}.")
    return _WRITERS[format.lower()](rig, path, about)


def find_calibration(folder: str | Path, out: str | Path | None = None) -> Path | None:
    """Find the calibration that belongs to a folder of recordings.

    The folder and its parent are searched, with their sub-folders whose names start with "calib".
    Failing those, so are the trial's folder, its session's calibration folders, and the places
    where OpenCap and Caliscope keep one. Files that hold the same rig count as one.

    Args:
        folder: The folder of videos or keypoints.
        out: An output folder. Its calibration.toml is a candidate too, and is preferred if it was
            made from `folder`.

    Returns:
        A path for `read_rig`, or None if there is no calibration with camera poses.

    Raises:
        CalibrationError: Several different calibrations were found, or one is invalid.

    Example:
        >>> import calib
        >>> calib.find_calibration("videos").name
        'calibration.toml'
    """
    folder = Path(os.path.abspath(folder))
    in_out = (
        [] if out is None else [p for p in [Path(out, CALIBRATION_FILE).absolute()] if p.is_file()]
    )
    if in_out and _is_made_from(in_out[0], folder):
        return in_out[0]
    for found in _candidates(folder, in_out):
        if out is not None:
            results = str(Path(os.path.abspath(out), REFINED_FILE).with_suffix(""))
            found = [path for path in found if not str(path).startswith(results)]
        complete = [path for path in dict.fromkeys(found) if _has_extrinsics(read_intrinsics(path))]
        if complete:
            return _choose_file(complete)
    return None


def _candidates(folder: Path, in_out: list[Path]) -> Iterator[list[Path]]:
    """Yield groups of calibration files for a folder of recordings, the most likely first."""

    def around(*bases: Path) -> list[Path]:
        return [searched for base in bases for searched in (base, *_calib_folders(base))]

    near = around(folder, folder.parent)
    yield [path for searched in near for path in _calibration_files(searched)] + in_out
    # Caliscope has recordings/TAKE/TRACKER, and OpenCap has Cam0/InputMedia/TAKE.
    above = [p.parent for p in folder.parents[:3] if p.name in ("recordings", "InputMedia")]
    trial = folder if folder.exists() else folder.parent
    while _INNER_FOLDER.fullmatch(trial.name):
        trial = trial.parent
    session = [*_calib_folders(trial.parent), *sorted(trial.parent.glob("*_calibration"))]
    for places in (around(trial), around(*above), around(*session)):
        yield [path for searched in places for path in _calibration_files(searched)]
    yield from map(_opencap_file, (*near, *above))


def _opencap_file(folder: Path) -> list[Path]:
    """One file that stands for all of an OpenCap session's, if the folder has them."""
    return list(opencap.find_files(folder).values())[:1]


def _calib_folders(folder: Path) -> list[Path]:
    try:
        return sorted(folder / n for n in os.listdir(folder) if n.lower().startswith("calib"))
    except OSError:
        return []


def _is_made_from(calibration: Path, folder: Path) -> bool:
    try:
        return folder.samefile(tomllib.loads(read_text(calibration))["metadata"]["made_from"])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _has_extrinsics(rig: Rig) -> bool:
    """False for intrinsics alone, which some tools write with every pose zero."""
    centres = [camera.centre for camera in rig.cameras if has_pose(camera)]
    return len(centres) == 1 or (len(centres) > 1 and bool(np.ptp(centres, axis=0).any()))


def _calibration_files(folder: Path) -> list[Path]:
    """One file for each calibration directly in the folder."""
    try:
        names = [name for name in os.listdir(folder) if _may_be_calibration(name)]
    except OSError:
        return []
    found: list[Path] = []
    covered: set[Path | None] = set()
    for path in (folder / name for name in sorted(names, key=natural_key)):
        try:
            parser = None if path in covered else _detect_format(path)
        except CalibrationError:
            continue
        if parser is projections.parse:
            covered.update(others := projections.rig_files(path))
            if len(others) < 2 and not projections.has_matrix_name(path):
                continue  # a lone 3x4 table may be anything
        elif parser is easymocap.parse:
            covered.add(easymocap.companion_file(path))
        if parser:
            found.append(path)
    return found


def _choose_file(paths: list[Path]) -> Path:
    """Of several files of one rig, choose the fullest: most cameras, then a unit, then up."""
    if len(paths) == 1:
        return paths[0]
    rigs = {path: _read_file(path) for path in paths}
    rigs = {path: rig for path, rig in rigs.items() if _has_extrinsics(rig)} or rigs
    best = max(rigs, key=lambda p: (len(rigs[p].cameras), rigs[p].metric, rigs[p].up is not None))
    if not all(_is_subset(rig, rigs[best]) for path, rig in rigs.items() if path != best):
        raise CalibrationError(
            f"Found several calibrations that differ: {', '.join(map(str, rigs))}. "
            "Choose one with `calib=`."
        )
    return best


def _is_subset(part: Rig, whole: Rig) -> bool:
    """Whether each posed camera is in `whole`, in any unit. Converters change the distortion."""
    cameras = [camera for camera in part.cameras if has_pose(camera)]
    pairs = try_pairing([camera.name for camera in cameras], whole.names)[0]
    if not cameras or len(pairs) < len(cameras):
        return False
    counterparts = [whole.cameras[whole.names.index(pairs[camera.name])] for camera in cameras]
    ours, theirs = (np.array([c.centre for c in group]) for group in (cameras, counterparts))
    if not (part.metric and whole.metric):
        ours = ours * np.linalg.norm(theirs) / max(float(np.linalg.norm(ours)), 1e-12)
    return np.allclose(ours, theirs, rtol=0, atol=_POSE_TOLERANCE * np.abs(theirs).max()) and all(
        np.allclose(a.rotation, b.rotation, atol=_POSE_TOLERANCE)
        and np.allclose(a.matrix, b.matrix, atol=_MATRIX_TOLERANCE)
        for a, b in zip(cameras, counterparts, strict=True)
    )


def _may_be_calibration(name: str) -> bool:
    name = name.lower()
    return name.endswith(_SUFFIXES) and not name.startswith(".") and "_keypoints." not in name


def _detect_format(path: Path) -> Parser | None:
    head = read_text(path, head=_HEAD_BYTES)
    for parser, patterns in _READERS:
        if all(re.search(pattern, head, re.M) for pattern in patterns):
            return parser
    return (
        projections.parse
        if projections.has_matrix_name(path) or projections.is_matrix_text(head)
        else None
    )


def _read_file(path: Path) -> Rig:
    parser, pickled = None, opencap.is_calibration(path)
    if not pickled and (parser := _detect_format(path)) is None:
        raise CalibrationError(
            describe_format(path)
            or f"{path} is not a calibration in a known format. Give {_KNOWN_FORMATS}."
        )
    text = "" if pickled else read_text(path, limit=MAX_FILE_BYTES)
    try:
        rig = parser(text, path) if parser else opencap.read(path)
        _check_names(rig)
    except (ValueError, KeyError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
        cause = f"{cause} is missing" if isinstance(error, KeyError) else cause.rstrip(".")
        raise CalibrationError(
            f"Cannot read the calibration {path}: {cause}. Correct it, or export it again."
        ) from None
    cameras = tuple(sorted(rig.cameras, key=lambda camera: natural_key(camera.name)))
    source = path.parent if parser is projections.parse else path
    return replace(rig, cameras=cameras, source=str(source))


def _check_names(rig: Rig) -> None:
    if not 0 < len(rig.cameras) <= MAX_CAMERAS:
        raise CalibrationError(f"it holds {len(rig.cameras)} cameras, not 1 to {MAX_CAMERAS}")
    name, count = Counter(rig.names).most_common(1)[0]
    if count > 1:
        raise CalibrationError(f"{count} cameras are named {name!r}")
    if garbled := [name for name in rig.names if UNDECODED in name]:
        raise CalibrationError(f"the name {garbled[0]!r} is not Unicode, so save the file as UTF-8")
