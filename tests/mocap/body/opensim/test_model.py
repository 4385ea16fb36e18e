import sys

import numpy as np
import pytest

from mocap.body.opensim.model import load_model
from mocap.errors import MocapError


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "opensim", None)
    with pytest.raises(MocapError, match=r"pip install '\.\[opensim\]'"):
        load_model()


def test_a_users_model_keeps_its_locks_and_ranges(rajagopal, generic, tmp_path):
    path = tmp_path / "my modèl (1).osim"
    path.write_bytes(rajagopal.read_bytes())
    names = ("knee_angle_r", "subtalar_angle_r", "pelvis_tx")
    for tree, upper in ((load_model(path).tree, [120, 0]), (generic.tree, [160, 35])):
        limits = np.degrees(tree.upper[[tree.coordinates.index(name) for name in names]])
        np.testing.assert_allclose(limits, [*upper, np.inf], atol=0.01)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: "", "is not an .osim file"),
        (lambda text: text[:5000], "is not an .osim file"),
        (lambda text: "<OpenSimDocument><MarkerSet/></OpenSimDocument>", "holds no OpenSim model"),
        (lambda text: text.replace("humerus_l", "arm_l"), "lacks humerus_l"),
        (lambda text: text.replace('<Body name="tibia_r"', '<Body name="x"'), "cannot load"),
        (lambda text: text.replace("PinJoint", "SliderJoint", 2), "unsupported joint at talus_r"),
    ],
    ids=range(6),
)
def test_a_model_that_cannot_be_used_is_refused_by_name(rajagopal, tmp_path, edit, message):
    path = tmp_path / "bad.osim"
    path.write_text(edit(rajagopal.read_text(encoding="utf-8")), encoding="utf-8")
    with pytest.raises(MocapError, match=message) as raised:
        load_model(path)
    assert "bad.osim" in str(raised.value) and "`model=`" in str(raised.value)
