"""OpenVINO inference of TFLite and ONNX networks on the CPU, with a cache of compiled models."""

from __future__ import annotations

import hashlib
import io
import threading
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from mocap.errors import MocapError
from mocap.io.downloads import cache_folder
from mocap.io.filesystem import atomic_path, file_digest
from mocap.parallel import usable_cores
from mocap.stages.detection.openvino_library import core, import_openvino
from mocap.stages.detection.pruning import prune_dead_channels
from mocap.stages.detection.quantisation import has_fast_int8, quantise
from mocap.stages.detection.ranges import name_convolutions

_VERSION = 2  # Compiled networks are cached: increase it when a recipe's result changes.
_FIRST_USE_LOCK = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    """How a network is made from its file."""

    path: Path
    mean: Sequence[float] = (0.0, 0.0, 0.0)
    std: Sequence[float] = (1.0, 1.0, 1.0)
    outputs: Sequence[str] = ()  # If given, layers that only feed other outputs are dropped.
    # A safetensors file of `Ranges`. With it the network is pruned, and quantised if the CPU suits.
    ranges: Path | None = None

    def read(self) -> Any:
        """The whole model in float32, which takes one uint8 image [1, height, width, 3]."""
        ov, model = import_openvino(), core().read_model(self.path)
        if self.outputs:
            ports = [model.get_result_index(model.output(name)) for name in self.outputs]
            model = ov.Model([model.get_results()[p] for p in ports], model.get_parameters())
        return _add_preprocessing(ov, model, list(self.mean), list(self.std))


class Network:
    """A network that takes uint8 images. Any number of threads may call it.

    Each input runs on one core, so no result depends on the number of cores.
    """

    def __init__(self, recipe: Recipe) -> None:
        cores = usable_cores()
        try:
            self._compiled = _compile_cached(recipe, cores)
        except RuntimeError as error:
            raise MocapError(
                f"{recipe.path} is not a network for images of one fixed size that OpenVINO can "
                f"run ({str(error).strip().splitlines()[-1]}). Give an ONNX file from MMDeploy."
            ) from error
        _, height, width, _ = self._compiled.input().shape
        self.size: tuple[int, int] = (width, height)
        self._streams = cores
        self._local = threading.local()
        # OpenVINO's binding initialises itself on first use and releases the GIL meanwhile. A
        # second thread that enters then deadlocks the process, so make the first call under a lock.
        with _FIRST_USE_LOCK:
            self([np.zeros((height, width, 3), np.uint8)])

    def __call__(self, images: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """For each image, uint8 [height, width, 3], the outputs without their batch axis."""
        requests = vars(self._local).setdefault("requests", [])
        while len(requests) < min(len(images), self._streams):
            requests.append(self._compiled.create_infer_request())
        results = []
        for start in range(0, len(images), self._streams):
            jobs = list(zip(requests, images[start : start + self._streams], strict=False))
            for request, image in jobs:
                request.get_input_tensor().data[0] = image
                request.start_async()
            for request, _ in jobs:
                request.wait()
                results.append([tensor.data[0].copy() for tensor in request.output_tensors])
        return results


def _compile_cached(recipe: Recipe, cores: int) -> Any:
    """Compile the network for this CPU. That takes seconds, so the result is cached."""
    options = {"INFERENCE_PRECISION_HINT": "f32", "ENABLE_CPU_PINNING": False}
    options |= {"NUM_STREAMS": cores, "INFERENCE_NUM_THREADS": cores}
    cpu = [core().get_property("CPU", p) for p in ("FULL_DEVICE_NAME", "OPTIMIZATION_CAPABILITIES")]
    files = [path and file_digest(path) for path in (recipe.path, recipe.ranges)]
    key = [_VERSION, files, recipe.mean, recipe.std, recipe.outputs]
    cache_key = repr([key, cpu, import_openvino().get_version()])
    cached = cache_folder() / "compiled" / hashlib.sha256(cache_key.encode()).hexdigest()
    # Processors of one name may differ in instruction set, and OpenVINO refuses another's network.
    with suppress(OSError, RuntimeError):
        checksum, _, blob = cached.read_bytes().partition(b"\n")
        if checksum == b"%d" % zlib.crc32(blob):
            return core().import_model(io.BytesIO(blob), "CPU", options)
    model = recipe.read()
    if recipe.ranges:
        name_convolutions(model)
        ranges = prune_dead_channels(model, load_file(recipe.ranges))
        if has_fast_int8():
            quantise(model, ranges)
    blob = core().compile_model(model, "CPU", options).export_model().getvalue()
    with suppress(MocapError), atomic_path(cached) as partial:  # a cache may be read-only
        partial.write_bytes(b"%d\n" % zlib.crc32(blob) + blob)
    return core().import_model(io.BytesIO(blob), "CPU", options)


def _add_preprocessing(ov: ModuleType, model: Any, mean: list[float], std: list[float]) -> Any:
    """Make the model take one uint8 image [height, width, 3] and normalise it itself."""
    shape = model.input().get_partial_shape()
    if len(shape) != 4:
        raise RuntimeError(f"its input has the shape {shape}")
    sides = [shape[axis].get_length() for axis in (1, 2, 3)]
    model.reshape([1, *sides])
    steps = ov.preprocess.PrePostProcessor(model)
    steps.input().tensor().set_element_type(ov.Type.u8).set_layout(ov.Layout("NHWC"))
    steps.input().model().set_layout(ov.Layout("NCHW" if sides[0] == 3 else "NHWC"))
    steps.input().preprocess().convert_element_type(ov.Type.f32).mean(mean).scale(std)
    return steps.build()
