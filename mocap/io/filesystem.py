"""Writing files so that nothing is lost: atomic writes, the output folder's lock, and backups.

A command writes each result through `atomic_path`, inside `lock_folder`. The folder lists the
digests of what was written that way. Any other content is the user's, and is moved to `backups/`
before it is replaced.
"""

from __future__ import annotations

import errno
import glob
import hashlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from mocap.errors import MocapError

BACKUP_FOLDER = "backups"
_WRITTEN_LIST = ".written"
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RETRY_SECONDS = (0.05, 0.2, 0.75, 0)  # a second in all
_HIDDEN_PREFIXES = (".", "__MACOSX", "@eaDir", "~$", "$RECYCLE.BIN", "System Volume Information")


@dataclass(eq=False)
class OutputFolder:
    """An output folder whose lock is held, and the backups that are made meanwhile."""

    path: Path
    warn: Callable[[str], None]
    backups: list[str] = field(default_factory=list)  # the files that may hold the user's changes
    backup_folder: Path | None = None

    def written(self) -> set[tuple[str, str]]:
        """Return the digest and the relative name of each result that a command ever wrote."""
        listing = self.path / _WRITTEN_LIST
        lines = os.fsdecode(listing.read_bytes()).split("\n") if listing.exists() else []
        return {line.partition(" ")[::2] for line in lines if line}

    def record(self, name: str, digest: str) -> None:
        with (self.path / _WRITTEN_LIST).open("ab") as listing:
            listing.write(os.fsencode(f"\n{digest} {name}"))

    def protect(self, name: str) -> None:
        """Back up a file that is about to be replaced, unless it is as a command wrote it."""
        if is_open_for_writing(self.path / name):
            raise _in_use_error(self.path / name)
        if (file_digest(self.path / name), name) not in self.written():
            self.back_up(name)
            self.backups.append(name)

    def back_up(self, name: str) -> Path:
        """Move a file or folder into this command's backup folder, and return that folder."""
        if self.backup_folder is None:
            numbered = (self.path / BACKUP_FOLDER / str(number) for number in count(1))
            self.backup_folder = next(folder for folder in numbered if not folder.exists())
        target = self.backup_folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        _replace(self.path / name, target)
        return self.backup_folder


_locked: dict[Path, OutputFolder] = {}  # by resolved path


@contextmanager
def lock_folder(out: Path, warn: Callable[[str], None] = lambda _: None) -> Iterator[OutputFolder]:
    """Wait for an output folder's lock, hold it, and back up the user's files that get replaced.

    `warn` is told of the wait and of the backups. The thread that holds the lock may take it again.
    The operating system releases it even if the process is killed.
    """
    if out.exists() and not out.is_dir():
        raise MocapError(f"{out} is a file. Give `out=` a folder.")
    key = out.resolve()
    lock = FileLock(key / ".lock", is_singleton=True)
    if lock.is_locked:
        yield _locked[key]
        return
    try:
        out.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            warn(f"Another mocap command is running in {out}. Waiting for it to finish.")
            lock.acquire()
    except OSError as error:
        raise write_error(out, error) from error
    folder = _locked[key] = OutputFolder(out, warn)
    try:
        yield folder
    finally:
        del _locked[key]
        lock.release()
        if folder.backups:
            warn(
                f"These files may hold changes of yours, so they were moved to "
                f"{folder.backup_folder} before they were replaced: {', '.join(folder.backups)}."
            )


def _as_result(path: Path) -> tuple[OutputFolder, str] | None:
    """Return the locked folder that holds a visible file, and the file's name relative to it."""
    file = path.parent.resolve() / path.name
    for parent in file.parents:
        if parent in _locked:
            relative = file.relative_to(parent)
            is_hidden = any(part.startswith(".") for part in relative.parts)
            return None if is_hidden else (_locked[parent], relative.as_posix())
    return None


@contextmanager
def atomic_path(path: Path | str, *, backup: bool = True) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, and rename it to `path` if the block succeeds.

    Give `backup=False` for a file whose new content includes the user's changes.
    """
    path = Path(path)
    partial = path.with_name(f".{path.stem}.partial-{os.urandom(4).hex()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if backup and (result := _as_result(path)):
            folder, name = result
            digest = file_digest(partial)
            folder.record(name, digest)
            if path.is_file():
                if path.suffix != ".h5" and file_digest(path) == digest:
                    return  # an unchanged result keeps its date
                folder.protect(name)
        _replace(partial, path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def discard(path: Path) -> None:
    """Remove an outdated result from a locked folder. A file that the user changed is backed up."""
    if path.is_file() and (result := _as_result(path)):
        folder, name = result
        folder.protect(name)
        path.unlink(missing_ok=True)


def results_below(folder: Path) -> set[Path]:
    """The files that a command ever wrote below a subfolder of a locked folder; else none."""
    if (result := _as_result(folder)) is None:
        return set()
    locked, prefix = result
    names = (Path(name) for _, name in locked.written())
    return {folder / name.relative_to(prefix) for name in names if name.is_relative_to(prefix)}


def is_open_for_writing(path: Path | str) -> bool:
    """Tell whether a program holds a file's exclusive lock, as HDF5 does while it may write."""
    if sys.platform == "win32":  # where such a file can be neither read nor replaced
        return False
    import fcntl

    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _replace(source: Path, target: Path) -> None:
    """Windows refuses to replace an open file. A virus scanner or a sync client soon lets go."""
    for seconds in _RETRY_SECONDS:
        try:
            return os.replace(source, target)
        except PermissionError:
            if not target.is_file():
                raise
            time.sleep(seconds)
    raise _in_use_error(target)


def _in_use_error(path: Path) -> MocapError:
    return MocapError(
        f"Cannot replace {path}: another program has it open, or it is read-only. "
        "Close it there, and run the same command again."
    )


@contextmanager
def temporary_copy(path: Path) -> Iterator[Path]:
    """Yield a copy to keep open for long, so that Windows lets other commands replace `path`."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(shutil.copyfile(path, Path(folder, path.name)))


def remove_partial(path: Path) -> None:
    """Delete the temporary files that killed writers of `path` left. None may still be running."""
    for partial in path.parent.glob(f".{glob.escape(path.stem)}.partial-*"):
        partial.unlink(missing_ok=True)


def is_disk_full(error: OSError) -> bool:
    return error.errno in _DISK_FULL_ERRNOS


def write_error(path: Path, error: OSError) -> MocapError:
    """Return the error that tells the user why `path` cannot be written."""
    if is_disk_full(error):
        return MocapError(
            f"Cannot write {path}: the disk is full, or a quota or size limit is reached. "
            "Finished results are intact. Free some space and run the same command again."
        )
    cause = os.strerror(error.errno) if error.errno else str(error)
    return MocapError(f"Cannot write {path}: {cause}. Choose a folder that you can write to.")


def list_folder(folder: Path) -> tuple[list[str], list[str]]:
    """The sorted names of the visible files, and of the visible folders."""
    files: list[str] = []
    folders: list[str] = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if not entry.name.startswith(_HIDDEN_PREFIXES):
                    (folders if entry.is_dir() else files).append(entry.name)
    except OSError as error:
        raise MocapError(f"{folder} cannot be listed ({error.strerror}). Check it.") from error
    return sorted(files), sorted(folders)


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's contents, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
