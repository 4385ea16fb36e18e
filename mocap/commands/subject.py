"""The `mocap subject` command."""

from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.kinematics import Height, Mass
from mocap.commands.options import DEFAULT_OUT, Config, Out, Stage

Person = Annotated[
    str | None, Option("--person", metavar="ID", help="Who, if there are several people.")
]


def subject(
    mass: Mass = None,
    height: Height = None,
    person: Person = None,
    stage: Stage = None,
    config: Config = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Measure the person in a static trial or any take, into OUT/subject.toml."""
    from calib.units import parse_length
    from mocap.pipeline.config import load_table
    from mocap.pipeline.subject import SUBJECT_FILE, measure_subject

    metres = None if height is None else parse_length(height)
    settings = load_table("subject", config, mass=mass, height=metres, person=person)
    shape = measure_subject(out, settings, stage, lambda note: console.notes([note]))
    console.summary(
        f"Wrote {out / SUBJECT_FILE}",
        {
            "height": f"{shape.height:.2f} m",
            "mass": f"{shape.mass:.1f} kg" if shape.mass else "not given",
            "points": len(shape.markers),
        },
    )
    console.next_step(["fit", "--subject", str(out / SUBJECT_FILE)], out)
