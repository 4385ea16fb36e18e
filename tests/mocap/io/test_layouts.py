import json

import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.layouts import LAYOUTS


def write_frame(folder, people):
    """Write people [N, J, 3] as one OpenPose frame."""
    listed = [{"pose_keypoints_2d": person.ravel().tolist()} for person in people]
    (folder / "cam.json").write_text(json.dumps({"people": listed}))
    return folder / "cam.json"


def random_people(count, joints):
    return np.random.default_rng(0).uniform([10, 10, 0.1], [900, 900, 1], (count, joints, 3))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_has_the_count_in_its_name(tmp_path, layout):
    count = int("".join(filter(str.isdigit, layout)))
    path = write_frame(tmp_path, random_people(1, count))
    assert len(set(import_path(path, fps=30, skeleton=layout.upper()).joint_names)) == count


def test_25_keypoints_are_identified_by_shape_or_refused(tmp_path, walker):
    motion = walker(1)
    at = dict(zip(motion.joint_names, motion.people["0"].positions[0], strict=True))
    for layout, other in (("body25", "body25b"), ("body25b", "BODY_25")):
        person = [[*(at[n][1:] * 200 + 500), 1] if n in at else [0] * 3 for n in LAYOUTS[layout]]
        path = write_frame(tmp_path, np.array([person], float))
        assert import_path(path, fps=30).joint_names == LAYOUTS[layout]
        assert f"look like {layout}," in import_path(path, fps=30, skeleton=other).notes[0]
    with pytest.raises(MocapError, match='skeleton="body25"` or `skeleton="body25b"'):
        import_path(write_frame(tmp_path, random_people(20, 25)), fps=30)
