"""OpenSim's motion format, MOT: a table of coordinates over time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np


def write_mot(
    names: Sequence[str],
    count: int,
    parts: Iterable[np.ndarray],
    file: TextIO,
    title: str = "Coordinates",
    in_degrees: bool = True,
) -> None:
    """Write `count` rows from blocks [T, 1 + len(names)] that start with the time in seconds."""
    header = [title, "version=1", f"nRows={count}", f"nColumns={len(names) + 1}"]
    header += [
        f"inDegrees={'yes' if in_degrees else 'no'}",
        "endheader",
        "\t".join(["time", *names]),
    ]
    file.writelines(line + "\n" for line in header)
    for part in parts:
        np.savetxt(file, part, ["%.8f", *["%.6f"] * len(names)], "\t")
