"""The detection stage: from videos or image folders to 2D keypoints."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from calib.camera import Rig
from calib.names import natural_key
from mocap.data import Detections, Progress, View
from mocap.detection.blazepose.tracking import BlazePose
from mocap.detection.chunks import detect_camera, read_view
from mocap.detection.interface import Detector
from mocap.detection.journal import Journal
from mocap.detection.settings import DetectSettings
from mocap.detection.threads import run_jobs
from mocap.errors import MocapError
from mocap.formats.importing import DEFAULT_FPS
from mocap.formats.limits import MAX_CAMERAS, check_limit
from mocap.rigging.prepare import pair_rig
from mocap.store.digests import file_digest
from mocap.video.reading import Footage, probe
from mocap.video.sources import numbered_images

_METHOD = 1  # raised whenever the same input gives other chunks than before


def detect(
    sources: Mapping[str, Path],
    settings: DetectSettings | None = None,
    *,
    rig: Rig | None = None,
    fps: float | None = None,
    resume_dir: Path | None = None,
    progress: Progress | None = None,
) -> Detections:
    """Find the people in each camera's video or image folder.

    `fps` overrules the first camera's rate. Finished chunks are kept in `resume_dir`, and the
    next call goes on from them, even if they come from calls with one camera each.
    """
    settings = settings or DetectSettings()
    paths = {name: Path(sources[name]).absolute() for name in sorted(sources, key=natural_key)}
    _check(paths, fps, settings)
    footage = {name: probe(path) for name, path in paths.items()}
    if rig is not None:
        pair_rig(rig, {name: info.size for name, info in footage.items()})  # fail before the work
    detector = load_detector(settings)
    total = sum(info.count or 0 for info in footage.values())
    with ExitStack() as stack:
        folder = Path(resume_dir or stack.enter_context(tempfile.TemporaryDirectory()))
        keys = {name: _key(path, settings) if resume_dir else None for name, path in paths.items()}
        journals = {name: Journal(folder, name, keys[name]) for name in paths}
        jobs = [detect_camera(paths[n], footage[n], detector, journals[n]) for n in paths]
        run_jobs(jobs, total, progress)
        results = [read_view(n, paths[n], footage[n], journals[n]) for n in paths]
        rate, notes = _rate(footage, fps)
        found = Detections(
            joint_names=detector.joint_names,
            fps=rate,
            views=tuple(view for view, _ in results),
            settings={"detect": asdict(settings)},
            notes=(*notes, *(note for _, own in results for note in own)),
        )
    stretch = next((info.fps / rate for info in footage.values() if info.fps), 1.0) if fps else 1.0
    views = tuple(_stretched(view, stretch) for view in found.views)
    return replace(found, views=views, notes=found.notes + _empty_views(views))


def load_detector(settings: DetectSettings) -> Detector:
    """The detector that the settings name, with its weights fetched and compiled."""
    return BlazePose(settings.people)


def _check(paths: Mapping[str, Path], fps: float | None, settings: DetectSettings) -> None:
    if not paths:
        raise MocapError("No footage was given. Give a video or an image folder for each camera.")
    check_limit(next(iter(paths.values())).parent, len(paths), MAX_CAMERAS, "cameras")
    if fps is not None and not 0 < fps < math.inf:
        raise MocapError(f"A frame rate of {fps} is impossible. Give --fps above 0.")
    for path in settings.files():
        if not path.is_file():
            raise MocapError(f"{path} is not a file. Check the detector's model and config.")


def _key(path: Path, settings: DetectSettings) -> dict[str, Any]:
    """All that one camera's chunks depend on."""
    images = numbered_images(path) if path.is_dir() else [(0, path)]
    return {
        "method": _METHOD,
        "settings": asdict(replace(settings, recover=True)),
        "models": [file_digest(file) for file in settings.files()],
        "footage": [(number, _digest(file)) for number, file in images],
    }


def _digest(path: Path) -> str | None:
    try:
        return file_digest(path)
    except OSError:
        return None  # the reader leaves this image out, with a warning


def _rate(footage: Mapping[str, Footage], fps: float | None) -> tuple[float, list[str]]:
    name, stated = next(((n, info.fps) for n, info in footage.items() if info.fps), ("", None))
    if fps is None and stated is None:
        return DEFAULT_FPS, [f"Images state no frame rate: {DEFAULT_FPS:g} is assumed. Give --fps."]
    if fps and stated and abs(fps / stated - 1) > 0.01:
        return fps, [f"{name} states {stated:.5g} frames a second; --fps makes that {fps:g}."]
    return fps or stated or DEFAULT_FPS, []


def _stretched(view: View, factor: float) -> View:
    return view if view.times is None else replace(view, times=view.times * factor)


def _empty_views(views: tuple[View, ...]) -> tuple[str, ...]:
    empty = [view.name for view in views if not view.counts.any()]
    advice = "People should be well lit and fill at least a sixth of the picture's long side."
    return (f"Nobody was found in {', '.join(empty)}. {advice}",) if empty else ()
