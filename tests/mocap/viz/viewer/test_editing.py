import time
from contextlib import closing

import numpy as np
import pytest

from mocap.io.stagefile.edit_list import read_edits
from mocap.io.stagefile.hdf5 import load
from mocap.pipeline.viewing import ViewedFolder
from mocap.viz.viewer.editing import Workbench
from mocap.viz.viewer.player import Player


@pytest.fixture
def viewer(walker, save_take):
    """The output folder, the player, its tabs, and a function that presses a button and waits."""
    out = save_take(walker(people=2))
    with (
        closing(ViewedFolder(out, None, None, None)) as folder,
        closing(Player(folder.open(print), 0)) as player,
        closing(Workbench(player, folder)) as bench,
    ):

        def press(button):
            bench.press(button)
            while bench.is_busy:
                time.sleep(0.01)
                player.step(0)
            return bench.message.content

        yield out, player, bench, press


def test_an_edit_is_stored_shown_exported_and_undone(viewer):
    out, player, bench, press = viewer
    assert "Choose the person" in press("Delete")
    bench.selection.frames.value = "500:"
    assert "holds no frame" in press("Trim")
    bench.selection.person.value = "0"
    assert "Done: delete person 0" in press("Delete")
    assert list(player.take.body.people) == ["1"] and "1. delete" in bench.history.content
    bench.format.value = "bvh"
    assert "Wrote person_1.bvh to" in press("Export")
    press("Undo")
    assert list(player.take.motion.people) == ["0", "1"] and read_edits(out) == []


def test_the_draw_that_is_kept_is_the_one_that_was_shown(viewer):
    out, player, bench, press = viewer
    bench.selection.person.value, bench.selection.frames.value = "0", "20:35"
    press("Repair")
    assert len(bench.draw.options) == 5 and player.playing and read_edits(out) == []
    shown = {}
    for name in ("Original", "Seed 0", "Seed 2"):
        bench.draw.value = name
        bench.show_draw(name)
        player.seek(27)
        player.step(0)
        shown[name] = player.people.joints.handle.batched_positions[:19].copy()
    assert not np.allclose(shown["Seed 2"], shown["Seed 0"], atol=1e-4)
    assert not np.allclose(shown["Seed 2"], shown["Original"], atol=1e-4)
    press("Keep")
    kept = load(out / "refined.h5").people["0"].positions[27]
    np.testing.assert_allclose(player.floor.from_world(kept), shown["Seed 2"], atol=1e-3)
    assert [edit.seed for edit in read_edits(out)] == [2] and not bench.draw.visible
