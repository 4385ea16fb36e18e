"""`mocap train`: its flags and its summary."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mocap.commands import console
from mocap.commands.options import Device, Seed


def train(
    paths: Annotated[
        list[Path] | None,
        Argument(metavar="[DATA]...", help="The CMU folder, or BVH, TRC, C3D or stage files."),
    ] = None,
    data: Annotated[
        Path | None,
        Option("--data", metavar="PATH", help="As DATA. Default: $MOCAP_DATA/cmu and motion."),
    ] = None,
    config: Annotated[
        str | None,
        Option("--config", metavar="NAME", help="A preset or TOML file. Default: that of --ckpt."),
    ] = None,
    out: Annotated[
        Path, Option("--out", metavar="DIR", help="For the weights, the log and the state.")
    ] = Path("mocap-training"),
    ckpt: Annotated[
        Path | None,
        Option(
            "--ckpt",
            metavar="FILE",
            help="Fine-tune these weights, or the shipped prior, inbetween or paper.",
        ),
    ] = None,
    steps: Annotated[int | None, Option("--steps", min=1, help="Steps in all.")] = None,
    batch_size: Annotated[int | None, Option("--batch-size", min=1)] = None,
    processes: Annotated[
        int | None, Option("--processes", min=1, help="Processes or GPUs, with DDP.")
    ] = None,
    device: Device = None,
    seed: Seed = None,
) -> None:
    """Train a motion model. Run the same command again to resume."""
    from mocap.research.evaluation.datasets import find_dataset
    from mocap.research.training.presets import preset_for, read_preset

    overrides = {
        "steps": steps,
        "batch_size": batch_size,
        "processes": processes,
        "device": device,
        "seed": seed,
    }
    preset = read_preset(
        config or preset_for(ckpt),
        {key: value for key, value in overrides.items() if value is not None},
    )
    sources = [*(paths or []), *([data] if data else [])]
    if not sources:
        cmu = find_dataset("cmu", None)
        sources = [cmu, *filter(Path.is_dir, [cmu.with_name("motion")])]

    from mocap.research.training import run

    is_first = os.environ.get("LOCAL_RANK", "0") == "0"  # Under DDP only that process prints.
    log = console.say if is_first else lambda line: None
    weights = run.train(sources, preset, out, ckpt=ckpt, log=log)
    if not is_first:
        return
    facts = {"steps": preset.train.steps, "weights": weights, "log": out / "log"}
    console.summary(f"Trained {preset.path.stem}", facts)
    use = "inbetween A B" if preset.kind == "inbetween" else "complete"
    console.say(f"Use them with: mocap {use} --ckpt FILE")
