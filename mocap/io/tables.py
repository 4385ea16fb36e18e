"""Write CSV tables that R, pandas and spreadsheets read without options."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from mocap.io.filesystem import atomic_path

Record = Mapping[str, object]  # a row's values by column
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Record]) -> None:
    """A truth value is written as 1 or 0. NaN, and a column that a row lacks, are empty cells."""
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_format_cell(row.get(name, "")) for name in columns] for row in rows)


def escape_formula(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula, whichever delimiter it splits at."""
    return re.sub(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", text)


def _format_cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return f"{value:.4f}" if math.isfinite(value) else ""
    if isinstance(value, str):
        return value if _NUMBER.fullmatch(value) else escape_formula(value)
    return int(value) if isinstance(value, bool) else value
