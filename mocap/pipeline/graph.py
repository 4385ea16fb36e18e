"""The dependency graph of the stages: what each depends on, and how it is computed."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from calib.camera import Rig
from calib.errors import CalibrationError
from calib.formats import find_calibration, read_rig
from mmdm.shipped import checkpoint_path, weights_path
from mocap.data import Detections, Motion, Progress
from mocap.errors import MocapError
from mocap.io.filesystem import file_digest
from mocap.io.frame_range import parse_range
from mocap.io.stagefile.hdf5 import StageValue, opened, to_json
from mocap.io.stagefile.workspace import COMMAND_OF_STAGE, stage_file
from mocap.pipeline.calibration_files import calibrate_and_save, is_made_by_run, save_refined
from mocap.pipeline.inputs import FOOTAGE, KEYPOINTS, MOTION, Input, input_digest
from mocap.pipeline.match_input import prepare
from mocap.pipeline.one_camera import find_lens, match_alone, require_scale
from mocap.pipeline.settings import Options, Settings, TakeSettings, non_default_fields
from mocap.rig.prepare import pair_rig, select_cameras

Dependencies = dict[str, Any]  # digests and settings by name; None if unavailable at present

# The version of each stage's method; the first stage has one for each kind of input. Raise it
# whenever the same input and settings give another result. A file that records none has 1.
METHOD_VERSIONS = {
    FOOTAGE: 6,
    KEYPOINTS: 3,
    MOTION: 3,
    "matches": 5,
    "triangulated": 5,
    "masked": 1,
    "completed": 4,
    "refined": 5,
    "body": 1,
}
RESUME_FOLDER = ".detection"
_DIGEST_CACHE = ".input-digest.json"
# The take's options on which the first stage depends, by kind of input, and those of matching.
_SOURCE_OPTIONS = {
    FOOTAGE: ("fps", "range"),
    KEYPOINTS: ("fps", "range", "skeleton", "encoding"),
    MOTION: ("fps", "range", "skeleton", "encoding", "units", "up"),
}
_MATCH_OPTIONS = ("cameras", "sync", "units", "up", "rig", "height")


@dataclass(frozen=True, eq=False)
class StageGraph:
    """The stages of one take in its output folder.

    A stage's module is imported only when the stage runs, because some take seconds to load.
    """

    out: Path
    input: Input | None
    settings: Settings

    @cached_property
    def rig(self) -> Rig | None:
        """The calibration given by `calib=`, or else one that is found; None if there is none.

        What `height=` wrote is a result and no input, for as long as that option applies.
        """
        if named := self.settings.take.calib:
            return read_rig(named) if Path(named).exists() else None
        found = find_calibration(self.input.path if self.input else self.out, self.out)
        if found is None or (self.settings.take.height and is_made_by_run(found, self.out)):
            return None
        return read_rig(found)

    @cached_property
    def recovery_rig(self) -> Rig | None:
        """The calibration that guides the search for missed people. Detection can do without."""
        if self.input and len(self.input.sources(self.settings.source.cameras)) == 1:
            return None
        try:
            return self.rig if self.settings.detect.recover else None
        except CalibrationError:
            if self.settings.take.calib:
                raise
            return None

    @property
    def calibrates(self) -> bool:
        """Whether matching has to calibrate from the people first."""
        take = self.settings.take
        return take.height is not None and take.calib is None and self.rig is None

    def require_rig(self) -> Rig:
        """Return the calibration, or the copy in `matches.h5` if it and the input are gone."""
        if self.rig is not None:
            return self.rig
        if (previous := stage_file(self.out, "matches")).is_file() and not self._input_exists():
            with opened(previous) as matches:
                return matches.rig
        if named := self.settings.take.calib:
            raise MocapError(
                f"The calibration {named} no longer exists. Name it again with `calib=`."
            )
        where = f" in or beside {self.input.path}" if self.input else ""
        raise MocapError(
            f"No calibration was found{where}. Name one with `calib=`, give the people's "
            "height, as in `height=1.75`, to calibrate from them, or use `mocap calibrate board`."
        )

    def check_footage(self, needs_rig: bool) -> None:
        """Raise now the errors that matching would raise after hours of detection."""
        assert self.input is not None
        cameras = list(self.input.sources(self.settings.source.cameras))
        if needs_rig and len(cameras) == 1:
            require_scale(cameras[0], self.settings.take.height, self.settings.fit.subject)
            self._lens(cameras[0])
        elif needs_rig and not self.calibrates:
            pair_rig(self.require_rig(), dict.fromkeys(cameras))

    def source_dependencies(self, with_calibration: bool) -> Dependencies | None:
        """Return what detection or import depends on; None if the input is gone.

        Without `with_calibration`, neither a new calibration nor a new method repeats detection.
        """
        source, detect = self.settings.source, self.settings.detect
        digest = self.input and input_digest(self.input, source.cameras, self.out / _DIGEST_CACHE)
        if self.input is None or digest is None:
            return None
        options = _select_options(source, _SOURCE_OPTIONS.get(self.input.kind, ()))
        inputs: Dependencies = {"input": digest, "options": options}
        inputs["method"] = METHOD_VERSIONS[self.input.kind]
        if self.input.kind != FOOTAGE:
            inputs |= {"settings": {"hands": True}} if detect.hands else {}
            return inputs | {"mapping": _file_digests([source.mapping] if source.mapping else [])}
        inputs |= {"settings": non_default_fields(detect), "weights": _file_digests(detect.files())}
        if not with_calibration:
            return inputs | {"calibration": None, "method": None}
        return inputs | {"calibration": _rig_digest(self.recovery_rig) or ""}

    def stage_dependencies(self, stage: str, parent: Path) -> Dependencies:
        """Return what a later stage depends on. `parent` is the previous stage's file."""
        settings = getattr(self.settings, COMMAND_OF_STAGE[stage])
        inputs: Dependencies = {
            parent.name: file_digest(parent),
            "settings": non_default_fields(settings),
            "method": METHOD_VERSIONS[stage],
        }
        if stage == "matches" and (camera := self._only_camera(parent)):
            subject = self.settings.fit.subject
            inputs["options"] = _select_options(self.settings.take, _MATCH_OPTIONS)
            inputs["calibration"] = _rig_digest(self._lens(camera))
            inputs["subject"] = _file_digests([subject] if subject else [])
        elif stage == "matches":
            inputs["options"] = _select_options(self.settings.take, _MATCH_OPTIONS)
            inputs["calibration"] = _rig_digest(self.rig)
            if Path(self.settings.take.sync).is_absolute():
                inputs["offsets"] = _file_digests([self.settings.take.sync])
        elif stage == "triangulated" and settings.anatomy:
            inputs["weights"] = _file_digests([weights_path("anatomy")])
        elif stage in ("completed", "refined") and settings.method == "mmdm":
            inputs["weights"] = _file_digests([checkpoint_path(settings.ckpt)])
        elif stage == "body":
            inputs["subject"] = _file_digests([settings.subject] if settings.subject else [])
        return inputs

    def compute_source(self, progress: Progress | None) -> Detections | Motion:
        """Run the first stage: detection or import, and then the hands if they are wanted."""
        found = self._read_input(progress)
        if not self.settings.detect.hands:
            return found
        from mocap.stages.detection.hands.stage import add_hands

        return add_hands(found, progress)

    def _read_input(self, progress: Progress | None) -> Detections | Motion:
        assert self.input is not None
        source = self.settings.source
        if self.input.kind == FOOTAGE:
            return self.detect(self.input.sources(source.cameras), self.recovery_rig, progress)
        from mocap.io.importing import import_path

        world: Options = (
            {"units": source.units, "up": source.up} if self.input.kind == MOTION else {}
        )
        return import_path(
            self.input.path,
            fps=source.fps,
            skeleton=source.skeleton,
            mapping=source.mapping,
            encoding=source.encoding,
            cameras=source.cameras,
            range=source.range,
            progress=progress,
            **world,
        )

    def detect(
        self, sources: dict[str, Path], rig: Rig | None, progress: Progress | None
    ) -> Detections:
        """Detect people in these cameras, resuming from the output folder's finished chunks."""
        from mocap.pipeline.recovery import recover
        from mocap.stages.detection.stage import detect

        return detect(
            sources,
            self.settings.detect,
            rig=rig,
            second_pass=recover,
            fps=self.settings.source.fps,
            frames=parse_range(self.settings.source.range),
            resume_dir=self.out / RESUME_FOLDER,
            progress=progress,
        )

    def compute(self, stage: str, previous: Any, progress: Progress | None) -> StageValue:
        """Compute a later stage from the previous stage's result."""
        settings = getattr(self.settings, COMMAND_OF_STAGE[stage])
        if stage == "matches":
            return self._match(previous, progress)
        if stage == "triangulated":
            from mocap.pipeline.triangulation import triangulate

            return triangulate(previous, settings, progress=progress)
        if stage == "masked":
            from mocap.stages.completion.masking import mask

            return mask(previous, settings)
        if stage == "body":
            from mocap.body.stage import fit

            return fit(previous, settings, progress=progress)
        from mocap.stages.completion.stage import complete, refine

        if stage == "completed":
            return complete(previous, settings, progress=progress)
        from mocap.world.estimate import world_of

        refined = refine(previous, settings, progress=progress)
        return replace(refined, world=world_of(refined))

    def _match(self, detections: Detections, progress: Progress | None) -> StageValue:
        take = self.settings.take
        if take.fps and not self._input_exists():
            detections = replace(detections, fps=take.fps)
        if len((chosen := select_cameras(detections, take.cameras)).views) == 1:
            lens, subject = self._lens(chosen.views[0].name), self.settings.fit.subject
            return match_alone(chosen, lens, take, self.settings.match, subject)
        if self.calibrates:
            source = self.input.path if self.input else None
            detections, given, plan = calibrate_and_save(detections, take, self.out, source)
        else:
            given, plan = self.require_rig(), None
        detections, rig = prepare(detections, given, take, plan)
        notes = save_refined(rig, detections, self.out, given.source)
        detections = replace(detections, notes=(*detections.notes, *notes))
        from mocap.stages.matching.stage import match

        return match(detections, rig, self.settings.match, progress=progress)

    def _only_camera(self, detections: Path) -> str | None:
        with opened(detections) as found:
            views = select_cameras(found, self.settings.take.cameras).views
        return views[0].name if len(views) == 1 else None

    def _lens(self, camera: str) -> Rig | None:
        return find_lens(camera, self.settings.take.calib, self.input.path if self.input else None)

    def _input_exists(self) -> bool:
        return self.input is not None and self.input.exists()


def _select_options(take: TakeSettings, keys: tuple[str, ...]) -> Options:
    given = non_default_fields(take)
    return {key: given[key] for key in keys if key in given}


def _file_digests(paths: list[Any]) -> list[str] | None:
    """Return the files' digests; None if any is missing."""
    files = [Path(path) for path in paths]
    return [file_digest(file) for file in files] if all(f.is_file() for f in files) else None


def _rig_digest(rig: Rig | None) -> str | None:
    """Hash a calibration's numbers, so that its file's path and comments do not count."""
    return hashlib.sha256(to_json(rig.to_dict()).encode()).hexdigest() if rig else None
