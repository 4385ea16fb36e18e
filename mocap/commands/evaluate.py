"""The `mocap eval` command."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Option, echo

from mocap.commands import console
from mocap.commands.options import Cameras, Config, Device, Json, Model, Seed, Steps

_PIPE_WIDTH = 200  # columns where the output is not a terminal; enough for every table
_Dataset = Annotated[str, Option(metavar="NAME", help="shelf, campus, cmu or rendered.")]
_Task = Annotated[
    str | None,
    Option(metavar="NAME", help="shelf: capture or refine. cmu: complete or inbetween."),
]
_Data = Annotated[
    Path | None,
    Option(metavar="DIR", help="The data set. Default: $MOCAP_DATA/NAME, then data/NAME."),
]
_Split = Annotated[
    str | None, Option(metavar="test|val", help="Of cmu or rendered. Default: test.")
]
_Seeds = Annotated[
    int, Option(min=1, max=100, metavar="N", help="Give the mean and spread over N seeds.")
]
_Subsets = Annotated[
    int | None, Option(min=2, metavar="N", help="Give the mean over all sets of N cameras.")
]


def evaluate(
    dataset: _Dataset,
    task: _Task = None,
    data: _Data = None,
    split: _Split = None,
    cameras: Cameras = None,
    subsets: _Subsets = None,
    config: Config = None,
    ckpt: Model = None,
    steps: Steps = None,
    device: Device = None,
    seed: Seed = None,
    seeds: _Seeds = 1,
    as_json: Json = False,
) -> None:
    """Score the pipeline on a benchmark, beside classical methods and the paper."""
    from rich.console import Console

    from mocap.errors import MocapError
    from mocap.pipeline.config import load_settings
    from mocap.research.evaluation.tasks import choose_task, run_task

    dataset = dataset.lower()
    task = choose_task(
        dataset, task, split=split, cameras=cameras, subsets=subsets, config=config, steps=steps
    )
    if dataset == "rendered" and seeds > 1:
        raise MocapError("--dataset rendered has no use for --seeds. Choose one with --seed.")
    settings = load_settings(
        config, cameras=cameras, ckpt=ckpt, steps=steps, device=device, seed=seed
    )
    tables = run_task(
        dataset,
        task,
        data,
        settings,
        split=split,
        seeds=seeds,
        subsets=subsets,
        progress_bar=console.progress,
    )
    if as_json:
        result = {"dataset": dataset, "task": task, "tables": [t.to_dict() for t in tables]}
        echo(json.dumps(result, indent=2, allow_nan=False))
        return
    screen = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
    for table in tables:
        screen.print(table, "")
