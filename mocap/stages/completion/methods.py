"""The interface of a completion or refinement method, and loading the one in the settings."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from mmdm.checkpoint import Checkpoint, read_checkpoint
from mmdm.evidence import Evidence, WindowEstimate
from mmdm.prior.context import Context
from mmdm.prior.inference import PriorMethod
from mmdm.prior.loading import migrate, restore
from mmdm.prior.network import KIND, Prior
from mmdm.shipped import checkpoint_path
from mocap.parallel import usable_cores
from mocap.stages.completion.classical import ClassicalMethod
from mocap.stages.completion.settings import CompleteSettings, RefineSettings

_MAX_THREADS = 4  # More would wait for the global interpreter lock.
PRIOR_STEPS, DRAW_STEPS = 1, 3  # These measure best on CMU `val`.


class Method(Protocol):
    """Estimates windows of `window` frames, given the person's `lengths` of body.LINKS.

    `numbers` holds each window's index in its segment, which seeds its noise. `rate` is the
    windows' frame rate.
    """

    @property
    def window(self) -> int: ...
    @property
    def length_estimator(self) -> Method | None:
        """The method that measures lengths in noisy motion; None if this one uses no lengths."""

    @property
    def is_prior(self) -> bool:
        """Whether it is the learned prior. Only that needs `contexts`, which take time to make."""

    def __call__(
        self,
        windows: Sequence[Evidence],
        numbers: Sequence[int],
        rate: float,
        lengths: np.ndarray,
        contexts: Sequence[Context] = (),
    ) -> list[WindowEstimate]: ...


@contextmanager
def open_method(settings: RefineSettings) -> Iterator[tuple[Method, int]]:
    """Load the method in `settings`. Yields it, and how many threads may call it at once."""
    if settings.method != "mmdm":
        yield load_method(settings), 1
        return
    method = load_method(settings)
    with ExitStack() as stack:
        # The models' operations are too small to share between threads, so windows run in parallel.
        stack.enter_context(threadpool_limits(1, "blas"))
        if "torch" in sys.modules:
            from mmdm.devices import one_thread

            stack.enter_context(one_thread())
        yield method, min(usable_cores(), _MAX_THREADS)


def load_method(settings: RefineSettings) -> Method:
    """Load the method in `settings`."""
    completing = isinstance(settings, CompleteSettings)
    if settings.method != "mmdm":
        filtering = settings.method == "butterworth" and not completing
        return ClassicalMethod(cutoff=settings.cutoff if filtering else None)

    path = checkpoint_path(settings.ckpt)
    checkpoint = _read_shipped(path) if path == checkpoint_path(None) else _read(path)
    if checkpoint.kind != KIND:
        from mmdm.devices import pick_device
        from mocap.stages.completion.paper import PaperMethod

        return PaperMethod(checkpoint, pick_device(settings.device), settings)
    network = _load_prior(migrate(checkpoint), settings.device)
    if settings.draw:
        return PriorMethod(
            network, steps=settings.steps or DRAW_STEPS, seed=settings.seed, draw=True
        )
    samples = settings.samples if isinstance(settings, CompleteSettings) else 0
    return PriorMethod(network, samples, settings.steps or PRIOR_STEPS, settings.seed)


def _read(path: Path) -> Checkpoint:
    return read_checkpoint(path, (KIND, "paper"))


_read_shipped = cache(_read)  # a user's file may change between two calls


def _load_prior(checkpoint: Checkpoint, device: str) -> Prior:
    """Load it in NumPy, unless a GPU is named: looking for one takes longer than most takes."""
    if device in ("auto", "cpu"):
        return restore(checkpoint)
    import torch

    from mmdm.devices import pick_device
    from mmdm.nn.torch_backend import TorchBackend

    parameters = torch.nn.Module()
    network = restore(checkpoint, TorchBackend(checkpoint.arrays, parameters))
    parameters.requires_grad_(False).to(pick_device(device))
    return network
