from itertools import islice

import numpy as np
import pytest

from mocap.io.video.reading import read_frames
from mocap.stages.detection import runtime
from mocap.stages.detection.blazepose.networks import HEAVY_WEIGHTS, load_landmarker
from mocap.stages.detection.blazepose.pose import JOINT_NAMES, Body
from mocap.stages.detection.pruning import dead_leaves, prune_dead_channels

ov = runtime.import_openvino()
ops = ov.opset13
SIDE, CHANNELS = 32, 64


def convolve(kind, values, weights, bias, stride=1, pad=0):
    out = kind(values, weights.astype("f4"), [stride] * 2, [pad] * 2, [pad] * 2, [1, 1])
    return ops.add(out, bias.astype("f4")[None, :, None, None])


def make_block(rng, stride):
    """An inverted residual block in which only the last 16 expanded channels matter."""
    image = ops.parameter([1, SIDE, SIDE, 3], np.uint8)
    values = ops.transpose(ops.convert(image, "f32"), np.array([0, 3, 1, 2]))
    weights, bias = rng.normal(0, 0.01, (CHANNELS, 3, 1, 1)), np.ones(CHANNELS)
    taps, tap_bias = rng.normal(0, 0.3, (CHANNELS, 1, 1, 3, 3)), np.ones(CHANNELS)
    bias[:16] = -100  # never excited, so the depthwise bias alone remains
    tap_bias[16:32], tap_bias[32:48] = -100, 100  # always clamped, to 0 and to 6
    values = ops.clamp(convolve(ops.convolution, values, weights, bias), 0, 6)
    if stride > 1:
        values = ops.pad(values, np.zeros(4, int), np.array([0, 0, 2, 2]), "constant")
    values = convolve(ops.group_convolution, values, taps, tap_bias, stride, int(stride == 1))
    projection = rng.normal(size=(8, CHANNELS, 1, 1))
    values = convolve(ops.convolution, ops.clamp(values, 0, 6), projection, np.ones(8))
    return ov.Model([ops.result(values)], [image])


def depthwise_channels(model):
    nodes = [n for n in model.get_ordered_ops() if n.get_type_name() == "GroupConvolution"]
    return [node.get_output_shape(0)[1] for node in nodes]


@pytest.mark.parametrize("stride", [1, 2])
def test_dead_channels_go_and_the_output_stays(stride):
    rng, core = np.random.default_rng(stride), ov.Core()
    whole = make_block(rng, stride)
    pruned = whole.clone()
    prune_dead_channels(ov, core, pruned)
    assert (depthwise_channels(whole), depthwise_channels(pruned)) == ([CHANNELS], [16])
    options = {"INFERENCE_PRECISION_HINT": "f32"}
    before, after = (core.compile_model(model, "CPU", options) for model in (whole, pruned))
    for image in (dead_leaves(rng, SIDE, SIDE, 20), rng.integers(0, 256, (SIDE, SIDE, 3), "u1")):
        np.testing.assert_allclose(after(image[None])[0], before(image[None])[0], atol=1e-3)


def test_the_pruned_heavy_model_finds_the_same_joints(fetch_or_skip, data, monkeypatch):
    monkeypatch.setattr(
        "mocap.stages.detection.blazepose.networks.fastest_precision", lambda: "f32"
    )
    path = fetch_or_skip(HEAVY_WEIGHTS) / HEAVY_WEIGHTS.members[0].name
    whole, pruned = load_landmarker(path), load_landmarker(path, prune=True)
    for frame in islice(read_frames(data / "treadmill-one/videos/cam03.mp4"), 0, 40, 20):
        centre = np.array(frame.image.shape[1::-1]) / 2
        body = Body(np.full((len(JOINT_NAMES), 2), np.nan), centre - [[0, 0], [0, 600]])
        (body,) = whole.estimate(frame.image, [(body, ())])
        (expected,), (found,) = (m.estimate(frame.image, [(body, ())]) for m in (whole, pruned))
        assert expected.quality > 0.6
        assert np.abs(found.points - expected.points).max() < 0.2  # pixels, of a person of 850
