"""Run a whole study: the library side of `mocap batch`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mocap.pipeline.batch.analyses import Analyses
from mocap.pipeline.batch.cluster import connect, run_jobs
from mocap.pipeline.batch.mixed import requests_by_take
from mocap.pipeline.batch.study import find_takes, labels_of
from mocap.pipeline.batch.tables import write_tables
from mocap.pipeline.batch.worker import Job, Outcome
from mocap.pipeline.config import make_request
from mocap.pipeline.settings import resolve


class StudyListener:
    """Receives the events of a study. This base class ignores them."""

    def warn(self, message: str) -> None:
        """Report a warning for the user."""

    def on_take_done(self, name: str, outcome: Outcome, done: int, total: int) -> None:
        """Report that one more take has ended."""


def batch(
    study: Path | str,
    out: Path | str = "mocap-out",
    *,
    config: Path | str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    listener: StudyListener | None = None,
    **options: Any,
) -> dict[str, Outcome]:
    """Run and analyse every take of a study, and write its tidy tables. See docs/batch.md.

    It starts worker processes, so a script must call it under `if __name__ == "__main__":`.

    Args:
        study: The folder below which the takes lie.
        out: The folder for the tables, and for a subfolder for each take.
        config: A TOML file of settings, or the name of a preset.
        scheduler: The address of a Dask scheduler; None starts a local cluster.
        workers: The number of local workers; None for one on each core.
        listener: Its `warn` and `on_take_done` are called as the study runs.
        **options: The flags of `mocap run`, with underscores for hyphens, such as `fps=60`.

    Returns:
        How each take ended, by its path in the study: its `state`, `verdict`, `notes` and
        `error`. A take that fails raises nothing.

    Raises:
        MocapError: There is no take, or a setting is wrong or would be ignored.

    Example:
        >>> outcomes = mocap.batch("study", "results")
        >>> failed = [name for name, outcome in outcomes.items() if outcome.error]
    """
    listener, study, out = listener or StudyListener(), Path(study).absolute(), Path(out).absolute()
    request = make_request("run", config, options)
    settings = resolve([request])  # A bad setting is one error, not one for each take.
    takes = find_takes(study, out)
    labels = {name: labels_of(name, study) for name in takes}
    subjects = len({own["subject"] for own in labels.values()})
    if settings.fit.subject and subjects > 1:
        listener.warn(f"`subject=` gives one body to the takes of all {subjects} subject folders.")
    analyses = Analyses.of(request, subjects)
    jobs = [
        Job(name, takes[name], study, out / name, own, analyses, labels[name])
        for name, own in requests_by_take(request, takes, listener.warn).items()
    ]
    outcomes: dict[str, Outcome] = {}
    with connect(scheduler, workers, len(jobs)) as client:
        if not client.nthreads():
            listener.warn(f"{scheduler} has no workers yet. Waiting for them.")
        for job, outcome in run_jobs(client, jobs):
            outcomes[job.name] = outcome
            listener.on_take_done(job.name, outcome, len(outcomes), len(jobs))
    for warning in write_tables(out, jobs, outcomes):
        listener.warn(warning)
    return {name: outcomes[name] for name in takes}
