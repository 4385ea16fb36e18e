"""OpenVINO inference of TFLite and ONNX networks on the CPU, with a cache of compiled models."""

from __future__ import annotations

import hashlib
import io
import sys
import threading
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mocap.errors import MocapError
from mocap.io.downloads import cache_folder
from mocap.io.filesystem import atomic_path, file_digest
from mocap.parallel import usable_cores
from mocap.stages.detection import pruning

_CONVERTER = "openvino.tools.ovc"
_FIRST_USE_LOCK = threading.Lock()


def import_openvino() -> ModuleType:
    """Import OpenVINO without its model converter, which sends telemetry when it is imported."""
    modules: dict[str, Any] = sys.modules
    if "openvino" in modules:
        return modules["openvino"]
    modules[_CONVERTER] = None  # importing it now fails, which OpenVINO allows for
    try:
        import openvino
    finally:
        del modules[_CONVERTER]
    return openvino


@cache
def _core() -> Any:
    return import_openvino().Core()


def fastest_precision() -> str:
    """OpenVINO's name for bfloat16 if the CPU has instructions for it, and else for float32."""
    return "bf16" if "BF16" in _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES") else "f32"


class Network:
    """A network that takes uint8 images. Any number of threads may call it.

    Each input runs on one core, so no result depends on the number of cores.
    """

    def __init__(
        self,
        path: Path,
        *,
        mean: Sequence[float] = (0.0, 0.0, 0.0),
        std: Sequence[float] = (1.0, 1.0, 1.0),
        outputs: Sequence[str] = (),
        precision: str = "f32",
        prune: bool = False,
    ) -> None:
        """Load a network. With `outputs`, layers that only feed other outputs are dropped.

        `prune` removes its dead channels too (`pruning.py`).
        """
        cores = usable_cores()
        options = {"INFERENCE_PRECISION_HINT": precision, "ENABLE_CPU_PINNING": False}
        threads = {"NUM_STREAMS": cores, "INFERENCE_NUM_THREADS": cores}
        try:
            self._compiled = _compile_cached(
                path, list(mean), list(std), list(outputs), prune, options, threads
            )
        except RuntimeError as error:
            raise MocapError(
                f"{path} is not a network for images of one fixed size that OpenVINO can run "
                f"({str(error).strip().splitlines()[-1]}). Give an ONNX file from MMDeploy."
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


def _compile_cached(
    path: Path,
    mean: list[float],
    std: list[float],
    outputs: list[str],
    prune: bool,
    options: dict[str, Any],
    threads: dict[str, int],
) -> Any:
    """Compile the network for this CPU. That takes seconds, so the result is cached."""
    ov, core = import_openvino(), _core()
    cpu = [core.get_property("CPU", p) for p in ("FULL_DEVICE_NAME", "OPTIMIZATION_CAPABILITIES")]
    recipe = [mean, std, outputs, prune and pruning.VERSION, options]
    cache_key = repr([file_digest(path), recipe, cpu, ov.get_version()])
    cached = cache_folder() / "compiled" / hashlib.sha256(cache_key.encode()).hexdigest()
    # Processors of one name may differ in instruction set, and OpenVINO refuses another's network.
    with suppress(OSError, RuntimeError):
        checksum, _, blob = cached.read_bytes().partition(b"\n")
        if checksum == b"%d" % zlib.crc32(blob):
            return core.import_model(io.BytesIO(blob), "CPU", options | threads)
    model = core.read_model(path)
    if outputs:
        results = [model.get_results()[model.get_result_index(model.output(n))] for n in outputs]
        model = ov.Model(results, model.get_parameters())
    model = _add_preprocessing(ov, model, mean, std)
    if prune:
        pruning.prune_dead_channels(ov, core, model)
    blob = core.compile_model(model, "CPU", options).export_model().getvalue()
    with suppress(MocapError), atomic_path(cached) as partial:  # a cache may be read-only
        partial.write_bytes(b"%d\n" % zlib.crc32(blob) + blob)
    return core.import_model(io.BytesIO(blob), "CPU", options | threads)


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
