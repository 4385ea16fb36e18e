import csv
from dataclasses import replace

import pytest

from mocap.body.stage import as_body
from mocap.io.importing import import_path
from mocap.pipeline.export import export
from mocap.skeleton import BODY_JOINTS


def test_csv_has_sources_and_angles(motion, tmp_path):
    with export(motion, tmp_path, "csv")[0].open() as file:
        rows = list(csv.DictReader(file))
    assert [row["right_knee_source"] for row in rows[2:4]] == ["measured", "generated"]
    assert float(rows[0]["left_knee_flexion_deg"]) == pytest.approx(30, abs=3)
    gap = [rows[8][f"left_{name}"] for name in ("wrist_x", "wrist_source", "elbow_flexion_deg")]
    assert gap == ["", "missing", ""]


def test_the_angles_are_the_bodys_with_their_signs(perform, tmp_path):
    body = as_body(perform(10, knee_angle_r=-9, hip_adduction_l=-15, pelvis_rotation=90))
    with export(body, tmp_path, "csv")[0].open() as file:
        row = list(csv.DictReader(file))[5]
    knee = float(row["right_knee_flexion_deg"])
    assert knee == pytest.approx(body.coordinates("0")["knee_angle_r"][5], abs=0.001)
    assert (knee, float(row["left_hip_abduction_deg"])) == pytest.approx((-9, 15), abs=3)
    assert "pelvis_tilt_deg" in row and "left_wrist_flexion_deg" not in row


def test_users_names_stay_text(motion, tmp_path):
    names = ('=HYPERLINK("x")', "a;@b", "tab\tand\nline", "banana", *BODY_JOINTS[4:])
    odd = replace(motion, joint_names=names, people={"../up": motion.people["0"]})
    table, markers = export(odd, tmp_path / "out", "csv,trc")
    assert table.parent == markers.parent == tmp_path / "out"
    with table.open(newline="") as file:
        header = next(csv.reader(file))
    assert header[2:15:4] == ['\'=HYPERLINK("x")_x', "a;'@b_x", "tab\tand\nline_x", "banana_x"]
    assert import_path(markers).joint_names[:4] == ("hyperlink_x", "a_b", "tab_and_line", "banana")
