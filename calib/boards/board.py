"""ChArUco boards and checkerboards: geometry, TOML description, and a PDF to print."""

from __future__ import annotations

import io
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from calib.errors import CalibrationError
from calib.image_size import parse_size
from calib.text import read_text
from calib.units import METRES, parse_length

DESCRIPTION_NAMES = ("board.toml", "charuco.toml")
_MAX_SQUARES = 60  # These limits catch a mistyped description.
_MIN_SQUARE, _MAX_SQUARE = 0.001, 2  # metres
_MIN_MARKER = 0.2  # A marker spans at least this share of a square.

_PAPERS = {  # metres, landscape
    "a4": (0.297, 0.210),
    "a3": (0.420, 0.297),
    "a2": (0.594, 0.420),
    "a1": (0.841, 0.594),
    "a0": (1.189, 0.841),
    "letter": (0.2794, 0.2159),
    "tabloid": (0.4318, 0.2794),
}
# The page's layout, in metres, suits an ordinary printer.
_MARGIN, _CAPTION_HEIGHT, _CAPTION_FROM_BOTTOM = 0.014, 0.003, 0.009
_SQUARE_PIXELS = 240  # A marker's cells divide this evenly.
# These bound the page's memory: squares under this many metres get a fifth of the pixels.
_SMALL_SQUARE, _MAX_PAGE_PIXELS = 0.02, 20_000


@dataclass(frozen=True)
class Board:
    """A ChArUco board or, with no dictionary, a plain checkerboard."""

    columns: int  # squares
    rows: int
    square: float  # metres
    dictionary: str | None = "DICT_4X4_250"
    marker: float = 0.75  # of a square

    def __post_init__(self) -> None:
        minimum = 3 if self.dictionary else 4
        if min(self.columns, self.rows) < minimum or max(self.columns, self.rows) > _MAX_SQUARES:
            raise CalibrationError(
                f"A board of {self.columns}x{self.rows} squares is not supported: use {minimum} to "
                f"{_MAX_SQUARES} each way."
            )
        if not _MIN_SQUARE <= self.square <= _MAX_SQUARE:
            raise CalibrationError(
                f"A square of {self.square:g} m is implausible. Give its unit, as in 60mm."
            )
        if not _MIN_MARKER <= self.marker < 1:
            raise CalibrationError("A marker's size is a fraction of a square, such as 0.75.")
        if (
            self.dictionary
            and len(self._aruco_dictionary().bytesList) < self.columns * self.rows // 2
        ):
            raise CalibrationError(f"{self.dictionary} has too few markers. Use a larger one.")

    def __str__(self) -> str:
        if self.dictionary:
            return f"ChArUco board of {self.columns}x{self.rows} squares ({self.dictionary})"
        return f"checkerboard of {self.columns - 1}x{self.rows - 1} inner corners"

    @property
    def corners(self) -> np.ndarray:
        """[M, 3] metres: the inner corners, row by row, about the board's centre."""
        y, x = np.mgrid[1 : self.rows, 1 : self.columns].reshape(2, -1)
        return np.stack([x - self.columns / 2, y - self.rows / 2, 0 * x], -1) * self.square

    @property
    def symmetries(self) -> list[np.ndarray]:
        """The corner orders that look the same when the board is rotated in its plane."""
        grid = np.arange(len(self.corners)).reshape(self.rows - 1, self.columns - 1)
        if self.dictionary or (self.columns + self.rows) % 2:
            return [grid.ravel()]
        fourfold = self.columns == self.rows and self.columns % 2
        return [np.rot90(grid, k).ravel() for k in range(0, 4, 1 if fourfold else 2)]

    def charuco(self, legacy: bool = False) -> cv2.aruco.CharucoBoard:
        """OpenCV before 4.6 drew boards with an even number of rows in a `legacy` pattern."""
        board = cv2.aruco.CharucoBoard(
            (self.columns, self.rows), 1.0, self.marker, self._aruco_dictionary()
        )
        board.setLegacyPattern(legacy)
        return board

    def _aruco_dictionary(self) -> cv2.aruco.Dictionary:
        known = {name.upper(): name for name in dir(cv2.aruco) if name.startswith("DICT_")}
        name = known.get("DICT_" + str(self.dictionary).upper().removeprefix("DICT_"))
        if name is None:
            raise CalibrationError(
                f"Unknown marker dictionary {self.dictionary!r}. Give OpenCV's name, such as "
                "DICT_4X4_250."
            )
        return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name))


def choose_board(
    description: Path | None,
    checkerboard: str | None,
    charuco: str | None,
    square: str | None,
    dictionary: str | None,
) -> Board:
    """The board of a file, or of "7x4" inner corners or squares. `square` overrides a file's."""
    if sum(map(bool, (description, checkerboard, charuco))) != 1:
        raise CalibrationError("Give just one of `board=`, `checkerboard=` and `charuco=`.")
    if description:
        board = read_board(description)
        board = replace(board, dictionary=dictionary or board.dictionary)
        return replace(board, square=parse_length(square)) if square else board
    if not square:
        raise CalibrationError(
            'Give the side of one of the board\'s squares, as in `square="60mm"`.'
        )
    columns, rows = parse_size(checkerboard or charuco or "")
    if checkerboard:
        return Board(columns + 1, rows + 1, parse_length(square), None)
    return Board(columns, rows, parse_length(square), dictionary or Board.dictionary)


