"""The TOML of Pose2Sim, Anipose and FreeMoCap, which share a schema, and of Caliscope."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib import rotations
from calib.camera import Camera, Rig, has_pose
from calib.errors import CalibrationError
from calib.formats.fields import expect, make_camera
from calib.units import parse_unit, parse_up

_CAMERA_KEY = re.compile(r"(cam|camera|port)?[_ -]?\d+", re.I)
_DISTORTION_KEYS = ("distortions", "distortion", "dist", "dist_coeffs")


def parse(text: str, path: Path) -> Rig:
    tables = tomllib.loads(text)
    nested = tables.get("cameras")
    if isinstance(nested, dict) and "matrix" not in nested:  # Caliscope
        turns = {
            _camera_name(key, table): table["rotation_count"]
            for key, table in nested.items()
            if isinstance(table, dict) and table.get("rotation_count") in (-3, -1, 1, 3)
        }
        # The releases that write cam_id decode with PyAV, which ignores rotation metadata.
        stored = any(isinstance(table, dict) and "cam_id" in table for table in nested.values())
        return Rig(_parse_cameras(nested), upright_turns=turns, ignores_rotation=stored)
    rig = Rig(_parse_cameras(tables), metric=False)
    metadata = expect(tables.get("metadata", {}), dict, "metadata")
    if "up" in metadata:
        rig = replace(rig, up=parse_up(metadata["up"]))
    error = metadata.get("position_error", 0.0)
    if not (isinstance(error, int | float) and 0 <= error < np.inf):
        raise CalibrationError("position_error in [metadata] must be a length of 0 or more")
    rig = replace(rig, position_error=float(error))
    if "units" in metadata:
        rig = replace(rig.transformed(parse_unit(metadata["units"])), metric=True)
    return rig


def _parse_cameras(tables: dict[str, Any]) -> tuple[Camera, ...]:
    return tuple(
        _parse_camera(key, table)
        for key, table in tables.items()
        if key != "metadata" and isinstance(table, dict) and _is_camera(key, table)
    )


def _is_camera(key: str, table: dict[str, Any]) -> bool:
    """False for tables that tools add, such as Caliscope's [stereo_0_1] with a relative pose."""
    if "rotation_count" in table:  # Caliscope also lists cameras that it has not calibrated
        return _field(table, "matrix") is not None
    if _CAMERA_KEY.fullmatch(key) or {"name", "size"} <= table.keys():
        return bool(table.keys() & {"matrix", "distortions", "rotation", "translation"})
    return "distortions" in table or (
        "matrix" in table and bool(table.keys() & {"rotation", "size"})
    )


def _field(table: dict[str, Any], key: str) -> Any:
    value = table.get(key)
    return None if value in ("null", []) else value


def _camera_name(key: str, table: dict[str, Any]) -> str:
    return str(next((table[k] for k in ("name", "cam_id", "port") if table.get(k, "") != ""), key))


def _parse_camera(key: str, table: dict[str, Any]) -> Camera:
    name = _camera_name(key, table)
    if not isinstance(table.get("fisheye", False), bool):
        raise CalibrationError(f"fisheye of camera {name} must be true or false, without quotes")
    return make_camera(
        name,
        _field(table, "matrix"),
        next((_field(table, key) for key in _DISTORTION_KEYS if key in table), None),
        rotation=_field(table, "rotation"),
        translation=_field(table, "translation"),
        size=_field(table, "size"),
        fisheye=table.get("fisheye", False),
    )


def render(rig: Rig, path: Path, about: Mapping[str, Any]) -> dict[Path, str]:
    """The unit, the up axis and the uncertainty go in [metadata], which the other tools ignore."""
    import tomli_w

    width = len(str(len(rig.cameras)))  # Anipose sorts the tables by key
    tables = {f"cam_{i:0{width}}": _camera_table(camera) for i, camera in enumerate(rig.cameras)}
    metadata: dict[str, Any] = {"adjusted": False, "error": 0.0, **about}
    if rig.metric:
        metadata["units"] = "m"
    if rig.position_error:
        metadata["position_error"] = float(rig.position_error)
    if rig.up is not None:
        metadata["up"] = rig.up.tolist()
    return {path: tomli_w.dumps({**tables, "metadata": metadata})}


def _camera_table(camera: Camera) -> dict[str, Any]:
    table = {
        "name": camera.name,
        "size": list(camera.size or (0, 0)),
        "matrix": np.asarray(camera.matrix, float).tolist(),
        "distortions": np.asarray(camera.distortion, float).tolist(),
        "fisheye": camera.fisheye,
    }
    if has_pose(camera):
        table["rotation"] = rotations.to_vector(camera.rotation).tolist()
        table["translation"] = np.asarray(camera.translation, float).tolist()
    return table
