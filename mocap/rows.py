"""Out-of-core arrays, read and written a block of rows at a time so that long takes fit in memory.

A stage reads its input by slices along the first axis, and appends its output to `RowWriter`s.
These return NumPy arrays, except inside `spill_to`, where the rows stay in a temporary file.
"""

from __future__ import annotations

import os
import tempfile
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from calib.arrays import subsample

# Larger blocks cost less per row and need more memory. The size changes no result.
BLOCK_ROWS = 2048
_READ_ROWS = 128  # the most rows that are read at once for scattered indices

_scratch: ContextVar[IO[bytes] | None] = ContextVar("scratch", default=None)


class Rows(Protocol):
    """A NumPy array, an HDF5 dataset or spilled rows. `rows[a:b]` is always a NumPy array."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __len__(self) -> int: ...
    def __getitem__(self, key: slice, /) -> np.ndarray: ...


def blocks(length: int, size: int | None = None) -> Iterator[slice]:
    """Yield consecutive slices that cover `length` rows."""
    size = size or BLOCK_ROWS
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


@contextmanager
def spill_to(folder: Path) -> Iterator[None]:
    """Keep rows written inside this block in a temporary file, which is deleted at its end."""
    with tempfile.TemporaryFile(dir=folder) as file:
        token = _scratch.set(file)
        try:
            yield
        finally:
            _scratch.reset(token)


class RowWriter:
    """Collects blocks of rows; `finish` returns them as one array."""

    def __init__(self, row_shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._row_shape = tuple(row_shape)
        self.dtype = np.dtype(dtype)
        self._file = _scratch.get()
        self._blocks: list[np.ndarray] = []
        self._offsets: list[int] = []  # each block's position in the file, in bytes
        self._starts = [0]  # each block's first row, and then the row count

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self._row_shape)

    def __len__(self) -> int:
        return self._starts[-1]

    def append(self, block: np.ndarray) -> None:
        block = np.array(block, self.dtype, order="C")
        if block.shape[1:] != self._row_shape:
            raise ValueError(f"expected rows of shape {self._row_shape}, got {block.shape[1:]}")
        if self._file is None:
            self._blocks.append(block)
        else:
            self._offsets.append(self._file.seek(0, os.SEEK_END))
            self._file.write(block.tobytes())
        self._starts.append(len(self) + len(block))

    def finish(self) -> Rows:
        return self[:] if self._file is None else self

    def __getitem__(self, key: slice) -> np.ndarray:
        start, stop, step = key.indices(len(self))
        if step != 1:
            raise ValueError("rows are read by slices of step 1")
        out = np.empty((max(stop - start, 0), *self._row_shape), self.dtype)
        row = start
        while row < stop:
            index = bisect_right(self._starts, row) - 1
            skip, end = row - self._starts[index], min(stop, self._starts[index + 1])
            part = out[row - start : end - start]
            if self._file is None:
                part[...] = self._blocks[index][skip : skip + len(part)]
            else:
                self._file.seek(self._offsets[index] + skip * part[:1].nbytes)
                part.reshape(-1)[:] = np.frombuffer(self._file.read(part.nbytes), self.dtype)
            row = end
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


@dataclass(frozen=True)
class JoinedRows:
    """Two arrays of one dtype, read side by side along their last axis."""

    first: Rows
    second: Rows

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.first.shape[:-1], self.first.shape[-1] + self.second.shape[-1])

    @property
    def dtype(self) -> np.dtype:
        return self.first.dtype

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, key: slice) -> np.ndarray:
        return np.concatenate([self.first[key], self.second[key]], axis=-1)


def read_rows(rows: Rows, indices: np.ndarray) -> np.ndarray:
    """Return rows[indices] for increasing indices, reading few other rows from disk."""
    if not len(indices):
        return rows[0:0]
    if isinstance(rows, np.ndarray) or indices[-1] - indices[0] < len(indices):
        return rows[int(indices[0]) : int(indices[-1]) + 1][indices - indices[0]]
    groups = np.split(indices, np.flatnonzero(np.diff(indices // _READ_ROWS)) + 1)
    return np.concatenate([rows[int(g[0]) : int(g[-1]) + 1][g - g[0]] for g in groups])


def sample_rows(rows: Rows, count: int) -> np.ndarray:
    """Return at most `count` evenly spaced rows."""
    return read_rows(rows, subsample(np.arange(len(rows)), count))
