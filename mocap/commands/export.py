"""The `mocap export` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Config, Out, Range, Stage

Formats = Annotated[
    list[str] | None,
    Option(
        "--format",
        metavar="NAME,NAME",
        help="trc, c3d, bvh, glb, fbx, vrma, csv or all. Default: trc.",
    ),
]
Ground = Annotated[
    bool | None,
    Option("--ground/--no-ground", help="Put the people on a level floor, and lock their feet."),
]
Fingers = Annotated[
    bool | None,
    Option("--hands/--no-hands", help="Animate the fingers. Default: as the take was run."),
]
People = Annotated[list[str] | None, Option("--person", metavar="ID,ID", help="Only these people.")]
Rate = Annotated[
    float | None, Option("--rate", metavar="FPS", help="Frames per second. Default: the take's.")
]
Bones = Annotated[
    str | None,
    Option("--bones", metavar="NAME", help="Bone names and axes: mixamo (the default) or unreal."),
]
CharacterPath = Annotated[
    Path | None, Option("--character", metavar="FILE", help="A rigged GLB or VRM to animate.")
]
BoneMapping = Annotated[
    Path | None, Option("--mapping", metavar="FILE", help="Names the character's bones.")
]


def export(
    formats: Formats = None,
    stage: Stage = None,
    out: Out = DEFAULT_OUT,
    ground: Ground = None,
    hands: Fingers = None,
    range_text: Range = None,
    person: People = None,
    rate: Rate = None,
    bones: Bones = None,
    character: CharacterPath = None,
    mapping: BoneMapping = None,
    config: Config = None,
) -> None:
    """Write the motion for OpenSim, Blender and other tools, into OUT/export/STAGE."""
    from mocap.pipeline.config import export_options
    from mocap.pipeline.export import export_take
    from mocap.pipeline.export_settings import ExportSettings

    options = export_options(
        config,
        ground=ground,
        hands=hands,
        range=range_text,
        person=",".join(person) if person else None,
        rate=rate,
        bones=bones,
        character=character and str(character),
        mapping=mapping and str(mapping),
    )
    with console.progress("Exporting") as progress:
        settings = ExportSettings(**options)
        paths = export_take(
            out, settings, formats or None, stage, lambda note: console.notes([note]), progress
        )
    files = {
        suffix[1:]: ", ".join(path.name for path in paths if path.suffix == suffix)
        for suffix in dict.fromkeys(path.suffix for path in paths)
    }
    console.summary(f"Exported {paths[0].parent.name}.h5 to {paths[0].parent}", files)
