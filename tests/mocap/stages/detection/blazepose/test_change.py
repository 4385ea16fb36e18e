import numpy as np

from mocap.stages.detection.blazepose.change import has_changed, update_changes
from mocap.stages.detection.blazepose.pose import JOINT_NAMES, ImagePerson

LEFT, RIGHT = (np.array([[x, 120.0], [x, 0]]) for x in (120, 360))


def scene(rng, x=None):
    image = rng.normal(100, 8, (240, 480, 3)).astype(np.uint8)
    if x:
        image[80:160, x - 8 : x + 8] = 200
    return image


def tracked(x):
    points = np.column_stack([np.full(len(JOINT_NAMES), x), np.linspace(80, 160, len(JOINT_NAMES))])
    return ImagePerson(points, np.array([[x, 120.0], [x, 50]]))


def test_only_unexplained_movement_counts_and_only_for_a_while():
    rng = np.random.default_rng(0)
    changes = update_changes(scene(rng, 100), [tracked(100)], {})
    changes = update_changes(image := scene(rng, 140), [tracked(140)], changes)
    assert not any(has_changed(image, tile, changes, 1) for tile in (LEFT, RIGHT))
    image[100:180, 400:416] = 20
    changes = update_changes(image, [tracked(140)], changes)
    assert [has_changed(image, tile, changes, 1) for tile in (LEFT, RIGHT)] == [False, True]
    changes = update_changes(image, [tracked(140)], changes)
    assert [has_changed(image, RIGHT, changes, calls) for calls in (1, 2)] == [False, True]
