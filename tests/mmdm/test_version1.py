"""Checkpoints as users stored them with format version 1. Never write these files again."""

from pathlib import Path

import numpy as np
import pytest

from mmdm.checkpoint import read_checkpoint, save_checkpoint
from mmdm.prior.features import FEATURES, PROPOSALS
from mmdm.prior.loading import migrate, restore
from mocap import CompleteSettings, complete, save

PRIOR = Path(__file__).parent / "version1" / "prior.safetensors"


def test_a_stored_priors_encoder_gives_the_answers_that_it_gave_then(small_scene):
    def ramp(*shape):
        return np.sin(np.arange(np.prod(shape), dtype="f4")).reshape(1, *shape)

    stored = read_checkpoint(PRIOR, "prior")
    # The inputs that it did not have then must not matter.
    inputs = {
        "features": np.concatenate([ramp(16, 19, 39), ramp(16, 19, FEATURES - 39)], -1),
        "proposals": np.concatenate([ramp(16, 19, 5, 3), ramp(16, 19, PROPOSALS - 5, 3)], -2),
        "base_error": abs(ramp(16, 19)),
    }
    correction = restore(migrate(stored)).encode(inputs).correction
    assert correction[0, 5, 7] == pytest.approx(stored.info["answers"][:3], abs=1e-4)
    done = complete(small_scene.truth, CompleteSettings(ckpt=str(PRIOR), device="cpu"))
    assert done.stage == "completed"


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
