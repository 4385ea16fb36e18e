"""The OpenSim files of the take in an output folder: the library side of `mocap kinematics`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from mocap.body.opensim.export import PersonSummary, file_stem, write_people
from mocap.body.opensim.settings import KinematicsSettings
from mocap.data import Progress
from mocap.io.filesystem import discard, lock_folder, results_below
from mocap.io.stagefile.workspace import find_stage_file
from mocap.pipeline.body import opened_body
from mocap.pipeline.subject import with_session_mass

FOLDER = "kinematics"


def write_kinematics(
    out: Path,
    settings: KinematicsSettings,
    stage: str | None = None,
    warn: Callable[[str], None] = lambda _: None,
    progress: Progress | None = None,
) -> dict[str, PersonSummary]:
    """Write each person's model and angles, and remove those of people who are gone."""
    find_stage_file(out, stage)  # its error comes before the lock, which would create the folder
    notes: list[str] = []
    with lock_folder(out, warn), opened_body(out, stage, progress) as body:
        if settings.mass is None and settings.model is None:
            body = with_session_mass(body, out, warn)
        summaries = write_people(body, out / FOLDER, settings, notes, progress)
        stems = set(map(file_stem, body.people))
        for path in sorted(results_below(out / FOLDER)):
            if path.stem not in stems:
                discard(path)
    for note in notes:
        warn(note)
    return summaries
