"""Bring a stage up to date as `make` would, but by content hashes instead of timestamps.

Each stage file records the digests and settings that it was computed from. A stage runs if its
file is missing, or if those differ from the current ones.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from mocap.data import Detections, Matches, Motion, Progress
from mocap.errors import MocapError
from mocap.io.filesystem import OutputFolder, lock_folder, remove_partial
from mocap.io.stagefile.edit_list import Edit, due_at, read_edits
from mocap.io.stagefile.hdf5 import opened, read_inputs, to_json
from mocap.io.stagefile.stored_rows import DamagedFileError
from mocap.io.stagefile.workspace import (
    CHAIN,
    COMMAND_OF_STAGE,
    STAGE_OF_COMMAND,
    edits_in,
    stage_file,
)
from mocap.pipeline.edits.stage_files import edit_again, lasting_edits, save_edited
from mocap.pipeline.graph import RESUME_FOLDER, Dependencies, StageGraph
from mocap.pipeline.history import HISTORY_FILE, History, read_history
from mocap.pipeline.inputs import FOOTAGE, MOTION, Input
from mocap.pipeline.settings import Request, resolve
from mocap.pipeline.takes import are_other_takes, set_aside
from mocap.rows import spill_to

_MODEL_OPTIONS = ("method", "ckpt", "device", "seed", "steps")


class Listener:
    """Receives the events of a run. This base class ignores them."""

    def warn(self, message: str) -> None:
        """Report a warning for the user."""

    def on_remembered_options(self, request: Request) -> None:
        """Report that an earlier command's options still apply."""

    def running_stage(self, stage: str, reason: str) -> AbstractContextManager[Progress | None]:
        """Return the context in which a stage runs. `reason` says why it was stale, or is ""."""
        return nullcontext()

    def on_stage_done(self, path: Path, made: bool, last: bool) -> None:
        """Report that a stage is up to date. `made` is False if it already was."""


@contextmanager
def start_run(
    out: Path,
    request: Request,
    source: Input | None = None,
    *,
    force: bool = False,
    listener: Listener | None = None,
) -> Iterator[Run]:
    """Lock the output folder and yield a command's run. `source` is the input that it names."""
    listener = listener or Listener()
    if source is None and not any((out / name).exists() for name in _pipeline_files()):
        raise _no_input_error(out, request.command)
    # The stages' matrices are small, and BLAS threads that wait for a busy core waste seconds.
    with lock_folder(out, listener.warn) as folder, threadpool_limits(1, "blas"):
        for name in _pipeline_files():
            remove_partial(out / name)
        history = _add_request(read_history(out), request, source, out)
        for earlier in history.requests[:-1]:
            listener.on_remembered_options(earlier)
        graph = StageGraph(out, history.input, resolve(history.requests))
        last = CHAIN[-1] if request.command == "run" else STAGE_OF_COMMAND.get(request.command)
        run = Run(graph, history, folder, request.command, "", source is not None, force, listener)
        yield replace(run, last=last or run.first)


