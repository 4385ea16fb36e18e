import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from calib import CalibrationError, Rig, rotations
from calib.boards.board import Board, board_image, board_pdf, board_toml, fit_to_paper, read_board
from calib.boards.calibration import BoardView, calibrate_intrinsics, calibrate_rig
from calib.boards.corners import CornerDetector

CHARUCO, CHECKERS, SYMMETRIC = Board(7, 5, 0.1), Board(8, 5, 0.1, None), Board(7, 5, 0.1, None)


@pytest.fixture(scope="module")
def close(aim):
    return Rig(
        (
            aim("a", (1.5, 0, 1.2), 900, (-0.2, 0.05, 0, 0, 0)),
            aim("b", (0, 1.6, 1.4), 1100, (0.1, -0.1, 0, 0, 0)),
            aim("c", (-1, -1, 1.3), 700),
        )
    )


def board_views(rig, board, count=14, tilt=0.3, seed=0):
    """The board starts flat at the origin, and is then waved about."""
    rng = np.random.default_rng(seed)
    orientations, positions = rng.normal(0, tilt, (count, 3)), rng.normal(0, 0.2, (count, 1, 3))
    orientations[0] = positions[0] = 0
    points = board.corners @ rotations.from_vector(orientations).transpose(0, 2, 1) + positions
    noise = rng.normal(0, 0.2, (len(rig.cameras), *points.shape[:2], 2))
    return [
        BoardView(c.name, c.size, c.project(points) + n)
        for c, n in zip(rig.cameras, noise, strict=True)
    ]


def spacing(rig):
    return pdist([camera.centre for camera in rig.cameras])


def test_a_rig_is_recovered_through_a_chain_and_despite_outlier_corners(close):
    views = board_views(close, CHARUCO, 20)
    views[0].corners[10:] = views[2].corners[:10] = np.nan  # a and c never see it together
    views[1].corners[::3, 5] += 30
    result = calibrate_rig(views, CHARUCO, floor=True)
    np.testing.assert_allclose(spacing(result.rig), spacing(close), rtol=0.01)
    for found, true, quality in zip(result.rig.cameras, close.cameras, result.quality, strict=True):
        assert found.focal == pytest.approx(true.focal, rel=0.01)
        assert found.centre[2] == pytest.approx(true.centre[2], abs=0.02)
        assert 0.2 < quality.error < 0.35
    assert result.rig.metric and list(result.rig.up) == [0, 0, 1]


def test_a_symmetric_board_is_renumbered_to_agree_or_refused(close):
    views, intrinsics = (
        board_views(close, SYMMETRIC),
        dict(zip(close.names, close.cameras, strict=True)),
    )
    views[1].corners[::2] = views[1].corners[::2, ::-1]
    result = calibrate_rig(views, SYMMETRIC, intrinsics)
    np.testing.assert_allclose(spacing(result.rig), spacing(close), rtol=0.002)
    with pytest.raises(CalibrationError, match="same when rotated"):
        calibrate_rig(board_views(close, SYMMETRIC, 1), SYMMETRIC, intrinsics)


def test_fisheye_intrinsics_are_recovered(aim):
    true = aim("a", (0.3, 0, 0.7), 420, (0.04, -0.01, 0, 0), fisheye=True)
    found = calibrate_intrinsics(
        board_views(Rig((true,)), CHARUCO), CHARUCO, fisheye=True
    ).rig.cameras[0]
    pixels = np.array([[300.0, 200], [1000, 500]])
    assert found.fisheye
    np.testing.assert_allclose(found.normalise(pixels), true.normalise(pixels), rtol=0.02)


