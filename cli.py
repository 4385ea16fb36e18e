"""The `mocap` command: assembles the commands of mocap.commands."""

from importlib import import_module
from importlib.util import find_spec

import typer

from mocap.commands import batch, demo, info, stages
from mocap.commands.guard import run_guarded

app = typer.Typer(
    help="Markerless multi-person motion capture from ordinary cameras.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


app.command()(stages.run)
app.command()(demo.demo)
app.command()(stages.detect)
app.command("import")(stages.import_files)
app.command()(stages.match)
app.command()(stages.triangulate)
app.command()(stages.mask)
app.command()(stages.complete)
app.command()(stages.refine)
app.command()(info.info)
app.command()(batch.batch)

for _name, _module, _function in (
    ("sync", "sync", "sync"),
    ("export", "export", "export"),
    ("view", "view", "view"),
    ("report", "report", "report"),
    ("inbetween", "inbetween", "inbetween"),
    ("eval", "evaluate", "evaluate"),
    ("train", "train", "train"),
):
    if find_spec(f"mocap.commands.{_module}"):
        app.command(_name)(getattr(import_module(f"mocap.commands.{_module}"), _function))
if find_spec("mocap.commands.calibrate"):
    app.add_typer(import_module("mocap.commands.calibrate").app, name="calibrate")


def main() -> None:
    run_guarded(app)
