"""Pruning and quantisation, on a toy block and on BlazePose's networks."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from mocap.io.video.reading import read_frames
from mocap.stages.detection.blazepose.networks import (
    HEAVY_WEIGHTS,
    Landmarker,
    fetch_recipe,
    load_landmarker,
)
from mocap.stages.detection.blazepose.pose import ImagePerson
from mocap.stages.detection.blazepose.tracking import BlazePose
from mocap.stages.detection.openvino_library import core, import_openvino
from mocap.stages.detection.pruning import prune_dead_channels
from mocap.stages.detection.quantisation import has_fast_int8, quantise
from mocap.stages.detection.ranges import convolutions, measure_ranges, name_convolutions
from mocap.stages.detection.runtime import Network

ov = import_openvino()
ops = ov.opset13
SIDE, CHANNELS = 32, 64


def convolve(kind, values, weights, bias, stride=1, pad=0):
    out = kind(values, weights.astype("f4"), [stride] * 2, [pad] * 2, [pad] * 2, [1, 1])
    return ops.add(out, bias.astype("f4")[None, :, None, None])


def make_block(rng, stride):
    """An inverted residual block in which only the last 16 expanded channels matter.

    As in BlazePose, its input channels have large offsets and very different ranges.
    """
    image = ops.parameter([1, SIDE, SIDE, 3], np.uint8)
    values = ops.transpose(ops.convert(image, "f32"), np.array([0, 3, 1, 2]))
    gains, offsets = np.array([0.01, 1, 10]), np.array([300, -500, 0])
    values = convolve(ops.convolution, values, np.diag(gains)[..., None, None], offsets)
    weights = rng.normal(0, 0.005, (CHANNELS, 3)) / gains
    bias = 3 - weights @ (offsets + 128 * gains)
    taps, tap_bias = rng.normal(0, 0.2, (CHANNELS, 1, 1, 3, 3)), np.full(CHANNELS, 3)
    bias[:16] -= 100  # never excited, so the depthwise bias alone remains
    tap_bias[16:32], tap_bias[32:48] = -100, 100  # always clamped, to 0 and to 6
    values = ops.clamp(convolve(ops.convolution, values, weights[..., None, None], bias), 0, 6)
    if stride > 1:
        values = ops.pad(values, np.zeros(4, int), np.array([0, 0, 2, 2]), "constant")
    values = convolve(ops.group_convolution, values, taps, tap_bias, stride, int(stride == 1))
    projection = rng.normal(size=(8, CHANNELS, 1, 1))
    values = convolve(ops.convolution, ops.clamp(values, 0, 6), projection, np.ones(8))
    model = ov.Model([ops.result(values)], [image])
    name_convolutions(model)
    return model, measure_ranges(model, rng.integers(0, 256, (8, SIDE, SIDE, 3), "u1"))


def compile_and_run(model):
    run = core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return run, run(np.random.default_rng(9).integers(0, 256, (1, SIDE, SIDE, 3), "u1"))[0]


@pytest.mark.parametrize("stride", [1, 2])
def test_dead_channels_go_and_the_output_stays(stride):
    model, ranges = make_block(np.random.default_rng(stride), stride)
    _, expected = compile_and_run(model)
    remaining = prune_dead_channels(model, ranges)
    channels = [node.get_input_shape(0)[1] for node in convolutions(model)]
    assert channels == [3, 3, 16, 16]
    assert [remaining[n.get_friendly_name()].shape[1] for n in convolutions(model)] == channels
    np.testing.assert_allclose(compile_and_run(model)[1], expected, atol=1e-2)


@pytest.mark.skipif(not has_fast_int8(), reason="this CPU runs the networks in float32")
@pytest.mark.parametrize("stride", [1, 2])
def test_a_quantised_block_runs_on_integers_and_gives_nearly_the_same(stride):
    model, ranges = make_block(np.random.default_rng(stride), stride)
    _, expected = compile_and_run(model)
    quantise(model, ranges)
    run, found = compile_and_run(model)
    layers = [node.get_rt_info() for node in run.get_runtime_model().get_ordered_ops()]
    kinds = [(x["layerType"].astype(str), x["runtimePrecision"].astype(str)) for x in layers]
    assert kinds.count(("Convolution", "u8")) == 3
    assert np.abs(found - expected).mean() < 0.05 * expected.std(axis=(2, 3)).mean()


@pytest.mark.parametrize("network", ["full", "heavy"])
def test_a_compressed_network_finds_the_same_pose(fetch_or_skip, blazepose_weights, data, network):
    """The ranges were not measured on this take."""
    fetch_or_skip(HEAVY_WEIGHTS)
    whole = Landmarker(Network(replace(fetch_recipe(network), ranges=None)))
    frame = next(islice(read_frames(data / "opencap-walk/videos/cam0.mov"), 30, None))
    ((rows,),), _ = BlazePose(1)([frame], {})
    request = ImagePerson(rows[:-2, :2], rows[-2:, :2].astype(float)), ()
    (expected,) = whole.estimate(frame.image, [request])
    (found,) = load_landmarker(network == "heavy").estimate(frame.image, [request])
    height = np.ptp(expected.points[:, 1])
    assert expected.quality > 0.6
    assert np.linalg.norm(found.points - expected.points, axis=1).mean() < 0.003 * height
    assert np.linalg.norm(found.relative - expected.relative, axis=1).mean() < 0.02  # metres


def test_a_mirrored_image_gives_the_mirrored_pose(blazepose_weights, data):
    """Half a pixel's offset in the crop would put the two a whole pixel of it apart."""
    detector, offsets = BlazePose(1), []
    for frame in islice(read_frames(data / "opencap-walk/videos/cam0.mov"), 0, 60, 20):
        ((rows,),), _ = detector([frame], {})
        region, right = rows[-2:, :2].astype(float), frame.image.shape[1] - 1
        views = (frame.image, region), (frame.image[:, ::-1].copy(), region * (-1, 1) + (right, 0))
        landmarker = detector._landmarker
        own, mirrored = (landmarker.estimate(i, [(ImagePerson(rows, r), ())])[0] for i, r in views)
        crop_pixel = 2.5 * np.linalg.norm(region[1] - region[0]) / 256
        offsets.append(
            (own.points[:, 0].mean() + mirrored.points[:, 0].mean() - right) / crop_pixel
        )
    assert abs(np.mean(offsets)) < 0.5
