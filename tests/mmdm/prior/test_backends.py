"""The prior is trained in PyTorch and runs in NumPy, so both must compute the same."""

import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import mocap
from mmdm.checkpoint import read_checkpoint, save_checkpoint
from mmdm.errors import ModelError
from mmdm.nn.numpy_backend import NumpyBackend
from mmdm.nn.torch_backend import TorchBackend
from mmdm.prior.blocks import PriorShape
from mmdm.prior.features import FEATURES, PROPOSALS
from mmdm.prior.loading import restore
from mmdm.prior.network import Prior
from mmdm.shipped import weights_path

SMALL = PriorShape(window=16, pose_width=32, rounds=1, decoder_width=32, decoder_depth=1)


def run(network, seed):
    rng, frames = np.random.default_rng(seed), network.shape.window

    def draw(gain, *shape):
        return network.backend.from_numpy(gain * rng.random((2, *shape), "f4"))

    inputs = {
        "features": draw(1, frames, 19, FEATURES),
        "proposals": draw(0.1, frames, 19, PROPOSALS, 3),
        "base_error": 0.01 + draw(0.1, frames, 19),
        "baseline": draw(1, frames, 19, 3),
        "heading": draw(1, frames, 2),
        "lengths": draw(0.4, 19),
    }
    encoding, decoder = network.encode(inputs), network.decoder
    noise, steps = decoder.colour(draw(1, frames, 19, 3)), np.array([3, 49])
    denoised = decoder(noise, network.backend.from_numpy(steps), decoder.prepare(encoding, inputs))
    outputs = *encoding, *denoised[:3], denoised.deviate(noise)
    return [network.backend.to_numpy(values) for values in outputs]


@pytest.mark.parametrize("seed", range(2))
def test_the_shipped_prior_gives_the_same_in_both(seed):
    checkpoint = read_checkpoint(weights_path("prior"), "prior")
    in_torch = restore(checkpoint, TorchBackend(checkpoint.arrays, torch.nn.Module()))
    for ours, theirs in zip(run(restore(checkpoint), seed), run(in_torch, seed), strict=True):
        assert ours.dtype == np.float32
        np.testing.assert_allclose(ours, theirs, atol=2e-4 * np.abs(theirs).max())


def test_activations_and_attention_hold_for_extreme_values():
    values = np.float32([-1e6, -30, -5, -0.3, 0, 1e-3, 2, 30, 1e6]).reshape(1, 3, 3)
    ours, theirs = NumpyBackend({}), TorchBackend({}, torch.nn.Module())
    for name, arguments in (("gelu", 1), ("silu", 1), ("attend", 3)):
        rest = (1, None) if name == "attend" else ()
        expected = getattr(theirs, name)(*[torch.from_numpy(values)] * arguments, *rest)
        found = getattr(ours, name)(*[values] * arguments, *rest)
        np.testing.assert_allclose(found, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("fault", ["missing", "left over", "misshapen"])
def test_weights_that_do_not_fit_are_refused(tmp_path, fault):
    weights = Prior(NumpyBackend(np.random.default_rng(0)), SMALL).backend.weights
    codes = weights.pop("joint_codes")
    weights |= {
        "missing": {},
        "left over": {"joint_codes": codes, "more": codes},
        "misshapen": {"joint_codes": codes[:1]},
    }[fault]
    save_checkpoint(tmp_path / "mine", "prior", asdict(SMALL), weights)
    with pytest.raises(ModelError, match="mine: the weights do not fit"):
        restore(read_checkpoint(tmp_path / "mine", "prior"))


def test_the_default_prior_runs_without_pytorch(small_scene, tmp_path):
    mocap.save(small_scene.truth, tmp_path / "take.h5")
    script = (
        "import sys, mocap; mocap.refine(mocap.complete(mocap.load(sys.argv[1])));"
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "take.h5"], check=True)


def test_a_named_device_runs_in_pytorch_and_gives_the_same_motion(small_scene):
    (name, track), *_ = small_scene.truth.people.items()
    positions = track.positions.copy()
    positions[10:20, 7] = np.nan
    motion = replace(small_scene.truth, people={name: replace(track, positions=positions)})
    ours, theirs = (
        mocap.complete(motion, mocap.CompleteSettings(device=device)).people[name].positions
        for device in ("cpu", "cpu:0")
    )
    assert np.isfinite(ours).all()
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
