"""What is particular to FreeMoCap's 3D results: their files, their unit and their models."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from mocap.io.video.sources import find_sources

RESULT_FOLDERS = ("output_data", "output")
# The body's file stands beside those of the hands, the face and the centre of mass.
BODY_FILE = re.compile(r".*body_3d_xyz|.*_by_trajectory|.*_by_frame", re.I)
_IN_MILLIMETRES = re.compile("mediapipe|_3d_xyz|_by_trajectory|_by_frame|frame_name_xyz", re.I)
_VIDEO_FOLDERS = ("synchronized_videos", "videos/synchronized", "videos/raw")


def stated_unit(path: Path) -> str | None:
    return "mm" if _IN_MILLIMETRES.search(path.stem) else None


def body_labels(labels: list[str], path: Path) -> list[str]:
    """Of a table that also has a face and hands, the body's points alone."""
    if any(label.startswith("face_") for label in labels) and BODY_FILE.fullmatch(path.stem):
        return [n for n in labels if not n.startswith(("face_", "left_hand_", "right_hand_"))]
    return labels


def is_body_row(header: Sequence[str], cells: Sequence[str]) -> bool:
    """False for a row of a long table that holds a hand, a face or a derived trajectory."""
    row = dict(zip(header, cells, strict=False))
    is_part = re.search("hand|face|_com$", row.get("model", "").strip())
    return not is_part and row.get("trajectory", "3d_xyz").strip() == "3d_xyz"


def recording_video(path: Path) -> Path | None:
    """One of the videos of the recording that a result belongs to."""
    folders = (base / name for base in path.absolute().parents[:2] for name in _VIDEO_FOLDERS)
    videos = (find_sources(folder).values() for folder in folders if folder.is_dir())
    return next((video for group in videos for video in group), None)
