"""The tables of `mocap eval`, for the results page: python -m benchmarks.evaluation OPTION ..."""

from __future__ import annotations

import json
import shlex
import subprocess
import sys

from benchmarks.results import publish_table
from mocap.research.evaluation.table import Column, Row, Table

_TOPICS = {
    "capture": "Shelf and Campus",
    "refine": "Shelf and Campus",
    "video": "Against markers",
    "complete": "The motion model",
    "inbetween": "In-betweening",
}


def evaluate(*options: str) -> tuple[str, list[Table]]:
    """Run `mocap eval`, and return its task and its tables."""
    command = [sys.executable, "-c", "import cli; cli.main()", "eval", *options, "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(done.returncode)
    result = json.loads(done.stdout)
    return result["task"], [_read(table) for table in result["tables"]]


def main() -> None:
    task, tables = evaluate(*sys.argv[1:])
    for table in tables:
        publish_table(_TOPICS[task], table, shlex.join(["mocap", "eval", *sys.argv[1:]]))


def _read(table: dict) -> Table:
    columns = [Column(key, text, table["decimals"][key]) for key, text in table["columns"].items()]
    rows = [Row(row["name"], row, row["spread"]) for row in table["rows"]]
    return Table(table["title"], columns, rows, table["notes"])


if __name__ == "__main__":
    main()
