import numpy as np
import pytest

from mocap.body.landmarks import Joints
from mocap.body.person import shared_generic_tree
from mocap.body.scaling import measure_scales, standing_joints
from mocap.skeleton import ADULT_HEIGHT, SIDES


@pytest.mark.parametrize(("noise", "scale"), [(0.0, 1.4), (0.005, 1.2), (0.015, 1.04)])
def test_a_heel_that_is_placed_far_off_stretches_a_noisy_foot_less(noise, scale):
    generic = shared_generic_tree()
    points = standing_joints(generic).as_dict()
    for side in SIDES:
        heel, toe = points[f"{side}_heel"], points[f"{side}_big_toe"]
        points[f"{side}_heel"] = heel + 0.4 * (heel - toe)
    joints = Joints(tuple(points), np.stack(list(points.values()), axis=1))
    scales = measure_scales(generic, joints, ADULT_HEIGHT, noise)
    np.testing.assert_allclose([scales["calcn_r"], scales["calcn_l"]], [[scale, 1, 1]] * 2)
    np.testing.assert_allclose(scales["tibia_r"], 1)
