"""Top-down pose models run by the MMPose library, from any config and checkpoint."""

from __future__ import annotations

import importlib.util
import sys
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from mmdm.devices import pick_device
from mocap.errors import MocapError
from mocap.io.joint_names import standard_names

# Compiled modules that MMPose imports, and that only training, drawing and other models call.
_STUBBED_MODULES = {
    "mmcv._ext": (),
    "xtcocotools": ("coco", "cocoeval", "mask"),
    "torchvision": ("transforms",),
}


class MmPose:
    """A PoseModel that calls MMPose's `inference_topdown`."""

    def __init__(self, config: Path, checkpoint: Path, device: str = "auto") -> None:
        self._config, self._apis, self._lock = config, import_mmpose(), threading.Lock()
        weights, dataset = read_checkpoint(checkpoint)
        with _config_errors(config):
            self._model = self._apis.init_model(config, device=str(pick_device(device)))
        if type(self._model).__name__ != "TopdownPoseEstimator":
            raise MocapError(f"{config} is not a top-down model. Give a top-down 2D config.")
        _load_weights(self._model, weights, checkpoint, config)
        with _config_errors(config):
            self._model.dataset_meta = dataset or self._model.dataset_meta
            names = self._model.dataset_meta["keypoint_id2name"]
            self.joint_names = standard_names([names[i] for i in range(len(names))])
        count = self(np.zeros((64, 64, 3), np.uint8), np.array([[0, 0, 64, 64.0]])).shape[1]
        if count != len(names):
            raise MocapError(
                f"{config} gives {count} keypoints, and its data set names {len(names)}. "
                "Set the config's `metainfo` to the data set that the model was trained on."
            )

    def __call__(self, image: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        bgr = np.ascontiguousarray(image[..., ::-1])
        with self._lock, _config_errors(self._config):  # MMPose keeps global state
            samples = self._apis.inference_topdown(self._model, bgr, boxes.astype(np.float32))
        found = [sample.pred_instances for sample in samples]
        return np.concatenate([np.dstack([f.keypoints[..., :2], f.keypoint_scores]) for f in found])


def import_mmpose() -> ModuleType:
    """Import `mmpose.apis`, with stubs for the compiled dependencies that are not installed."""
    absent = [top for top in _STUBBED_MODULES if top not in sys.modules and not _is_installed(top)]
    names = [*absent, *(f"{top}.{part}" for top in absent for part in _STUBBED_MODULES[top])]
    sys.modules.update({name: _StubModule(name) for name in names})
    try:
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("mmcv.ops")
            return importlib.import_module("mmpose.apis")
    except (ImportError, AssertionError, RuntimeError) as error:  # or incompatible versions
        raise MocapError(
            f'`detector="mmpose"` needs MMPose, which cannot be imported ({error}). In the '
            "project's folder, run\n  pip install '.[mmpose]'\n  pip install --no-deps "
            "mmpose==1.3.2 mmdet==3.2.0 mmengine==0.10.7 mmcv-lite==2.1.0"
        ) from error
    finally:
        for name in names:  # other libraries must not take them for the real ones
            del sys.modules[name]


class _StubModule(ModuleType):
    """A module from which any name can be imported, but which raises when one is called."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.__spec__, self.__path__ = importlib.util.spec_from_loader(name, None), []

    def __getattr__(self, attribute: str) -> type:
        if attribute.startswith("__"):
            raise AttributeError(attribute)

        def refuse(*_: Any, **__: Any) -> None:
            raise RuntimeError(f"it needs {self.__name__}, which is compiled and not installed")

        return type(attribute, (), {"__init__": refuse})


def _is_installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except ImportError:
        return False


@contextmanager
def _config_errors(config: Path) -> Iterator[None]:
    """Report any exception as the config's error: it is a program, and can fail in any way."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise MocapError(f"MMPose cannot run {config} ({cause}). Check `pose_config=`.") from error


def _load_weights(model: Any, weights: dict[str, Any], checkpoint: Path, config: Path) -> None:
    """Raise if weights are missing. MMPose itself would only warn, and run with random ones."""
    try:
        missing = model.load_state_dict(weights, strict=False).missing_keys
    except RuntimeError:
        missing = ["their shapes differ"]
    if missing:
        raise MocapError(
            f"{checkpoint} does not fit {config}: it lacks weights ({missing[0]}). "
            "Give the checkpoint that belongs to this config."
        )


class _Placeholder:
    """Replaces any object in a checkpoint that is not an array, such as the training log."""

    def __init__(self, *_: Any, **__: Any) -> None: ...
    def __setstate__(self, _: Any) -> None: ...


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Read the weights by name and the data set's description, if any, without running code."""
    try:
        with torch.serialization.safe_globals(_safe_globals(path)):
            content = torch.load(path, map_location="cpu", weights_only=True)
        tensors = content.get("state_dict", content)
        weights = {name.removeprefix("module."): tensor for name, tensor in tensors.items()}
        return weights, content.get("meta", {}).get("dataset_meta")
    except Exception as error:  # torch passes on whatever a damaged file makes its parser raise
        raise MocapError(
            f"{path} is not a PyTorch checkpoint that can be read safely. Download it again, "
            "or save its `state_dict` alone."
        ) from error


def _safe_globals(path: Path) -> list[Any]:
    """What torch may construct: NumPy's arrays by their old and new names, else placeholders."""
    constructors = (np.zeros(0).__reduce__()[0], np.float64().__reduce__()[0])
    known: dict[str, Any] = {"numpy.ndarray": np.ndarray, "numpy.dtype": np.dtype}
    for core in ("core", "_core"):
        known[f"numpy.{core}.multiarray._reconstruct"] = constructors[0]
        known[f"numpy.{core}.multiarray.scalar"] = constructors[1]
    if zipfile.is_zipfile(path):
        named = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        known = dict.fromkeys(named, _Placeholder) | known
    numbers = {type(np.dtype(code)) for code in "?bhilqBHILQefdU"}
    return [*numbers, *((value, name) for name, value in known.items())]
