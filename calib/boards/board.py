"""What a calibration board looks like, and the TOML file that describes one."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from calib.errors import CalibrationError
from calib.sizes import parse_size
from calib.text import read_text
from calib.units import parse_length

DESCRIPTION_NAMES = ("board.toml", "charuco.toml")
_MOST_SQUARES = 60


@dataclass(frozen=True)
class Board:
    """A ChArUco board or, with no dictionary, a plain checkerboard."""

    columns: int  # squares
    rows: int
    square: float  # metres
    dictionary: str | None = "DICT_4X4_250"
    marker: float = 0.75  # of a square

    def __post_init__(self) -> None:
        least = 3 if self.dictionary else 4
        if (
            not least
            <= min(self.columns, self.rows)
            <= max(self.columns, self.rows)
            <= _MOST_SQUARES
        ):
            raise CalibrationError(
                f"A board of {self.columns}x{self.rows} squares will not do: use {least} to "
                f"{_MOST_SQUARES} each way."
            )
        if not 0.001 <= self.square <= 2:
            raise CalibrationError(f"A square of {self.square:g} m? Give its unit, as in 60mm.")
        if not 0.2 <= self.marker < 1:
            raise CalibrationError("A marker's size is a share of a square, such as 0.75.")
        if self.dictionary and len(self._markers().bytesList) < self.columns * self.rows // 2:
            raise CalibrationError(f"{self.dictionary} has too few markers. Use a larger one.")

    def __str__(self) -> str:
        if self.dictionary:
            return f"ChArUco board of {self.columns}x{self.rows} squares ({self.dictionary})"
        return f"checkerboard of {self.columns - 1}x{self.rows - 1} inner corners"

    @property
    def corners(self) -> np.ndarray:
        """[M, 3] metres: the inner corners, row by row, about the board's middle."""
        y, x = np.mgrid[1 : self.rows, 1 : self.columns].reshape(2, -1)
        return np.stack([x - self.columns / 2, y - self.rows / 2, 0 * x], -1) * self.square

    @property
    def turns(self) -> list[np.ndarray]:
        """The orders of the corners that look alike, as the board is turned in its plane."""
        grid = np.arange(len(self.corners)).reshape(self.rows - 1, self.columns - 1)
        if self.dictionary or (self.columns + self.rows) % 2:
            return [grid.ravel()]
        quarters = self.columns == self.rows and self.columns % 2
        return [np.rot90(grid, k).ravel() for k in range(0, 4, 1 if quarters else 2)]

    def charuco(self, legacy: bool = False) -> cv2.aruco.CharucoBoard:
        """OpenCV before 4.6 drew boards with an even number of rows in a `legacy` pattern."""
        board = cv2.aruco.CharucoBoard((self.columns, self.rows), 1.0, self.marker, self._markers())
        board.setLegacyPattern(legacy)
        return board

    def _markers(self) -> cv2.aruco.Dictionary:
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
    """The board of a file, or of "7x4" inner corners or squares. `square` overrules a file's."""
    if sum(map(bool, (description, checkerboard, charuco))) != 1:
        raise CalibrationError("Give just one of --board, --checkerboard and --charuco.")
    if description:
        board = read_board(description)
        board = replace(board, dictionary=dictionary or board.dictionary)
        return replace(board, square=parse_length(square)) if square else board
    if not square:
        raise CalibrationError("Give the side of one of the board's squares, as in --square 60mm.")
    columns, rows = parse_size(checkerboard or charuco or "")
    if checkerboard:
        return Board(columns + 1, rows + 1, parse_length(square), None)
    return Board(columns, rows, parse_length(square), dictionary or Board.dictionary)


def read_board(path: Path) -> Board:
    """A board from the description that `describe` or Caliscope wrote."""
    text = read_text(path, limit=100_000)
    try:
        values = tomllib.loads(text)
        return Board(
            int(values["columns"]),
            int(values["rows"]),
            _square(values),
            values.get("dictionary"),
            float(values.get("aruco_scale", Board.marker)),
        )
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CalibrationError(
            f"Cannot read the board {path}: {cause}. Mend it, or describe the board with "
            "--charuco or --checkerboard, and --square."
        ) from None


def _square(values: dict[str, Any]) -> float:
    if "square_size_override_cm" in values:
        return float(values["square_size_override_cm"]) / 100
    return parse_length(values["square"])


def describe(board: Board) -> str:
    """TOML for `read_board`."""
    lines = [f"columns = {board.columns}", f"rows = {board.rows}"]
    lines.append(f'square = "{board.square * 1000:g}mm"  # measure the print, and correct this')
    if board.dictionary:
        lines += [f'dictionary = "{board.dictionary}"', f"aruco_scale = {board.marker}"]
    return "\n".join(lines) + "\n"
