"""`mocap edit`: mend a take by hand."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Out
from mocap.errors import MocapError

app = Typer(
    help="Swap, merge, delete, trim or repair people. The edits are kept in edits.toml.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

People = Annotated[
    list[str], Option("--person", "--people", metavar="ID[,ID]", help="Can be given twice.")
]
Pair = Annotated[list[str], Option("--people", "--person", metavar="ID,ID", help="The two people.")]
SomePeople = Annotated[
    list[str] | None, Option("--person", "--people", metavar="ID[,ID]", help="Default: everybody.")
]
Range = Annotated[str, Option("--range", metavar="START:END", help="Frames START to END-1.")]


@app.command()
def swap(
    people: Pair,
    frame: Annotated[
        int | None, Option("--frame", "--from", min=0, metavar="N", help="From this frame on.")
    ] = None,
    range: Annotated[
        str | None, Option("--range", metavar="START:END", help="Or only in START to END-1.")
    ] = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Exchange two people who were mixed up."""
    if (frame is None) == (range is None):
        raise MocapError("Say when they were mixed up, with either --frame N or --range START:END.")
    _add(out, "swap", people, range=range or f"{frame}:")


@app.command()
def merge(people: Pair, out: Out = DEFAULT_OUT) -> None:
    """Join two tracks of one person, under the first id."""
    _add(out, "merge", people)


@app.command()
def delete(people: People, out: Out = DEFAULT_OUT) -> None:
    """Remove a person."""
    _add(out, "delete", people)


@app.command()
def trim(range: Range, people: SomePeople = None, out: Out = DEFAULT_OUT) -> None:
    """Keep only a range of frames. Either end may be left out."""
    _add(out, "trim", people, range=range)


@app.command()
def repair(
    range: Range,
    people: SomePeople = None,
    joints: Annotated[
        str, Option("--joints", metavar="NAME,NAME", help="Such as left_wrist. Default: all.")
    ] = "",
    text: Annotated[str, Option("--text", help='What happens, as in "walk, turn left".')] = "",
    seed: Annotated[int, Option("--seed", min=0, help="Each seed gives another repair.")] = 0,
    out: Out = DEFAULT_OUT,
) -> None:
    """Generate a range of frames again."""
    _add(out, "repair", people, range=range, joints=joints, text=text, seed=seed)


@app.command()
def undo(
    number: Annotated[
        int | None, Argument(metavar="[N]", help="As `edit list` numbers it. Default: the last.")
    ] = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Take an edit back."""
    from mocap.commands.running import ConsoleListener
    from mocap.pipeline import editing

    console.say(f"Undone: {editing.undo(out, number, listener=ConsoleListener())}", "bold")


@app.command("list")
def list_edits(out: Out = DEFAULT_OUT) -> None:
    """Show the take's edits."""
    from mocap.io.stagefile.edit_list import read_edits

    lines = [f"{number}. {edit}" for number, edit in enumerate(read_edits(out), 1)]
    console.say("\n".join(lines) or f"{out} has no edits.")


@app.command()
def apply(out: Out = DEFAULT_OUT) -> None:
    """Update the take after edits.toml was changed by hand."""
    from mocap.commands.running import ConsoleListener
    from mocap.pipeline.editing import apply_edits

    apply_edits(out, ConsoleListener(repeat_warnings=True))


def _add(out: Path, kind: Any, people: list[str] | None, **fields: Any) -> None:
    from mocap.commands.running import ConsoleListener
    from mocap.io.stagefile.edit_list import EDITS_FILE, Edit
    from mocap.pipeline import editing

    ids: Any = ",".join(people or ())
    edit = editing.edit(out, Edit(kind, ids, **fields), listener=ConsoleListener())
    console.say(f"Added to {out / EDITS_FILE}: {edit}. `mocap edit undo` takes it back.", "bold")
    console.next_step("view", out)
