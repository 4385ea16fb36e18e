import numpy as np
import pytest

from mocap.body.angles import joint_angles
from mocap.body.model import generic_tree
from mocap.data import Shape


def angles_of(markers=(), **degrees):
    zero = {name: np.zeros(1) for name in generic_tree().coordinates}
    given = {name: np.array([value], float) for name, value in degrees.items()}
    angles = joint_angles(zero | given, Shape({}, dict.fromkeys(markers), 1.7))
    return {name: values[0] for name, values in angles.items()}


def test_angles_are_the_coordinates_with_clinical_signs():
    angles = angles_of(knee_angle_r=-9, hip_adduction_l=-20, arm_add_r=-120, pelvis_tilt=-10)
    assert angles["right_knee_flexion"] == -9
    assert angles["left_hip_abduction"] == 20
    assert angles["right_shoulder_abduction"] == 120
    assert angles["right_shoulder_elevation"] == pytest.approx(120)
    assert angles["pelvis_tilt"] == -10
    assert "pelvis_tx" not in angles


def test_markers_on_the_pelvis_give_tilt_and_hip_flexion_the_clinical_zero():
    for markers, expected in (((), (3, 20)), (("left_asis",), (15, 32))):
        angles = angles_of(markers, pelvis_tilt=-3, hip_flexion_l=20)
        assert (angles["pelvis_anterior_tilt"], angles["left_hip_flexion"]) == expected


def test_the_trunk_is_measured_from_the_vertical_at_any_heading():
    bowed = angles_of(pelvis_rotation=70, pelvis_tilt=-10, lumbar_extension=-25)
    assert (bowed["trunk_flexion"], bowed["trunk_side_lean"]) == pytest.approx((35, 0))
    assert angles_of(pelvis_list=-5, lumbar_bending=-10)["trunk_side_lean"] == pytest.approx(15)
    assert np.isnan(angles_of(lumbar_extension=np.nan)["trunk_flexion"])
