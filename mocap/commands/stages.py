"""The stage commands. Each only declares its flags, which are passed to the pipeline by name."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from mocap.commands import options as o


def run(
    path: Annotated[
        Path, Argument(metavar="INPUT", help="Videos, image folders, keypoint files or 3D motion.")
    ],
    out: o.Out = o.DEFAULT_OUT,
    calib: o.Calib = None,
    height: o.Height = None,
    range: o.Range = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    skeleton: o.Skeleton = None,
    mapping: o.Mapping = None,
    encoding: o.Encoding = None,
    detector: o.Detector = None,
    quality: o.Quality = None,
    pose_model: o.PoseModel = None,
    pose_config: o.PoseConfig = None,
    person_model: o.PersonModel = None,
    recover: o.Recover = None,
    hands: o.Hands = None,
    method: o.Method = None,
    ckpt: o.Model = None,
    steps: o.Steps = None,
    subject: o.Subject = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Run every stage, and write the report."""
    _execute("run", locals())


def detect(
    path: Annotated[
        Path, Argument(metavar="FOLDER", help="One video or image folder for each camera.")
    ],
    out: o.Out = o.DEFAULT_OUT,
    calib: o.Calib = None,
    height: o.Height = None,
    range: o.Range = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    skeleton: o.Skeleton = None,
    detector: o.Detector = None,
    quality: o.Quality = None,
    pose_model: o.PoseModel = None,
    pose_config: o.PoseConfig = None,
    person_model: o.PersonModel = None,
    recover: o.Recover = None,
    hands: o.Hands = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Find the people's 2D keypoints in each camera's footage."""
    _execute("detect", locals())


def import_files(
    path: Annotated[Path, Argument(metavar="PATH", help="A take's keypoint files, or 3D motion.")],
    out: o.Out = o.DEFAULT_OUT,
    calib: o.Calib = None,
    height: o.Height = None,
    range: o.Range = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    skeleton: o.Skeleton = None,
    mapping: o.Mapping = None,
    encoding: o.Encoding = None,
    hands: o.Hands = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Read other tools' 2D keypoints, or TRC, C3D or BVH."""
    _execute("import", locals())


def match(
    out: o.Out = o.DEFAULT_OUT,
    calib: o.Calib = None,
    height: o.Height = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Match the detections across cameras and over time."""
    _execute("match", locals())


def triangulate(
    out: o.Out = o.DEFAULT_OUT,
    calib: o.Calib = None,
    height: o.Height = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Reconstruct each person's joints in 3D."""
    _execute("triangulate", locals())


def mask(
    out: o.Out = o.DEFAULT_OUT,
    calib: o.Calib = None,
    height: o.Height = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Mark the joints that are too unreliable to keep."""
    _execute("mask", locals())


def complete(
    out: o.Out = o.DEFAULT_OUT,
    method: o.Method = None,
    ckpt: o.Model = None,
    steps: o.Steps = None,
    draw: o.Draw = None,
    calib: o.Calib = None,
    height: o.Height = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Generate only the masked and missing joints."""
    _execute("complete", locals())


def refine(
    out: o.Out = o.DEFAULT_OUT,
    method: o.Method = None,
    ckpt: o.Model = None,
    steps: o.Steps = None,
    draw: o.Draw = None,
    calib: o.Calib = None,
    height: o.Height = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Denoise the whole motion."""
    _execute("refine", locals())


def fit(
    out: o.Out = o.DEFAULT_OUT,
    subject: o.Subject = None,
    stage: o.Stage = None,
    calib: o.Calib = None,
    height: o.Height = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
    force: o.Force = False,
) -> None:
    """Fit an articulated, scaled body to each person."""
    _execute("fit", locals())


def _execute(command: str, flags: dict[str, Any]) -> None:
    from calib.units import parse_length
    from mocap.commands.running import run_command

    if flags["height"] is not None:
        flags["height"] = parse_length(flags["height"])
    run_command(command, **flags)
