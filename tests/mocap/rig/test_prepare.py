from dataclasses import replace

import numpy as np
import pytest

from calib import CalibrationError, read_rig, rotations
from calib.units import METRES
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.rig.prepare import pair_rig, prepare_rig
from mocap.rig.sync.timeline import align

POINTS = np.random.default_rng(0).uniform(0, 1, (20, 3))


def bare(rig, scale=1.0, rotation=None, shift=None):
    """As from a file that names neither unit nor up."""
    return replace(rig.transformed(scale, rotation, shift), metric=False, up=None, file_unit=1.0)


def centres(rig):
    return np.array([camera.centre for camera in rig.cameras])


@pytest.mark.parametrize("size", [0.85, 1.0, 1.2])
@pytest.mark.parametrize("unit", METRES)
def test_a_standard_unit_is_inferred_and_people_keep_their_size(small_scene, unit, size):
    rig, notes = prepare_rig(bare(small_scene.rig, size / METRES[unit]), small_scene.detections)
    np.testing.assert_allclose(centres(rig), size * centres(small_scene.rig))
    assert rig.metric and f"it is {unit} " in notes[0]


def test_a_nonstandard_unit_must_be_given(small_scene):
    squares = bare(small_scene.rig, 1 / 0.3)
    with pytest.raises(MocapError, match="`units=`"):
        prepare_rig(squares, small_scene.detections)
    rig, notes = prepare_rig(squares, small_scene.detections, units="30cm", up="-x")
    np.testing.assert_allclose(centres(rig), centres(small_scene.rig))
    assert rig.up.tolist() == [-1, 0, 0] and not any("unit" in note for note in notes)


def test_units_override_what_a_format_assumes(small_scene):
    misread = small_scene.rig.transformed(0.001)
    assert "`units=`" in prepare_rig(misread, small_scene.detections)[1][0]
    rig, _ = prepare_rig(misread, small_scene.detections, units="m")
    np.testing.assert_allclose(centres(rig), centres(small_scene.rig))


@pytest.mark.parametrize("lift", [0, 3])
@pytest.mark.parametrize("quarters", [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (2, 0, 0)])
def test_up_near_an_axis_is_that_axis(small_scene, quarters, lift):
    rotation = rotations.from_vector(np.array(quarters) * np.pi / 2).round()
    rig, _ = prepare_rig(
        bare(small_scene.rig, 1, rotation, np.full(3, lift)), small_scene.detections
    )
    assert rig.up.tolist() == rotation[:, 2].tolist()


def test_up_in_the_axes_of_a_sideways_camera(small_scene):
    first = small_scene.rig.cameras[0]
    roll = rotations.from_vector(np.array([0, 0, np.pi / 2]))
    rotation = roll @ first.rotation
    rig, _ = prepare_rig(
        bare(small_scene.rig, 1000, rotation, -1000 * rotation @ first.centre),
        small_scene.detections,
    )
    assert rig.up @ rotation[:, 2] > np.cos(np.radians(4))


def test_an_empty_scene_takes_unit_and_up_from_the_cameras(small_scene):
    views = [
        replace(v, counts=0 * v.counts, keypoints=v.keypoints[:0])
        for v in small_scene.detections.views
    ]
    rig, _ = prepare_rig(bare(small_scene.rig, 1000), replace(small_scene.detections, views=views))
    np.testing.assert_allclose(centres(rig), centres(small_scene.rig))
    assert rig.up.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("made", "filmed", "scale", "message"),
    [
        ((1920, 1080), (1280, 720), 2 / 3, "rescaled"),
        ((1088, 1920), (1080, 1920), 1, "padding"),
        ((1920, 1080), (1920, 1088), 1, "padding"),
        ((1088, 1920), (540, 960), 0.5, "rescaled"),
        ((1920, 1080), (960, 544), 0.5, "rescaled"),
    ],
)
def test_other_image_sizes(small_scene, made, filmed, scale, message):
    rig = replace(
        small_scene.rig, cameras=tuple(replace(c, size=made) for c in small_scene.rig.cameras)
    )
    paired, notes = pair_rig(rig, {"Camera03": filmed, "1": None})
    assert paired.names == ("Camera03", "1") and len(notes) == 1 and message in notes[0]
    expected = (rig.cameras[2].project(POINTS) + 0.5) * scale - 0.5
    np.testing.assert_allclose(paired.cameras[0].project(POINTS), expected)


@pytest.mark.parametrize("size", [(1280, 720), (960, 1280), (1280, 930)])
def test_another_aspect_ratio_is_refused_with_both_sizes(small_scene, size):
    with pytest.raises(CalibrationError, match=f"cam1.*{size[0]}x{size[1]}.*1280x960"):
        pair_rig(small_scene.rig, {"cam1": size})


def test_a_camera_without_a_pose_is_named(small_scene):
    with pytest.raises(MocapError, match="no pose for cam_7"):
        pair_rig(replace(small_scene.rig, unposed=("7",)), {"cam1": None, "cam_7": None})


def test_campus_keeps_its_large_world(data):
    matrices = read_rig(data / "campus" / "Calibration")
    rig, _ = prepare_rig(matrices, align(import_path(data / "campus" / "keypoints", fps=25)))
    assert np.array_equal(centres(rig), centres(matrices)) and rig.up.tolist() == [0, 0, 1]


def test_a_wrong_up_is_corrected_in_a_file_and_questioned_in_a_flag(small_scene):
    assert prepare_rig(small_scene.rig, small_scene.detections)[1] == ()
    stated = replace(small_scene.rig, up=np.array([0.0, 1, 0]))
    rig, (note,) = prepare_rig(stated, small_scene.detections)
    assert rig.up.tolist() == [0, 0, 1] and "has up as y" in note
    rig, (note,) = prepare_rig(small_scene.rig, small_scene.detections, up="y")
    assert rig.up.tolist() == [0, 1, 0] and "suggest z" in note
