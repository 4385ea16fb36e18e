"""The range of each convolution's input channels on typical images, for pruning and quantising."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mocap.stages.detection.openvino_library import core, import_openvino

Ranges = dict[str, np.ndarray]  # [3, C] least, greatest and mean value, by the convolution's name

_EXACT = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
_IMAGE_AXES = np.array([0, 2, 3])


def convolutions(model: Any) -> list[Any]:
    kinds = ("Convolution", "GroupConvolution")
    return [node for node in model.get_ordered_ops() if node.get_type_name() in kinds]


def weights_of(nodes: Sequence[Any]) -> list[np.ndarray]:
    """Each convolution's weights, which the graph may hold as a computation on constants."""
    run = _compile([node.input_value(1) for node in nodes], [])
    return list(run([]).to_tuple())


def name_convolutions(model: Any) -> None:
    """Name each convolution by a hash of its weights, since OpenVINO's own names vary."""
    nodes = convolutions(model)
    for node, weights in zip(nodes, weights_of(nodes), strict=True):
        node.set_friendly_name(hashlib.sha256(weights.tobytes()).hexdigest()[:16])


def measure_ranges(model: Any, images: Iterable[np.ndarray]) -> Ranges:
    """Run the model, whose convolutions are named, on uint8 images [height, width, 3]."""
    ops, nodes = import_openvino().opset13, convolutions(model)
    outputs = [
        reduce(node.input_value(0), _IMAGE_AXES).output(0)
        for node in nodes
        for reduce in (ops.reduce_min, ops.reduce_max, ops.reduce_mean)
    ]
    run = _compile(outputs, model.get_parameters())
    values = list(zip(*(run(image[None]).to_tuple() for image in images), strict=True))
    return {
        node.get_friendly_name(): np.array([np.min(low, 0), np.max(high, 0), np.mean(mean, 0)])
        for node, low, high, mean in zip(nodes, *(values[k::3] for k in range(3)), strict=True)
    }


def _compile(outputs: list[Any], parameters: list[Any]) -> Any:
    ov = import_openvino()
    model = ov.Model([ov.opset13.result(output) for output in outputs], parameters)
    return core().compile_model(model.clone(), "CPU", _EXACT)