@dataclass(frozen=True, eq=False)
class Run:
    """One command's run in a locked output folder."""

    graph: StageGraph
    history: History
    folder: OutputFolder
    command: str
    last: str  # the stage that the command asks for
    has_input: bool  # the command names the input, so it may replace every stage up to its last
    force: bool
    listener: Listener

    @property
    def first(self) -> str:
        """The stage that is computed from the user's own files."""
        is_motion = self.graph.input is not None and self.graph.input.kind == MOTION
        return "triangulated" if is_motion else "detections"

    def execute(self) -> Path:
        """Run the missing and stale stages, and return the last stage's file."""
        if CHAIN.index(self.last) < CHAIN.index(self.first):
            raise MocapError(
                f"{self.graph.out} holds imported 3D motion, which has no cameras to match. "
                "Continue with `mocap complete`."
            )
        if not self._update(self.last):
            raise _no_input_error(self.graph.out, self.command)
        self.history.save(self.graph.out)
        return stage_file(self.graph.out, self.last)

    def fit(self, motion: Path, *, is_named: bool = False) -> Path:
        """Update `body.h5` from a stage file as it is. `is_named` if the user chose that file."""
        inputs = self.graph.stage_dependencies("body", motion) | {"named": is_named}
        recorded = self._recorded_dependencies("body")
        reason = "" if self.force else _stale_reason(recorded, inputs)
        if reason is not None:
            self._compute_and_save("body", inputs, reason, motion)
        path = stage_file(self.graph.out, "body")
        self.listener.on_stage_done(path, reason is not None, True)
        return path

    def update_report(self) -> Path:
        """Write the report, and return its path."""
        from mocap.viz.report.page import write_report

        with self.listener.running_stage("report", ""):
            return write_report(self.graph.out)

    def with_options(self, **options: str) -> Run:
        """Return the same run, as if its command had these options too."""
        history = self.history.with_options(options)
        graph = replace(self.graph, settings=resolve(history.requests))
        return replace(self, graph=graph, history=history)

    def cameras_to_detect(self) -> dict[str, Path]:
        """Return the footage, by camera, on which `execute` would run detection."""
        source = self.graph.input
        if source is None or source.kind != FOOTAGE:
            return {}
        self.graph.check_footage(needs_rig=True)
        inputs = self.graph.source_dependencies(with_calibration=True)
        if (
            inputs is None
            or _stale_reason(self._recorded_dependencies("detections"), inputs) is None
        ):
            return {}
        return source.sources(self.graph.settings.source.cameras)

    def _may_replace(self, stage: str) -> bool:
        """Tell whether this command may overwrite a damaged or user-saved file of the stage."""
        return self.has_input or (stage == self.last and self.command != "edit")

    def _update(self, stage: str) -> bool:
        """Update a stage after its parents. Return False if it and its input are both missing."""
        path, recorded = stage_file(self.graph.out, stage), self._recorded_dependencies(stage)
        is_users_own = recorded == {} and not self._may_replace(stage)
        inputs = None if is_users_own else self._current_dependencies(stage, recorded)
        if inputs is None and recorded is None:
            return False
        edits, reason = self._edits(stage), None
        if inputs is not None:
            is_forced = self.force and self._may_replace(stage)
            reason = "" if is_forced else _stale_reason(recorded, self._compared(stage, inputs))
        is_edited = reason is None and edits_in(path) != edits
        if is_edited and inputs is not None and lasting_edits(path, edits):
            reason = "edits changed"
        if inputs is not None and reason is not None:
            self._compute_and_save(stage, inputs, reason)
        elif is_edited:
            with self.listener.running_stage(stage, ""), spill_to(self.graph.out):
                is_edited = edit_again(path, edits)
        made = reason is not None or is_edited
        self.listener.on_stage_done(path, made, stage == self.last)
        return True

    def _compared(self, stage: str, inputs: Dependencies) -> Dependencies:
        """Those that can make a stage stale. A body or an edit builds on any version's motion."""
        if self.command in ("fit", "edit") and stage != "body":
            return inputs | {"method": None, "weights": None}
        return inputs

    def _edits(self, stage: str) -> list[Edit]:
        return due_at(stage, read_edits(self.graph.out))

    def _current_dependencies(
        self, stage: str, recorded: Dependencies | None
    ) -> Dependencies | None:
        """Update the parents and return what the stage depends on; None if that is unavailable."""
        if stage == self.first:
            if self.has_input and self.graph.input and self.graph.input.kind == FOOTAGE:
                self.graph.check_footage(needs_rig=self.command == "run")
            # A calibration only helps detection, so no later command redoes it for a new one.
            with_calibration = self.command in ("run", "detect") or recorded is None
            return self.graph.source_dependencies(with_calibration=with_calibration)
        if self.graph.input is None and recorded and "input" in recorded:
            return None
        parent = CHAIN[CHAIN.index(stage) - 1]
        if not self._update(parent):
            return None
        return self.graph.stage_dependencies(stage, stage_file(self.graph.out, parent))

    def _recorded_dependencies(self, stage: str) -> Dependencies | None:
        """Return what the stage's file was computed from; None if there is no usable file."""
        path = stage_file(self.graph.out, stage)
        try:
            return read_inputs(path) if path.exists() else None
        except DamagedFileError:
            if not self._may_replace(stage):
                raise
            self.listener.warn(f"{path} is damaged, and is computed again.")
            return None

    def _compute_and_save(
        self, stage: str, inputs: Dependencies, reason: str, parent: Path | None = None
    ) -> None:
        graph = self.graph
        value: Detections | Matches | Motion
        with self.listener.running_stage(stage, reason) as progress, ExitStack() as stack:
            stack.enter_context(spill_to(graph.out))
            if stage == self.first:
                if self.force and self._may_replace(stage):
                    shutil.rmtree(graph.out / RESUME_FOLDER, ignore_errors=True)
                value = graph.compute_source(progress)
                if self._holds_other_take(inputs):
                    set_aside(self.folder, self._files_in_use())
                inputs = inputs | {"recordings": self.history.recordings}
            else:
                parent = parent or stage_file(graph.out, CHAIN[CHAIN.index(stage) - 1])
                value = graph.compute(stage, stack.enter_context(opened(parent)), progress)
            edits = [] if stage == "body" else self._edits(stage)  # a body has its motion's
            save_edited(value, stage_file(graph.out, stage), inputs, edits)
        # The checkpoint and the device are remembered only once they have worked, so that a bad
        # value does not make the next command fail too.
        has_worked = CHAIN.index(stage) >= CHAIN.index("completed")
        unverified = {} if has_worked else {"ckpt": None, "device": None}
        self.history.with_options(unverified).save(graph.out)

    def _holds_other_take(self, inputs: Dependencies) -> bool:
        """Tell whether the folder's results are of other recordings than the input's."""
        for stage in ("detections", "triangulated"):
            with suppress(MocapError):
                recorded = read_inputs(stage_file(self.graph.out, stage))
                if recorded.get("recordings") and self.history.recordings:
                    return are_other_takes(recorded["recordings"], self.history.recordings)
                if "input" in recorded:
                    return recorded["input"] != inputs["input"]
        return False

    def _files_in_use(self) -> list[Path]:
        source = [self.graph.input.path] if self.graph.input else []
        values = (x for request in self.history.requests for x in request.options.values())
        return source + [Path(x) for x in values if isinstance(x, str) and Path(x).is_absolute()]


