"""Inverse kinematics in an output folder, skipped while its files are up to date."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mocap.body.opensim.settings import KinematicsSettings
from mocap.data import Motion, Progress
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path, file_digest
from mocap.io.stagefile.hdf5 import opened
from mocap.rows import spill_to

FOLDER = "kinematics"
_RECORD = ".inputs.json"
_METHOD_VERSION = 2  # raise it whenever the same motion and settings give another result


@dataclass(frozen=True)
class Record:
    """What the last run read, wrote and said."""

    inputs: dict[str, Any]
    outputs: dict[str, str]  # each file's digest, by its name
    people: dict[str, str]  # a line on each
    notes: list[str]


def current_record(source: Path, folder: Path, settings: KinematicsSettings) -> Record | None:
    """The last run's record, if it had these inputs and its files are as it left them."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        record = Record(**json.loads((folder / _RECORD).read_text()))
        is_intact = all(file_digest(folder / n) == digest for n, digest in record.outputs.items())
        if is_intact and record.inputs == _dependencies(source, settings):
            return record
    return None


def run_kinematics(
    source: Path, folder: Path, settings: KinematicsSettings, progress: Progress | None = None
) -> Record:
    """Solve the motion in the stage file `source`, and write its files into `folder`."""
    from mocap.body.opensim.export import file_stem, write_people
    from mocap.body.stage import as_body

    notes: list[str] = []
    with opened(source) as motion, spill_to(folder.parent):
        if not isinstance(motion, Motion):
            raise MocapError(f"{source} holds no 3D motion. Choose triangulated or a later stage.")
        summaries = write_people(as_body(motion), folder, settings, notes, progress)
        stems = set(map(file_stem, summaries if settings.person is None else motion.people))
    if old := sorted(path.name for path in folder.glob("person_*") if path.stem not in stems):
        notes.append(f"Left in {folder} from an earlier run: {', '.join(old)}.")
    people = {
        person: f"{', '.join(path.name for path in each.paths)}: "
        f"{f'{each.mass:.1f} kg' if each.mass else 'no mass given'}, "
        f"marker error {each.marker_error * 1000:.0f} mm"
        for person, each in summaries.items()
    }
    outputs = {path.name: file_digest(path) for each in summaries.values() for path in each.paths}
    record = Record(_dependencies(source, settings), outputs, people, notes)
    with atomic_path(folder / _RECORD) as partial:
        partial.write_text(json.dumps(asdict(record), indent=2) + "\n")
    return record


def _dependencies(source: Path, settings: KinematicsSettings) -> dict[str, Any]:
    model = settings.model and file_digest(Path(settings.model))
    return asdict(settings) | {
        "model": model,
        "motion": file_digest(source),
        "method": _METHOD_VERSION,
    }
