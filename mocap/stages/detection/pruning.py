"""Structured pruning of the dead channels in a network's inverted residual blocks.

Such a block (Sandler et al., 2018) is a pointwise expansion, a depthwise convolution and a
pointwise projection, with a ReLU6 after the first two. In BlazePose's heavy model, many expanded
channels have an output that no image changes. They are removed, and that output joins the
projection's bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from mocap.stages.detection.openvino_library import import_openvino
from mocap.stages.detection.ranges import Ranges, weights_of

_TOLERANCE = 0.05  # Within its range, a dead channel changes the projection by at most this.
_VECTOR_LANES = 16  # The kept channels are rounded up to a multiple of this, which takes no longer.

# A block's nodes, from the projection back to the expansion.
_BLOCK = ["Convolution", "Clamp", "Add", "GroupConvolution", "Clamp", "Add", "Convolution"]


def prune_dead_channels(model: Any, ranges: Ranges) -> Ranges:
    """Prune `model` in place, and return the ranges of the channels that remain."""
    ops, ranges = import_openvino().opset13, dict(ranges)
    blocks = [block for block in _find_blocks(model) if block[0].get_friendly_name() in ranges]
    all_weights = weights_of([projection for projection, _ in blocks])
    for (projection, depthwise), weights in zip(blocks, all_weights, strict=True):
        low, high, mean = ranges[projection.get_friendly_name()].astype(np.float32)
        change = (high - low) * np.abs(weights).max((0, 2, 3))
        count = _VECTOR_LANES * max(-(-np.sum(change > _TOLERANCE) // _VECTOR_LANES), 1)
        kept, dead = map(np.sort, np.split(np.argsort(-change, kind="stable"), [count]))
        if len(dead):
            inputs = [
                _select_channels(ops, projection.input_value(0).get_node(), kept),
                ops.gather(projection.input_value(1), kept, 1).output(0),
            ]
            offset = (weights[:, dead, 0, 0] @ mean[dead])[None, :, None, None]
            projection.output(0).replace(ops.add(_copy_node(projection, inputs), offset).output(0))
            for name in (projection.get_friendly_name(), depthwise.get_friendly_name()):
                ranges[name] = ranges[name][:, kept]
    model.validate_nodes_and_infer_types()
    return ranges


def _find_blocks(model: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each block's projection and depthwise convolution."""
    for node in model.get_ordered_ops():
        chain = [node]
        while len(chain) < len(_BLOCK) and node.inputs():
            node = node.input_value(0).get_node()
            if node.get_type_name() != "Pad":
                chain.append(node)
        if [link.get_type_name() for link in chain] == _BLOCK:
            yield chain[0], chain[_BLOCK.index("GroupConvolution")]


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
    copy = NodeFactory(kind.version_id).create(kind.name, inputs, node.get_attributes())
    copy.set_friendly_name(node.get_friendly_name())
    return copy.output(0)
