"""OpenCap's calibration: a pickle for each camera, in millimetres. It is parsed, never loaded."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from calib.camera import Camera, Rig
from calib.errors import CalibrationError
from calib.formats.fields import expect, make_camera
from calib.pickles import as_array, parse_pickle
from calib.units import METRES

_FILE = "cameraIntrinsicsExtrinsics.pickle"
_MAX_BYTES = 100_000  # A real file has under 1,000 bytes.


def is_calibration(path: Path) -> bool:
    with suppress(OSError):
        if path.suffix in (".pickle", ".pkl") and path.is_file():
            return path.stat().st_size < _MAX_BYTES and b"intrinsicMat" in path.read_bytes()
    return False


def find_files(folder: Path) -> dict[str, Path]:
    """Each camera's file: in a session's folders, or gathered in `folder` under other names."""
    files = [*folder.glob(f"*/{_FILE}"), *folder.glob(f"Videos/Cam*/{_FILE}")]
    if not files and (folder / _FILE).exists():
        files = [*folder.absolute().parent.glob(f"*/{_FILE}")] or [folder.absolute() / _FILE]
    named = {path.parent.name: path for path in files} or {
        path.stem: path for path in folder.glob("*.pickle") if "_soln" not in path.stem
    }
    return {name: path for name, path in sorted(named.items()) if is_calibration(path)}


def read(path: Path) -> Rig:
    """Read the rig that this camera's file belongs to."""
    files = find_files(path.parent)
    if not any(path.samefile(other) for other in files.values()):
        files = {path.stem: path}
    cameras = tuple(_read_camera(name, file) for name, file in files.items())
    return Rig(cameras).transformed(METRES["mm"])


def _read_camera(name: str, path: Path) -> Camera:
    content = expect(parse_pickle(path.read_bytes()), dict, f"the file of camera {name}")
    values = {key: as_array(value) for key, value in content.items()}
    for key in ("distortion", "rotation", "translation"):
        if key in values and values[key] is None:
            raise CalibrationError(f"the {key} of camera {name} is not an array of numbers")
    size = values.get("imageSize")
    return make_camera(
        name,
        values.get("intrinsicMat"),
        values.get("distortion"),
        rotation=values.get("rotation"),
        translation=values.get("translation"),
        size=None if size is None else size.ravel()[::-1],  # it is stored as height, width
    )
