"""Checkpoints as users stored them with format version 1. Never write these files again."""

from pathlib import Path

import numpy as np
import pytest
import torch

from mmdm.checkpoint import read_checkpoint, save_checkpoint
from mmdm.inbetween.actions import LABELS
from mmdm.inbetween.generation import load_denoiser
from mmdm.inbetween.network import Condition
from mmdm.prior.features import FEATURES, PROPOSALS
from mmdm.prior.loading import migrate, restore
from mocap import CompleteSettings, complete, save

PRIOR = Path(__file__).parent / "version1" / "prior.safetensors"
INBETWEEN = PRIOR.with_name("inbetween.safetensors")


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


@pytest.mark.parametrize("actions", [(), LABELS])
def test_a_stored_inbetweening_network_gives_the_answers_that_it_gave_then(actions):
    net, features = load_denoiser(INBETWEEN, actions), torch.arange(25 * 22 * 12.0).sin()
    features, words = features.view(1, 25, 22, 12), net.text.prepare(["walk"])
    observed, rate = torch.ones(1, 25, dtype=torch.bool), torch.tensor([30.0])
    told = Condition(features, observed, rate, words, torch.ones(1, len(actions)), torch.ones(1))
    found = net(features[:, 10:15], torch.tensor([7]), told, features)[0, 12, 5, :3].tolist()
    assert found == pytest.approx(read_checkpoint(INBETWEEN, "inbetween").info["answers"], abs=1e-4)


@pytest.mark.parametrize(
    ("path", "weight"), [(PRIOR, "joint_codes"), (INBETWEEN, "denoiser.embed.weight")]
)
def test_training_goes_on_from_a_stored_state(command, small_scene, tmp_path, path, weight):
    stored = read_checkpoint(path, path.stem)
    save(small_scene.truth, tmp_path / "take.h5")
    state = {f"model/{name}": values for name, values in stored.tensors.items()}
    state[f"model/{weight}"] = state[f"model/{weight}"] + 0.1  # This tells it from the checkpoint.
    settings = {"model": stored.settings, "step": 7}
    save_checkpoint(tmp_path / "run" / "state.safetensors", "training-state", settings, state)
    command("train", "take.h5", "--ckpt", path, "--steps", 8, "--batch-size", 2, "--out", "run")
    trained = read_checkpoint(tmp_path / "run" / "weights.safetensors", path.stem)
    assert trained.info["step"] == 8
    assert (trained.tensors[weight] - state[f"model/{weight}"]).abs().max() < 0.01