def test_what_cannot_be_solved_is_refused(close, aim):
    intrinsics = dict(zip(close.names, close.cameras, strict=True))
    apart = board_views(close, CHARUCO)
    apart[0].corners[7:] = apart[1].corners[7:] = apart[2].corners[:7] = np.nan
    with pytest.raises(CalibrationError, match="never seen by c"):
        calibrate_rig(apart, CHARUCO, intrinsics)
    late = board_views(close, CHARUCO, 6)
    late[2] = replace(late[2], corners=np.roll(late[2].corners, 1, 0))
    with pytest.raises(CalibrationError, match="out of sync"):
        calibrate_rig(late, CHARUCO, intrinsics)
    with pytest.raises(CalibrationError, match="at least 3"):
        calibrate_intrinsics(board_views(close, CHARUCO, 2), CHARUCO)
    overhead = Rig((aim("a", (1e-3, 0, 2)),))
    with pytest.raises(CalibrationError, match="tilt it"):
        calibrate_intrinsics(board_views(overhead, CHARUCO, 8, tilt=0), CHARUCO)


def photograph(image, board, quarter_turns=0):
    """The image of a board with 60 pixels a square, seen at a slant, and its true corners."""
    angle = 0.2 + quarter_turns * np.pi / 2
    rotation = rotations.from_vector(np.array([0, 0, angle])) + np.outer([0, 0, 1], [3e-4, 1e-4, 0])
    middle = (np.array(image.shape[::-1]) - 1) / 2
    warp = np.array([[1, 0, 350], [0, 1, 350], [0, 0, 1]]) @ rotation
    warp = warp @ np.array([[1, 0, -middle[0]], [0, 1, -middle[1]], [0, 0, 1]])
    corners = cv2.perspectiveTransform(
        board.corners[None, :, :2] / board.square * 60 + middle, warp
    )
    photo = cv2.warpPerspective(image, warp, (700, 700), borderValue=255)
    return cv2.GaussianBlur(photo, (0, 0), 0.8), corners[0]


@pytest.mark.parametrize("style", ["plain", "inverted", "mirrored", "legacy"])
def test_charuco_corners_are_found(style):
    board = Board(5, 4, 0.05)
    old = board.charuco(legacy=True).generateImage((300, 240))
    photo, corners = photograph(old if style == "legacy" else board_image(board, 60), board)
    if style == "mirrored":
        photo, corners = cv2.flip(photo, 1), corners * [-1, 1] + [699, 0]
    found = CornerDetector(board)(255 - photo if style == "inverted" else photo)
    assert np.abs(found - corners).max() < 0.4
    assert CornerDetector(board)(np.full((200, 200, 3), 128, np.uint8)) is None


@pytest.mark.parametrize("quarter_turns", range(4))
def test_checkerboard_corners_keep_their_numbers_in_a_rotated_camera(quarter_turns):
    image = np.kron(np.indices((5, 8)).sum(0) % 2 * 255, np.ones((60, 60))).astype(np.uint8)
    photo, corners = photograph(image, CHECKERS, quarter_turns)
    assert np.abs(CornerDetector(CHECKERS)(photo) - corners).max() < 0.4


def test_the_printed_page_has_the_papers_size_and_its_description_reads_back(tmp_path):
    board = fit_to_paper(CHARUCO, "a4")
    box = re.search(rb"MediaBox \[ ?0 0 ([\d.]+) ([\d.]+)", board_pdf(board, "a4"))
    assert [float(side) / 72 * 25.4 for side in box.groups()] == pytest.approx([297, 210], abs=0.2)
    (tmp_path / "board.toml").write_text(board_toml(board))
    found = read_board(tmp_path / "board.toml")
    assert replace(found, square=0.1) == CHARUCO and found.square == pytest.approx(0.036)
    with pytest.raises(CalibrationError, match="larger `paper=`"):
        board_pdf(CHARUCO, "a4")


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("columns", "[7]", "columns is not a number"),
        ("rows", "5.5", "rows is not a whole number"),
        ("aruco_scale", "2020-01-01", "aruco_scale is not a number"),
        ("square", "[60]", "length"),
        ("dictionary", "[1]", "Unknown marker dictionary"),
    ],
)
def test_a_description_with_a_value_of_the_wrong_type(tmp_path, key, value, cause):
    values = {"columns": "7", "rows": "5", "square": '"60mm"', key: value}
    (tmp_path / "board.toml").write_text("".join(f"{k} = {v}\n" for k, v in values.items()))
    with pytest.raises(CalibrationError, match=f"board.toml: .*{cause}"):
        read_board(tmp_path / "board.toml")
