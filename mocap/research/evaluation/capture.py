"""PCP and MPJPE of each pipeline stage on Shelf or Campus, with the model and without it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mocap.body.stage import fit
from mocap.data import Motion, Progress
from mocap.errors import MocapError
from mocap.pipeline.settings import Settings
from mocap.research.evaluation.datasets import FRAMES, Benchmark
from mocap.research.evaluation.protocol import finite_mean, score
from mocap.research.evaluation.table import Column, Row, Table
from mocap.stages.completion.masking import mask
from mocap.stages.completion.stage import complete, refine
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate

_COLUMNS = (
    *(Column(f"pcp_actor_{n}", f"PCP\nA{n}") for n in (1, 2, 3)),
    Column("pcp", "PCP\nmean"),
    Column("mpjpe_mm", "MPJPE\nmm"),
    Column("precision", "Prec.\n%"),
    Column("recall", "Recall\n%"),
    Column("accel_mm", "Accel\nmm/f²"),
)
# From the MMDM paper: each actor's PCP, their mean, and MPJPE with OpenPose's keypoints.
_PAPER = {"shelf": (98.4, 97.1, 99.9, 98.5, 45.1), "campus": (98.4, 95.8, 98.5, 97.6)}

_Runs = dict[str, list[dict[str, float]]]  # by row name: the figures of each seed


def evaluate_capture(
    benchmark: Benchmark,
    settings: Settings,
    *,
    seeds: int = 1,
    subsets: int | None = None,
    progress: Progress | None = None,
) -> list[Table]:
    """Score each stage. With `subsets`, average over every set of that many cameras."""
    camera_sets = _camera_sets(benchmark.rig.names, subsets)
    notes = dict.fromkeys(benchmark.detections.notes)
    results: list[_Runs] = []
    run_count = sum(map(len, _method_settings(settings, seeds).values()))
    done, total = 0, len(camera_sets) * (1 + 3 * run_count)  # triangulate, then three more stages
    for cameras in camera_sets:
        chosen = benchmark.with_cameras(cameras) if subsets else benchmark
        runs: _Runs = {}
        results.append(runs)
        for name, motion in _run_stages(chosen, settings, seeds):
            runs.setdefault(name, []).append(score(motion, chosen).to_dict())
            notes |= {} if subsets else dict.fromkeys(motion.notes)
            if progress:
                progress(done := done + 1, total)
    name = benchmark.truth.name
    rows = [Row.of_runs(row, _mean_over([runs[row] for runs in results])) for row in results[0]]
    paper = Row("paper", {c.key: v for c, v in zip(_COLUMNS, _PAPER[name], strict=False)})
    captions = [*_captions(settings, seeds), *notes]
    table = Table(_title(benchmark, camera_sets), _COLUMNS, [*rows, paper], captions)
    return [table, _table_by_camera_set(camera_sets, results)] if subsets else [table]


def _camera_sets(cameras: tuple[str, ...], size: int | None) -> list[tuple[str, ...]]:
    if size is not None and not 2 <= size <= len(cameras):
        raise MocapError(f"`subsets=` is {size}. Choose from 2 to the {len(cameras)} cameras.")
    return list(combinations(cameras, size or len(cameras)))


def _method_settings(settings: Settings, seeds: int) -> dict[str, list[Settings]]:
    """Each method's settings for each seed, by the suffix of its rows. Classical runs once."""
    steps = {"complete": settings.complete, "refine": settings.refine}
    if all(step.method == "classical" for step in steps.values()):
        return {"": [settings]}

    def with_seed(seed: int, classical: bool) -> Settings:
        method: dict[str, Any] = {"method": "classical", "ckpt": None} if classical else {}
        return replace(
            settings,
            complete=replace(settings.complete, seed=settings.complete.seed + seed, **method),
            refine=replace(settings.refine, seed=settings.refine.seed + seed, **method),
        )

    return {
        "": [with_seed(seed, False) for seed in range(seeds)],
        ", classical": [with_seed(0, True)],
    }


def _run_stages(
    benchmark: Benchmark, settings: Settings, seeds: int
) -> Iterator[tuple[str, Motion]]:
    matches = match(benchmark.detections, benchmark.rig, settings.match)
    measured = triangulate(matches, settings.triangulate)
    yield "triangulated", measured
    masked = mask(measured, settings.mask)
    for suffix, runs in _method_settings(settings, seeds).items():
        for run in runs:
            completed = complete(masked, run.complete)
            yield f"completed{suffix}", completed
            refined = refine(completed, run.refine)
            yield f"refined{suffix}", refined
            yield f"body{suffix}", fit(refined)


def _mean_over(subsets: Sequence[list[dict[str, float]]]) -> list[dict[str, float]]:
    """Each seed's figures, averaged over the subsets."""
    return [
        {key: float(finite_mean(np.array([run[key] for run in runs]))) for key in runs[0]}
        for runs in zip(*subsets, strict=True)
    ]


def _title(benchmark: Benchmark, camera_sets: list[tuple[str, ...]]) -> str:
    name, cameras = benchmark.truth.name, benchmark.rig.names
    frames = " and ".join(f"{first}-{last}" for first, last in FRAMES[name])
    used = f"{len(cameras)} cameras"
    if len(camera_sets) > 1:
        used = f"mean of the {len(camera_sets)} sets of {len(camera_sets[0])} cameras"
    elif benchmark.take.cameras:
        used = ", ".join(cameras)
    return f"{name.capitalize()}, frames {frames}, {used}"


def _captions(settings: Settings, seeds: int) -> Iterator[str]:
    methods = _method_settings(settings, seeds)
    if len(methods) == 1:
        yield "completed and refined use the classical method."
    else:
        weights = settings.complete.ckpt or settings.refine.ckpt or "the shipped weights"
        yield f"completed and refined use the model, with {weights}."
        if seeds > 1:
            yield f"Mean ± standard deviation over {seeds} seeds."
    yield "paper: MMDM as published, with all cameras, trained on these data sets."


def _table_by_camera_set(camera_sets: list[tuple[str, ...]], results: list[_Runs]) -> Table:
    names = [name for name in results[0] if not name.startswith("completed")]
    columns = [
        Column(f"pcp_{name.replace(', ', '_')}", name.replace(", ", ",\n")) for name in names
    ]
    rows = [
        Row(
            ",".join(cameras),
            {
                column.key: Row.of_runs(name, runs[name]).values["pcp"]
                for name, column in zip(names, columns, strict=True)
            },
        )
        for cameras, runs in zip(camera_sets, results, strict=True)
    ]
    return Table("PCP of each set of cameras", columns, rows)
