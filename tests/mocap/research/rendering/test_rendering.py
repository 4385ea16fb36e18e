import av
import numpy as np
import pytest

from calib import read_rig
from mocap.body.person import shared_generic_tree
from mocap.research.rendering import takes
from mocap.research.rendering.figure import Figure
from mocap.research.rendering.kernels import rasterise
from mocap.research.rendering.motions import Movement


def test_the_nearer_triangle_hides_the_other_in_either_order():
    corners = np.array([[0, 0], [8, 0], [0, 8]] * 2)
    points = np.column_stack([corners, [1, 1, 1, 0, 4, 0]]).astype("f4")
    colours = np.array([[1], [1], [1], [2], [2], [2]], "f4")
    for faces in ([[0, 1, 2], [3, 4, 5]], [[5, 4, 3], [0, 1, 2]]):
        image = np.zeros((9, 9, 1), "f4")
        depths = rasterise(points, colours, np.array(faces, "i4"), image)
        np.testing.assert_allclose(image[1, [1, 5, 8], 0], [2, 1, 0], atol=1e-5)
        assert depths[1, 1] == pytest.approx(0.5)


def test_a_filmed_figure_stands_where_its_truth_projects(tmp_path, monkeypatch):
    cache = pytest.importorskip("anny.paths").get_anny_cache_path()
    if not any(cache.rglob("*.*")):
        pytest.skip("Anny's first use takes minutes: run `mocap eval --dataset rendered`")
    monkeypatch.setattr(takes, "draw_room", lambda *_: np.full((720, 960, 3), (255, 0, 255), "u1"))
    rng, rest = np.random.default_rng(0), shared_generic_tree().rest
    standing = Movement(np.linspace(0, 0.06, 4), np.tile(rest, (4, 1))).changed(hip_flexion_r=40)
    takes.film([Figure.draw(rng)], [standing], (60.0,), 50, tmp_path, rng)
    truth, (camera,) = takes.Truth.read(tmp_path), read_rig(tmp_path / "calibration.toml").cameras
    with av.open(tmp_path / "videos" / "cam1.mp4") as video:
        images = [frame.to_ndarray(format="rgb24").astype(int) for frame in video.decode(video=0)]
    assert len(images) == truth.positions.shape[1] == 3
    np.testing.assert_allclose(truth.angle("hip_flexion_r"), 40)
    is_figure = np.abs(images[0][..., 0] - images[0][..., 1]) < 100
    joints = [
        takes.BODY_JOINTS.index(n) for n in takes.BODY_JOINTS if n.endswith(("knee", "wrist"))
    ]
    columns, rows = camera.project(truth.positions[0, 0, joints]).round().astype(int).T
    assert is_figure[rows, columns].all() and is_figure.mean() < 0.1
