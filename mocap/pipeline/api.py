"""The public functions that combine several steps: `run`, `detect`, `match`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from calib.camera import Rig
from mocap.data import Detections, Matches, Progress
from mocap.io.frame_range import parse_range
from mocap.io.stagefile.workspace import stage_file
from mocap.pipeline.config import load_settings, make_request
from mocap.pipeline.inputs import locate, locate_footage
from mocap.pipeline.match_input import calibrate, prepare
from mocap.pipeline.one_camera import match_alone
from mocap.pipeline.runner import start_run
from mocap.rig.prepare import select_cameras
from mocap.stages.detection.settings import DetectSettings
from mocap.stages.matching.settings import MatchSettings


def run(
    path: Path | str,
    out: Path | str = "mocap-out",
    *,
    config: Path | str | None = None,
    force: bool = False,
    **options: Any,
) -> Path:
    """Run every stage that is missing or stale and write the report, as `mocap run` does.

    It prints nothing. Warnings are in the result's `notes`.

    Args:
        path: The take: a video, a folder of videos, image folders or keypoints, or 3D motion.
        out: The folder for the stage files and `report.html`.
        config: A TOML file of settings, or the name of a preset.
        force: Also run the stages that are up to date.
        **options: The flags of `mocap run`, with underscores for hyphens, such as `people=2`.

    Returns:
        The path of `refined.h5`. The fitted bodies are in `body.h5` beside it.

    Example:
        >>> motion = mocap.load(mocap.run("videos", "mocap-out", people=2))
    """
    request = make_request("run", config, options)
    with start_run(Path(out), request, locate(path), force=force) as pipeline:
        pipeline.execute()
        pipeline.update_report()
    return stage_file(Path(out), "refined")


def detect(
    folder: Path | str,
    settings: DetectSettings | None = None,
    *,
    rig: Rig | None = None,
    cameras: Sequence[str] | None = None,
    fps: float | None = None,
    range: str | None = None,
    progress: Progress | None = None,
) -> Detections:
    """Detect people's 2D keypoints in each camera's footage.

    Args:
        folder: A folder with one video, or one folder of images, for each camera.
        settings: The detector and its options; None for the defaults.
        rig: A calibration. With one, each view is searched again for people whom others see.
        cameras: The names of the cameras to use; None for all.
        fps: Frames per second, if the footage states none or a wrong one.
        range: Only these source frames, such as "100:400" for 100 to 399.
        progress: Called with the work done and the total.

    Returns:
        The keypoints of every camera.

    Example:
        >>> detections = mocap.detect("videos", mocap.DetectSettings(people=2))
    """
    from mocap.pipeline.recovery import recover
    from mocap.stages.detection import stage
    from mocap.stages.detection.hands.stage import add_hands

    take = load_settings(cameras=cameras, fps=fps).source
    sources = locate_footage(folder).sources(take.cameras)
    frames = parse_range(range)
    found: Any = stage.detect(
        sources,
        settings,
        rig=rig,
        second_pass=recover,
        fps=take.fps,
        frames=frames,
        progress=progress,
    )
    if settings and settings.hands:
        found = add_hands(found, progress)
    return found


def match(
    detections: Detections,
    rig: Rig | None,
    settings: MatchSettings | None = None,
    *,
    cameras: Sequence[str] | None = None,
    sync: str | None = None,
    rig_mode: str | None = None,
    height: float | None = None,
    units: str | None = None,
    up: str | None = None,
    progress: Progress | None = None,
) -> Matches:
    """Associate detections across cameras and over time, so that each belongs to a person.

    The detections' cameras are first paired with the calibration's by name, and put on one
    timeline. Their clocks and the calibration are corrected where that is certain.

    Args:
        detections: The result of `detect` or `import_path`.
        rig: The calibration, from `calib.read_rig`; None to calibrate from the people.
        settings: The matching options; None for the defaults.
        cameras: The names of the cameras to use; None for all.
        sync: "check" (the default), "auto", "none", offsets in seconds such as "cam2=0.5", or the
            path of a `sync.json`.
        rig_mode: "refine" corrects the calibration, and is the default; "fixed" does not.
        height: With one camera or no calibration, the people's mean height in metres.
        units: The calibration's length unit, such as "mm". By default the file's, or inferred.
        up: The world's up axis, such as "z" or "-y". By default the file's, or inferred.
        progress: Called with the work done and the total.

    Returns:
        Each person's keypoints in every camera, with the calibration in metres.

    Example:
        >>> detections = mocap.load("mocap-out/detections.h5")
        >>> matches = mocap.match(detections, calib.read_rig("calibration.toml"))
    """
    from mocap.stages.matching import stage

    options = {"sync": sync, "rig": rig_mode, "height": height, "units": units, "up": up}
    take, plan = load_settings(None, cameras=cameras, **options).take, None
    if len((chosen := select_cameras(detections, take.cameras)).views) == 1:
        return match_alone(chosen, rig, take, settings)
    if rig is None:
        detections, calibration, plan = calibrate(detections, take)
        rig = calibration.rig
    return stage.match(*prepare(detections, rig, take, plan), settings, progress=progress)
