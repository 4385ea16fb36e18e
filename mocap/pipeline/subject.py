"""The subject of the take in an output folder: the library side of `mocap subject`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mocap.body.settings import SubjectSettings
from mocap.body.subject import subject
from mocap.data import Body, Shape
from mocap.io.filesystem import lock_folder
from mocap.io.stagefile.hdf5 import opened
from mocap.io.stagefile.workspace import find_motion_file
from mocap.io.subject_file import find_opencap_metadata, read_subject
from mocap.pipeline.history import read_history

SUBJECT_FILE = "subject.toml"


def measure_subject(
    out: Path, settings: SubjectSettings, stage: str | None, warn: Callable[[str], None]
) -> Shape:
    """Write the folder's subject file. An OpenCap session supplies what the settings lack."""
    source, metadata, notes = find_motion_file(out, stage), _session_metadata(out), list[str]()
    if metadata and not (settings.mass and settings.height):
        stated = read_subject(metadata)
        mass, height = settings.mass or stated.mass, settings.height or stated.height
        settings = replace(settings, mass=mass, height=height)
        notes.append(f"What was not given of the mass and the height is from {metadata}.")
    if settings.height is None:
        notes.append("The height is estimated from the limbs. Give `height=` if you know it.")
    with lock_folder(out, warn), opened(source) as motion:
        shape = subject(motion, out / SUBJECT_FILE, settings, notes=notes)
    for note in notes:
        warn(note)
    return shape


def with_session_mass(body: Body, out: Path, warn: Callable[[str], None]) -> Body:
    """Give a take's only person the mass that its OpenCap session states, if they have none."""
    if len(body.people) != 1 or (metadata := _session_metadata(out)) is None:
        return body
    ((person, track),) = body.people.items()
    if track.shape.mass:
        return body
    shape = replace(track.shape, mass=read_subject(metadata).mass)
    warn(f"The mass of {shape.mass:g} kg is from {metadata}.")
    return replace(body, people={person: replace(track, shape=shape)})


def _session_metadata(out: Path) -> Path | None:
    take = read_history(out).input
    return find_opencap_metadata(take.path) if take else None
