"""Runs TFLite and ONNX networks on OpenVINO, several inputs at a time."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mocap.errors import MocapError

_CONVERTER = "openvino.tools.ovc"


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def import_openvino() -> ModuleType:
    """OpenVINO without its model converter, whose mere import sends a usage event."""
    modules: dict[str, Any] = sys.modules
    if "openvino" in modules:
        return modules["openvino"]
    modules[_CONVERTER] = None  # importing it now fails, which OpenVINO allows for
    try:
        import openvino
    finally:
        del modules[_CONVERTER]
    return openvino


class Network:
    """A network that takes uint8 images. Any number of threads may call it.

    Each input runs on one core in float32, so no result depends on the number of cores.
    """

    def __init__(
        self,
        path: Path,
        *,
        mean: Sequence[float] = (0.0, 0.0, 0.0),
        std: Sequence[float] = (1.0, 1.0, 1.0),
        edit: Callable[[Any], Any] | None = None,
    ) -> None:
        ov = import_openvino()
        if not path.is_file():
            raise MocapError(f"{path} does not exist. Give the model's file.")
        core, cores = ov.Core(), usable_cores()
        options = {"NUM_STREAMS": cores, "INFERENCE_NUM_THREADS": cores}
        precise = {"INFERENCE_PRECISION_HINT": "f32", "ENABLE_CPU_PINNING": False}
        try:
            model = core.read_model(path)
            model, self.size = _take_images(ov, edit(model) if edit else model, mean, std)
            self._compiled = core.compile_model(model, "CPU", options | precise)
        except RuntimeError as error:
            raise MocapError(
                f"{path} is not a network for images of one fixed size that OpenVINO can run "
                f"({str(error).strip().splitlines()[-1]}). Give an ONNX file from MMDeploy."
            ) from error
        self._width = cores
        self._local = threading.local()

    def __call__(self, images: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """For each image, uint8 [height, width, 3], the outputs without their batch axis."""
        requests = vars(self._local).setdefault("requests", [])
        while len(requests) < min(len(images), self._width):
            requests.append(self._compiled.create_infer_request())
        results = []
        for start in range(0, len(images), self._width):
            jobs = list(zip(requests, images[start : start + self._width], strict=False))
            for request, image in jobs:
                request.get_input_tensor().data[0] = image
                request.start_async()
            for request, _ in jobs:
                request.wait()
                results.append([tensor.data[0].copy() for tensor in request.output_tensors])
        return results


def _take_images(
    ov: ModuleType, model: Any, mean: Sequence[float], std: Sequence[float]
) -> tuple[Any, tuple[int, int]]:
    """The model with normalisation built in, and its input's width and height."""
    shape = model.input().get_partial_shape()
    if len(shape) != 4:
        raise RuntimeError(f"its input has the shape {shape}")
    sides = [shape[axis].get_length() for axis in (1, 2, 3)]
    planar = sides[0] == 3
    height, width = sides[1:] if planar else sides[:2]
    model.reshape([1, *sides])
    steps = ov.preprocess.PrePostProcessor(model)
    steps.input().tensor().set_element_type(ov.Type.u8).set_layout(ov.Layout("NHWC"))
    steps.input().model().set_layout(ov.Layout("NCHW" if planar else "NHWC"))
    steps.input().preprocess().convert_element_type(ov.Type.f32).mean(list(mean)).scale(list(std))
    return steps.build(), (width, height)
