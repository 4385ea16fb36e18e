"""Run the pipeline for a command, with progress bars, summaries and warnings on the console."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mocap.commands import console
from mocap.commands.report import show_verdict
from mocap.data import Progress
from mocap.errors import MocapError
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import find_motion_file, find_stage_file, has_newer_transition
from mocap.pipeline import inputs
from mocap.pipeline.config import make_request
from mocap.pipeline.runner import Listener, start_run
from mocap.pipeline.settings import Request
from mocap.pipeline.summary import format_summary, summarise

_LOCATORS: dict[str, Callable[[Path], inputs.Input]] = {
    "run": inputs.locate,
    "detect": inputs.locate_footage,
    "import": inputs.locate_files,
}
_PROGRESS_LABELS = {
    "detections": "Detecting people",
    "matches": "Matching",
    "triangulated": "Triangulating",
    "masked": "Masking",
    "completed": "Completing",
    "refined": "Refining",
    "body": "Fitting the body",
    "report": "Writing the report",
}
_NUMBA_STAGES = ("matches", "triangulated", "completed", "refined", "body")
_COMPILING = "Compiling for this machine. It takes up to a minute, and is kept for later runs."
NEXT_COMMAND = {
    "detections": "triangulate",
    "matches": "triangulate",
    "triangulated": "complete",
    "masked": "complete",
    "completed": "refine",
    "refined": "export --format trc",
    "body": "export --format trc",
    "inbetween": "export --format trc",
}


class ConsoleListener(Listener):
    """Prints each file that is written, a summary of the first and last, and each warning once."""

    def __init__(self, source: inputs.Input | None = None, repeat_warnings: bool = False) -> None:
        self._is_footage = source is not None and source.kind == inputs.FOOTAGE
        self._repeat_warnings = repeat_warnings  # also show those of up-to-date stages
        self._shown: set[str] = set()

    def warn(self, message: str) -> None:
        if message not in self._shown:
            self._shown.add(message)
            console.notes([message])

    def on_remembered_options(self, request: Request) -> None:
        given = request.options | ({"config": request.config_path} if request.config_path else {})
        flags = (
            f"--{key.replace('_', '-')} {_format_flag_value(value)}" for key, value in given.items()
        )
        if given:
            console.say(f"Remembered from `mocap {request.command}`: {' '.join(flags)}", "dim")

    @contextmanager
    def running_stage(self, stage: str, reason: str) -> Iterator[Progress | None]:
        if reason:
            console.say(f"{stage}.h5 is stale: {reason}", "dim")
        with ExitStack() as stack:
            if stage in _NUMBA_STAGES or self._is_footage:  # detection triangulates too
                stack.enter_context(_announce_compilation(self.warn))
            yield stack.enter_context(console.progress(_PROGRESS_LABELS[stage]))

    def on_stage_done(self, path: Path, made: bool, last: bool) -> None:
        with opened(path) as value:
            if last or (made and path.stem == "detections"):
                title = f"Wrote {path}" if made else f"{path} is up to date"
                console.summary(title, format_summary(summarise(value)))
            elif made:
                console.say(f"Wrote {path}")
            elif not self._repeat_warnings:
                self._shown.update(value.notes)
            for note in value.notes:
                self.warn(note)


def run_command(
    command: str,
    out: Path,
    path: Path | None = None,
    config: Path | None = None,
    force: bool = False,
    stage: str | None = None,
    **options: Any,
) -> None:
    """Run a stage command with its parsed flags."""
    request = make_request(command, config, options)
    source = None if path is None else _LOCATORS[command](path)
    listener = ConsoleListener(source, repeat_warnings=command == "run")
    with start_run(out, request, source, force=force, listener=listener) as run:
        if command == "fit" and (stage or has_newer_transition(out)):
            last = run.fit(find_motion_file(out, stage), is_named=bool(stage))
        else:
            last = run.execute()
        if command == "run":
            console.say(f"Report: {_report(out, listener)}")
    console.next_step(NEXT_COMMAND[last.stem], out)


def run_demo(out: Path, take: Path, config: Path | None, **options: Any) -> None:
    """Do what `mocap run` does, and also write the overlay video."""
    from mocap.viz.overlay.mosaic import write_video

    request, source = make_request("run", config, options), inputs.locate(take)
    listener = ConsoleListener(source)
    with start_run(out, request, source, listener=listener) as run:
        body = run.execute()
        results = {"motion": find_stage_file(out, "refined"), "body": body}
        results["report"] = _report(out, listener)
        with console.progress("Drawing the video") as advance:
            results["video"] = write_video(out, progress=advance)
    console.summary("The results", {name: path.absolute() for name, path in results.items()})
    console.next_step("view", out)


def update_detections(command: str, out: Path, path: Path | None, **options: Any) -> Path:
    """Detect or import `path` as `mocap run` would, or update `out`; return `detections.h5`."""
    request = make_request(command, None, options)
    source = None if path is None else inputs.locate(path)
    if source and source.kind == inputs.MOTION:
        raise MocapError(f"{path} is 3D motion. `mocap {command}` needs footage or 2D keypoints.")
    with start_run(out, request, source, listener=ConsoleListener(source)) as run:
        run.execute()
    return find_stage_file(out, "detections")


def _report(out: Path, listener: ConsoleListener) -> Path:
    """Write the report, print its verdict, and return its path."""
    from mocap.viz.report.page import report_take

    with listener.running_stage("report", ""):
        page, verdict = report_take(out)
    show_verdict(verdict)
    return page


@contextmanager
def _announce_compilation(warn: Callable[[str], None]) -> Iterator[None]:
    """Call `warn` whenever Numba compiles a function instead of loading it from its cache."""
    from numba.core import event

    class CompileListener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            warn(_COMPILING)

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", CompileListener()):
        yield


def _format_flag_value(value: object) -> str:
    return ",".join(value) if isinstance(value, list | tuple) else str(value)
