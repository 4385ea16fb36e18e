import pytest

import mocap


@pytest.fixture
def out(walker, tmp_path):
    mocap.save(walker(count=14, people=2), tmp_path / "mocap-out" / "refined.h5")
    return tmp_path / "mocap-out"


def test_the_config_table_chooses_the_model_the_mass_and_the_person(
    rajagopal, command, out, tmp_path
):
    (tmp_path / "own.osim").write_bytes(rajagopal.read_bytes())
    (tmp_path / "my.toml").write_text("[kinematics]\nmass = 61\nmodel = 'own.osim'\nperson = '1'")
    assert "61.0 kg" in command("kinematics", "--config", "my.toml").out
    assert "70.0 kg" in command("kinematics", "--config", "my.toml", "--mass", 70, "--force").out
    assert [path.name for path in out.glob("kinematics/*.mot")] == ["person_1.mot"]
    assert (out / "body.h5").is_file() and list(tmp_path.rglob("*.log")) == []


def test_a_mass_that_nobody_gave_is_not_reported(rajagopal, command, out):
    printed = command("kinematics").out
    assert "no mass given" in printed and "kg" not in printed


def test_an_edited_model_is_kept_and_a_departed_persons_files_go(rajagopal, command, walker, out):
    command("kinematics")
    edited = out / "kinematics" / "person_0.osim"
    edited.write_text("my muscles")
    mocap.save(walker(count=13), out / "refined.h5")
    assert "backups" in command("kinematics").err
    assert [path.read_text() for path in out.glob("backups/**/person_0.osim")] == ["my muscles"]
    assert {path.stem for path in out.glob("kinematics/person_*")} == {"person_0"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--height", "175"], "metres"),
        (["--mass", "nan"], "mass must be"),
        (["--model", "absent.osim"], "absent.osim, which does not exist"),
        (["--person", "7"], "Choose from 0, 1"),
        (["--out", "elsewhere"], "mocap run"),
    ],
)
def test_bad_options_are_refused(command, out, flags, message):
    assert message in command("kinematics", *flags, status=1).err
    assert not (out / "kinematics").exists() and not (out.parent / "elsewhere").exists()


def test_a_folder_is_no_model(rajagopal, command, out):
    assert "Cannot read the model" in command("kinematics", "--model", out, status=1).err
