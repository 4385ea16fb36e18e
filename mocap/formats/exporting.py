"""Writing a motion in other tools' formats: the library side of `mocap export`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from mocap.data import Motion, Progress
from mocap.errors import MocapError
from mocap.formats.trc import write_trc
from mocap.store.atomic import atomic_path

FORMATS = ("trc",)


def export(
    motion: Motion,
    folder: Path | str,
    formats: str | Iterable[str] = "trc",
    *,
    notes: list[str] | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Write the motion into `folder`, and give the files' paths."""
    names = formats.split(",") if isinstance(formats, str) else list(formats)
    if unknown := set(names) - set(FORMATS):
        raise MocapError(f"Unknown format {unknown.pop()!r}. Choose from {', '.join(FORMATS)}.")
    paths = []
    for person, track in motion.people.items():
        path = Path(folder) / f"person_{re.sub(r'[^0-9A-Za-z]', '_', person)}.trc"
        with atomic_path(path) as partial, partial.open("w", encoding="utf-8") as file:
            write_trc(motion, track, file, path.name)
        paths.append(path)
    return paths
