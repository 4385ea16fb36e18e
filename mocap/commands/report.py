"""`mocap report`."""

import json
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Json, Out, Stage

if TYPE_CHECKING:
    from mocap.analysis.verdict.rules import Verdict

_STYLES = ("bold green", "bold yellow", "bold red")  # by level


def report(
    out: Out = DEFAULT_OUT,
    stage: Stage = None,
    video: Annotated[
        bool, Option("--video", help="Also draw the skeletons over the camera views.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write one HTML page that says whether the take can be trusted."""
    from mocap.pipeline.body import opened_body
    from mocap.viz.report.page import report_take

    if stage is None:  # The gait section reads the body, which an imported file may still lack.
        with opened_body(out):
            pass
    page, verdict = report_take(out, stage, lambda note: console.notes([note]))
    files = {"report": page}
    if video:
        from mocap.viz.overlay.mosaic import write_video

        notes: list[str] = []
        with console.progress("Drawing the video") as advance:
            files["video"] = write_video(out, stage, progress=advance, notes=notes)
        console.notes(notes)
    if as_json:
        paths = {name: str(path) for name, path in files.items()}
        print(json.dumps(verdict.to_dict() | paths, indent=2))
        return
    show_verdict(verdict)
    console.summary("Written", files)
    faults = [finding for finding in verdict.findings if finding.level and finding.moments]
    moment = ["--frame", str(faults[0].frame)] if faults else []
    console.next_step(["view", *moment, *(["--stage", stage] if stage else [])], out)


def show_verdict(verdict: "Verdict") -> None:
    """Print the headline and the findings, with advice on those that are faults."""
    console.say(f"{verdict.headline}.", _STYLES[verdict.level])
    for finding in verdict.findings:
        if finding.level:
            console.say(f"  {finding.title}. {finding.facts}")
            console.say(f"    {finding.advice}", "dim")
        else:
            console.say(f"  Note: {finding.title}. {finding.facts}")
