"""Markerless multi-person motion capture from ordinary cameras. See docs/api.md.

The names in `__all__`, and `__version__`, are the public interface. Each is loaded on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mocap.body.opensim.export import inverse_kinematics
    from mocap.body.opensim.settings import KinematicsSettings
    from mocap.data import Detections, Matches, Motion, Source, Track, View
    from mocap.errors import MocapError
    from mocap.io.importing import import_path
    from mocap.io.motion.exporting import export
    from mocap.io.stagefile.hdf5 import load, opened, save
    from mocap.pipeline.api import detect, match, run
    from mocap.pipeline.gait import gait
    from mocap.stages.completion.masking import mask
    from mocap.stages.completion.settings import CompleteSettings, MaskSettings, RefineSettings
    from mocap.stages.completion.stage import complete, refine
    from mocap.stages.detection.settings import DetectSettings
    from mocap.stages.inbetween.settings import InbetweenSettings
    from mocap.stages.inbetween.stage import inbetween, regenerate
    from mocap.stages.matching.settings import MatchSettings
    from mocap.stages.triangulation.settings import TriangulateSettings
    from mocap.stages.triangulation.stage import triangulate
    from mocap.viz.report.page import report

__all__ = [
    "CompleteSettings",
    "DetectSettings",
    "Detections",
    "InbetweenSettings",
    "KinematicsSettings",
    "MaskSettings",
    "MatchSettings",
    "Matches",
    "MocapError",
    "Motion",
    "RefineSettings",
    "Source",
    "Track",
    "TriangulateSettings",
    "View",
    "complete",
    "detect",
    "export",
    "gait",
    "import_path",
    "inbetween",
    "inverse_kinematics",
    "load",
    "mask",
    "match",
    "opened",
    "refine",
    "regenerate",
    "report",
    "run",
    "save",
    "triangulate",
]

_MODULE_OF = {
    "CompleteSettings": "mocap.stages.completion.settings",
    "DetectSettings": "mocap.stages.detection.settings",
    "Detections": "mocap.data",
    "InbetweenSettings": "mocap.stages.inbetween.settings",
    "KinematicsSettings": "mocap.body.opensim.settings",
    "MaskSettings": "mocap.stages.completion.settings",
    "MatchSettings": "mocap.stages.matching.settings",
    "Matches": "mocap.data",
    "MocapError": "mocap.errors",
    "Motion": "mocap.data",
    "RefineSettings": "mocap.stages.completion.settings",
    "Source": "mocap.data",
    "Track": "mocap.data",
    "TriangulateSettings": "mocap.stages.triangulation.settings",
    "View": "mocap.data",
    "complete": "mocap.stages.completion.stage",
    "detect": "mocap.pipeline.api",
    "export": "mocap.io.motion.exporting",
    "gait": "mocap.pipeline.gait",
    "import_path": "mocap.io.importing",
    "inbetween": "mocap.stages.inbetween.stage",
    "inverse_kinematics": "mocap.body.opensim.export",
    "load": "mocap.io.stagefile.hdf5",
    "mask": "mocap.stages.completion.masking",
    "match": "mocap.pipeline.api",
    "opened": "mocap.io.stagefile.hdf5",
    "refine": "mocap.stages.completion.stage",
    "regenerate": "mocap.stages.inbetween.stage",
    "report": "mocap.viz.report.page",
    "run": "mocap.pipeline.api",
    "save": "mocap.io.stagefile.hdf5",
    "triangulate": "mocap.stages.triangulation.stage",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _read_version()
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    raise AttributeError(f"module 'mocap' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _read_version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("mmdm-mocap")
    except PackageNotFoundError:  # a checkout that was never installed
        return "0+unknown"
