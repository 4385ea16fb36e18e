"""Finding the calibration that belongs to a take."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path

from calib.formats.table import calibration_files, is_placed, one_of, read_lenses
from calib.text import read_text

OWN_NAME = "calibration.toml"  # what `mocap calibrate` writes in the output folder


def find_calibration(folder: str | Path, out: str | Path | None = None) -> Path | None:
    """The one calibration in or beside `folder`, also in a sub-folder named calib...

    A calibration.toml in `out` counts too, and wins if it was made from this very input.
    Files that hold the same rig count as one; several that differ raise CalibrationError.
    """
    folder = Path(os.path.abspath(folder))
    own = [] if out is None else [p for p in [Path(out, OWN_NAME).absolute()] if p.is_file()]
    if own and _made_from(own[0], folder):
        return own[0]
    places = [place for base in (folder, folder.parent) for place in (base, *_sub_folders(base))]
    found = [path for place in places for path in calibration_files(place)]
    placed = [path for path in dict.fromkeys(found + own) if is_placed(read_lenses(path))]
    return one_of(placed) if placed else None


def _sub_folders(folder: Path) -> list[Path]:
    try:
        return sorted(folder / n for n in os.listdir(folder) if n.lower().startswith("calib"))
    except OSError:
        return []


def _made_from(calibration: Path, folder: Path) -> bool:
    try:
        return folder.samefile(tomllib.loads(read_text(calibration))["metadata"]["made_from"])
    except (OSError, ValueError, KeyError, TypeError):
        return False
