from dataclasses import replace

from typer.testing import CliRunner

from cli import app
from mocap.io.importing import import_path
from mocap.io.stagefile.hdf5 import save
from mocap.pipeline.export import export


def test_the_command_exports_the_last_stage_or_the_one_named(walker, tmp_path):
    motion = walker(people=2)
    save(replace(motion, stage="triangulated"), tmp_path / "triangulated.h5")
    save(motion, tmp_path / "refined.h5")
    for words in (["--format", "TRC, glb"], ["--stage", "triangulated", "--format", "csv"]):
        result = CliRunner().invoke(app, ["export", "--out", str(tmp_path), *words])
        assert result.exit_code == 0, result.output
    folder = tmp_path / "export"
    assert sorted(path.relative_to(folder).as_posix() for path in folder.glob("*/*")) == [
        "refined/people.glb",
        "refined/person_0.trc",
        "refined/person_1.trc",
        "triangulated/person_0.csv",
        "triangulated/person_1.csv",
    ]


def test_a_part_of_the_take_goes_onto_a_character_and_nothing_is_fitted_again(walker, tmp_path):
    def run(*words):
        result = CliRunner().invoke(app, ["export", "--out", str(tmp_path), *words])
        assert result.exit_code == 0, result.output

    save(walker(20, people=2), tmp_path / "refined.h5")
    run("--format", "glb", "--person", "0", "--bones", "unreal")
    folder, fitted = tmp_path / "export/refined", (tmp_path / "body.h5").stat().st_mtime_ns
    (folder / "people.glb").rename(tmp_path / "hero.glb")
    (tmp_path / "config.toml").write_text("[export]\ncharacter = 'hero.glb'\nrate = 24\n")
    run("--config", str(tmp_path / "config.toml"), "--person", "1", "--range", "12:18")
    assert [path.name for path in folder.iterdir()] == ["person_1_hero.glb"]
    assert (tmp_path / "body.h5").stat().st_mtime_ns == fitted


def test_the_files_of_a_person_who_is_gone_are_removed_and_none_of_the_users(walker, tmp_path):
    own = tmp_path / "export/refined/person_0-final.fbx"
    own.parent.mkdir(parents=True)
    own.write_text("mine")
    for people in (2, 1):
        save(walker(20, people=people), tmp_path / "refined.h5")
        assert CliRunner().invoke(app, ["export", "--out", str(tmp_path)]).exit_code == 0
    assert {path.name for path in own.parent.iterdir()} == {"person_0.trc", own.name}


def test_a_file_that_the_user_changed_is_backed_up_before_it_is_replaced(walker, tmp_path):
    save(walker(5), tmp_path / "refined.h5")
    CliRunner().invoke(app, ["export", "--out", str(tmp_path)])
    (tmp_path / "export/refined/person_0.trc").write_text("mine")
    assert "backups" in CliRunner().invoke(app, ["export", "--out", str(tmp_path)]).output
    assert (tmp_path / "backups/1/export/refined/person_0.trc").read_text() == "mine"


def test_ground_comes_from_the_flag_or_the_config_file(walker, tmp_path):
    motion, config = walker(10), tmp_path / "config.toml"
    motion.people["0"].positions[..., 2] -= 1.3
    save(motion, tmp_path / "refined.h5")
    config.write_text("[export]\nground = true\n")
    for words, grounded in (
        ([], False),
        (["--ground"], True),
        (["--config", str(config)], True),
        (["--config", str(config), "--no-ground"], False),
    ):
        assert CliRunner().invoke(app, ["export", "--out", str(tmp_path), *words]).exit_code == 0
        heights = import_path(tmp_path / "export/refined").people["0"].positions[..., 1]
        assert (heights.min() > -0.05) == grounded


def test_hands_on_import_give_the_skeleton_fingers(walker, with_fingers, tmp_path):
    (source,) = export(with_fingers(walker(5)), tmp_path, "trc")
    out = ["--out", str(tmp_path / "out")]
    for words, joints in (([], 22), (["--hands"], 52)):
        for command in (["import", str(source), *words], ["export", "--format", "bvh"]):
            assert CliRunner().invoke(app, [*command, *out]).exit_code == 0
        bvh = tmp_path / "out/export/triangulated/person_0.bvh"
        assert bvh.read_text().count("CHANNELS") == joints
