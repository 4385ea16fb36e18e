"""A second take in an output folder, and files that the user changed there."""

from pathlib import Path

import h5py
import pytest

import mocap
from mocap.io.filesystem import atomic_path, lock_folder

OUT = Path("mocap-out")


def record_again(take, cameras=slice(None)):
    for file in sorted((take / "keypoints").iterdir())[cameras]:
        file.write_text(file.read_text().replace("0.8", "0.7"))


@pytest.fixture
def first(command, small_take, small_scene):
    command("import", small_take, "--fps", 25)
    command("triangulate", "--sync", f"{small_scene.rig.names[1]}=0.04")
    command("edit", "delete", "--person", 1)
    command("export", "--format", "csv")


@pytest.mark.parametrize("names_input", [True, False])
def test_a_second_take_inherits_nothing_and_the_first_is_kept(
    command, first, small_take, names_input
):
    with lock_folder(OUT):
        for name in ("tasks/person_0.csv", "subject.toml"):
            with atomic_path(OUT / name) as partial:
                partial.touch()
    record_again(small_take)
    printed = command("import", small_take, "--fps", 25).err if names_input else ""
    printed += command("triangulate").err
    assert "held another take" in printed
    motion = mocap.load(OUT / "triangulated.h5")
    assert len(motion.people) == 2 and "sync" not in motion.settings["take"]
    assert not (OUT / "export").exists() and list((OUT / "backups/1/export").rglob("*.csv"))
    assert list(mocap.load(OUT / "backups/1/triangulated.h5").people) == ["0"]
    assert len(mocap.read_edits(OUT / "backups/1")) == 1
    assert (OUT / "backups/1/tasks").is_dir() and (OUT / "subject.toml").is_file()


def test_one_changed_camera_is_the_same_take(command, first, small_take):
    record_again(small_take, slice(1))
    command("import", small_take, "--fps", 25)
    command("complete", "--method", "classical")
    motion = mocap.load(OUT / "triangulated.h5")
    assert list(motion.people) == ["0"] and "sync" in motion.settings["take"]
    assert not (OUT / "backups").exists()


def test_an_input_inside_the_folder_stays_where_it_is(command, first):
    (file,) = (OUT / "export").rglob("person_0.csv")
    command("import", file)
    assert file.is_file() and not (OUT / "matches.h5").exists()


def test_an_edited_stage_file_is_backed_up_before_it_is_computed_again(command, first):
    with h5py.File(OUT / "triangulated.h5", "r+") as file:
        file["people/0/positions"][5, 0] = 7
    assert "backups" in command("triangulate", "--people", 1).err
    assert mocap.load(OUT / "backups/1/triangulated.h5").people["0"].positions[5, 0, 0] == 7
