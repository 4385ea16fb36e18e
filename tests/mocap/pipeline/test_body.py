import shutil
from dataclasses import replace

import pytest

import mocap
from mocap.io.stagefile.hdf5 import read_inputs
from mocap.pipeline.body import opened_body


@pytest.fixture
def fitted(monkeypatch):
    """The stages of the motions that get fitted."""
    from mocap.body import stage

    stages, fit = [], stage.fit

    def counted(motion, *arguments, **options):
        stages.append(motion.stage)
        return fit(motion, *arguments, **options)

    monkeypatch.setattr(stage, "fit", counted)
    return stages


def people(out, stage=None):
    with opened_body(out, stage) as body:
        return list(body.people)


@pytest.mark.parametrize("stage", ["triangulated", "refined", "inbetween"])
def test_a_stage_file_alone_gets_a_body_once(walker, tmp_path, fitted, stage):
    mocap.save(replace(walker(12), stage=stage), tmp_path / f"{stage}.h5")
    assert people(tmp_path) == people(tmp_path) == people(tmp_path, stage) == ["0"]
    assert fitted == [stage] and isinstance(mocap.load(tmp_path / "body.h5"), mocap.Body)
    mocap.save(replace(walker(14, people=2), stage=stage), tmp_path / f"{stage}.h5")
    assert people(tmp_path) == ["0", "1"]
    shutil.move(tmp_path / f"{stage}.h5", tmp_path / "gone")
    assert people(tmp_path) == ["0", "1"] and len(fitted) == 2


def test_the_body_follows_the_last_motion_unless_a_stage_was_chosen(
    command, walker, tmp_path, fitted
):
    out = tmp_path / "mocap-out"
    mocap.save(replace(walker(12), stage="triangulated"), out / "triangulated.h5")
    people(out)
    command("refine", "--method", "classical")
    people(out)
    people(out, "completed")
    assert "up to date" in command("fit").out and "refined.h5" in read_inputs(out / "body.h5")
    command("fit", "--stage", "triangulated")
    people(out)
    assert fitted == ["triangulated", "refined", "completed", "triangulated"]
