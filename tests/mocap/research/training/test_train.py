import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

from mmdm.body import MIRROR
from mmdm.checkpoint import read_checkpoint
from mmdm.prior.features import prepare_inputs
from mmdm.shipped import weights_path
from mocap.io.stagefile.hdf5 import save
from mocap.pipeline.export import export
from mocap.research.training.batches import prior_batches
from mocap.research.training.clips import WindowSampler, read_training_clips
from mocap.research.training.paper import paper_batches
from mocap.research.training.presets import WindowShares, read_preset

TINY = """kind = "prior"
[model]
window = 32
joint_width = 16
pose_width = 32
rounds = 1
temporal_depth = 1
decoder_width = 32
decoder_depth = 1
[train]
steps = 2
batch_size = 2
"""


@pytest.fixture
def motion_file(small_scene, tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    save(small_scene.truth, tmp_path / "take.h5")
    return tmp_path / "take.h5"


@pytest.mark.parametrize("kind", ["trc", "c3d", "bvh"])
def test_clips_have_z_up_from_any_format(small_scene, tmp_path, kind):
    export(small_scene.truth, tmp_path, [kind])
    clips, _ = read_training_clips([tmp_path], 0)
    assert len(clips) == 2
    for clip, _ in clips:
        assert (clip.positions[:, 3, 2] - clip.positions[:, 13, 2] > 1).all()  # shoulder, ankle


def test_batches_depend_on_their_number_alone_and_come_again_mirrored(motion_file):
    sampler = WindowSampler([clip for clip, _ in read_training_clips([motion_file], 0)[0]])
    for make in (partial(prior_batches, shares=WindowShares(0.5, 0.5)), paper_batches):
        first, second = make(sampler, 32, 8, 0), make(sampler, 32, 8, 0)
        assert not torch.equal(first(0)["weight"], first(1)["weight"])
        for name, values in second(1).items():
            assert values.isfinite().all() and torch.equal(values, first(1)[name])
    batches = prior_batches(sampler, 32, 4, 0, WindowShares())
    np.testing.assert_array_equal(
        batches(32)["target"][0], batches(0)["target"][1][:, MIRROR].numpy() * [1, -1, 1]
    )


def test_a_window_with_no_future_weights_its_end_and_retrieves_no_later_pose(
    motion_file, monkeypatch
):
    sampler = WindowSampler([clip for clip, _ in read_training_clips([motion_file], 0)[0]])
    ahead = []

    def record(evidence, base, rate, lengths, context):
        ahead.append(context.exemplars.times.max() - context.start - 16 / rate)
        return prepare_inputs(evidence, base, rate, lengths, context)

    monkeypatch.setattr("mocap.research.training.batches.prepare_inputs", record)
    plain, causal = (prior_batches(sampler, 16, 8, 0, WindowShares(0, x))(0) for x in (0, 1))
    assert max(ahead[:8]) > 0 > max(ahead[8:])
    assert plain["weight"].max() == 1 == causal["weight"][:, 0].max() < causal["weight"].max()


def test_train_then_fine_tune(command, motion_file, tmp_path):
    command("train", motion_file, "--config", "tiny.toml", "--out", "a")
    start = tmp_path / "a" / "weights.safetensors"
    command("train", motion_file, "--ckpt", start, "--steps", 1, "--batch-size", 2, "--out", "b")
    before, after = (read_checkpoint(tmp_path / f / start.name, "prior") for f in "ab")
    assert after.settings == before.settings and after.settings["window"] == 32
    change = (after.tensors["head.bias"] - before.tensors["head.bias"]).abs().max()
    assert 0 < change < 1e-3


def test_fine_tuning_starts_from_shipped_weights_by_name_and_reports(command, motion_file):
    out = command("train", motion_file, "--ckpt", "inbetween", "--steps", 2, "--batch-size", 2).out
    before, after = map(float, re.findall(r"Score (?:before|after): ([\d.]+)", out))
    assert "Step 1 of 2" in out and before != after and before < 0.2


def test_a_fifth_of_a_users_motion_is_held_out(small_scene, tmp_path):
    for number in range(5):
        save(small_scene.truth, tmp_path / str(number) / "refined.h5")
    assert [len(clips) for clips in read_training_clips([tmp_path], 0)] == [8, 2]


def test_two_processes_train_one_model(command, motion_file, tmp_path):
    arguments = ["train", str(motion_file), "--config", "tiny.toml", "--device", "cpu"]
    command(*arguments, "--out", "one")
    script = tmp_path / "script.py"
    script.write_text("import cli\ncli.main()\n")
    both = [sys.executable, script, *arguments, "--processes", "2", "--out", "two"]
    done = subprocess.run(both, cwd=tmp_path, check=True, timeout=400, capture_output=True)
    assert done.stdout.count(b"Trained") == 1
    one, two = (
        read_checkpoint(tmp_path / f / "weights.safetensors", "prior") for f in ("one", "two")
    )
    assert (two.info["processes"], two.info["step"]) == (2, 2)
    assert not torch.equal(one.tensors["head.bias"], two.tensors["head.bias"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind = ", "not valid TOML"),
        ('kind = "other"', "not a training preset"),
        ('kind = "prior"\n[train]\nsteps = "many"', "steps is 'many', and must be a whole number"),
        ('kind = "prior"\n[model]\nwidht = 3', "widht is unknown"),
        ('kind = "prior"\n[windows]\none_vew = 1', "one_vew is unknown"),
    ],
)
def test_a_bad_preset_is_explained(command, motion_file, tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    err = command("train", motion_file, "--config", "bad.toml", status=1).err
    assert message in err and "bad.toml" in err


def test_the_default_preset_has_the_shipped_network():
    preset, shipped = read_preset("default", {}), read_checkpoint(weights_path("prior"), "prior")
    assert preset.model.items() <= shipped.settings.items()
