"""Markerless multi-person motion capture from ordinary cameras. docs/api.md shows the use.

The names in `__all__` are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mocap.completion.masking import mask
    from mocap.completion.settings import CompleteSettings, MaskSettings, RefineSettings
    from mocap.completion.stages import complete, refine
    from mocap.data import Detections, Matches, Motion, Source, Track, View
    from mocap.detection.settings import DetectSettings
    from mocap.errors import MocapError
    from mocap.formats.exporting import export
    from mocap.formats.importing import import_path
    from mocap.inbetweening.settings import InbetweenSettings
    from mocap.inbetweening.stage import inbetween, regenerate
    from mocap.matching.settings import MatchSettings
    from mocap.pipeline.api import detect, match, run
    from mocap.store.files import load, opened, save
    from mocap.triangulation.settings import TriangulateSettings
    from mocap.triangulation.stage import triangulate

__all__ = [
    "CompleteSettings",
    "DetectSettings",
    "Detections",
    "InbetweenSettings",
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
    "import_path",
    "inbetween",
    "load",
    "mask",
    "match",
    "opened",
    "refine",
    "regenerate",
    "run",
    "save",
    "triangulate",
]

_HOMES = {
    "completion.masking": ("mask",),
    "completion.settings": ("CompleteSettings", "MaskSettings", "RefineSettings"),
    "completion.stages": ("complete", "refine"),
    "data": ("Detections", "Matches", "Motion", "Source", "Track", "View"),
    "detection.settings": ("DetectSettings",),
    "errors": ("MocapError",),
    "formats.exporting": ("export",),
    "formats.importing": ("import_path",),
    "inbetweening.settings": ("InbetweenSettings",),
    "inbetweening.stage": ("inbetween", "regenerate"),
    "matching.settings": ("MatchSettings",),
    "pipeline.api": ("detect", "match", "run"),
    "store.files": ("load", "opened", "save"),
    "triangulation.settings": ("TriangulateSettings",),
    "triangulation.stage": ("triangulate",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"mocap.{module}"), name)
    raise AttributeError(f"module 'mocap' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
