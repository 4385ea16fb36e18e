"""A study's tidy tables: the rows of every take, labelled with subject, visit and trial."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

from mocap.analysis.curves import LEG_ANGLES
from mocap.analysis.kinetics.stage import STANCE_COLUMNS
from mocap.body.angles import joint_angles
from mocap.io.filesystem import atomic_path, lock_folder, results_below
from mocap.io.tables import Record, write_table
from mocap.pipeline import gait, kinetics, tasks
from mocap.pipeline.batch.study import INDEX_FILE, LABELS
from mocap.pipeline.batch.worker import Job, Outcome
from mocap.pipeline.body import opened_body
from mocap.rows import blocks
from mocap.skeleton import SIDES

# Each table, with the folder of a take that holds its rows, and their columns.
_TABLES = {
    "gait_cycles.csv": (gait.FOLDER, gait.COLUMNS[""]),
    "gait_steps.csv": (f"{gait.FOLDER}/steps", gait.COLUMNS["steps"]),
    "gait_curves.csv": (f"{gait.FOLDER}/curves", gait.COLUMNS["curves"]),
    "tasks.csv": (tasks.FOLDER, tasks.REPETITION_COLUMNS),
    "task_curves.csv": (f"{tasks.FOLDER}/curves", tasks.CURVE_COLUMNS),
    "kinetics.csv": (kinetics.FOLDER, STANCE_COLUMNS),
}
_TRIAL_COLUMNS = ("folder", "state", "verdict", "people", "frames", "steps", "repetitions")
_TRIAL_TEXTS = ("forces", "error", "notes")
_TRIALS_FILE, _ANGLES_FILE = "trials.csv", "angles.csv"
_ARM_ANGLES = ("shoulder_flexion", "shoulder_abduction", "shoulder_rotation", "elbow_flexion")
_ANGLES = (
    *("pelvis_anterior_tilt", "pelvis_list", "pelvis_rotation"),
    *("trunk_flexion", "trunk_side_lean", "trunk_rotation"),
    *(f"{side}_{name}" for name in (*LEG_ANGLES, *_ARM_ANGLES) for side in SIDES),
)
FILES = (_TRIALS_FILE, _ANGLES_FILE, *_TABLES)


def write_tables(out: Path, jobs: Sequence[Job], outcomes: Mapping[str, Outcome]) -> list[str]:
    """Write each of FILES, and return warnings. A take that failed is in the first alone."""
    done, warnings = [job for job in jobs if not outcomes[job.name].error], list[str]()
    with lock_folder(out, warnings.append):
        index = {job.name: job.labels | {"error": outcomes[job.name].error} for job in jobs}
        with atomic_path(out / INDEX_FILE) as partial:
            partial.write_text(json.dumps(index), "utf-8")
        trials = (_trial_row(job, outcomes[job.name]) for job in jobs)
        write_table(out / _TRIALS_FILE, (*LABELS, *_TRIAL_COLUMNS, *_TRIAL_TEXTS), trials)
        angles = (row for job in done for row in _angle_rows(job))
        columns = ("time_s", *(f"{name}_deg" for name in _ANGLES))
        write_table(out / _ANGLES_FILE, (*LABELS, "person", *columns), angles)
        for name, (folder, columns) in _TABLES.items():
            rows = (row for job in done for row in _take_rows(job, folder))
            write_table(out / name, (*LABELS, "person", *columns), rows)
    return warnings


def _trial_row(job: Job, outcome: Outcome) -> Record:
    summary, findings = outcome.summary or {}, outcome.findings
    row = {"folder": job.name, "state": "failed" if outcome.error else "done"}
    row |= {"verdict": outcome.verdict, "error": outcome.error, "notes": " ".join(outcome.notes)}
    counts = {name: summary.get(name, "") for name in ("people", "frames")}
    if findings:
        counts |= {name: getattr(findings, name) for name in ("steps", "repetitions", "forces")}
    return job.labels | row | counts


def _take_rows(job: Job, folder: str) -> Iterator[Record]:
    with lock_folder(job.out):
        written = results_below(job.out / folder)
    for path in sorted(written.intersection((job.out / folder).glob("person_*.csv"))):
        labels = job.labels | {"person": unquote(path.stem.removeprefix("person_"))}
        with path.open(encoding="utf-8", newline="") as file:
            yield from (labels | row for row in csv.DictReader(file))


def _angle_rows(job: Job) -> Iterator[Record]:
    with opened_body(job.out) as body:
        for person, track in body.people.items():
            labels, times = job.labels | {"person": person}, body.times(person)
            for rows in blocks(len(times)):
                angles = joint_angles(body.coordinates(person, rows), track.shape)
                columns = {"time_s": times[rows]} | {f"{n}_deg": angles[n] for n in _ANGLES}
                for values in zip(*(column.tolist() for column in columns.values()), strict=True):
                    yield labels | dict(zip(columns, values, strict=True))
