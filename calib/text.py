"""Users' text files, in the encoding that chardet finds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from calib.errors import CalibrationError
from calib.other_formats import describe_format

MAX_TEXT_BYTES = 2**31
UNDECODED = "\N{REPLACEMENT CHARACTER}"  # It stands for each byte that the encoding lacks.
_HEAD_BYTES = 2**17
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


@dataclass
class CodePage:
    """The encoding of text that is not Unicode. A few names are too little text to detect it."""

    name: str
    used: bool = False


_code_page: ContextVar[CodePage | None] = ContextVar("code_page", default=None)


@contextmanager
def assume_code_page(name: str) -> Iterator[CodePage]:
    """Inside the block, read text that is not Unicode in this encoding."""
    page = CodePage(check_encoding(name))
    token = _code_page.set(page)
    try:
        yield page
    finally:
        _code_page.reset(token)


def check_encoding(name: str) -> str:
    import chardet

    try:
        chardet.detect(b"a", include_encodings=[name, "utf-8"], no_match_encoding=name)
    except ValueError:
        raise CalibrationError(
            f"Unknown encoding {name!r}. Give one such as cp1251, cp1250, gbk or shift_jis."
        ) from None
    return name


def detect_encoding(raw: bytes) -> str | None:
    """The kind of Unicode, or else the assumed code page; None if the bytes are not text."""
    import chardet

    page = _code_page.get() or CodePage("utf-8")
    encoding = chardet.detect(
        raw, include_encodings=[*_UNICODE, page.name], no_match_encoding=page.name
    )["encoding"]
    page.used |= encoding is not None and not encoding.lower().startswith("utf")
    return encoding


def open_text(path: str | Path) -> TextIO:
    """Open a text file of any size as a stream with Unix line ends."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            raise CalibrationError(f"{path} is not a file. Name a text file.")
        with path.open("rb") as file:
            encoding = detect_encoding(file.read(_HEAD_BYTES))
    except OSError as error:
        raise CalibrationError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if encoding is None:
        damaged = f"{path} is not text, or is damaged. Save it again as UTF-8 text."
        raise CalibrationError(describe_format(path) or damaged)
    return path.open(encoding=encoding, errors="replace")


def read_text(path: str | Path, *, limit: int = MAX_TEXT_BYTES, head: int | None = None) -> str:
    """The file's text, or its first `head` characters. Over `limit` bytes, it is refused."""
    with open_text(path) as file:
        if head is None and (size := Path(path).stat().st_size) > limit:
            raise CalibrationError(
                f"{path} has {size / 1e6:,.0f} MB, and the limit for such a file is "
                f"{limit / 1e6:,.0f} MB. Check that it is the right file, or split it."
            )
        return file.read(head or -1).rstrip("\0\x1a")
