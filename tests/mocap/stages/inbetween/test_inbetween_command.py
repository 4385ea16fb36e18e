import numpy as np
import pytest
from typer.testing import CliRunner

from cli import app
from mocap.errors import MocapError
from mocap.io.stagefile.hdf5 import load, save
from mocap.pipeline.export import export

TINY = """kind = "inbetween"
[model]
patch = 5
residual = true
[model.encoder]
width = 16
depth = 1
heads = 1
head_size = 8
ffn_size = 16
joint_width = 4
[train]
steps = 2
batch_size = 4
"""


def mocap(*words):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("kind", ["trc", "c3d", "bvh"])
def test_files_of_other_tools_are_joined_and_the_result_exports(walk, tmp_path, kind):
    (a,), (b,) = (export(walk(start), tmp_path / str(start), kind) for start in (0, 2))
    output = mocap("inbetween", a, b, "--frames", 20, "--text", "not [b]zorb", "--out", tmp_path)
    assert "[b]zorb" in output
    track = load(tmp_path / "inbetween.h5").people["0"]
    assert len(track.frames) == 80 and np.isfinite(track.positions).all()
    mocap("export", "--out", tmp_path)
    assert list((tmp_path / "export" / "inbetween").glob("*.trc"))


def test_the_result_can_be_its_own_input(walk, tmp_path):
    save(walk(0, 3), tmp_path / "refined.h5")
    mocap("inbetween", tmp_path, "--range", "10:20", "--out", tmp_path)
    mocap("inbetween", tmp_path / "inbetween.h5", "--range", "50:55", "--out", tmp_path)
    made = (load(tmp_path / "inbetween.h5").people["0"].source == 2).all(axis=1)
    assert np.flatnonzero(made).tolist() == [*range(10, 20), *range(50, 55)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "two motions"),
        (["--range", "5-9"], "as in 120:150"),
        (["--range", "5:9", "--align"], "Drop"),
        (["--range", "5:99"], r"0 to 29.*A is .*walk\.h5"),
        (["absent.bvh"], r"absent\.bvh does not exist"),
    ],
)
def test_bad_requests_write_nothing(walk, tmp_path, words, message):
    path = save(walk(), tmp_path / "walk.h5")
    with pytest.raises(MocapError, match=message):
        mocap("inbetween", path, *words, "--out", tmp_path)
    assert not (tmp_path / "inbetween.h5").exists()


def test_own_files_train_a_model_that_knows_their_names(walk, tmp_path):
    paths = [save(walk(0, 3, fps=50), tmp_path / f"dance {name}.h5") for name in ("one", "two")]
    (tmp_path / "tiny.toml").write_text(TINY)
    mocap("train", *paths, "--config", tmp_path / "tiny.toml", "--out", tmp_path / "run")
    weights = tmp_path / "run" / "weights.safetensors"
    mocap("inbetween", *paths, "--ckpt", weights, "--text", "dancing, swim", "--out", tmp_path)
    assert load(tmp_path / "inbetween.h5").stats["inbetween"]["actions"] == ["dancing"]
