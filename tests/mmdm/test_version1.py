"""Checkpoints as users stored them with format version 1. Never write these files again."""

from pathlib import Path

import numpy as np
import pytest

from mmdm.checkpoint import read_checkpoint, save_checkpoint
from mmdm.prior.features import FEATURES, PROPOSALS
from mmdm.prior.loading import restore, upgrade
from mocap import CompleteSettings, complete, save

PRIOR = Path(__file__).parent / "version1" / "prior.safetensors"


def answers(network):
    def ramp(*shape):
        return np.sin(np.arange(np.prod(shape), dtype="f4")).reshape(1, *shape)

    inputs = {
        "features": ramp(16, 19, 39),
        "proposals": ramp(16, 19, 5, 3),
        "base_error": abs(ramp(16, 19)),
    }
    encoding = network.encode(inputs)
    condition = network.decoder.prepare(encoding, inputs)
    clean = network.decoder(ramp(16, 19, 3), np.array([20]), condition).signal
    return [*encoding.correction[0, 5, 7].tolist(), *clean[0, 9, 2].tolist()]


def test_a_stored_prior_gives_the_answers_that_it_gave_then(small_scene):
    settings = CompleteSettings(ckpt=str(PRIOR), device="cpu")
    then = read_checkpoint(PRIOR, "prior").info["answers"]
    assert answers(restore(read_checkpoint(PRIOR, "prior"))) == pytest.approx(then, abs=1e-4)
    assert complete(small_scene.truth, settings).stage == "completed"


def test_an_upgraded_prior_encodes_as_the_stored_one():
    rng = np.random.default_rng(0)
    first = restore(read_checkpoint(PRIOR, "prior"))
    inputs = {
        "features": rng.standard_normal((1, 16, 19, FEATURES), "f4"),
        "proposals": rng.standard_normal((1, 16, 19, PROPOSALS, 3), "f4"),
        "base_error": rng.random((1, 16, 19), "f4"),
    }
    before, after = first.encode(inputs), upgrade(first, rng).encode(inputs)
    assert abs(before.correction).max() > 0.01
    np.testing.assert_allclose(after.correction, before.correction, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(after.scale, before.scale, atol=1e-4, rtol=1e-4)


def test_training_goes_on_from_a_stored_prior_and_from_its_state(command, small_scene, tmp_path):
    stored = read_checkpoint(PRIOR, "prior")
    save(small_scene.truth, tmp_path / "take.h5")
    state = {f"model/{name}": values for name, values in stored.tensors.items()}
    settings = {"model": stored.settings, "step": 7}
    save_checkpoint(tmp_path / "run" / "state.safetensors", "training-state", settings, state)
    command("train", "take.h5", "--ckpt", PRIOR, "--steps", 8, "--batch-size", 2, "--out", "run")
    trained = read_checkpoint(tmp_path / "run" / "weights.safetensors", "prior")
    assert trained.info["step"] == 8
    change = (trained.tensors["joint_codes"] - stored.tensors["joint_codes"]).abs().max()
    assert 0 < change < 0.01
