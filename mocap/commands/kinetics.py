"""The `mocap kinetics` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.gait import locked_body
from mocap.commands.options import DEFAULT_OUT, Config, Out, Stage


def kinetics(
    mass: Annotated[
        float | None,
        Option(metavar="KG", help="Body mass. Default: the subject's, or else body weights."),
    ] = None,
    forces: Annotated[
        Path | None,
        Option(metavar="FILE", help="Measured forces, as .mot or .c3d. Default: estimated."),
    ] = None,
    cutoff: Annotated[
        float | None,
        Option(metavar="HZ", help="The motion's filter. Default: 6; runs 15; jumps 20."),
    ] = None,
    person: Annotated[str | None, Option(metavar="ID", help="Only this person.")] = None,
    stage: Stage = None,
    config: Config = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Ground reaction forces, joint moments and powers, into OUT/kinetics."""
    from mocap.analysis.curves import DISCLAIMER
    from mocap.pipeline import kinetics as library
    from mocap.pipeline.analyses import person_file
    from mocap.pipeline.config import load_table
    from mocap.pipeline.subject import with_session_mass

    options = {"mass": mass, "forces": forces, "cutoff": cutoff, "person": person}
    settings, folder = load_table("kinetics", config, **options), out / library.FOLDER
    with locked_body(out, stage) as body:
        if settings.mass is None:
            body = with_session_mass(body, out, lambda note: console.notes([note]))
        results = library.kinetics(body, folder, settings)
        left_out = [name for name in body.people if name not in results and not settings.person]
    console.notes(f"Person {name} lacks joints that kinetics needs." for name in left_out)
    lines = {}
    for name, result in results.items():
        console.notes(f"Person {name}: {note}" for note in result.notes)
        unit = f"for {result.mass:.1f} kg" if result.mass else "in body weights"
        files = person_file(folder, name, "*").name
        lines[f"person {name}"] = f"{files}: {unit}, filtered at {result.cutoff:g} Hz"
    origin = "measured forces" if settings.forces else "forces estimated from the motion"
    console.summary(f"Wrote {folder}, with {origin}", lines)
    console.say(DISCLAIMER)
    for name, result in results.items():
        if result.mass:
            console.say("OpenSim's inverse dynamics also needs a model of this mass.")
            chosen = ["--person", name] if len(body.people) > 1 else []
            chosen += ["--stage", stage] if stage else []
            console.next_step(["kinematics", "--mass", f"{result.mass:.4g}", *chosen], out)
