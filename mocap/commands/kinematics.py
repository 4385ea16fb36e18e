"""The `mocap kinematics` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Config, Out, Stage

Mass = Annotated[float | None, Option("--mass", metavar="KG", help="Body mass.")]
Height = Annotated[
    str | None,
    Option("--height", metavar="METRES", help="Standing height. Default: from the limbs."),
]
Model = Annotated[
    Path | None,
    Option("--model", metavar="FILE", help="An .osim file. Default: Rajagopal's, fetched once."),
]
Person = Annotated[str | None, Option("--person", metavar="ID", help="Only this person.")]


def kinematics(
    mass: Mass = None,
    height: Height = None,
    model: Model = None,
    person: Person = None,
    stage: Stage = None,
    config: Config = None,
    force: Annotated[bool, Option("--force", help="Fit the body again first.")] = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Write each person as a scaled OpenSim model and its joint angles, into OUT/kinematics."""
    from calib.units import parse_length
    from mocap.commands.running import run_command
    from mocap.pipeline.config import load_table
    from mocap.pipeline.kinematics import FOLDER, write_kinematics

    metres = None if height is None else parse_length(height)
    settings = load_table(
        "kinematics", config, mass=mass, height=metres, model=model, person=person
    )
    if force and stage is None:
        run_command("fit", out, force=True)
    with console.progress("Joint angles") as progress:
        people = write_kinematics(
            out, settings, stage, lambda note: console.notes([note]), progress
        )
    lines = {}
    for name, each in people.items():
        files = ", ".join(path.name for path in each.paths)
        weight = f"{each.mass:.1f} kg" if each.mass else "no mass given"
        lines[f"person {name}"] = (
            f"{files}: {weight}, marker error {each.marker_error * 1000:.0f} mm"
        )
    console.summary(f"Wrote {out / FOLDER}", lines)
