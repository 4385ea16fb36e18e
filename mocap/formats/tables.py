"""Lines and numbers of text tables, however a spreadsheet saved them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from mocap.formats.limits import MAX_RECORD_BYTES

_GAPS = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-", "-nan(ind)", "-1.#ind", "1.#qnan"})


def bounded_lines(file: TextIO) -> Iterator[str]:
    """A file's lines; one of absurd length is refused before it is held."""
    while line := file.readline(MAX_RECORD_BYTES):
        if len(line) >= MAX_RECORD_BYTES:
            raise ValueError(f"it has a line of over {MAX_RECORD_BYTES:,} characters")
        yield line.rstrip("\r\n")


def number(cell: str) -> float:
    """A cell's value, with a decimal point or comma; NaN for a gap."""
    text = cell.strip().strip('"').strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if text.lower() in _GAPS:
        return np.nan
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{cell[:40]!r} is not a number") from None


def numbers(cells: Sequence[str], width: int, line: int) -> np.ndarray:
    """float64 [width]: a row's values. Cells left off its end are gaps."""
    if any(cell.strip() for cell in cells[width:]):
        raise ValueError(f"line {line} has more than the {width} columns of the header")
    row = np.full(width, np.nan)
    cells = cells[:width]
    try:
        row[: len(cells)] = [float(cell) if cell else np.nan for cell in cells]
    except ValueError:
        try:
            row[: len(cells)] = [number(cell) for cell in cells]
        except ValueError as error:
            raise ValueError(f"on line {line}, {error}") from None
    return row


def delimiter_after(word: str, line: str) -> str:
    """The character between the cells of a line that starts with `word`."""
    rest = line[line.lower().index(word) + len(word) :].lstrip('" ')
    return rest[0] if rest and rest[0] in ",;\t|" else " "
