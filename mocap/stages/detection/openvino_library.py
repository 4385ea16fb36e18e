"""OpenVINO itself, loaded when it is first needed."""

from __future__ import annotations

import sys
from functools import cache
from types import ModuleType
from typing import Any

_CONVERTER = "openvino.tools.ovc"


def import_openvino() -> ModuleType:
    """Import OpenVINO without its model converter, which sends telemetry when it is imported."""
    modules: dict[str, Any] = sys.modules
    if "openvino" in modules:
        return modules["openvino"]
    modules[_CONVERTER] = None  # importing it now fails, which OpenVINO allows for
    try:
        import openvino
    finally:
        del modules[_CONVERTER]
    return openvino


@cache
def core() -> Any:
    return import_openvino().Core()
