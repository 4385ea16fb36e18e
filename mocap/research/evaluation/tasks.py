"""The tasks of `mocap eval`: checks the options and runs the evaluation that they name."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from mocap.data import Progress
from mocap.errors import MocapError
from mocap.pipeline.settings import Settings
from mocap.research.evaluation.datasets import find_dataset, load_benchmark
from mocap.research.evaluation.table import Table


class _Task(NamedTuple):
    """An evaluation, which is imported only when it runs."""

    module: str
    function: str
    options: tuple[str, ...]  # those that not every task takes


_CAPTURE = _Task("capture", "evaluate_capture", ("cameras", "config", "subsets", "steps"))
# A data set's first task is its default.
_TASKS = {
    "shelf": {
        "capture": _CAPTURE,
        "refine": _Task("refinement", "evaluate_refinement", ("steps",)),
    },
    "campus": {"capture": _CAPTURE},
    "cmu": {
        "complete": _Task("cmu_completion", "evaluate_completion", ("split",)),
        "inbetween": _Task("cmu_inbetween", "evaluate_inbetween", ("split",)),
    },
    "rendered": {"video": _Task("rendered", "evaluate_rendered", ("config", "split", "steps"))},
}
_SPLITS = ("test", "val")


def choose_task(dataset: str, task: str | None, **options: object) -> str:
    """Return the task's name, after checking that it takes each option that is not None."""
    if dataset not in _TASKS:
        raise MocapError(f"`dataset=` is {dataset!r}. Choose from {', '.join(_TASKS)}.")
    tasks = _TASKS[dataset]
    task = task or next(iter(tasks))
    if task not in tasks:
        raise MocapError(f"{dataset} has no `task=` {task!r}. Choose from {', '.join(tasks)}.")
    given = [name for name, value in options.items() if value is not None]
    if unused := [f"`{name}=`" for name in given if name not in tasks[task].options]:
        raise MocapError(
            f'`dataset="{dataset}"` `task="{task}"` has no use for {" or ".join(unused)}. '
            "Leave it out."
        )
    if options.get("split") not in (None, *_SPLITS):
        raise MocapError(f"`split=` is {options['split']!r}. Choose {' or '.join(_SPLITS)}.")
    return task


def run_task(
    dataset: str,
    task: str,
    data: Path | None,
    settings: Settings,
    *,
    split: str | None,
    seeds: int,
    subsets: int | None,
    progress_bar: Callable[[str], AbstractContextManager[Progress]],
) -> list[Table]:
    """Run a task. `progress_bar` opens a progress bar for each long step and gives its callback."""
    module, function, options = _TASKS[dataset][task]
    evaluate = getattr(import_module(f"mocap.research.evaluation.{module}"), function)
    if dataset == "rendered":
        with progress_bar("Rendering and evaluating") as progress:
            return evaluate(data, settings, split, progress)
    folder = find_dataset(dataset, data)
    if task == "capture":
        with progress_bar("Getting the keypoints") as progress:
            benchmark = load_benchmark(dataset, folder, settings=settings, progress=progress)
        with progress_bar("Evaluating") as progress:
            return evaluate(benchmark, settings, seeds=seeds, subsets=subsets, progress=progress)
    model = settings.complete
    with progress_bar("Evaluating") as progress:
        return evaluate(
            folder,
            seeds=tuple(range(model.seed, model.seed + seeds)),
            ckpt=Path(model.ckpt) if model.ckpt else None,
            device=model.device,
            progress=progress,
            **({"split": split or _SPLITS[0]} if "split" in options else {}),
            **({"steps": model.steps} if "steps" in options else {}),
        )
