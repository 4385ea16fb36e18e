"""The table of formats, and reading and writing through it."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.camera import Rig
from calib.errors import CalibrationError
from calib.formats import easymocap, json_rigs, projections, toml_rigs, xml_rigs
from calib.formats.fields import MAX_FILE_BYTES, has_pose
from calib.names import natural_key, try_pairing
from calib.text import read_text

Parser = Callable[[str, Path], Rig]

MAX_CAMERAS = 2000
_HEAD_BYTES = 65_536
_SUFFIXES = (".toml", ".json", ".txt", ".xml", ".qca", ".xcp", ".yml", ".yaml", ".csv", ".p")
_KNOWN = (
    "Pose2Sim, Anipose, FreeMoCap or Caliscope TOML, EasyMocap YAML, Qualisys or Vicon XML, "
    "Panoptic or VoxelPose JSON, or 3x4 projection matrices"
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
    """The cameras with a pose in a calibration file, or in a folder that holds one calibration."""
    rig = read_lenses(path)
    posed = tuple(camera for camera in rig.cameras if has_pose(camera))
    if not is_placed(rig):
        raise CalibrationError(
            f"{rig.source} holds lenses but not where the cameras stand. Give it to "
            "`mocap calibrate board` or `mocap calibrate people` with --intrinsics."
        )
    unposed = tuple(camera.name for camera in rig.cameras if not has_pose(camera))
    return replace(rig, cameras=posed, unposed=rig.unposed + unposed)


def read_lenses(path: str | Path) -> Rig:
    """Like `read_rig`, but cameras without a pose stay, with a NaN translation."""
    path = Path(path)
    if not path.is_dir():
        return _read_file(path)
    found = calibration_files(path)
    if not found:
        raise CalibrationError(f"{path} holds no calibration. Give {_KNOWN}.")
    return _read_file(one_of(found))


def write_rig(
    rig: Rig, path: str | Path, format: str = "toml", about: Mapping[str, Any] | None = None
) -> list[Path]:
    """Write Pose2Sim/Anipose "toml", or "easymocap" into a folder. Returns the files written."""
    files = render_rig(rig, Path(path), format, about or {})
    drafts = {file: file.with_name(f".{file.name}.{os.getpid()}.tmp") for file in files}
    try:
        for file, draft in drafts.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(files[file], encoding="utf-8", errors="replace", newline="\n")
        for file, draft in drafts.items():
            draft.replace(file)
    except OSError as error:
        for draft in filter(os.path.exists, drafts.values()):
            draft.unlink()
        raise CalibrationError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    return list(files)


def render_rig(rig: Rig, path: Path, format: str, about: Mapping[str, Any]) -> dict[Path, str]:
    """The text of each file that `write_rig` would write."""
    if format.lower() not in _WRITERS:
        raise CalibrationError(f"Cannot write {format!r}. Choose from {', '.join(_WRITERS)}.")
    return _WRITERS[format.lower()](rig, path, about)


def is_placed(rig: Rig) -> bool:
    """False for lenses alone, which some tools write with every pose zero."""
    centres = [camera.centre for camera in rig.cameras if has_pose(camera)]
    return len(centres) == 1 or (len(centres) > 1 and bool(np.ptp(centres, axis=0).any()))


def calibration_files(folder: Path) -> list[Path]:
    """One file for each calibration directly in the folder."""
    try:
        names = [name for name in os.listdir(folder) if _may_be_calibration(name)]
    except OSError:
        return []
    found: list[Path] = []
    covered: set[Path | None] = set()
    for path in (folder / name for name in sorted(names, key=natural_key)):
        try:
            parser = None if path in covered else _recognise(path)
        except CalibrationError:
            continue
        if parser is projections.parse:
            covered.update(others := projections.siblings(path))
            if len(others) < 2 and not projections.named_like(path):
                continue  # any small table
        elif parser is easymocap.parse:
            covered.add(easymocap.partner(path))
        if parser:
            found.append(path)
    return found


def one_of(paths: list[Path]) -> Path:
    """The best file of several that hold one rig: one that states its unit."""
    if len(paths) == 1:
        return paths[0]
    rigs = {path: _read_file(path) for path in paths}
    rigs = {path: rig for path, rig in rigs.items() if is_placed(rig)} or rigs
    best = max(rigs, key=lambda p: (len(rigs[p].cameras), rigs[p].metric, rigs[p].up is not None))
    if not all(_is_part_of(rig, rigs[best]) for path, rig in rigs.items() if path != best):
        raise CalibrationError(
            f"Found several calibrations that differ: {', '.join(map(str, rigs))}. "
            "Choose one with --calib."
        )
    return best


def _is_part_of(part: Rig, whole: Rig) -> bool:
    """Whether each posed camera is in `whole`, in any unit. Converters change the distortion."""
    cameras = [camera for camera in part.cameras if has_pose(camera)]
    pairs = try_pairing([camera.name for camera in cameras], whole.names)[0]
    if not cameras or len(pairs) < len(cameras):
        return False
    twins = [whole.cameras[whole.names.index(pairs[camera.name])] for camera in cameras]
    ours, theirs = (np.array([c.centre for c in group]) for group in (cameras, twins))
    if not (part.metric and whole.metric):
        ours = ours * np.linalg.norm(theirs) / max(float(np.linalg.norm(ours)), 1e-12)
    return np.allclose(ours, theirs, rtol=0, atol=5e-4 * np.abs(theirs).max()) and all(
        np.allclose(a.rotation, b.rotation, atol=5e-4) and np.allclose(a.matrix, b.matrix, atol=0.5)
        for a, b in zip(cameras, twins, strict=True)
    )


def _may_be_calibration(name: str) -> bool:
    name = name.lower()
    return name.endswith(_SUFFIXES) and not name.startswith(".") and "_keypoints." not in name


def _recognise(path: Path) -> Parser | None:
    head = read_text(path, head=_HEAD_BYTES)
    for parser, patterns in _READERS:
        if all(re.search(pattern, head, re.M) for pattern in patterns):
            return parser
    return (
        projections.parse if projections.named_like(path) or projections.looks_like(head) else None
    )


def _read_file(path: Path) -> Rig:
    parser = _recognise(path)
    if parser is None:
        raise CalibrationError(f"{path} is not a calibration in a known format. Give {_KNOWN}.")
    text = read_text(path, limit=MAX_FILE_BYTES)
    try:
        rig = parser(text, path)
        _check_names(rig)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = str(error).rstrip(".")
        if not isinstance(error, ValueError):
            cause = f"{cause} is missing" if isinstance(error, KeyError) else "its layout is wrong"
        raise CalibrationError(
            f"Cannot read the calibration {path}: {cause}. Mend it, or export it again."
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
