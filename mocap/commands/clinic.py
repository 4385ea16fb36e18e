"""The `mocap clinic` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Config


def clinic(
    out: Annotated[
        Path, Option("--out", metavar="DIR", help="One take's results, or one visit's.")
    ] = DEFAULT_OUT,
    name: Annotated[
        str | None, Option(metavar="TEXT", help="Who it is about. Default: from the folder.")
    ] = None,
    date: Annotated[str | None, Option(metavar="TEXT", help="When it was recorded.")] = None,
    compare: Annotated[
        Path | None, Option(metavar="DIR", help="Another visit or a group, shown as a band.")
    ] = None,
    compare_name: Annotated[
        str | None, Option(metavar="TEXT", help="What to call that. Default: its folder.")
    ] = None,
    person: Annotated[
        str | None, Option(metavar="ID", help="Who is meant, if several people move.")
    ] = None,
    config: Config = None,
) -> None:
    """Write a page to print for a clinician: gait and tasks, left against right."""
    from mocap.pipeline import clinic as library
    from mocap.pipeline.config import load_table

    options = {"name": name, "date": date, "compare": compare, "compare_name": compare_name}
    settings = load_table("clinic", config, person=person, **options)
    page = library.clinic(out, settings, lambda note: console.notes([note]))
    console.summary("Written", {"page": page})
