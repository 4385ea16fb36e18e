"""Camera names: their natural order, and which two spellings mean one camera."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from calib.errors import CalibrationError

_CAMERA_WORDS = frozenset({"cam", "camera", "c", "view", "port"})
_FILLER = (_CAMERA_WORDS - {"c"}) | {"json", "keypoints", "img", "images", "video", "int", "ext"}
_SERIAL_DIGITS = 5


def natural_key(name: str) -> tuple[tuple[tuple[str, int], ...], str]:
    """A sort key that puts cam2 before cam10, whatever the case."""
    parts = re.findall(r"(\D*)(\d{0,100})", _folded(name))
    return tuple((text, int(digits) if digits else -1) for text, digits in parts), name


def pair_names(
    wanted: Iterable[str], available: Iterable[str], *, where: str = "the calibration"
) -> dict[str, str]:
    """For each wanted name, the available one that means the same camera.

    Order never counts. A name with no partner, or with several, raises CalibrationError.
    """
    names, offered = list(wanted), list(available)
    pairs, doubts = try_pairing(names, offered)
    problems = [
        f"{name} could be {' or '.join(doubts[name])}" if name in doubts else f"{name} is missing"
        for name in names
        if name not in pairs
    ]
    if problems:
        shown = ", ".join(offered[:40]) + (" ..." if len(offered) > 40 else "")
        raise CalibrationError(
            f"Cannot pair the cameras with {where}: {'; '.join(problems)}. It has {shown}. "
            "Cameras are paired by name: rename them to agree, or choose some with --cameras."
        )
    return {name: pairs[name] for name in names}


def try_pairing(
    wanted: Sequence[str], available: Sequence[str]
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The sure pairs, and for each ambiguous wanted name its candidates."""
    left, right = _parsed(wanted), _parsed(available)
    pairs: dict[str, str] = {}
    doubts: dict[str, list[str]] = {}
    for rule in _RULES:
        free = [b for b in right if b.text not in pairs.values()]
        found = {a.text: [b.text for b in free if rule(a, b)] for a in left}
        claimed = [name for names in found.values() for name in names]
        for name, names in found.items():
            if len(names) == 1 and claimed.count(names[0]) == 1:
                pairs[name] = names[0]
            elif names:
                rivals = [other for other in found if other != name and names[0] in found[other]]
                doubts[name] = names if len(names) > 1 else [f"{names[0]}, as could {rivals[0]}"]
        left = [a for a in left if not found[a.text]]
    return pairs, doubts


@dataclass(frozen=True)
class _Name:
    text: str
    core: tuple[str, ...]  # words and numbers, without filler and leading zeros
    number: str | None  # the camera's own number, where the name shows one
    plain: bool  # the name says no more than "camera N"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _parsed(names: Sequence[str]) -> list[_Name]:
    split = [re.findall(r"\d+|[^\W\d_]+", _folded(name)) for name in names]
    split = [[(t.lstrip("0") or "0") if t.isdigit() else t for t in tokens] for tokens in split]
    parsed = []
    for name, tokens in zip(names, split, strict=True):
        core = tuple(token for token in tokens if token not in _FILLER)
        marked = [b for a, b in pairwise(tokens) if a in _CAMERA_WORDS and b.isdigit()]
        numbers = [token for token in tokens if token.isdigit()]
        own = [t for i, t in enumerate(tokens) if any(o[i : i + 1] != [t] for o in split)]
        if len(numbers) > 1 and len(own) == 1 and own[0].isdigit():  # take3_1 beside take3_2
            numbers = own
        choice = marked if len(marked) == 1 else numbers
        number = choice[0] if len(choice) == 1 else None
        parsed.append(_Name(name, core, number, core == (number,) or len(marked) == 1))
    return parsed


def _contained(a: _Name, b: _Name) -> bool:
    """One name stands within the other, and is more than a small number."""
    short, long = sorted((a.core, b.core), key=len)
    if not short or (len(short) == 1 and short[0].isdigit() and len(short[0]) < _SERIAL_DIGITS):
        return False
    return any(long[i : i + len(short)] == short for i in range(len(long)))


_RULES: tuple[Callable[[_Name, _Name], bool], ...] = (
    lambda a, b: a.text == b.text,
    lambda a, b: _folded(a.text).strip() == _folded(b.text).strip(),
    lambda a, b: a.core == b.core and bool(a.core),
    _contained,
    lambda a, b: a.number is not None and a.number == b.number and (a.plain or b.plain),
)
