import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import mocap
from calib.formats import read_rig, write_rig
from mocap.io.stagefile.workspace import CHAIN

OUT = Path("mocap-out")


def contents():
    return {file.name: file.read_bytes() for file in OUT.glob("*.h5")}


def median_error(motion, truth):
    """Metres, of the worst true person against the nearest one found."""

    def error(found, true):
        rows = np.searchsorted(true.frames, found.frames)
        order = [truth.joint_names.index(name) for name in motion.joint_names]
        residuals = found.positions - true.positions[rows][:, order]
        return np.nanmedian(np.linalg.norm(residuals, axis=-1))

    return max(min(error(f, t) for f in motion.people.values()) for t in truth.people.values())


def test_the_commands_follow_each_other_as_typed(command, small_take, small_scene):
    (small_take / "calibration.toml").rename("rig.toml")
    fps = small_scene.detections.fps
    first = command("import", "take/keypoints", "--calib", "rig.toml", "--fps", fps)
    assert first.out.endswith("Next: mocap triangulate\n")
    second = command("triangulate").out
    assert "reprojection error" in second and second.endswith("Next: mocap complete\n")
    assert "% generated" in command("complete").out
    command("fit")
    assert sorted(file.stem for file in OUT.glob("*.h5")) == sorted(CHAIN)
    motion = mocap.load(OUT / "refined.h5")
    assert (len(motion.people), motion.fps) == (2, fps)
    assert median_error(motion, small_scene.truth) < 0.05

    entries = json.loads(command("info", "--json").out)
    assert [(e["stage"], e["state"]) for e in entries] == [(stage, "current") for stage in CHAIN]
    assert entries[-1]["people"] == 2


def test_run_the_commands_and_the_functions_agree(command, small_take, same_arrays):
    done = command("run", small_take, "--out", "a [b] c", "--fps", 25, "--method", "classical")
    assert done.out.endswith("Next: mocap export --format trc --out 'a [b] c'\n")
    assert Path("a [b] c/report.html").is_file()

    same_arrays(mocap.run(small_take, "d", fps=25, config="classical"), "a [b] c/refined.h5")
    detections = mocap.import_path(small_take / "keypoints", fps=25)
    motion = mocap.triangulate(mocap.match(detections, read_rig(small_take / "calibration.toml")))
    motion = mocap.complete(mocap.mask(motion), mocap.CompleteSettings(method="classical"))
    motion = mocap.refine(motion, mocap.RefineSettings(method="classical"))
    same_arrays(mocap.save(motion, "e.h5"), "a [b] c/refined.h5")
    same_arrays(mocap.save(mocap.fit(motion), "f.h5"), "a [b] c/body.h5")


def test_the_block_size_changes_no_result(command, small_take, same_arrays, monkeypatch):
    command("import", small_take, "--fps", 30, "--config", "classical", "--out", "whole")
    command("fit", "--out", "whole")
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 7)
    command("import", small_take, "--fps", 30, "--config", "classical")
    command("fit")
    for stage in CHAIN:
        same_arrays(OUT / f"{stage}.h5", f"whole/{stage}.h5")


def test_the_synthetic_demo_ends_with_a_report_and_a_video(command, monkeypatch):
    from mocap.research.simulation import scene_files as synthetic

    simulate = synthetic.simulate
    monkeypatch.setattr(synthetic, "simulate", lambda **scene: simulate(**scene | {"seconds": 1}))
    printed = command("demo", "--synthetic", "--method", "classical").out
    for name in ("refined.h5", "report.html", "overlay.mp4"):
        assert str((OUT / name).absolute()) in printed
        assert (OUT / name).stat().st_size > 1000


@pytest.mark.parametrize("name", ["match", "triangulate", "mask", "complete", "refine", "fit"])
def test_a_missing_stage_names_the_command_to_run(command, name):
    assert "mocap detect" in command(name, status=1).err
    assert not OUT.exists()


@pytest.fixture
def earlier(command, small_take):
    """Results that must be left as they are."""
    command("import", small_take, "--fps", 30, "--config", "classical")
    command("complete")
    before = contents()
    yield
    assert contents() == before


def test_bad_input_gets_a_message_and_loses_nothing(command, earlier, small_take, touch):
    rig = read_rig(small_take / "calibration.toml")
    write_rig(replace(rig, cameras=rig.cameras[:2]), "rigs/two.toml")
    touch("one/1.mp4", "broken/1.mp4", "broken/2.mp4", "odd.safetensors")
    for arguments, message in (
        (["triangulate", "--cameras", rig.names[0]], "only one camera"),
        (["triangulate", "--cameras", "left,right"], "left is missing"),
        (["triangulate", "--calib", "rigs/two.toml"], f"{rig.names[2]} is missing"),
        (["triangulate", "--calib", "gone.toml"], "gone.toml, which does not exist"),
        (["complete", "--ckpt", "odd.safetensors"], "odd.safetensors"),
        (["complete", "--method", "magic"], "magic"),
        (["run", "one"], "only one camera"),
        (["detect", "broken"], "1.mp4"),
        (["run", "broken"], "No calibration was found"),
        (["run", small_take, "--out", "odd.safetensors"], "is a file"),
        (["import", "broken"], "mocap detect"),
    ):
        assert message in command(*arguments, status=1).err
    assert "up to date" in command("complete").out


def test_a_damaged_stage_is_named_and_its_own_command_recomputes_it(command, earlier):
    path = OUT / "triangulated.h5"
    path.write_bytes(path.read_bytes()[:5000])
    for name in ("complete", "info"):
        assert f"{path} is damaged" in command(name, status=1).err
    assert "computed again" in command("triangulate").err


def test_a_newer_file_is_never_overwritten(command, small_take):
    command("import", small_take, "--fps", 30)
    with h5py.File(OUT / "detections.h5", "r+") as file:
        file.attrs["format_version"] = 99
    before = contents()
    for arguments in (["triangulate"], ["run", small_take, "--fps", 30, "--force"]):
        assert "format version 99" in command(*arguments, status=1).err
    assert contents() == before
