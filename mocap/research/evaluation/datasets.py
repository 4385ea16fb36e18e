"""Loaders of the Shelf and Campus benchmarks: keypoints, calibration and `actorsGT.mat`."""

from __future__ import annotations

import os
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.camera import Rig
from calib.names import pair_names
from mocap.data import Detections, Progress
from mocap.errors import MocapError
from mocap.pipeline.settings import Settings, TakeSettings, resolve
from mocap.research import cmu

FPS = 25.0
ACTORS = 3
FRAMES = {"shelf": ((300, 600),), "campus": ((350, 470), (650, 750))}  # both ends included

_TRUTH_FILE = "actorsGT.mat"
_REQUIRED_FILES = {
    "shelf": _TRUTH_FILE,
    "campus": _TRUTH_FILE,
    "cmu": cmu.INDEX,
    "lab": "gait-lab/walking1.mot",
}
_SHELF_CAMPUS_URL = "https://campar.in.tum.de/Chair/MultiHumanPose"
_HOW_TO_GET = {
    "shelf": f"Get Shelf from {_SHELF_CAMPUS_URL} and unpack it",
    "campus": f"Get Campus from {_SHELF_CAMPUS_URL} and unpack it",
    "lab": "Get the gait lab's trials from github.com/keenon/AddBiomechanics, and put them",
    "cmu": "Get the CMU motion capture database (http://mocap.cs.cmu.edu) as BVH files, "
    "convert them with `python -m mocap.research.build_cmu`, and put the result",
}


