"""Muon (Jordan et al., 2024): SGD with momentum, whose updates are orthogonalised.

PyTorch's own Muon always iterates in bfloat16, which most CPUs emulate at a third of the speed.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mmdm.devices import has_fast_bfloat16

# From Jordan et al.
_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.7750, 2.0315)  # the Newton-Schulz polynomial's coefficients
_ITERATIONS = 4  # This is one fewer than theirs, since the first normalisation is tighter here.
_ADAMW_RMS = 0.2  # the typical RMS of AdamW's update, so that one learning rate serves both


def orthogonalise(matrix: Tensor) -> Tensor:
    """Move the matrix's singular values towards 1 by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    a, b, c = _QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-20)
    for iteration in range(_ITERATIONS):
        gram = matrix @ matrix.T
        if iteration == 0:  # the Gram matrix bounds the largest singular value more tightly
            bound = gram.norm().clamp(min=1e-20)
            matrix, gram = matrix / bound.sqrt(), gram / bound
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix


class Muon(torch.optim.Optimizer):
    """The optimiser, for two-dimensional parameters only."""

    def __init__(self, matrices: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if matrix.grad is None:
                    continue
                momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
                update = matrix.grad.lerp(momentum, _MOMENTUM)
                update = orthogonalise(
                    update.bfloat16() if has_fast_bfloat16(matrix.device) else update
                )
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.sub_(update, alpha=group["lr"] * _ADAMW_RMS * max(matrix.shape) ** 0.5)
