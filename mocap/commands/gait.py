"""The `mocap gait` command."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mocap.commands import console
from mocap.commands.options import DEFAULT_OUT, Out, Stage

if TYPE_CHECKING:
    from mocap.analysis.gait.cycles import Gait


def gait(stage: Stage = None, out: Out = DEFAULT_OUT) -> None:
    """Measure each gait cycle of walking or running, into OUT/gait. Not a medical device."""
    from mocap.analysis.gait.cycles import DISCLAIMER
    from mocap.commands.export import leftover_notes
    from mocap.pipeline.gait import cycles_path
    from mocap.pipeline.gait import gait as analyse
    from mocap.viz.playback import opened_motion

    folder = out / "gait"
    with opened_motion(out, stage) as (motion, _):
        people = analyse(motion, folder)
    for person, result in people.items():
        _print_means(person, result)
        for note in result.notes:
            console.say(f"Person {person}: {note}")
    paths = [cycles_path(folder, person) for person in people]
    console.notes(leftover_notes(folder, paths))
    files = {"cycles": ", ".join(map(str, paths)), "events": folder / "events"}
    console.summary(f"Written, from the {motion.stage} motion", files)
    console.say(DISCLAIMER)
    console.next_step(["report", *(["--stage", stage] if stage else [])], out)


def _print_means(person: str, result: Gait) -> None:
    from mocap.analysis.gait.cycles import MODES, PARAMETERS, format_mean
    from mocap.skeleton import SIDES

    for mode in filter(result.measured, MODES):
        sides = [result.measured(mode, side) for side in SIDES]
        rows = [
            [f"{shown.label} ({shown.unit})", *(format_mean(cycles, name) for cycles in sides)]
            for name, shown in PARAMETERS.items()
        ]
        title = f"Person {person}, {mode}: mean ± standard deviation"
        console.table(["", *SIDES], [["Cycles", *map(len, sides)], *rows], title)
