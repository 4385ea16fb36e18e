"""PyTorch devices, threads, and random generators that give the same numbers on every device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from mmdm.errors import ModelError


def pick_device(name: str) -> torch.device:
    """The device called `name`; "auto" is a CUDA GPU if there is one, else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ModelError(
            f"The device {name!r} is not available to PyTorch here. "
            'Use `device="cpu"`, or cuda or mps where PyTorch was installed with them.'
        ) from error
    return device


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware; elsewhere it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not hasattr(torch.cpu, "get_capabilities"):  # a recent addition
        return False
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


@contextmanager
def one_thread() -> Iterator[int]:
    """Limit PyTorch to one thread for each operation, and yield the previous thread count.

    The models' operations are too small to parallelise. Their threads wait for each other, and if
    another program occupies a core they take several times as long as one thread does.
    """
    previous = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield previous
    finally:
        torch.set_num_threads(previous)


def make_generator(*numbers: int) -> torch.Generator:
    """Make a CPU generator whose stream depends on all the numbers."""
    return torch.Generator().manual_seed(int(np.random.SeedSequence(numbers).generate_state(1)[0]))
