"""Post-training quantisation of a network's convolutions to 8-bit integers.

BlazePose's channels have large offsets, and ranges that differ a hundredfold, so one scale for a
whole tensor ruins it. Each input channel therefore gets its own scale and offset, which are folded
into the weights and the bias. The mean error of the rounded weights is added to the bias too
(bias correction; Nagel et al., 2019). Sums along the residual path stay in float32.
"""

from __future__ import annotations

import platform
from typing import Any

import numpy as np

from mocap.stages.detection.openvino_library import import_openvino
from mocap.stages.detection.ranges import Ranges, convolutions, weights_of

_TOP = 255  # the greatest quantised input
_WEIGHT_TOP = 63  # Weights get 7 bits: a CPU without VNNI adds pairs of products in 16 bits.
_MARGIN = 0.1  # A range is widened by this share on both sides, for unfamiliar images.
_MIN_SPAN = 1e-3  # A channel that never changed gets this range.
# Smaller layers stay in float32: they take little time, and would make most of the error.
_MIN_SIDE, _MIN_CHANNELS = 8, 32
_RELU_LIMITS = {"Clamp": (0, 6), "Relu": (0, np.inf)}


def has_fast_int8() -> bool:
    """Whether this is an x86 CPU. OpenVINO's support for int8 on ARM is partial."""
    return platform.machine().lower() in ("x86_64", "amd64")


def quantise(model: Any, ranges: Ranges) -> None:
    """Quantise, in place, the convolutions that have a range and bear it."""
    nodes = [n for n in convolutions(model) if n.get_friendly_name() in ranges and _is_large(n)]
    for node, weights in zip(nodes, weights_of(nodes), strict=True):
        _absorb_padding(node)
        source = node.input_value(0).get_node()
        low, high, mean = ranges[node.get_friendly_name()].astype(np.float32)
        limits = _RELU_LIMITS.get(source.get_type_name(), (-np.inf, np.inf))
        low, high = np.clip([low, high] + _MARGIN * (high - low) * [[-1], [1]], *limits)
        if weights.shape[-1] > 1:
            if low.min() < 0:
                continue  # Padding adds zeros, so the quantised 0 must stand for a real 0.
            low = np.zeros_like(low)
        _quantise_convolution(node, weights, low, np.fmax(high - low, _MIN_SPAN) / _TOP, mean)
    model.validate_nodes_and_infer_types()


def _is_large(node: Any) -> bool:
    _, channels, _, side = node.get_output_shape(0)
    return side >= _MIN_SIDE and max(channels, node.get_input_shape(0)[1]) >= _MIN_CHANNELS


def _absorb_padding(node: Any) -> None:
    """Let a convolution pad its own input, in place of a separate step before it."""
    pad = node.input_value(0).get_node()
    if pad.get_type_name() == "Pad":
        for port, name in ((1, "pads_begin"), (2, "pads_end")):
            node.set_attribute(name, pad.input_value(port).get_node().data[2:].tolist())
        node.set_attribute("auto_pad", "explicit")
        node.input(0).replace_source_output(pad.input_value(0))


def _quantise_convolution(
    node: Any, weights: np.ndarray, low: np.ndarray, step: np.ndarray, mean: np.ndarray
) -> None:
    """Make the node convolve the integers q, where its input is low + step * q, [C] each."""
    ops, source = import_openvino().opset13, node.input_value(0)
    if source.get_node().get_type_name() in _RELU_LIMITS and len(source.get_target_inputs()) == 1:
        source = source.get_node().input_value(0)  # quantising clips the values already
    ends = [_per_channel(low), _per_channel(low + _TOP * step), np.float32(0), np.float32(_TOP)]
    node.input(0).replace_source_output(ops.fake_quantize(source, *ends, _TOP + 1).output(0))

    is_depthwise = weights.ndim == 5  # [C, 1, 1, k, k], and else [outputs, C, k, k]
    inputs = (-1, 1, 1, 1, 1) if is_depthwise else (1, -1, 1, 1)
    low, step, mean = (values.reshape(inputs) for values in (low, step, mean))
    per_output = tuple(range(1, weights.ndim))
    scale = np.abs(weights * step).max(per_output, keepdims=True) / _WEIGHT_TOP
    scale = np.where(scale > 0, scale, 1).astype(np.float32)
    integers = np.round(weights * step / scale).astype(np.int8)
    node.input(1).replace_source_output(ops.multiply(ops.convert(integers, "f32"), scale).output(0))

    bias = (weights * mean - integers * scale * (mean - low) / step).sum(per_output)
    readers = node.output(0).get_target_inputs()
    corrected = ops.add(node, _per_channel(bias))
    for reader in readers:
        reader.replace_source_output(corrected.output(0))


def _per_channel(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)[None, :, None, None]