def read_board(path: Path) -> Board:
    """A board from the description that `board_toml`, Caliscope or sleap-anipose wrote."""
    text = read_text(path, limit=100_000)
    try:
        values = tomllib.loads(text)
        if "board_x" in values:
            return _sleap_anipose_board(values)
        return Board(
            _read_count(values, "columns"),
            _read_count(values, "rows"),
            _read_square(values),
            values.get("dictionary"),
            _read_number(values, "aruco_scale") if "aruco_scale" in values else Board.marker,
        )
    except (KeyError, ValueError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CalibrationError(
            f"Cannot read the board {path}: {cause}. Correct it, or describe the board with "
            "`charuco=` or `checkerboard=`, and `square=`."
        ) from None


def _sleap_anipose_board(values: dict[str, Any]) -> Board:
    """Its lengths have no unit. A square under 1 is in metres, and one from 10 in millimetres."""
    square, bits = _read_number(values, "square_length"), _read_count(values, "marker_bits")
    if not (0 < square < 1 or square >= 10):
        raise ValueError(f"square_length is {square:g}, in no evident unit")
    return Board(
        _read_count(values, "board_x"),
        _read_count(values, "board_y"),
        square if square < 1 else square / 1000,
        f"DICT_{bits}X{bits}_{_read_count(values, 'dict_size')}",
        _read_number(values, "marker_length") / square,
    )


def _read_number(values: dict[str, Any], key: str) -> float:
    if not isinstance(values[key], int | float | str):
        raise ValueError(f"{key} is not a number")
    return float(values[key])


def _read_count(values: dict[str, Any], key: str) -> int:
    if not (number := _read_number(values, key)).is_integer():
        raise ValueError(f"{key} is not a whole number")
    return int(number)


def _read_square(values: dict[str, Any]) -> float:
    if "square_size_override_cm" in values:
        return _read_number(values, "square_size_override_cm") / 100
    return parse_length(values["square"])


def board_toml(board: Board) -> str:
    """The description that `read_board` reads."""
    lines = [f"columns = {board.columns}", f"rows = {board.rows}"]
    lines.append(f'square = "{board.square * 1000:g}mm"  # measure the print, and correct this')
    if board.dictionary:
        lines += [f'dictionary = "{board.dictionary}"', f"aruco_scale = {board.marker}"]
    return "\n".join(lines) + "\n"


def _paper_size(paper: str) -> tuple[float, float]:
    if paper.lower() not in _PAPERS:
        raise CalibrationError(f"Unknown paper {paper!r}. Choose from {', '.join(_PAPERS)}.")
    return _PAPERS[paper.lower()]


def fit_to_paper(board: Board, paper: str) -> Board:
    """The board with the largest squares, in whole millimetres, that fit the paper."""
    sides = sorted((board.columns, board.rows), reverse=True)
    square = min(
        (length - 2 * _MARGIN) / n for length, n in zip(_paper_size(paper), sides, strict=True)
    )
    return replace(board, square=float(np.floor(square * 1000 + 1e-9)) / 1000)


def board_image(board: Board, pixels: int = _SQUARE_PIXELS) -> np.ndarray:
    """uint8 [rows * pixels, columns * pixels], with no margin."""
    return board.charuco().generateImage((board.columns * pixels, board.rows * pixels))


def board_pdf(board: Board, paper: str) -> bytes:
    """One page on which the squares have their stated size, with a caption."""
    from PIL import Image, ImageDraw, ImageFont

    if board.square > fit_to_paper(board, paper).square + 1e-9:
        raise CalibrationError(
            f"Squares of {board.square * 1000:g} mm do not fit {paper}: at most "
            f"{fit_to_paper(board, paper).square * 1000:g} mm do. Choose a larger `paper=`."
        )
    pixels = _SQUARE_PIXELS if board.square >= _SMALL_SQUARE else _SQUARE_PIXELS // 5
    density = pixels / board.square  # pixels per metre
    sides = _paper_size(paper)[:: 1 if board.columns >= board.rows else -1]
    if max(sides) * density > _MAX_PAGE_PIXELS:
        raise CalibrationError(f"These squares are tiny on {paper}. Choose a smaller `paper=`.")
    page = Image.new("1", (round(sides[0] * density), round(sides[1] * density)), 1)
    image = Image.fromarray(board_image(board, pixels) > 127)
    left, top = (page.width - image.width) // 2, (page.height - image.height) // 2
    page.paste(image, (left, top))
    caption = f"{board}. Print at 100%: a square is {board.square * 1000:g} mm."
    font = ImageFont.load_default(max(8, _CAPTION_HEIGHT * density))
    ImageDraw.Draw(page).text(
        (left, page.height - _CAPTION_FROM_BOTTOM * density), caption, 0, font
    )
    buffer = io.BytesIO()
    page.save(buffer, "PDF", resolution=density * METRES["inch"])
    return buffer.getvalue()
