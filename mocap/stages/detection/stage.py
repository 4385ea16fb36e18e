"""The detection stage: from videos or image folders to 2D keypoints."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from calib.camera import Rig
from calib.names import natural_key
from mocap.data import Detections, Progress, View
from mocap.errors import MocapError
from mocap.io.downloads import Bundle, fetch
from mocap.io.filesystem import file_digest
from mocap.io.frame_range import at_rate
from mocap.io.limits import MAX_CAMERAS, check_limit, check_rate, no_rate_error
from mocap.io.timestamps import find_timestamps
from mocap.io.video.reading import probe
from mocap.io.video.sources import numbered_images, video_files
from mocap.parallel import parallel_map, usable_cores
from mocap.rig.orientation import orient_rig
from mocap.rig.prepare import pair_rig
from mocap.stages.detection.blazepose.tracking import BlazePose
from mocap.stages.detection.chunks import detect_camera, read_view, run_jobs
from mocap.stages.detection.interface import Detector
from mocap.stages.detection.journal import Journal
from mocap.stages.detection.keyframes import KeyFrames
from mocap.stages.detection.settings import QUALITIES, DetectSettings
from mocap.stages.detection.topdown import (
    RTMPOSE,
    YOLOX,
    PoseModel,
    RtmPose,
    TopDown,
    TrackingTopDown,
    Yolox,
    as_person_detector,
)

_JOURNAL_VERSION = 8  # Increase it whenever the same input gives other chunks than before.
_FIRST_PASS_SHARE = (
    0.9  # The first pass fills this much of the progress bar if a second may follow.
)
_FPS_TOLERANCE = 0.01  # A given rate this close to the video's, as 30 is to 29.97, gets no note.


def detect(
    sources: Mapping[str, Path],
    settings: DetectSettings | None = None,
    *,
    rig: Rig | None = None,
    fps: float | None = None,
    second_pass: Callable[..., Detections] | None = None,
    frames: range | None = None,
    resume_dir: Path | None = None,
    progress: Progress | None = None,
) -> Detections:
    """Find the people in each camera's video or image folder.

    `fps` overrides the first camera's rate. With a `rig`, `second_pass` recovers missed people.
    Finished chunks are kept in `resume_dir`, and the next call resumes from them, even if they
    come from calls with one camera each.
    """
    settings = settings or DetectSettings()
    paths = {name: Path(sources[name]).absolute() for name in sorted(sources, key=natural_key)}
    _check_inputs(paths, fps, settings)
    footage = dict(parallel_map(lambda name: probe(paths[name]), paths, usable_cores()))
    stated_rate = next((info.fps for info in footage.values() if info.fps), fps)
    if stated_rate is None:
        raise no_rate_error(next(iter(paths.values())))
    check_rate(next(iter(paths.values())), fps or stated_rate)
    if rig is not None:
        rig = orient_rig(rig, {name: info.size for name, info in footage.items()}, paths)
        pair_rig(rig, {name: info.size for name, info in footage.items()})  # fail before the work
    detector = load_detector(settings)
    may_recover = rig is not None and settings.recover and len(paths) > 1
    split = _FIRST_PASS_SHARE if may_recover else 1.0
    quality = QUALITIES[settings.quality]
    grids = {n: KeyFrames.for_camera(n, footage[n].fps or fps, quality) for n in paths}
    total = sum(info.count or 0 for info in footage.values())
    with ExitStack() as stack:
        folder = Path(resume_dir or stack.enter_context(tempfile.TemporaryDirectory()))
        keys: dict[str, Any] = {
            name: [_journal_key(path, settings), grids[name].stride] if resume_dir else None
            for name, path in paths.items()
        }
        rate = next(iter(footage.values())).fps
        spans = {n: frames and at_rate(frames, footage[n].fps, rate) for n in paths}
        if frames:
            keys = {name: key and [key, str(spans[name])] for name, key in keys.items()}
            total = sum(min(footage[n].count or 0, len(spans[n] or ())) for n in paths)
        journals = {name: Journal(folder, name, keys[name]) for name in paths}
        jobs = [
            detect_camera(paths[n], footage[n], detector, grids[n], journals[n], spans[n])
            for n in paths
        ]
        run_jobs(jobs, total, _scale_progress(progress, total, 0, split))
        results = [read_view(n, paths[n], footage[n], journals[n]) for n in paths]
        found = Detections(
            joint_names=detector.joint_names,
            fps=stated_rate,
            views=tuple(view for view, _ in results),
            settings={"detect": asdict(settings)},
            notes=tuple(dict.fromkeys(note for _, notes in results for note in notes)),
        )
        if second_pass and may_recover and _may_have_missed(found, settings):
            rest = _scale_progress(progress, total, split, 1)
            found = second_pass(found, rig, detector, settings, folder, keys, rest)
    if progress:
        progress(total, total)
    if fps is not None:
        is_timed = any(info.timed for info in footage.values())
        found = replace(found, fps=fps) if is_timed else _apply_fps(found, fps)
    return replace(found, notes=found.notes + _empty_view_notes(found.views))


def _check_inputs(paths: Mapping[str, Path], fps: float | None, settings: DetectSettings) -> None:
    if not paths:
        raise MocapError("No footage was given. Give a video or an image folder for each camera.")
    check_limit(next(iter(paths.values())).parent, len(paths), MAX_CAMERAS, "cameras")
    if fps is not None:
        check_rate(next(iter(paths.values())), fps)
    for path in settings.files():
        if not path.is_file():
            raise MocapError(f"{path} is not a file. Check the detector's model and config.")


def _journal_key(path: Path, settings: DetectSettings) -> dict[str, Any]:
    """All that one camera's chunks depend on."""
    images = list(enumerate(video_files(path))) or numbered_images(path)
    timestamps = find_timestamps(path.parent, path.stem)
    return {
        "timestamps": timestamps and file_digest(timestamps),
        "method": _JOURNAL_VERSION,
        "settings": asdict(replace(settings, recover=True, hands=False)),
        "models": [file_digest(file) for file in settings.files()],
        "footage": [(number, _digest_if_readable(file)) for number, file in images],
    }


