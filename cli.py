"""The `mocap` command: assembles the commands of mocap.commands."""

import typer

from mocap.commands import (
    batch,
    calibrate,
    clinic,
    demo,
    edit,
    evaluate,
    export,
    gait,
    inbetween,
    info,
    kinematics,
    kinetics,
    live,
    record,
    report,
    stages,
    subject,
    sync,
    tasks,
    train,
    view,
)
from mocap.commands.exit_codes import run_with_exit_codes
from mocap.commands.memory import tune_memory

app = typer.Typer(
    help="Markerless multi-person motion capture from ordinary cameras.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

app.callback()(info.global_options)
app.command()(stages.run)
app.command()(demo.demo)
app.command()(record.record)
app.command()(live.live)
app.command()(stages.detect)
app.command("import")(stages.import_files)
app.command()(stages.match)
app.command()(stages.triangulate)
app.command()(stages.mask)
app.command()(stages.complete)
app.command()(stages.refine)
app.command()(stages.fit)
app.command()(subject.subject)
app.command()(inbetween.inbetween)
app.add_typer(edit.app, name="edit")
app.command()(export.export)
app.command()(gait.gait)
app.command()(tasks.tasks)
app.command()(kinetics.kinetics)
app.command()(clinic.clinic)
app.command()(kinematics.kinematics)
app.command()(view.view)
app.command()(report.report)
app.command()(info.info)
app.command()(batch.batch)
app.add_typer(calibrate.app, name="calibrate")
app.command()(sync.sync)
app.command("eval")(evaluate.evaluate)
app.command()(train.train)


def main() -> None:
    tune_memory()
    run_with_exit_codes(app)
