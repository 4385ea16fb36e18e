"""Camera names: natural sort order, and pairing different spellings of one camera's name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from calib.errors import CalibrationError

T = TypeVar("T")

_CAMERA_WORDS = frozenset({"cam", "camera", "c", "view", "port"})
_FILE_WORDS = frozenset({"json", "keypoints", "img", "images", "video", "int", "ext"})
_FILLER_WORDS = (_CAMERA_WORDS - {"c"}) | _FILE_WORDS
_SERIAL_DIGITS = 5  # A number this long is a serial number, and identifies a camera.
_MAX_NAMES_SHOWN = 40
_LETTERED_CAMERA = re.compile(r"(?<![a-z])(camera|cam)([a-z])(?![a-z])")
_DEVICE_ID = re.compile(r".+\.id-([^.]+)\.idx-\d+")  # FreeMoCap 2 names its videos so.
_CAMERA_NAME = re.compile(r"(?<![a-z])(cam(era)?|view|port|gopro|i?phone)[a-h]?(?![a-z])", re.I)


def natural_key(name: str) -> tuple[tuple[tuple[str, int], ...], str]:
    """A sort key that puts cam2 before cam10, whatever the case."""
    parts = re.findall(r"(\D*)(\d{0,100})", _casefold(name))
    return tuple((text, int(digits) if digits else -1) for text, digits in parts), name


def is_camera_name(name: str) -> bool:
    """Whether a file or folder is named as a camera, like cam1, camB, left_view or GoPro 2."""
    return _CAMERA_NAME.search(name) is not None


def pair_names(
    wanted: Iterable[str], available: Iterable[str], *, where: str = "the calibration"
) -> dict[str, str]:
    """For each wanted name, the available one that means the same camera.

    Their order is ignored. A name with no match, or with several, raises CalibrationError.
    """
    names, offered = list(wanted), list(available)
    pairs, ambiguous = try_pairing(names, offered)
    problems = [
        f"{name} could be {' or '.join(ambiguous[name])}"
        if name in ambiguous
        else f"{name} is missing"
        for name in names
        if name not in pairs
    ]
    if problems:
        shown = ", ".join(offered[:_MAX_NAMES_SHOWN])
        shown += " ..." if len(offered) > _MAX_NAMES_SHOWN else ""
        raise CalibrationError(
            f"Cannot pair the cameras with {where}: {'; '.join(problems)}. It has {shown}. "
            "Cameras are paired by name: rename them to agree, put each camera's files in a "
            "folder of its name, or choose some with `cameras=`."
        )
    return {name: pairs[name] for name in names}


def filter_by_camera(
    found: dict[str, T], cameras: Sequence[str] | None, where: str
) -> dict[str, T]:
    """Return the entries that `cameras=` names, in the order of `found`; all of them for None."""
    if cameras is None or not found:
        return found
    kept = pair_names(cameras, found, where=where).values()
    return {name: entry for name, entry in found.items() if name in kept}


def try_pairing(
    wanted: Sequence[str], available: Sequence[str]
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Like `pair_names`, but return the clear pairs and each ambiguous name's candidates."""
    left, right = _parse_names(wanted), _parse_names(available)
    pairs: dict[str, str] = {}
    ambiguous: dict[str, list[str]] = {}
    for rule in _RULES:
        free = [b for b in right if b.text not in pairs.values()]
        candidates = {a.text: [b.text for b in free if rule(a, b)] for a in left}
        proposed = [name for names in candidates.values() for name in names]
        for name, names in candidates.items():
            if len(names) == 1 and proposed.count(names[0]) == 1:
                pairs[name] = names[0]
            elif len(names) > 1:
                ambiguous[name] = names
            elif names:
                other = next(n for n in candidates if n != name and names[0] in candidates[n])
                ambiguous[name] = [f"{names[0]}, as could {other}"]
        left = [a for a in left if not candidates[a.text]]
    return pairs, ambiguous


@dataclass(frozen=True)
class _Name:
    text: str
    core: tuple[str, ...]  # words and numbers, without filler and leading zeros
    number: str | None  # the camera's own number, where the name shows one
    plain: bool  # the name says no more than "camera N"
    own: tuple[str, ...]  # the part of `core` that not all names share; without the take's name


def _casefold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _parse_names(names: Sequence[str]) -> list[_Name]:
    spaced = [_LETTERED_CAMERA.sub(r"\1 \2", _casefold(name)) for name in names]
    split = [re.findall(r"\d+|[^\W\d_]+", name) for name in spaced]
    split = [[(t.lstrip("0") or "0") if t.isdigit() else t for t in tokens] for tokens in split]
    shared = set.intersection(*map(set, split)) if split else set()
    parsed = []
    for name, tokens in zip(names, split, strict=True):
        core = tuple(token for token in tokens if token not in _FILLER_WORDS)
        marked = [b for a, b in pairwise(tokens) if a in _CAMERA_WORDS and b.isdigit()]
        numbers = [token for token in tokens if token.isdigit()]
        distinctive = [t for i, t in enumerate(tokens) if any(o[i : i + 1] != [t] for o in split)]
        if len(numbers) > 1 and len(distinctive) == 1 and distinctive[0].isdigit():
            numbers = distinctive  # take3_1 beside take3_2
        choice = marked if len(marked) == 1 else numbers
        number = choice[0] if len(choice) == 1 else None
        own = tuple(token for token in distinctive if token not in _FILLER_WORDS)
        own = tuple(t for t in own if not t.isdigit() and t not in shared) or own
        parsed.append(_Name(name, core, number, core == (number,) or len(marked) == 1, own))
    return parsed


def _one_contains_other(a: _Name, b: _Name) -> bool:
    """Whether one name is part of the other, and is more than a short number."""
    short, long = sorted((a.core, b.core), key=len)
    if not short or (len(short) == 1 and short[0].isdigit() and len(short[0]) < _SERIAL_DIGITS):
        return False
    return any(long[i : i + len(short)] == short for i in range(len(long)))


# From the strictest to the loosest. A name is settled by the first rule that finds a candidate.
_RULES: tuple[Callable[[_Name, _Name], bool], ...] = (
    lambda a, b: a.text == b.text,
    lambda a, b: _casefold(a.text).strip() == _casefold(b.text).strip(),
    lambda a, b: _DEVICE_ID.sub(r"\1", a.text) == _DEVICE_ID.sub(r"\1", b.text),
    lambda a, b: a.core == b.core and bool(a.core),
    _one_contains_other,
    lambda a, b: a.number is not None and a.number == b.number and (a.plain or b.plain),
    lambda a, b: a.own == b.own and bool(a.own),  # walk_left and calib_left
)
