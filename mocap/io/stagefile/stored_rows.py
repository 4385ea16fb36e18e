"""Chunked, gzip-compressed HDF5 datasets, written and read a block of rows at a time."""

from __future__ import annotations

import math
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mocap.errors import MocapError
from mocap.io.filesystem import is_open_for_writing
from mocap.rows import Rows, blocks

# A read decompresses whole chunks, so small ones make short slices cheap, while large
# ones compress better. The chunks of one write are in memory together.
_MAX_CHUNK_BYTES = 1 << 17
_MAX_CHUNK_ROWS = 2048
_CHUNKS_PER_WRITE = 16
_CACHED_CHUNKS = 24  # of all files together; overlapping windows read each chunk several times
_MAX_CACHED_READ = 2  # chunks


class DamagedFileError(MocapError):
    """A stage file that cannot be read."""


@contextmanager
def report_damage(path: Path | str) -> Iterator[None]:
    """Turn the exceptions that HDF5 and JSON raise on a broken file into `DamagedFileError`."""
    try:
        yield
    except MocapError:
        raise
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        IndexError,
        RuntimeError,
        zlib.error,
    ) as error:
        frames = traceback.extract_tb(error.__traceback__)
        if isinstance(error, TypeError | IndexError) and "h5py" not in frames[-1].filename:
            raise  # a bug of ours
        if isinstance(error, PermissionError | BlockingIOError) or is_open_for_writing(path):
            raise MocapError(
                f"Cannot read {path}: another program has it open for writing, or you lack the "
                "permission. Close it there, and try again."
            ) from error
        cause = str(error).strip("'\"") or type(error).__name__
        raise DamagedFileError(
            f"{path} is damaged or is not a stage file ({cause}). Restore it from a copy, or "
            "delete it and run the command that made it again."
        ) from error


def write_rows(group: h5py.Group, name: str, rows: Rows, dtype: Any = None) -> None:
    """Store `rows` as a compressed dataset. The compressor's checksum protects every chunk."""
    dtype, shape = np.dtype(dtype or rows.dtype), tuple(rows.shape)
    rows_that_fit = max(_MAX_CHUNK_BYTES // max(math.prod(shape[1:]) * dtype.itemsize, 1), 1)
    chunk_rows = min(1 << (rows_that_fit.bit_length() - 1), _MAX_CHUNK_ROWS, max(shape[0], 1))
    dataset = group.create_dataset(
        name,
        shape,
        dtype,
        maxshape=tuple(size or None for size in shape),
        chunks=(chunk_rows, *(size or 1 for size in shape[1:])),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
    )
    if isinstance(rows, StoredRows) and rows.copy_chunks(dataset):
        return
    for block in blocks(shape[0], chunk_rows * _CHUNKS_PER_WRITE):
        dataset[block] = rows[block]


class StoredRows:
    """A dataset of an open file. It is reopened for each read, so that no chunk cache builds up."""

    def __init__(self, dataset: h5py.Dataset, dtype: Any = None) -> None:
        self._file, self._name = dataset.file, dataset.name
        self._path = self._file.filename
        self.shape: tuple[int, ...] = dataset.shape
        self.dtype: np.dtype = np.dtype(dtype or dataset.dtype)
        rows = dataset.chunks[0] if dataset.chunks else 0
        is_small = rows * math.prod(self.shape[1:]) * self.dtype.itemsize <= 2 * _MAX_CHUNK_BYTES
        self._chunk_rows: int = rows * is_small  # 0 for a file that another program laid out

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        if not self._file:
            raise RuntimeError(f"{self._path} is closed: read its rows inside `opened`")
        if isinstance(key, slice) and key.step is None and (size := self._chunk_rows):
            start, stop, _ = key.indices(len(self))
            firsts = range(start - start % size, stop, size)
            if start < stop and len(firsts) <= _MAX_CACHED_READ:
                parts = [_read_chunk(self, row)[max(start - row, 0) : stop - row] for row in firsts]
                return np.concatenate(parts)
        return self._read(key)

    def _read(self, key: Any) -> np.ndarray:
        with report_damage(self._path):
            return np.asarray(self._file[self._name][key], self.dtype)

    def copy_chunks(self, target: h5py.Dataset) -> bool:
        """Copy the chunks as they are compressed, if `target` is laid out alike; else False."""
        with report_damage(self._path):
            source = self._file[self._name]
            if not self._chunk_rows or _layout(source) != _layout(target):
                return False
            if source.id.get_num_chunks() != math.ceil(len(self) / self._chunk_rows):
                return False
        for row in range(0, len(self), self._chunk_rows):
            corner = (row, *[0] * (len(self.shape) - 1))
            with report_damage(self._path):
                skipped_filters, chunk = source.id.read_direct_chunk(corner)
                if not skipped_filters:
                    zlib.decompress(chunk)  # for its checksum
            target.id.write_direct_chunk(corner, chunk, skipped_filters)
        return True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


@lru_cache(maxsize=_CACHED_CHUNKS)
def _read_chunk(rows: StoredRows, first: int) -> np.ndarray:
    return rows._read(slice(first, first + rows._chunk_rows))


def _layout(dataset: h5py.Dataset) -> tuple[object, ...]:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    return dataset.shape, dataset.dtype, dataset.chunks, filters
