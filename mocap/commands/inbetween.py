"""The `mocap inbetween` command."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Ckpt, Device, Fps, Mapping, Out, Seed, Units, Up
from mocap.errors import MocapError
from mocap.stages.inbetween.settings import InbetweenSettings

if TYPE_CHECKING:
    from mocap.data import Motion

_DEFAULTS = InbetweenSettings()
First = Annotated[
    Path, Argument(metavar="A", help="A stage file or its folder, or a BVH, TRC or C3D file.")
]
Second = Annotated[Path | None, Argument(metavar="[B]", help="The motion that follows A.")]
Frames = Annotated[
    int | None,
    Option("--frames", min=1, help=f"The transition's length. Default: {_DEFAULTS.frames}."),
]
Range = Annotated[
    str | None,
    Option("--range", metavar="START:END", help="Without B: generate frames START to END-1 again."),
]
Text = Annotated[str, Option("--text", help='What happens in it, as in "crouch, then jump".')]
TextScale = Annotated[
    float, Option("--text-scale", help="Classifier-free guidance; more exaggerates the text.")
]
Samples = Annotated[int, Option("--samples", help="Alternatives, saved as further people.")]
Align = Annotated[bool, Option("--align", help="First move B to a plausible place after A.")]
Person = Annotated[
    str | None, Option("--person", metavar="ID[:ID]", help="Only this person of A, and of B.")
]
Steps = Annotated[int, Option("--steps", help="DDIM steps; 50 gives DDPM.")]
Variety = Annotated[
    float | None,
    Option("--variety", help="From 0, the most typical, to 1. Default: 0.1; with samples 0.2."),
]
Emphasis = Annotated[float, Option("--emphasis", help="Emphasis projection's factor, 1 to 10.")]
Guidance = Annotated[float, Option("--guidance", help="Dense gradient guidance's scale.")]
Plant = Annotated[bool, Option("--plant-feet/--no-plant-feet", help="Hold planted feet still.")]


def inbetween(
    a: First,
    b: Second = None,
    frames: Frames = None,
    range_text: Range = None,
    text: Text = _DEFAULTS.text,
    text_scale: TextScale = _DEFAULTS.text_scale,
    samples: Samples = _DEFAULTS.samples,
    align: Align = _DEFAULTS.align,
    person: Person = None,
    steps: Steps = _DEFAULTS.steps,
    variety: Variety = _DEFAULTS.variety,
    emphasis: Emphasis = _DEFAULTS.emphasis,
    guidance: Guidance = _DEFAULTS.guidance,
    plant_feet: Plant = _DEFAULTS.plant_feet,
    fps: Fps = None,
    units: Units = None,
    up: Up = None,
    mapping: Mapping = None,
    ckpt: Ckpt = None,
    device: Device = None,
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Generate the transition between two motions, or a range of one motion again."""
    from mocap.stages.inbetween.stage import INBETWEEN

    frame_range = _parse_range(b, range_text, frames, align)
    settings = InbetweenSettings(
        frames=frames or _DEFAULTS.frames,
        text=text,
        text_scale=text_scale,
        samples=samples,
        align=align,
        person=person,
        steps=steps,
        variety=variety,
        emphasis=emphasis,
        guidance=guidance,
        plant_feet=plant_feet,
        ckpt=str(ckpt) if ckpt else None,
        device=device or _DEFAULTS.device,
        seed=seed or 0,
    )
    import_options = {"fps": fps, "units": units, "up": up, "mapping": mapping}
    path, result = _run(
        [_find_motion_file(p) for p in (a, b) if p], frame_range, settings, import_options, out
    )
    record = result.stat(INBETWEEN)
    assert record is not None
    start, end = record.range
    facts = {
        "generated": f"frames {start} to {end - 1} ({(end - start) / result.fps:.2f} s)",
        "people": "; ".join(", ".join(keys) for keys in record.samples.values()),
    }
    if text:
        facts["text read as"] = ", then ".join(record.actions) or "nothing"
    console.notes(result.notes)
    console.summary(f"Wrote {path}", facts)
    console.next_step("view", out)


def _parse_range(
    b: Path | None, range_text: str | None, frames: int | None, align: bool
) -> tuple[int, int] | None:
    if (b is None) == (range_text is None):
        raise MocapError("Give two motions to join, or one motion and --range START:END.")
    if range_text is None:
        return None
    found = re.fullmatch(r"\s*(-?\d{1,15})\s*:\s*(-?\d{1,15})\s*", range_text)
    if not found:
        raise MocapError(f"--range {range_text} is not two frame numbers. Write it as in 120:150.")
    start, end = int(found[1]), int(found[2])
    if align or frames not in (None, end - start):
        raise MocapError("--range keeps the motion's timing and place. Drop --frames and --align.")
    return start, end


def _find_motion_file(path: Path) -> Path:
    from mocap.io.stagefile.workspace import find_stage_file

    if not path.exists():
        raise MocapError(f"{path} does not exist. Check the path.")
    return find_stage_file(path) if path.is_dir() else path


def _read_motion(path: Path, import_options: dict[str, Any], stack: ExitStack) -> "Motion":
    from mocap.data import Motion
    from mocap.io.importing import import_path
    from mocap.io.stagefile.hdf5 import opened

    is_stage_file = path.suffix.lower() in (".h5", ".hdf5")
    value = (
        stack.enter_context(opened(path)) if is_stage_file else import_path(path, **import_options)
    )
    if not isinstance(value, Motion):
        raise MocapError(f"{path} holds no 3D motion. Give triangulated.h5 or a later stage.")
    return value


def _run(
    paths: list[Path],
    frame_range: tuple[int, int] | None,
    settings: InbetweenSettings,
    import_options: dict[str, Any],
    out: Path,
) -> tuple[Path, "Motion"]:
    from mocap.io.filesystem import file_digest, lock_folder
    from mocap.io.stagefile.hdf5 import save
    from mocap.io.stagefile.workspace import stage_file
    from mocap.pipeline.editing import keep_repair
    from mocap.rows import spill_to

    labelled = dict(zip("AB", paths, strict=False))
    with lock_folder(out, console.say), spill_to(out):
        with ExitStack() as stack:  # closed before saving, since the input may be the output
            result = _generate(
                [_read_motion(path, import_options, stack) for path in paths],
                labelled,
                frame_range,
                settings,
            )
        inputs = {label: file_digest(path) for label, path in labelled.items()}
        path = save(result, stage_file(out, "inbetween"), inputs=inputs)
        if frame_range and (edit := keep_repair(out, paths[0], frame_range, settings)):
            console.say(f"Added to the take's edits: {edit}. `mocap edit undo` takes it back.")
        return path, result


def _generate(
    motions: list["Motion"],
    labelled: dict[str, Path],
    frame_range: tuple[int, int] | None,
    settings: InbetweenSettings,
) -> "Motion":
    from mocap.stages.inbetween import stage

    try:
        if frame_range:
            return stage.regenerate(motions[0], *frame_range, settings)
        return stage.inbetween(motions[0], motions[1], settings)
    except MocapError as error:
        files = ", ".join(f"{label} is {path}" for label, path in labelled.items())
        raise MocapError(f"{error} ({files})") from error
