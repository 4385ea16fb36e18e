"""How soon the viewer shows a repair of one second: python -m benchmarks.viewer [--cache DIR]."""

from __future__ import annotations

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.results import publish
from benchmarks.retargeting import take_folder
from mocap.pipeline.viewing import ViewedFolder
from mocap.viz.viewer.editing import Workbench
from mocap.viz.viewer.player import Player

_REPAIRS = {"opencap-walk": "200:260", "shelf": "500:525"}
_CHOOSING_SECONDS = 5  # between the viewer's start and the first press, in which it loads the model


def _time_repair(player: Player, bench: Workbench) -> list[str]:
    """Seconds until the first draw is shown, and until all are there."""
    start, first = time.perf_counter(), None
    bench.press("Repair")
    while bench.is_busy:
        time.sleep(1 / 60)
        player.step(1 / 60)
        if first is None and bench.draw.visible:
            first = time.perf_counter() - start
    if first is None:
        raise SystemExit(f"The repair failed: {bench.message.content}")
    return [f"{seconds:.2f}" for seconds in (first, time.perf_counter() - start)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="keeps the takes' output folders")
    cache, rows = parser.parse_args().cache, []
    for name, frames in _REPAIRS.items():
        with (
            tempfile.TemporaryDirectory() as scratch,
            closing(ViewedFolder(take_folder(name, cache or Path(scratch)), None, None, None)) as f,
            closing(Player(f.open(print), 0)) as player,
            closing(Workbench(player, f)) as bench,
        ):
            bench.selection.person.value, bench.selection.frames.value = "0", frames
            time.sleep(_CHOOSING_SECONDS)
            rows.append([name, frames, *_time_repair(player, bench)])
    publish(
        "Characters",
        "A repair of one second in the viewer",
        ["take", "frames", "first draw (s)", "all four (s)"],
        rows,
        "From the first press of Repair until the server has drawn the scene and the camera "
        "images. The browser's own drawing is not included.",
    )


if __name__ == "__main__":
    main()