def _digest_if_readable(path: Path) -> str | None:
    try:
        return file_digest(path)
    except OSError:
        return None  # the reader leaves this image out, with a warning


def _scale_progress(
    progress: Progress | None, total: int, start: float, end: float
) -> Progress | None:
    """Map one pass's progress to the range from `start` to `end` of the whole."""
    if progress is None:
        return None
    return lambda done, of: progress(
        int(total * (start + (end - start) * done / max(of, 1))), total
    )


def _may_have_missed(found: Detections, settings: DetectSettings) -> bool:
    """Whether two views see somebody, and one may have missed a person."""
    if sum(bool(view.counts.any()) for view in found.views) < 2:
        return False
    if settings.people is None:
        return any((view.counts != 1).any() for view in found.views)
    return any(view.counts.min() < settings.people for view in found.views)


def _apply_fps(found: Detections, fps: float) -> Detections:
    """Apply the user's frame rate. All cameras' timestamps are scaled alike."""
    video = next((view.name for view in found.views if view.times is not None), None)
    time_scale = found.fps / fps
    views = tuple(
        v if v.times is None else replace(v, times=v.times * time_scale) for v in found.views
    )
    note = f"{video} states {found.fps:.5g} frames a second; `fps=` makes that {fps:g}."
    notes = (*found.notes, note) if abs(time_scale - 1) > _FPS_TOLERANCE else found.notes
    return replace(found, fps=fps, views=views, notes=notes)


def _empty_view_notes(views: tuple[View, ...]) -> tuple[str, ...]:
    empty = [view.name for view in views if not view.counts.any()]
    advice = "People should be well lit and fill at least a sixth of the image's long side."
    return (f"Nobody was found in {', '.join(empty)}. {advice}",) if empty else ()


def load_detector(settings: DetectSettings) -> Detector:
    """Load BlazePose, or a top-down model that takes its boxes from YOLOX or BlazePose."""
    quality = QUALITIES[settings.quality]
    if settings.detector == "blazepose":
        thorough = quality.key_rate is None
        return BlazePose(
            settings.people, heavy=quality.heavy, thorough=thorough, sweeps=quality.sweeps
        )
    model: PoseModel
    if settings.detector == "rtmpose":
        model = RtmPose(_model_file(settings.pose_model, RTMPOSE), settings.skeleton)
        person_model = settings.person_model
    else:
        from mocap.stages.detection.mmpose import MmPose

        model = MmPose(
            Path(str(settings.pose_config)), Path(str(settings.pose_model)), settings.device
        )
        person_model = settings.person_model or "blazepose"
    if person_model == "blazepose":
        return TopDown(as_person_detector(BlazePose(settings.people)), model)
    kind = TopDown if quality.key_rate is None else TrackingTopDown
    return kind(Yolox(_model_file(person_model, YOLOX)), model)


def _model_file(given: str | None, default: Bundle) -> Path:
    return Path(given) if given else fetch(default) / default.members[0].name
