"""The clinician's page of the takes in a folder: the library side of `mocap clinic`."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from calib.names import natural_key
from mocap.analysis.gait.cycles import analyse_gait
from mocap.analysis.gait.parameters import Gait
from mocap.analysis.tasks.repetitions import Tasks, analyse_tasks
from mocap.analysis.verdict.findings import Level
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.data import Body
from mocap.errors import MocapError
from mocap.io.filesystem import BACKUP_FOLDER, atomic_path, list_folder, lock_folder
from mocap.io.parsing import explain_parse_errors
from mocap.io.stagefile.workspace import CHAIN, stage_file
from mocap.pipeline.batch.study import INDEX_FILE
from mocap.pipeline.body import opened_body
from mocap.pipeline.clinic_settings import ClinicSettings
from mocap.viz.clinic.page import Trial, Visit, render
from mocap.viz.playback import opened_motion, take_name

PAGE_NAME = "clinic.html"
_MAX_DEPTH = 8


def clinic(
    out: Path | str = "mocap-out",
    settings: ClinicSettings | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> Path:
    """Write `clinic.html`: one person's gait and tasks, to print. See docs/batch.md.

    This is not a medical device.

    Args:
        out: The output folder of one take, or a folder with those of one visit below it.
        settings: Who and when, and what to compare with; None for the defaults.
        warn: It is told of each trial that is left out, and why.

    Returns:
        The page's path.

    Raises:
        MocapError: There is nothing to show, or it is not clear whom the page is about.

    Example:
        >>> settings = mocap.ClinicSettings(name="Ann", compare="results/ann/before")
        >>> page = mocap.clinic("results/ann/after", settings)
    """
    out, settings = Path(out), settings or ClinicSettings()
    visit = _read_visit(out, settings.person, warn)
    subject, occasion = _subject_and_visit(out)
    reference = None
    if settings.compare:
        compare = Path(settings.compare)
        reference = _read_visit(compare, settings.person, warn)
        reference = replace(reference, name=settings.compare_name or take_name(compare))
    page = render(replace(visit, name=settings.name or subject), settings.date, occasion, reference)
    with lock_folder(out, warn), atomic_path(out / PAGE_NAME) as partial:
        partial.write_text(page, "utf-8", errors="replace")
    return out / PAGE_NAME


def _find_takes(folder: Path, depth: int = _MAX_DEPTH) -> list[Path]:
    if any(stage_file(folder, stage).is_file() for stage in CHAIN):
        return [folder]
    names = list_folder(folder)[1] if depth and folder.is_dir() else []
    children = (folder / name for name in sorted(names, key=natural_key) if name != BACKUP_FOLDER)
    return [take for child in children for take in _find_takes(child, depth - 1)]


def _read_visit(folder: Path, person: str | None, warn: Callable[[str], None]) -> Visit:
    takes = _find_takes(folder)
    if not takes:
        raise MocapError(f"{folder} holds no results. Run `mocap run` or `mocap batch` first.")
    failed = {take for take, row in _study_rows(folder).items() if row["error"]}
    trials, left_out = [], []
    for take in takes:
        name = take_name(take) if take == folder else take.relative_to(folder).as_posix()
        trial = None if take.resolve() in failed else _read_trial(take, name, person)
        if trial is None:
            left_out.append(name)
            warn(f"{take} is left out, because it failed or cannot be trusted. See its report.")
        elif trial.gait.modes or trial.tasks.tasks:
            trials.append(trial)
    if not trials:
        raise MocapError(
            f"{folder} has no trusted take with gait, squats, sit-to-stands or jumps. "
            "`mocap report`, `mocap gait` and `mocap tasks` say why."
        )
    return Visit(take_name(folder), trials, left_out)


def _read_trial(take: Path, name: str, person: str | None) -> Trial | None:
    """The trial of the person who is meant; None if their motion cannot be trusted."""
    with opened_motion(take, None) as (motion, _):
        verdict, is_filmed = assess(measure_take(motion)), motion.rig is not None
    with opened_body(take) as body:
        trials = {
            each: Trial(name, analyse_gait(body, each), analyse_tasks(body, each), is_filmed)
            for each in _candidates(body, person, verdict.bystanders, take)
        }
        active = [each for each, own in trials.items() if own.gait.modes or own.tasks.tasks]
        if len(active) > 1:
            raise MocapError(
                f"People {', '.join(active)} all move in {take}. Choose one with `person=`, or "
                "remove the others with `mocap edit delete`."
            )
        if not active:
            return Trial(name, Gait(), Tasks(), is_filmed)
        level = max(verdict.level, verdict.people.get(active[0], verdict.level))
        shape = body.people[active[0]].shape
    if level == Level.POOR:
        return None
    return replace(
        trials[active[0]],
        mass=shape.mass,
        has_pelvis_markers="left_asis" in shape.markers,
        needs_care=level != Level.GOOD,
    )


def _candidates(body: Body, person: str | None, bystanders: list[str], take: Path) -> list[str]:
    """Who may be meant. Of several people, only a subject can have a mass."""
    if person is None:
        subjects = [name for name, track in body.people.items() if track.shape.mass]
        return subjects or [name for name in body.people if name not in bystanders]
    if person not in body.people:
        raise MocapError(f"{take} has no person {person!r}. Choose from {', '.join(body.people)}.")
    return [person]


def _study_rows(folder: Path) -> dict[Path, dict[str, str]]:
    """The rows of a study's trials that lie below a folder, by their own folders."""
    folder = folder.resolve()
    for root in (folder, *folder.parents):
        if (index := root / INDEX_FILE).is_file():
            with explain_parse_errors(index, "a study's index", "Run `mocap batch` again."):
                takes = {root / name: row for name, row in json.loads(index.read_bytes()).items()}
            return {take: row for take, row in takes.items() if take.is_relative_to(folder)}
    return {}


def _subject_and_visit(folder: Path) -> tuple[str, str]:
    """The labels that a study gave these takes; else the folder's name, and no visit."""
    labels = {(row["subject"], row["visit"]) for row in _study_rows(folder).values()}
    if len(labels) > 1:
        raise MocapError(
            f"{folder} holds several subjects or visits, and the page is about one. Give `out=` "
            f"one of them, such as {'/'.join(filter(None, min(labels)))}, and `compare=` another."
        )
    return labels.pop() if labels else (take_name(folder), "")
