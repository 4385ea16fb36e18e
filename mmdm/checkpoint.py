"""Checkpoints: safetensors files that hold their own kind and settings. Nothing is unpickled.

Reading one does not load PyTorch.
"""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from mmdm.errors import ModelError

if TYPE_CHECKING:
    from torch import Tensor, nn

FORMAT_VERSION = 1
HEADER_KEY = "mmdm"
REMEDY = "give a .safetensors file written by `mocap train`"
Network = TypeVar("Network", bound="nn.Module")


@dataclass(frozen=True)
class Checkpoint:
    """What a checkpoint file holds. Half-precision tensors come back as float32."""

    path: Path
    kind: str
    settings: dict[str, Any]  # enough to build the network
    arrays: dict[str, np.ndarray]
    info: dict[str, Any]  # how it was trained; not needed to use it

    @property
    def tensors(self) -> dict[str, Tensor]:
        import torch

        return {name: torch.from_numpy(values) for name, values in self.arrays.items()}

    def restore(self, build: Callable[[dict[str, Any]], Network]) -> Network:
        """The PyTorch module that `build(settings)` makes, with these weights, for inference."""
        import torch

        with self.explain_misfit():
            with torch.random.fork_rng(devices=[]):
                network = build(self.settings)
            network.load_state_dict(self.tensors)
        return network.eval()

    @contextmanager
    def explain_misfit(self) -> Iterator[None]:
        """Turn the errors of building a network from this checkpoint into one for the user."""
        try:
            yield
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())[:200]
            raise ModelError(
                f"{self.path}: the weights do not fit the settings ({cause}); {REMEDY}"
            ) from error


def save_checkpoint(
    path: str | Path,
    kind: str,
    settings: Mapping[str, Any],
    tensors: Mapping[str, Tensor | np.ndarray],
    *,
    half: bool = False,
    info: Mapping[str, Any] | None = None,
) -> None:
    """Write atomically. With `half`, matrices are stored as float16 and vectors as they are."""
    path = Path(path)
    header = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "settings": dict(settings),
        "info": dict(info or {}),
    }
    stored = {name: _to_storage(tensor, half) for name, tensor in tensors.items()}
    _check_finite(path, stored, "training diverged: lower the learning rate")
    content = save(stored, metadata={HEADER_KEY: json.dumps(header, sort_keys=True)})
    try:
        _write_atomically(path, content)
    except OSError as error:
        raise ModelError(f"{path}: cannot write ({error.strerror}); choose another path") from error


def read_checkpoint(path: str | Path, kinds: str | Collection[str]) -> Checkpoint:
    """Read a checkpoint that must be of one of `kinds`."""
    path = Path(path)
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    try:
        _refuse_pickle(path)
        with safe_open(path, framework="np") as file:
            header = _parse_header(path, file.metadata() or {}, kinds)
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
    except OSError as error:
        raise ModelError(f"{path}: cannot read ({error.strerror or error}); {REMEDY}") from error
    except (SafetensorError, TypeError) as error:  # NumPy has no type for bfloat16
        raise ModelError(f"{path}: damaged or not a checkpoint ({error}); {REMEDY}") from error
    tensors = {k: v.astype(np.float32) if v.dtype == np.float16 else v for k, v in tensors.items()}
    _check_finite(path, tensors, f"the file is damaged; {REMEDY}")
    return Checkpoint(path, header["kind"], header["settings"], tensors, header.get("info", {}))


def _to_storage(tensor: Tensor | np.ndarray, half: bool) -> np.ndarray:
    values = tensor if isinstance(tensor, np.ndarray) else tensor.detach().cpu().numpy()
    is_matrix = values.dtype.kind == "f" and values.ndim >= 2
    if half and is_matrix and (np.abs(values) <= np.finfo(np.float16).max).all():
        values = values.astype(np.float16)
    return np.array(values, order="C")


def _check_finite(path: Path, tensors: Mapping[str, np.ndarray], advice: str) -> None:
    for name, values in tensors.items():
        if not np.isfinite(values).all():
            raise ModelError(f"{path}: the weights {name!r} are not finite; {advice}")


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _refuse_pickle(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] != b"{" and start.startswith((b"PK\x03\x04", b"\x80")):
        raise ModelError(
            f"{path}: a pickled file can run code when it is loaded, so it is not read; {REMEDY}"
        )


def _parse_header(path: Path, metadata: Mapping[str, str], kinds: list[str]) -> dict[str, Any]:
    try:
        header = json.loads(metadata[HEADER_KEY])
        if header["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"{path}: checkpoint format {header['format_version']} is newer than this version "
                f"reads ({FORMAT_VERSION}); upgrade mmdm-mocap"
            )
        kind, header["settings"] = header["kind"], dict(header["settings"])
    except ModelError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{path}: these are not the weights of an MMDM model; {REMEDY}") from error
    if kind not in kinds:
        wanted = " or ".join(repr(name) for name in kinds)
        raise ModelError(f"{path}: holds a model of kind {kind!r}; give one of kind {wanted}")
    return header
