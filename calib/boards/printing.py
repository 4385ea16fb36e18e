"""A ChArUco board to print, as a PDF whose squares have their stated size."""

from __future__ import annotations

import io
from dataclasses import replace

import numpy as np

from calib.boards.board import Board
from calib.errors import CalibrationError

PAPERS = {  # metres, landscape
    "a4": (0.297, 0.210),
    "a3": (0.420, 0.297),
    "a2": (0.594, 0.420),
    "a1": (0.841, 0.594),
    "a0": (1.189, 0.841),
    "letter": (0.2794, 0.2159),
    "tabloid": (0.4318, 0.2794),
}
_MARGIN = 0.014  # metres
_PIXELS = 240  # a square; the markers' cells divide it evenly
_INCH = 0.0254


def paper_size(paper: str) -> tuple[float, float]:
    if paper.lower() not in PAPERS:
        raise CalibrationError(f"Unknown paper {paper!r}. Choose from {', '.join(PAPERS)}.")
    return PAPERS[paper.lower()]


def filling(board: Board, paper: str) -> Board:
    """The board with the largest squares, in whole millimetres, that fit the paper."""
    sides = sorted((board.columns, board.rows), reverse=True)
    square = min(
        (length - 2 * _MARGIN) / n for length, n in zip(paper_size(paper), sides, strict=True)
    )
    return replace(board, square=float(np.floor(square * 1000 + 1e-9)) / 1000)


def board_image(board: Board, pixels: int = _PIXELS) -> np.ndarray:
    """uint8 [rows * pixels, columns * pixels], with no margin."""
    return board.charuco().generateImage((board.columns * pixels, board.rows * pixels))


def board_pdf(board: Board, paper: str) -> bytes:
    """One page, with a line that says what the board is."""
    from PIL import Image, ImageDraw, ImageFont

    if board.square > filling(board, paper).square + 1e-9:
        raise CalibrationError(
            f"Squares of {board.square * 1000:g} mm do not fit {paper}: at most "
            f"{filling(board, paper).square * 1000:g} mm do. Choose a larger --paper."
        )
    pixels = _PIXELS if board.square >= 0.02 else _PIXELS // 5
    density = pixels / board.square  # a metre
    sides = paper_size(paper)[:: 1 if board.columns >= board.rows else -1]
    if max(sides) * density > 20_000:
        raise CalibrationError(f"These squares are tiny on {paper}. Choose a smaller --paper.")
    page = Image.new("1", (round(sides[0] * density), round(sides[1] * density)), 1)
    picture = Image.fromarray(board_image(board, pixels) > 127)
    left, top = (page.width - picture.width) // 2, (page.height - picture.height) // 2
    page.paste(picture, (left, top))
    caption = f"{board}. Print at 100%: a square is {board.square * 1000:g} mm."
    font = ImageFont.load_default(max(8, 0.003 * density))
    ImageDraw.Draw(page).text((left, page.height - 0.009 * density), caption, 0, font)
    buffer = io.BytesIO()
    page.save(buffer, "PDF", resolution=density * _INCH)
    return buffer.getvalue()
