"""Prints a benchmark's tables and, when asked, writes them into the results page.

`MOCAP_RESULTS=docs/results.md` asks for that, as does `python -m benchmarks --write`.
"""

from __future__ import annotations

import os
import platform
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from filelock import FileLock

from mocap.commands import console
from mocap.io.filesystem import atomic_path
from mocap.parallel import usable_cores
from mocap.research.evaluation.table import Table, format_cell

PAGE_VARIABLE = "MOCAP_RESULTS"
# These options name folders of the user's own, and change no figure.
_FOLDER_OPTIONS = ("--data", "--cache", "--keep", "--out")


def publish(
    topic: str,
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    note: str = "",
    command: str | None = None,
) -> None:
    """Show a table, which replaces the page's section `title`, or is added under `topic`.

    `note` says what was measured, and on what. `command` is by default this process's own.
    """
    cells = [[" ".join(str(cell).split()) for cell in row] for row in (header, *rows)]
    console.table(cells[0], cells[1:], title)
    if note:
        console.say(note, "dim")
    if page := os.environ.get(PAGE_VARIABLE):
        source = f"`{command or _own_command()}` on {_hardware()}."
        parts = [f"### {title}", note, _markdown(cells), source]
        section = "\n\n".join(filter(None, parts))
        path = Path(page)
        with FileLock(path.with_name(f".{path.name}.lock")):
            text = path.read_text("utf-8") if path.exists() else ""
            with atomic_path(path) as partial:
                partial.write_text(_with_section(text, topic, title, section), "utf-8")


def publish_table(topic: str, table: Table, command: str | None = None) -> None:
    """Publish an evaluation's table under its own title, with its notes."""
    header = ["", *(column.heading for column in table.columns)]
    rows = [
        [row.name, *(format_cell(row, column) for column in table.columns)] for row in table.rows
    ]
    publish(topic, table.title, header, rows, " ".join(table.notes), command)


def _with_section(page: str, topic: str, title: str, section: str) -> str:
    blocks = [block.strip() for block in re.split(r"(?m)^(?=##+ )", page) if block.strip()]
    headings = [block.partition("\n")[0] for block in blocks]
    if f"### {title}" in headings:
        blocks[headings.index(f"### {title}")] = section
    elif f"## {topic}" in headings:
        later = range(headings.index(f"## {topic}") + 1, len(blocks))
        blocks.insert(
            next((i for i in later if headings[i].startswith("## ")), len(blocks)), section
        )
    else:
        blocks += [f"## {topic}", section]
    return "\n\n".join(blocks) + "\n"


def _markdown(cells: list[list[str]]) -> str:
    rows = [cells[0], ["---"] * len(cells[0]), *cells[1:]]
    return "\n".join("|" + "|".join(cell.replace("|", r"\|") for cell in row) + "|" for row in rows)


def _own_command() -> str:
    module = sys.modules["__main__"].__spec__.name.removesuffix(".__main__")
    words = [
        "FOLDER" if os.path.isabs(word) else word
        for before, word in pairwise(["", *sys.argv[1:]])
        if word.partition("=")[0] not in (*_FOLDER_OPTIONS, "--write")
        and before not in _FOLDER_OPTIONS
    ]
    return shlex.join(["python", "-m", module, *words])


def _hardware() -> str:
    listing = Path("/proc/cpuinfo")
    info = listing.read_text() if listing.exists() else ""
    found = re.search(r"model name\s*: (.+)", info)
    name = re.sub(r"\((R|TM)\)| CPU| Processor| @.*", "", found[1]) if found else platform.machine()
    bf16 = "" if not info else " with bf16" if "bf16" in info else " without bf16"
    cores = "1 core" if usable_cores() == 1 else f"{usable_cores()} cores"
    return f"{cores} of {name}{bf16}"
