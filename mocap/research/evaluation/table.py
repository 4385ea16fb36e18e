"""The table of results that every evaluation returns, and its printed and JSON forms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Group


@dataclass(frozen=True)
class Column:
    key: str  # its name in JSON, with the unit: "mpjpe_mm"
    heading: str  # its name on screen: "MPJPE mm"
    decimals: int = 1


@dataclass(frozen=True)
class Row:
    """One method's figures by column key. An absent or NaN figure is printed as a dash."""

    name: str
    values: Mapping[str, float]
    spread: Mapping[str, float] = field(default_factory=dict)  # standard deviation over seeds

    @classmethod
    def of_runs(cls, name: str, runs: Sequence[Mapping[str, float]]) -> Row:
        """The mean over runs, one for each seed, with their standard deviation if several."""
        samples = {key: [float(run[key]) for run in runs] for key in runs[0]}
        spread = {
            key: stdev(values)
            for key, values in samples.items()
            if len(values) > 1 and all(map(math.isfinite, values))
        }
        return cls(name, {key: fmean(values) for key, values in samples.items()}, spread)


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    notes: Sequence[str] = ()  # printed below it

    def row(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON: an unknown figure is None."""
        keys = [column.key for column in self.columns]
        rows = [
            {"name": row.name}
            | {key: _finite(row.values.get(key)) for key in keys}
            | {"spread": {key: _finite(row.spread[key]) for key in keys if key in row.spread}}
            for row in self.rows
        ]
        columns = {column.key: " ".join(column.heading.split()) for column in self.columns}
        return {
            "title": self.title,
            "columns": columns,
            "decimals": {column.key: column.decimals for column in self.columns},
            "rows": rows,
            "notes": list(self.notes),
        }

    def __rich__(self) -> Group:
        from rich import box, table
        from rich.console import Group
        from rich.text import Text

        shown = table.Table(
            box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1)
        )
        shown.add_column(overflow="fold")
        for column in self.columns:
            shown.add_column(Text(column.heading), justify="right", overflow="fold")
        for row in self.rows:
            shown.add_row(
                Text(row.name), *(Text(format_cell(row, column)) for column in self.columns)
            )
        notes = (Text(note, "dim") for note in self.notes)
        return Group(Text(self.title, "bold"), shown, *notes)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def format_cell(row: Row, column: Column) -> str:
    value, spread = _finite(row.values.get(column.key)), _finite(row.spread.get(column.key))
    if value is None:
        return "-"
    text = f"{value:.{column.decimals}f}"
    return text if spread is None else f"{text}\n±{spread:.{column.decimals + 1}f}"
