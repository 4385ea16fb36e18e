"""A change redoes exactly the stages that depend on it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import mocap
from calib.formats import read_rig, write_rig
from mmdm.shipped import weights_path
from mocap.io.filesystem import file_digest
from mocap.io.stagefile.workspace import CHAIN, find_stage_file
from mocap.pipeline.config import make_request
from mocap.pipeline.graph import METHOD_VERSIONS
from mocap.pipeline.inputs import locate
from mocap.pipeline.runner import start_run

OUT = Path("mocap-out")


@pytest.fixture(scope="module")
def finished(_small_take, tmp_path_factory):
    out, request = tmp_path_factory.mktemp("out"), make_request("run", "classical", {"fps": 25})
    with start_run(out, request, locate(_small_take)) as run:
        run.execute()
    return out


@pytest.fixture
def redone(command, small_take, finished):
    """After a whole run: runs one more command, and gives the stages that it wrote."""

    def stamps():
        return {
            file.stem: (file.stat().st_ino, file.stat().st_mtime_ns) for file in OUT.glob("*.h5")
        }

    def run(*arguments, **expected):
        before = stamps()
        command(*arguments, **expected)
        return tuple(stage for stage in CHAIN if stamps().get(stage) != before.get(stage))

    shutil.copytree(finished, OUT)
    assert run("import", small_take, "--fps", 25, "--config", "classical") == ()  # a moved take
    return run


def test_nothing_is_redone_without_a_change(redone, small_take):
    for file in small_take.rglob("*"):
        file.touch()
    with (small_take / "calibration.toml").open("a") as file:
        file.write("\n# a comment\n")
    for name in ("match", "triangulate", "mask", "complete", "refine", "fit"):
        assert redone(name) == ()
    assert redone("triangulate", "--force") == ("triangulated",)
    assert redone("refine") == ()


def test_changed_keypoints_redo_everything(redone, small_take):
    file = next((small_take / "keypoints").iterdir())
    file.write_text(file.read_text().replace("0.8", "0.7"))
    assert redone("fit") == CHAIN


def test_a_changed_calibration_redoes_all_but_the_import(redone, small_take):
    rig = read_rig(small_take / "calibration.toml")
    write_rig(rig.transformed(shift=np.array([1.0, 0, 0])), small_take / "calibration.toml")
    before = mocap.load(OUT / "refined.h5").people["0"].positions
    assert redone("refine") == CHAIN[1:-1]
    shift = mocap.load(OUT / "refined.h5").people["0"].positions - before
    np.testing.assert_allclose(np.nanmedian(shift, (0, 1)), [1, 0, 0], atol=1e-3)


def test_a_changed_setting_redoes_its_stage_and_the_later_ones(redone):
    Path("my.toml").write_text("[mask]\nthreshold = 0.5")
    assert redone("refine", "--config", "my.toml") == CHAIN[3:-1]
    Path("my.toml").write_text("[mask]\nthreshold = 0.5\n[triangulate]\noutlier_sigmas = 3")
    assert redone("complete") == CHAIN[2:5]
    assert redone("refine", "--config", "my.toml", "--seed", 1) == ("refined",)
    assert redone("triangulate", "--people", 1) == CHAIN[1:3]
    assert redone("triangulate", "--people", 1, "--fps", 50) == CHAIN[:3]


def test_an_older_method_is_redone_but_not_by_commands_that_read(redone, monkeypatch):
    monkeypatch.setitem(METHOD_VERSIONS, "completed", METHOD_VERSIONS["completed"] + 1)
    assert redone("export", "--format", "csv") == redone("info") == redone("mask") == ()
    assert redone("refine") == CHAIN[4:-1]


def test_a_file_that_records_no_method_is_of_the_first(redone):
    for stage in CHAIN[:2]:
        with h5py.File(OUT / f"{stage}.h5", "r+") as file:
            inputs = json.loads(file.attrs["inputs"])
            del inputs["method"]
            if stage == "matches":
                inputs["detections.h5"] = file_digest(OUT / "detections.h5")
            file.attrs["inputs"] = json.dumps(inputs)
    assert redone("match") == ("detections", "matches")


def test_weights_count_by_their_content(redone):
    assert redone("complete", "--method", "mmdm") == ("completed",)
    mine = Path(shutil.copy(weights_path("prior"), "mine.safetensors"))
    assert redone("complete", "--ckpt", mine) == ()
    mine.write_bytes(mine.read_bytes()[:-1] + bytes([mine.read_bytes()[-1] ^ 1]))
    assert redone("complete", "--ckpt", mine) == ("completed",)


def test_a_deleted_stage_is_made_again_and_the_later_ones_stay(redone):
    (OUT / "matches.h5").unlink()
    assert redone("refine") == ("matches",)


def test_edited_and_own_stage_files_are_used_and_kept(redone):
    with h5py.File(OUT / "triangulated.h5", "r+") as file:
        file["people/0/positions"][5, 0] = np.nan
    assert redone("refine") == CHAIN[3:-1]
    motion = mocap.load(OUT / "triangulated.h5")
    mocap.save(replace(motion, people={"7": motion.people["1"]}), OUT / "triangulated.h5")
    assert redone("refine") == CHAIN[3:-1]
    assert list(mocap.load(find_stage_file(OUT)).people) == ["7"]


def test_results_outlive_their_input(redone, small_take):
    shutil.rmtree(small_take)
    assert redone("refine") == ()
    assert redone("triangulate", "--people", 1) == CHAIN[1:3]


def test_stage_files_copied_alone_keep_their_settings(redone):
    redone("refine", "--people", 1)
    (OUT / "options.json").unlink()
    assert redone("complete", "--method", "classical") == ()
    assert redone("mask") == ()


def test_leftovers_of_an_earlier_run_are_not_the_last_motion(redone, command):
    assert find_stage_file(OUT).name == "refined.h5"
    redone("triangulate", "--people", 1)
    assert find_stage_file(OUT).name == "triangulated.h5"
    assert command("info").out.count("stale") == 4


def test_imported_motion_replaces_the_folders_take(redone, command):
    [file, _] = mocap.export(mocap.load(OUT / "refined.h5"), "elsewhere", "trc")
    command("import", file)
    assert [path.name for path in OUT.glob("*.h5")] == ["triangulated.h5"]
    assert find_stage_file(OUT).name == "triangulated.h5"
    assert redone("refine", "--method", "classical") == CHAIN[3:-1]
    assert len(mocap.load(find_stage_file(OUT)).people) == 1
    assert "imported 3D motion" in command("match", status=1).err
