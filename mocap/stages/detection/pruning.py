"""Structured pruning of the dead channels in a network's inverted residual blocks.

Such a block (Sandler et al., 2018) is a pointwise expansion, a depthwise convolution and a
pointwise projection, with a ReLU6 after the first two. In BlazePose's heavy model, many expanded
channels have an output that images hardly change. They are removed, and that output joins the
projection's bias. The channels' ranges are measured on synthetic images, so no footage is needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import cv2
import numpy as np

VERSION = 1  # Increase it with any change of the result: compiled networks are cached by it.

# Tuned on the heavy model with real crops. With no margin, channels that only a person excites are
# lost; with a wider one, fewer are pruned.
_MARGIN = 0.25  # Each expanded channel's range is widened by this share on both sides.
_TOLERANCE = 0.05  # Within that range, a dead channel changes the projection by at most this.
_PROBE_SHAPES = (10, 30, 100, 400) * 2  # Each synthetic image has this many ellipses.
_VECTOR_LANES = 16  # The kept channels are rounded up to a multiple of this, which takes no longer.

_RELU6 = (0, 6)
_BLOCK = ["Convolution", "Clamp", "Add", "GroupConvolution", "Clamp", "Add", "Convolution"]


@dataclass(frozen=True)
class _Block:
    """A block's OpenVINO nodes from the last to the first, as in _BLOCK."""

    projection: Any
    depthwise_activation: Any
    depthwise_bias: Any
    depthwise: Any
    expansion_activation: Any
    expansion_bias: Any
    expansion: Any


def prune_dead_channels(ov: ModuleType, core: Any, model: Any) -> None:
    """Prune `model` in place. Its input is one uint8 image [1, height, width, 3]."""
    if not (blocks := list(_find_blocks(model))):
        return
    ops = ov.opset13
    for block, (ranges, taps, bias, weights) in zip(
        blocks, _measure(ov, core, model, blocks), strict=True
    ):
        change = _output_range(ranges, taps, bias) * np.abs(weights).max(0)
        count = _VECTOR_LANES * max(-(-np.sum(change > _TOLERANCE) // _VECTOR_LANES), 1)
        kept, dead = map(np.sort, np.split(np.argsort(-change, kind="stable"), [count]))
        if len(dead):
            constant = np.clip(bias + ranges.mean(0).clip(*_RELU6) * taps.sum(1), *_RELU6)
            offset = (weights[:, dead] @ constant[dead]).astype(np.float32)[None, :, None, None]
            inputs = [
                _select_channels(ops, block.depthwise_activation, kept),
                ops.gather(block.projection.input_value(1), kept, 1).output(0),
            ]
            narrow = _copy_node(block.projection, inputs)
            block.projection.output(0).replace(ops.add(narrow, offset).output(0))
    model.validate_nodes_and_infer_types()


def _find_blocks(model: Any) -> Iterator[_Block]:
    for node in model.get_ordered_ops():
        chain = [node]
        while len(chain) < len(_BLOCK) and node.inputs():
            node = node.input_value(0).get_node()
            if node.get_type_name() != "Pad":
                chain.append(node)
        if [link.get_type_name() for link in chain] == _BLOCK:
            yield _Block(*chain)


def _measure(
    ov: ModuleType, core: Any, model: Any, blocks: list[_Block]
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each block of C expanded channels: their ranges [2, C] before the ReLU6, the depthwise
    taps [C, K] and bias [C], and the projection's weights [outputs, C].
    """
    outputs = [
        node.input_value(port)
        for b in blocks
        for node, port in (
            (b.expansion_activation, 0),
            (b.depthwise, 1),
            (b.depthwise_bias, 1),
            (b.projection, 1),
        )
    ]
    probe = ov.Model([ov.opset13.result(output) for output in outputs], model.get_parameters())
    run = core.compile_model(probe.clone(), "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    _, height, width, _ = model.input().shape
    rng, extremes = np.random.default_rng(0), []
    for count in _PROBE_SHAPES:
        values = run(dead_leaves(rng, height, width, count)[None]).to_tuple()
        extremes.append([(x.min((0, 2, 3)), x.max((0, 2, 3))) for x in values[::4]])
    for index, own in enumerate(zip(*extremes, strict=True)):
        _, taps, bias, weights = values[4 * index : 4 * index + 4]
        ranges = np.stack([np.min(own, (0, 1)), np.max(own, (0, 1))])
        yield ranges, taps.reshape(len(taps), -1), bias.ravel(), weights[:, :, 0, 0]


def dead_leaves(rng: np.random.Generator, height: int, width: int, count: int) -> np.ndarray:
    """Ever smaller ellipses on top of each other: the dead leaves model of natural images."""
    image = np.zeros((height, width, 3), np.uint8)
    for index in range(1, count + 1):
        centre = rng.integers(0, (width, height)).tolist()
        axes = (width * index**-0.5 * rng.uniform(0.2, 0.8, 2)).astype(int).tolist()
        angle, colour = rng.uniform(0, 180), rng.integers(0, 256, 3).tolist()
        cv2.ellipse(image, centre, axes, angle, 0, 360, colour, cv2.FILLED)
    return image


def _output_range(ranges: np.ndarray, taps: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """[C] how far each channel's depthwise output can vary, by interval arithmetic."""
    ends = ranges + _MARGIN * np.diff(ranges, axis=0) * [[-1], [1]]
    terms = ends.clip(*_RELU6)[..., None] * taps
    # A tap outside the image reads 0.
    least, most = terms.min(0, initial=0).sum(1), terms.max(0, initial=0).sum(1)
    return np.clip(bias + most, *_RELU6) - np.clip(bias + least, *_RELU6)


def _select_channels(ops: ModuleType, node: Any, kept: np.ndarray) -> Any:
    """Copy `node` and those before it, back to the expansion, with only the `kept` channels."""
    kind, inputs = node.get_type_name(), node.input_values()
    if kind != "Convolution":
        inputs[0] = _select_channels(ops, inputs[0].get_node(), kept)
    if kind in ("Add", "Convolution", "GroupConvolution"):
        inputs[1] = ops.gather(inputs[1], kept, 1 if kind == "Add" else 0).output(0)
    return _copy_node(node, inputs)


def _copy_node(node: Any, inputs: list[Any]) -> Any:
    from openvino.utils.node_factory import NodeFactory

    kind = node.get_type_info()
    return NodeFactory(kind.version_id).create(kind.name, inputs, node.get_attributes()).output(0)
