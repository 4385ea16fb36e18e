import numpy as np

from mmdm import body
from mmdm.checkpoint import read_checkpoint
from mocap.monocular import network
from mocap.research.rendering.stills import Stills
from mocap.research.simulation.scene import simulate
from mocap.research.training import lifting
from mocap.research.training.blazepose_errors import BlazePoseErrors
from mocap.research.training.clips import TrainingClip
from mocap.stages.detection.blazepose.pose import JOINT_NAMES

WALK = simulate(1, 1, 4.0).truth.people["0"].positions


def stills(rng):
    """A detector that halves all depths, at 200 pixels a metre."""
    poses = (WALK - WALK[:, body.HIPS].mean(axis=1, keepdims=True))[..., [1, 2, 0]] * [-1, -1, 1]
    truth = np.zeros((len(poses), len(JOINT_NAMES), 3))
    truth[:, [JOINT_NAMES.index(name) for name in body.JOINTS]] = poses * [200, 200, 1]
    landmarks = np.ones((len(poses), 2, len(JOINT_NAMES), 6))
    landmarks[..., :2] = truth[:, None, :, :2] + rng.normal(size=landmarks[..., :2].shape)
    landmarks[..., 5] = truth[:, None, :, 2] / 2
    return poses, Stills(landmarks, truth, np.full(len(poses), 0.005), np.zeros(0))


def test_a_detectors_bias_in_depth_is_replayed():
    poses, seen = stills(np.random.default_rng(0))
    depths = poses[..., 2] + BlazePoseErrors.measure(seen, heavy=True).depth_bias(poses)
    assert abs(depths - poses[..., 2] / 2).mean() < 0.01


def test_training_writes_weights_that_lift(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lifting, "_WIDTH", 32)
    monkeypatch.setattr(lifting, "_BATCH", 64)
    monkeypatch.setattr(lifting, "_LEARNING_RATE", 0.03)
    monkeypatch.setattr(lifting, "_DETECTORS", [(True, True)] * 2)
    seen, out = stills(np.random.default_rng(0))[1], tmp_path / "lifting.safetensors"
    lifting.train([TrainingClip(WALK, 30.0)], [], seen, out, steps=60)
    assert float(capsys.readouterr().out.split()[2]) < 300  # An untrained one is off by 600 mm.
    weights = read_checkpoint(out, network.KIND).arrays
    outputs = network.forward(weights, np.ones((1, network.INPUTS)), lambda x: np.maximum(x, 0))
    assert np.isfinite(outputs).all()
