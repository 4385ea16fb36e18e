"""Append-only log of finished chunks, so that a kill loses at most the current one.

The file starts with a hash of its key. Each record is a length, a CRC-32 and an NPZ archive.
Reading stops at the first record that is incomplete or corrupt.
"""

from __future__ import annotations

import hashlib
import io
import json
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock

from mocap.io.filesystem import write_error

Record = dict[str, np.ndarray]
_HEADER = struct.Struct("<II")
_MAX_RECORD_BYTES = 2**28  # This bounds the read after a corrupt length.


class Journal:
    """One job's records. `key` is all that they depend on: a different key discards them."""

    def __init__(self, folder: Path, job: str, key: Any) -> None:
        self.path = folder / f"{_digest(job)[:16]}.chunks"
        self._key = _digest(key).encode()

    def records(self, *names: str) -> Iterator[Record]:
        """Yield the named arrays of each record that has them all."""
        with self.path.open("rb") as file:
            for payload in self._payloads(file):
                with np.load(io.BytesIO(payload)) as arrays:
                    if all(name in arrays for name in names):
                        yield {name: arrays[name] for name in names}

    @contextmanager
    def resume(self) -> Iterator[Record | None]:
        """Lock the journal for `append` and drop a corrupt tail. Yields the last record, if any."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path.with_suffix(".lock")):
                yield self._truncate_to_valid()
        except OSError as error:
            raise write_error(self.path, error) from error

    def append(self, record: Record) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **record)
        payload = buffer.getvalue()
        with self.path.open("ab") as file:
            file.write(_HEADER.pack(len(payload), zlib.crc32(payload)) + payload)

    def _truncate_to_valid(self) -> Record | None:
        last, end = None, 0
        with self.path.open("a+b") as file:
            for payload in self._payloads(file):
                last, end = payload, file.tell()
            file.truncate(end)
            if last is None:
                file.write(self._key)
        return None if last is None else dict(np.load(io.BytesIO(last)))

    def _payloads(self, file: IO[bytes]) -> Iterator[bytes]:
        file.seek(0)
        if file.read(len(self._key)) != self._key:
            return
        while len(header := file.read(_HEADER.size)) == _HEADER.size:
            length, checksum = _HEADER.unpack(header)
            payload = file.read(min(length, _MAX_RECORD_BYTES))
            if not payload or zlib.crc32(payload) != checksum:
                return
            yield payload


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
