"""The XML of Qualisys (.qca.txt) and of Vicon (.xcp). Both are in millimetres."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from calib import rotations
from calib.camera import Camera, Rig, intrinsic_matrix
from calib.errors import CalibrationError
from calib.formats.fields import make_camera, parse_numbers
from calib.units import METRES

_SUBPIXELS = 64  # Qualisys counts in 1/64 pixel
_MAX_REFIT_ERROR = 0.25  # Past this error in pixels, OpenCV's rational model is tried.
_QUALISYS_TERMS = (
    "radialDistortion1",
    "radialDistortion2",
    "tangentalDistortion1",  # sic
    "tangentalDistortion2",
    "radialDistortion3",
)


def parse_qualisys(text: str, path: Path) -> Rig:
    nodes = _parse_xml(text).findall("cameras/camera")
    used = [n for n in nodes if n.get("active") != "0" and n.get("calibrated") != "false"]
    # The numbers describe the sensor; viewrotation only turns its image clockwise for display.
    sideways = {"90": 1, "270": 3}
    turns = {n.get("serial", ""): sideways.get(n.get("viewrotation", ""), 0) for n in used}
    return Rig(tuple(map(_qualisys_camera, used)), upright_turns=turns).transformed(METRES["mm"])


def parse_vicon(text: str, path: Path) -> Rig:
    frames = [
        (node, node.find("KeyFrames/KeyFrame")) for node in _parse_xml(text).findall("Camera")
    ]
    cameras = tuple(_vicon_camera(node, frame) for node, frame in frames if frame is not None)
    unposed = tuple(_vicon_name(node) for node, frame in frames if frame is None)
    return Rig(cameras, up=np.array([0.0, 0.0, 1.0]), unposed=unposed).transformed(METRES["mm"])


def _parse_xml(text: str) -> Element:
    if "<!ENTITY" in text:
        raise CalibrationError("it declares XML entities, which no calibration needs")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise CalibrationError(f"its XML is invalid ({error})") from None


def _qualisys_camera(node: Element) -> Camera:
    name = node.get("serial", "")

    def read(tag: str, *keys: str, default: str | None = None) -> np.ndarray:
        child = node.find(tag)
        values = {} if child is None else child.attrib
        return np.concatenate(
            [parse_numbers(values.get(k, default), f"{tag} {k} of camera {name}", 1) for k in keys]
        )

    view = "fov_marker" if node.find("fov_video") is None else "fov_video"
    left, top, right, bottom = read(view, "left", "top", "right", "bottom")
    intrinsics = read("intrinsic", "focalLengthU", "focalLengthV", "centerPointU", "centerPointV")
    fx, fy, cx, cy = intrinsics / _SUBPIXELS
    rows = read("transform", *(f"r{i}{j}" for i in "123" for j in "123")).reshape(3, 3)
    return make_camera(
        name,
        intrinsic_matrix(fx, fy, cx - left, cy - top),
        read("intrinsic", *_QUALISYS_TERMS, default="0"),  # without a unit, so not in 1/64 pixel
        rotation=rows * np.array([[1], [-1], [-1]]),  # its cameras look along -Z, with Y up
        centre=read("transform", "x", "y", "z"),
        size=(right - left + 1, bottom - top + 1),
    )


def _vicon_name(node: Element) -> str:
    return node.get("DEVICEID") or node.get("NAME") or node.get("USERID", "")


def _vicon_camera(node: Element, frame: Element) -> Camera:
    name = _vicon_name(node)
    values = {"PIXEL_ASPECT_RATIO": "1", **node.attrib, **frame.attrib}

    def read(key: str, count: int) -> np.ndarray:
        return parse_numbers(values.get(key), f"{key} of camera {name}", count)

    focal, size = float(read("FOCAL_LENGTH", 1)[0]), read("SENSOR_SIZE", 2)
    aspect, quaternion = float(read("PIXEL_ASPECT_RATIO", 1)[0]), read("ORIENTATION", 4)
    if min(focal, aspect, float(np.linalg.norm(quaternion))) <= 0:
        raise CalibrationError(f"camera {name} has no focal length, aspect ratio or orientation")
    if "VICON_RADIAL2" in values:  # a model's name, the centre, then the terms
        terms = values["VICON_RADIAL2"].split()[3:]
    else:
        terms = values.get("VICON_RADIAL", "").split()
    radial = parse_numbers(" ".join(terms), f"the distortion of camera {name}", 0, 1, 2, 3)
    return make_camera(
        name,
        intrinsic_matrix(focal, focal / aspect, *read("PRINCIPAL_POINT", 2)),
        _invert_radial(radial, focal, float(np.hypot(*size)) / 2),
        rotation=rotations.from_quaternion(quaternion),
        centre=read("POSITION", 3),
        size=size,
    )


def _invert_radial(terms: np.ndarray, focal: float, max_radius: float) -> np.ndarray:
    """Fit OpenCV's coefficients to Vicon's, which map the other way and count in pixels.

    Vicon's ideal radius is r (1 + w1 r^2 + w2 r^4 + w3 r^6) for a distorted radius r.
    """
    distorted = np.linspace(0, max_radius, 200)
    ideal = (distorted + sum(w * distorted ** (3 + 2 * i) for i, w in enumerate(terms))) / focal
    powers = ideal[:, None] ** np.array([3, 5, 7])
    displacement = distorted / focal - ideal
    k = np.linalg.lstsq(powers, displacement, rcond=None)[0]
    if (
        np.abs(powers @ k - displacement).max() * focal > _MAX_REFIT_ERROR
    ):  # a wide lens needs a denominator
        rational = np.column_stack([powers, -distorted / focal * ideal**2])
        k1, k2, k3, k4 = np.linalg.lstsq(rational, displacement, rcond=None)[0]
        if k4 > 0:
            return np.array([k1, k2, 0, 0, k3, k4, 0, 0])
    return np.array([k[0], k[1], 0, 0, k[2]])
