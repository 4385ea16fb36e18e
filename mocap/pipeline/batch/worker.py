"""The tasks that Dask workers run. Each is idempotent, so it can be retried at any point."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from calib.errors import CalibrationError
from mocap.io.stagefile.hdf5 import opened
from mocap.pipeline.batch.analyses import Analyses, AnalysisSummary, analyse_take
from mocap.pipeline.batch.study import nearest_calibration, nearest_subject
from mocap.pipeline.graph import StageGraph
from mocap.pipeline.inputs import MOTION, locate
from mocap.pipeline.runner import Listener, Run, start_run
from mocap.pipeline.settings import Request, resolve
from mocap.pipeline.summary import Summary, summarise
from mocap.rows import spill_to
from mocap.viz.report.page import report_take


@dataclass(frozen=True)
class Job:
    """One take of a study. The paths are absolute, and mean the same on every worker."""

    name: str
    source: Path  # a folder, or a marker file
    study: Path
    out: Path
    request: Request
    analyses: Analyses
    labels: dict[str, str]  # its subject, visit and trial


@dataclass(frozen=True)
class Outcome:
    """How a take ended."""

    state: str  # done, up to date or failed
    summary: Summary | None = None
    notes: tuple[str, ...] = ()
    error: str = ""
    verdict: str = ""  # trusted, care or poor
    findings: AnalysisSummary | None = None


@dataclass(frozen=True, eq=False)
class DetectionPlan:
    """The cameras of a take whose detection is missing or stale."""

    graph: StageGraph
    cameras: dict[str, Path]


class _WorkListener(Listener):
    """Records whether any stage had to run."""

    made = False

    def on_stage_done(self, path: Path, made: bool, last: bool) -> None:
        self.made |= made


def plan_detection(job: Job) -> DetectionPlan:
    """Find the cameras that need detection, each of which becomes a task."""
    with _start_job(job, Listener()) as run:
        return DetectionPlan(run.graph, run.cameras_to_detect())


def detect_camera(graph: StageGraph, camera: str, footage: Path) -> None:
    """Detect one camera. Its chunks stay in the take's output folder for `finish`."""
    with spill_to(graph.out):
        graph.detect({camera: footage}, None, None)


def finish(job: Job) -> Outcome:
    """Run the remaining stages of a take, its report and its analyses."""
    listener = _WorkListener()
    with _start_job(job, listener) as run:
        last = run.execute()
        _, verdict = report_take(job.out)
        findings = analyse_take(job.out, job.source, job.analyses)
        with opened(last) as motion:
            return Outcome(
                state="done" if listener.made else "up to date",
                summary=summarise(motion),
                notes=(*motion.notes, *findings.notes),
                verdict=verdict.level.label,
                findings=findings,
            )


@contextmanager
def _start_job(job: Job, listener: Listener) -> Iterator[Run]:
    source = locate(job.source)
    with start_run(job.out, job.request, source, listener=listener) as run:
        shared = {}
        if source.kind != MOTION and not _is_calibrated(run.graph):
            shared["calib"] = nearest_calibration(source.path, job.study)
        if resolve([job.request]).fit.subject is None:
            shared["subject"] = nearest_subject(source.path, job.study)
        options = {name: str(path) for name, path in shared.items() if path}
        yield run.with_options(**options) if options else run


def _is_calibrated(graph: StageGraph) -> bool:
    """Tell whether `mocap run` would know which calibration to use."""
    with suppress(CalibrationError):
        return graph.settings.take.calib is not None or graph.rig is not None
    return False
