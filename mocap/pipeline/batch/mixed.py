"""Share a study's options among takes of different kinds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.io.video.sources import video_files
from mocap.pipeline.inputs import FOOTAGE, MOTION, locate
from mocap.pipeline.settings import Request

_MARKERS, _VIDEOS, _FRAMES = "marker files", "videos", "keypoints and images"
# Each option goes to the first of these groups of kinds that the study has, and to no other kind.
# A rate for the keypoints, say, must not replace the rate that a marker file or a video states.
_MEANT_FOR = {
    "fps": ({_FRAMES}, {_VIDEOS}),
    **dict.fromkeys(("units", "up", "cameras"), ({_FRAMES, _VIDEOS},)),
}


def requests_by_take(
    request: Request, takes: dict[str, Path], warn: Callable[[str], None]
) -> dict[str, Request]:
    """Each take's request, without the options that are meant for takes of another kind."""
    requests = dict.fromkeys(takes, request)
    given = [key for key in _MEANT_FOR if key in request.options or key in request.config]
    kinds = {name: kind for name, path in takes.items() if given and (kind := _kind(path))}
    for key in given:
        present = set(kinds.values())
        meant = next((group for group in _MEANT_FOR[key] if group & present), present)
        if others := sorted(present - meant):
            warn(f"`{key}=` is not applied to the study's {' and '.join(others)}.")
        requests |= {n: _without(requests[n], key) for n, kind in kinds.items() if kind in others}
    return requests


def _kind(take: Path) -> str | None:
    with suppress(MocapError, CalibrationError):  # Running the take will say what is wrong.
        source = locate(take)
        if source.kind == MOTION:
            return _MARKERS
        is_video = source.kind == FOOTAGE and all(map(video_files, source.sources().values()))
        return _VIDEOS if is_video else _FRAMES
    return None


def _without(request: Request, key: str) -> Request:
    options, config = (
        {name: value for name, value in own.items() if name != key}
        for own in (request.options, request.config)
    )
    return replace(request, options=options, config=config)
