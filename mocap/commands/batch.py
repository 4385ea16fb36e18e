"""`mocap batch`: every take of a study."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mocap.commands import console
from mocap.commands import options as o
from mocap.errors import MocapError

if TYPE_CHECKING:
    from mocap.pipeline.batch.worker import Outcome

_HEADER = (
    "take",
    "state",
    "people",
    "frames",
    "error px",
    "generated",
    "missing",
    "verdict",
    "steps",
    "repetitions",
    "notes",
)


def batch(
    study: Annotated[Path, Argument(metavar="STUDY", help="A folder with the takes below it.")],
    out: Annotated[
        Path, Option("--out", metavar="DIR", help="Each take gets a subfolder here.")
    ] = o.DEFAULT_OUT,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler. Default: a local cluster.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Local workers. Default: one for each core.")
    ] = None,
    calib: o.Calib = None,
    fps: o.Fps = None,
    cameras: o.Cameras = None,
    sync: o.Sync = None,
    rig: o.Rig = None,
    people: o.People = None,
    units: o.Units = None,
    up: o.Up = None,
    skeleton: o.Skeleton = None,
    mapping: o.Mapping = None,
    encoding: o.Encoding = None,
    detector: o.Detector = None,
    quality: o.Quality = None,
    hands: o.Hands = None,
    method: o.Method = None,
    ckpt: o.Model = None,
    steps: o.Steps = None,
    subject: o.Subject = None,
    config: o.Config = None,
    device: o.Device = None,
    seed: o.Seed = None,
) -> None:
    """Run and analyse every take of a study, and write its tables."""
    flags = dict(locals())
    from mocap.pipeline.batch import api, tables
    from mocap.pipeline.settings import COMMON

    class Listener(api.StudyListener):
        def warn(self, message: str) -> None:
            console.notes([message])

        def on_take_done(self, name: str, outcome: "Outcome", done: int, total: int) -> None:
            console.say(f"[{done}/{total}] {name}: {outcome.state}", "dim")
            advance(done, total)

    options = {key: flags[key] for key in COMMON & flags.keys()}
    with console.progress("Takes") as advance:
        outcomes = api.batch(
            study,
            out,
            config=config,
            scheduler=scheduler,
            workers=workers,
            listener=Listener(),
            **options,
        )
    console.table(_HEADER, [_table_row(name, outcome) for name, outcome in outcomes.items()])
    console.summary(f"Written to {out}", {"tables": ", ".join(tables.FILES)})
    console.say("Each take's stage files, analyses and report.html are in its folder there.")
    if failed := [f"\n{name}: {own.error}" for name, own in outcomes.items() if own.error]:
        raise MocapError(f"{len(failed)} of {len(outcomes)} takes failed.{''.join(failed)}")


def _table_row(name: str, outcome: "Outcome") -> list[object]:
    summary = outcome.summary
    if summary is None or outcome.findings is None:
        return [name, outcome.state, *["-"] * (len(_HEADER) - 2)]
    error, shares = summary["reprojection_px"], summary["shares"]
    return [
        name,
        outcome.state,
        summary["people"],
        summary["frames"],
        "-" if error is None else f"{error:.1f}",
        *(f"{shares[source]:.1%}" if shares else "-" for source in ("generated", "missing")),
        outcome.verdict,
        outcome.findings.steps,
        outcome.findings.repetitions,
        len(outcome.notes),
    ]
