"""What the analyses' files share: their names, and the rows of their curves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from mocap.analysis.curves import CURVE_POINTS
from mocap.body.opensim.export import file_stem
from mocap.body.stage import as_body
from mocap.data import Body, Motion
from mocap.errors import MocapError
from mocap.io.filesystem import discard, results_below
from mocap.io.tables import Record


def body_to_analyse(motion: Motion) -> Body:
    """The motion's body. Refuse a motion that has no people."""
    if not motion.people:
        raise MocapError("There is nobody with a body in this motion. See `mocap info`.")
    return as_body(motion)


def person_file(folder: Path, person: str, ending: str = ".csv") -> Path:
    return folder / (file_stem(person) + ending)


def discard_others(folder: Path, written: Iterable[Path], only: str | None = None) -> None:
    """Remove what an earlier run left below a locked folder, of everybody or of `only` one."""
    for path in results_below(folder) - set(written):
        if only is None or path.name.startswith((f"{file_stem(only)}.", f"{file_stem(only)}_")):
            discard(path)


def curve_rows(labels: Record, curves: Mapping[str, np.ndarray]) -> Iterator[Record]:
    """A row for each percent of a cycle or a repetition, with its `labels` and its angles."""
    for percent in range(CURVE_POINTS):
        angles = {f"{name}_deg": curve[percent] for name, curve in curves.items()}
        yield {**labels, "percent": percent, **angles}