def _stale_reason(recorded: Dependencies | None, inputs: Dependencies) -> str | None:
    """Say what has changed. Return None if nothing has, and "" if nothing was recorded."""
    if not recorded:
        return ""
    now, recorded = json.loads(to_json(inputs)), {"method": 1} | recorded
    changed = [name for name, value in now.items() if value not in (None, recorded.get(name))]
    if "method" in changed:
        return "another version of mocap made it"
    reported = ["input"] if "input" in changed else changed
    return f"{' and '.join(reported)} changed" if changed else None


def _add_request(history: History, request: Request, source: Input | None, out: Path) -> History:
    """Add a request. If `refine` has to run `complete` first, both use its model options."""
    model = {
        key: value for key, value in request.for_step("refine").items() if key in _MODEL_OPTIONS
    }
    if request.command == "refine" and model and not stage_file(out, "completed").exists():
        history = history.with_request(Request("complete", model))
    return history.with_request(request, source)


def _pipeline_files() -> list[str]:
    return [HISTORY_FILE, *(stage_file(Path(), stage).name for stage in COMMAND_OF_STAGE)]


def _no_input_error(out: Path, command: str) -> MocapError:
    return MocapError(
        f"`mocap {command}` has nothing to start from: {stage_file(out, 'detections')} is missing. "
        "Run `mocap detect VIDEOS` or `mocap import PATH` first, or check `out=`."
    )
