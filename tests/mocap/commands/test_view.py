from pathlib import Path

import psutil

from mocap.io.stagefile.hdf5 import save


def test_no_stage_file_is_open_while_the_viewer_runs(command, walker, tmp_path, monkeypatch):
    save(walker(3, first=10), tmp_path / "refined.h5")
    seen = []

    def run(player):
        held = {Path(file.path).parent for file in psutil.Process().open_files()}
        seen.append((tmp_path.resolve() in held, player.frame, list(player.bodies.shown)))

    monkeypatch.setattr("mocap.viz.viewer.player.Player.run", run)
    monkeypatch.setattr("mocap.pipeline.viewing.ViewedFolder.prepare", lambda _: None)
    command("view", "--out", tmp_path, "--no-browser", "--port", "0", "--frame", "11")
    assert seen == [(False, 11, ["0"])]
