"""The causal step from the cameras' newest frames to poses, with or without a calibration."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from calib.camera import Rig, ideal_camera
from calib.formats.files import CALIBRATION_FILE, find_calibration, read_rig
from calib.names import pair_names
from mocap.errors import MocapError
from mocap.io.video.reading import Frame
from mocap.live.camera import Notify
from mocap.live.detection import LiveDetector
from mocap.live.estimator import PoseEstimator, Poses
from mocap.live.guide import CalibrationGuide
from mocap.live.history import KeypointHistory
from mocap.live.one_view import OneViewEstimator
from mocap.live.sources import CameraSource, Kind
from mocap.monocular.camera import TYPICAL_FOCAL
from mocap.pipeline.live_settings import LiveSettings
from mocap.pipeline.one_camera import find_lens
from mocap.rig.conversion import write_with_backup
from mocap.rig.orientation import orient_rig
from mocap.rig.prepare import override_world, pair_rig
from mocap.rig.sync.offsets import parse_offsets
from mocap.stages.detection.settings import QUALITIES

Hold = Callable[[], AbstractContextManager[None]]  # entered around work that is done only once


class LivePipeline:
    """Everything that can be checked or loaded is, before any camera is opened.

    With `out`, the calibration is saved there, beside the recording.
    """

    def __init__(
        self,
        sources: Sequence[CameraSource],
        settings: LiveSettings,
        out: Path | None,
        notify: Notify,
    ) -> None:
        if len(sources) == 1 and settings.height is None:
            raise MocapError(
                f"There is only one camera, {sources[0]}, which cannot tell how large you are. "
                "Give your height in metres, as in `height=1.75`, or add a camera."
            )
        self._settings, self._out, self._notify = settings, out, notify
        self._names = [source.name for source in sources]
        self._videos = {s.name: Path(s.address) for s in sources if s.kind is Kind.FILE}
        self._given = self._read_calibration()
        self._offsets: Mapping[str, float] = {}
        if not settings.estimates_offsets:
            self._offsets = parse_offsets(settings.sync, self._names).offsets
        heavy = QUALITIES[settings.quality].heavy
        self.detector = LiveDetector(settings.people, heavy, settings.hands)
        self._sizes: dict[str, tuple[int, int]] = {}
        self._guide: CalibrationGuide | None = None
        self.estimator: PoseEstimator | OneViewEstimator | None = None
        self.has_fitted = False  # whether anybody has got a body yet

    @property
    def rig(self) -> Rig | None:
        """The calibration in metres, once somebody has been matched."""
        return None if self.estimator is None else self.estimator.rig

    @property
    def instruction(self) -> str:
        """What the user should do to get poses; empty once they have some."""
        if self._guide is not None:
            return self._guide.instruction
        if self.estimator is None:
            return f"Waiting for {', '.join(n for n in self._names if n not in self._sizes)}."
        cameras = "the camera" if len(self._names) == 1 else "two cameras"
        return "" if self.has_fitted else f"Stand where {cameras} can see you."

    def step(self, frames: Mapping[str, Frame], hold: Hold = nullcontext) -> Poses | None:
        """Take the newest frame of some cameras. Returns None while it waits or calibrates."""
        if self.estimator is None and self._guide is None:
            with hold():
                self._start(frames)
            return None
        sightings = self.detector(frames)
        if self._guide is not None:
            self._guide.add(sightings)
            if self._guide.has_enough:
                with hold():
                    self._calibrate(self._guide)
            return None
        assert self.estimator is not None
        with nullcontext() if self.has_fitted else hold():
            poses = self.estimator.step(sightings)
        self.has_fitted |= bool(poses and poses.people)
        return poses

    def finish(self) -> None:
        """Call this when the cameras have ended. It raises if they gave no result at all."""
        if self._guide is not None and self._guide.has_begun:
            self._calibrate(self._guide)
        was_calibrated = self._given is None and isinstance(self.estimator, PoseEstimator)
        if not (self.has_fitted or was_calibrated):
            raise MocapError(f"The cameras ended before anybody was captured. {self.instruction}")

    def _read_calibration(self) -> Rig | None:
        """The one given, or one beside the files or in the current folder; None to make one."""
        settings = self._settings
        if len(self._names) == 1:
            return find_lens(self._names[0], settings.calib, self._videos.get(self._names[0]))
        if settings.calib is None and settings.height is not None:
            return None
        path: str | Path | None = settings.calib
        if path is None and len(self._videos) == len(self._names):
            folders = [video.absolute().parent for video in self._videos.values()]
            path = find_calibration(os.path.commonpath(folders))
        if path is None and Path(CALIBRATION_FILE).is_file():
            path = CALIBRATION_FILE
        if path is None:
            raise MocapError(
                "There is no calibration. Give one with `calib=`, or give your height in metres, "
                "as in `height=1.75`, to calibrate by walking around."
            )
        rig = read_rig(path)
        pair_names(self._names, rig.names + rig.unposed, where=rig.source)
        if settings.calib is None:
            self._notify(f"The calibration is {path}. If a camera has moved, give `height=`.")
        return rig

    def _start(self, frames: Mapping[str, Frame]) -> None:
        """Begin once each camera has shown the size of its images."""
        self.detector(frames)
        self._sizes |= {name: frame.pixels.shape[1::-1] for name, frame in frames.items()}
        if len(self._sizes) < len(self._names):
            return
        sizes = {name: self._sizes[name] for name in self._names}
        self._history = KeypointHistory(self.detector.joint_names, sizes)
        if len(sizes) == 1:
            ((name, size),) = sizes.items()
            camera = ideal_camera(name, size, TYPICAL_FOCAL * max(size))
            if self._given is not None:
                (camera,) = pair_rig(orient_rig(self._given, sizes, self._videos), sizes)[0].cameras
            height, names = self._settings.height or 0.0, self.detector.joint_names
            self.estimator = OneViewEstimator(camera, names, height, self._settings.people)
            return
        if self._given is None:
            height, sync = self._settings.height or 0.0, self._settings.sync
            self._guide = CalibrationGuide(self._history, height, sync, self._notify)
            return
        rig, notes = pair_rig(orient_rig(self._given, sizes, self._videos), sizes)
        for note in notes:
            self._notify(note)
        if self._out is not None:
            self._save(override_world(rig, self._settings.units, self._settings.up), self._out)
        self._estimate_with(rig, self._offsets)

    def _calibrate(self, guide: CalibrationGuide) -> None:
        found = guide.calibrate()
        if found is None:
            return
        file = self._save(found.calibration.rig, self._out or Path())
        for note in found.with_findings(self._history.take(np.inf)).notes:
            self._notify(note)
        self._notify(f"The calibration is saved. Next time, give `calib={file}` for `height=`.")
        self._estimate_with(found.calibration.rig, found.sync.offsets)
        self._guide = None

    def _save(self, rig: Rig, folder: Path) -> Path:
        (file,), backups = write_with_backup(rig, folder / CALIBRATION_FILE, "toml", {})
        for note in backups:
            self._notify(note)
        return file

    def _estimate_with(self, rig: Rig, offsets: Mapping[str, float]) -> None:
        start = np.array([offsets.get(name, 0.0) for name in self._names])
        self.estimator = PoseEstimator(self._history, rig, start, self._settings, self._notify)
