"""Frame numbers from the names of images and of per-frame files."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from calib.names import natural_key

_DIGITS = re.compile("([0-9]+)")
_EXTENSION = re.compile(r"\.[A-Za-z]\w{1,4}$")
_MAX_FIRST_NUMBER = 10**8  # Numbers that start above this are dates or timestamps.
_SAMPLE_NAMES = 512  # This many names tell the counter from the other numbers.


def split_numbers(name: str) -> list[str]:
    """Split a name into alternating text and digits; the odd indices hold the digits."""
    return _DIGITS.split(name)


def find_counter(names: Sequence[str]) -> int | None:
    """The index in `split_numbers` of the number that varies most; in a tie, the last."""
    sample = [*names[:_SAMPLE_NAMES], *names[:: max(len(names) // _SAMPLE_NAMES, 1)]]
    columns = list(zip(*map(split_numbers, sample), strict=False))
    return max(range(1, len(columns), 2), key=lambda i: (len(set(columns[i])), i), default=None)


def number_frames(labels: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Give each label's frame number, int64 [N], and whether the labels contain those numbers.

    Labels with no common counter are numbered from 0 in natural order.
    """
    numbers = _read_counters(labels)
    if numbers is not None:
        return numbers, True
    ranks = {label: i for i, label in enumerate(sorted(set(labels), key=_sort_key))}
    return np.array([ranks[label] for label in labels], np.int64), len(ranks) < 2


def _sort_key(label: str) -> tuple[object, str]:
    return natural_key(label), label


def _read_counters(labels: Sequence[str]) -> np.ndarray | None:
    """The counter in each label; None unless the labels differ in that number alone."""
    stems = [_EXTENSION.sub("", label) for label in (*labels[:_SAMPLE_NAMES], *labels[-1:])]
    index = find_counter(stems)
    if index is None:
        return None
    parts = split_numbers(stems[0])
    before, after = re.escape("".join(parts[:index])), re.escape("".join(parts[index + 1 :]))
    pattern = re.compile(rf"{before}([0-9]{{1,18}}){after}(\.\w+)?")
    matches = (pattern.fullmatch(label) for label in labels)
    numbers = np.fromiter((int(m[1]) if m else -1 for m in matches), np.int64, len(labels))
    return numbers if 0 <= numbers.min() < _MAX_FIRST_NUMBER else None