@dataclass(frozen=True, eq=False)
class Truth:
    """The annotations of the frames and actors that the protocol scores."""

    name: str  # shelf or campus
    frames: np.ndarray  # int64 [T]
    positions: (
        np.ndarray
    )  # [T, ACTORS, 14, 3] metres, Z up, in protocol.JOINTS; NaN = not annotated


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A data set as `match` takes it, with its ground truth."""

    detections: Detections
    rig: Rig
    truth: Truth
    unprepared: tuple[Detections, Rig]  # as they were read
    take: TakeSettings  # how they were prepared

    @classmethod
    def from_inputs(
        cls, detections: Detections, rig: Rig, take: TakeSettings, truth: Truth
    ) -> Benchmark:
        from mocap.pipeline.match_input import prepare

        return cls(*prepare(detections, rig, take), truth, (detections, rig), take)

    def with_cameras(self, names: tuple[str, ...]) -> Benchmark:
        """The benchmark with only these cameras, prepared again so that the others leak nothing."""
        return self.from_inputs(*self.unprepared, replace(self.take, cameras=names), self.truth)


def find_dataset(name: str, data: Path | str | None = None) -> Path:
    """Find the set in `data` (its folder or the one above), $MOCAP_DATA/<name> or data/<name>."""
    if data is not None:
        places = [Path(data) / name, Path(data)]
    else:
        places = [Path(root) / name for root in (os.environ.get("MOCAP_DATA"), "data") if root]
    for place in places:
        if (place / _REQUIRED_FILES[name]).is_file():
            return place
    raise MocapError(
        f"The {name} data set was not found: there is no {_REQUIRED_FILES[name]} in "
        f"{' or '.join(map(str, places))}. {_HOW_TO_GET[name]} in data/{name}, or name its folder "
        "with `data=`, or the folder above it in MOCAP_DATA."
    )


def load_truth(name: str, data: Path | str | None = None) -> Truth:
    """Read the annotations of "shelf" or "campus"."""
    from scipy.io import loadmat

    path = find_dataset(name, data) / _TRUTH_FILE
    frames = np.concatenate([np.arange(first, last + 1) for first, last in FRAMES[name]])
    positions = np.full((len(frames), ACTORS, 14, 3), np.nan)
    try:
        actors = loadmat(path, variable_names=["actor3D"])["actor3D"].ravel()
        for actor in range(ACTORS):
            for row, pose in enumerate(actors[actor].ravel()[frames]):
                if pose.size:
                    positions[row, actor] = pose
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise MocapError(
            f"{path} is not the annotation file of {name} ({error}). "
            f"Get it again from {_SHELF_CAMPUS_URL}."
        ) from error
    if np.isnan(positions).all(axis=(0, 2, 3)).any():
        raise MocapError(
            f"{path} lacks some of the {ACTORS} actors in the frames that {name} is scored on. "
            "Check that `dataset=` and `data=` name the same data set."
        )
    return Truth(name, frames, positions)


def load_benchmark(
    name: str,
    data: Path | str | None = None,
    *,
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Benchmark:
    """Read `keypoints/` where the set has that folder; otherwise detect on `Camera*/`."""
    from calib.formats import read_rig
    from mocap.io.importing import import_path

    folder, settings = find_dataset(name, data), settings or resolve([])
    truth, take = load_truth(name, folder), settings.take
    rig = read_rig(Path(take.calib) if take.calib else _find_calibration(name, folder))
    if (folder / "keypoints").is_dir():
        detections = import_path(folder / "keypoints", fps=FPS, skeleton=take.skeleton)
        if not isinstance(detections, Detections):
            raise MocapError(f"{folder / 'keypoints'} holds 3D motion. Put 2D keypoints there.")
    else:
        detections = _detect(folder, truth.frames, rig, settings, progress)
        detections, truth = _keep_detected_frames(detections, truth)
    return Benchmark.from_inputs(detections, rig, take, truth)


def _find_calibration(name: str, folder: Path) -> Path:
    for path in (folder / f"calibration_{name}.json", folder / "Calibration"):
        if path.exists():
            return path
    raise MocapError(
        f"{folder} holds neither Calibration/P*.txt nor calibration_{name}.json. "
        f"Get the whole data set from {_SHELF_CAMPUS_URL}."
    )


def _detect(
    folder: Path, frames: np.ndarray, rig: Rig, settings: Settings, progress: Progress | None
) -> Detections:
    """Detect on the scored frames alone, which are a tenth of the official images."""
    from mocap.io.video.sources import find_sources, numbered_images
    from mocap.pipeline.recovery import recover
    from mocap.stages.detection.stage import detect

    cameras = {name: p for name, p in find_sources(folder).items() if name.startswith("Camera")}
    if cameras and settings.take.cameras:
        chosen = pair_names(settings.take.cameras, list(cameras), where=str(folder)).values()
        cameras = {name: path for name, path in cameras.items() if name in chosen}
    wanted, sources = set(frames.tolist()), {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, path in cameras.items():
            for number, image in numbered_images(path):
                if number in wanted:
                    sources[name] = Path(scratch, name)
                    sources[name].mkdir(exist_ok=True)
                    _link(image, sources[name] / f"{number}{image.suffix}")
        if not sources:
            raise MocapError(
                f"{folder} holds neither keypoints/ nor the scored frames in Camera*/ image "
                f"folders. Get the whole data set from {_SHELF_CAMPUS_URL}."
            )
        return detect(
            sources, settings.detect, rig=rig, second_pass=recover, fps=FPS, progress=progress
        )


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source.resolve())
    except OSError:  # Windows keeps links for administrators
        shutil.copyfile(source, target)


def _keep_detected_frames(detections: Detections, truth: Truth) -> tuple[Detections, Truth]:
    """Where images are absent, score the frames that are present, and say so."""
    present = np.isin(truth.frames, np.concatenate([view.frames for view in detections.views]))
    if present.all():
        return detections, truth
    note = (
        f"Only {present.sum()} of the protocol's {len(present)} frames have images, and only they "
        "are scored: these figures cannot be compared with published ones."
    )
    return (
        replace(detections, notes=(*detections.notes, note)),
        replace(truth, frames=truth.frames[present], positions=truth.positions[present]),
    )
