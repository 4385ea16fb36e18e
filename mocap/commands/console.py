"""Console output through Rich. All text is printed literally, never parsed as markup."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mocap.commands.options import DEFAULT_OUT
from mocap.errors import with_flags

if TYPE_CHECKING:
    from rich.console import Console

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_PIPE_WIDTH = 200  # columns, so that tables do not wrap in a log or a pipe


def say(message: str, style: str | None = None) -> None:
    _console().print(_sanitise(message), style=style, soft_wrap=True)


def notes(warnings: Iterable[str]) -> None:
    """Print warnings, on standard error."""
    for note in warnings:
        _console(stderr=True).print(f"Note: {_sanitise(note)}", style="yellow", soft_wrap=True)


def error(message: str) -> None:
    _console(stderr=True).print(f"Error: {_sanitise(message)}", style="red", soft_wrap=True)


def summary(title: str, lines: Mapping[str, object]) -> None:
    """Print a heading and a labelled line for each value."""
    say(title, "bold")
    width = max(map(len, lines), default=0)
    for name, value in lines.items():
        say(f"  {name:<{width}}  {value}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        grid.add_column(Text(_sanitise(name)), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_sanitise(str(cell))) for cell in row))
    if title:
        say(title, "bold")
    _console().print(grid)


def next_step(command: str | Sequence[str], out: Path) -> None:
    """Suggest the next command, ready to paste."""
    given = command.split() if isinstance(command, str) else command
    words = ["mocap", *given, *([] if out == DEFAULT_OUT else ["--out", str(out)])]
    say(f"Next: {subprocess.list2cmdline(words) if os.name == 'nt' else shlex.join(words)}")


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield the callback that a stage takes as `progress`."""
    from rich import progress as bars

    console = _console(stderr=True)
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(_sanitise(description), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)


def _sanitise(message: str) -> str:
    """Replace control characters, so that names from users' files cannot send escape codes."""
    return _CONTROL_CHARACTERS.sub("?", with_flags(message))


def _console(stderr: bool = False) -> Console:
    from rich.console import Console

    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _PIPE_WIDTH
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)
