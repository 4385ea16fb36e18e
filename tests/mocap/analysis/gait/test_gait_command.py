import csv
import re
from dataclasses import replace

import pytest

import mocap
from mocap.data import Source
from mocap.viz.report.page import write_report


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_person_gets_cycles_and_events_or_a_reason(stride, command, tmp_path):
    walk = stride()
    walk.people["0"].source[:90] = Source.GENERATED
    people = {"0": walk.people["0"], "a:b": stride(speed=0.0).people["0"]}
    mocap.save(replace(walk, people=people), tmp_path / "mocap-out" / "refined.h5")
    printed = command("gait").out
    folder = tmp_path / "mocap-out" / "gait"
    cycles = rows(folder / "person_0.csv")
    assert [row["side"] for row in cycles[:3]] == ["left", "right", "left"]
    assert [row["generated"] for row in cycles[:3]] == ["1", "1", "0"]
    assert float(cycles[2]["stride_length_m"]) == pytest.approx(1.32, abs=0.01)
    assert len(rows(folder / "events" / "person_0.csv")) == 22
    assert len(rows(folder / "steps" / "person_0.csv")) == 11
    curves = rows(folder / "curves" / "person_0.csv")
    assert len(curves) == 101 * len(cycles)
    knee = [float(row["knee_flexion_deg"]) for row in curves if row["cycle"] == "3"]
    assert max(knee) - min(knee) == pytest.approx(float(cycles[2]["knee_flexion_range_deg"]), 1e-3)
    assert rows(folder / "person_a%3Ab.csv") == []
    assert re.search(r"Speed \(m/s\) +1\.20 ± 0\.00 +1\.20", printed)
    assert "Person a:b: No gait was found" in printed
    assert "not a medical device" in printed


def test_a_folder_with_no_motion_or_no_people_is_refused(stride, command, tmp_path):
    assert "mocap run" in command("gait", status=1).err
    mocap.save(replace(stride(), people={}), tmp_path / "mocap-out" / "refined.h5")
    assert "nobody" in command("gait", status=1).err


def test_times_are_those_of_an_imported_trc_file(stride, tmp_path):
    (path,) = mocap.export(stride(), tmp_path)
    lines = [line.split("\t") for line in path.read_text().splitlines()]
    for cells in lines[5:]:  # frames count from 1, and times from 0
        cells[0] = str(int(cells[0]) + 1)
    path.write_text("\n".join(map("\t".join, lines)))
    mocap.gait(mocap.import_path(path), tmp_path)
    first = rows(tmp_path / "events" / "person_0.csv")[0]
    time = mocap.gait(stride())["0"].events[0].time
    assert float(first["time_s"]) == pytest.approx(time, abs=1e-3)
    assert float(first["frame"]) == pytest.approx(60 * time + 1, abs=0.05)


def test_the_report_compares_the_sides_and_draws_the_curves(stride, command, tmp_path):
    limp = stride(lead=0.1, belt=1.2)
    people = {"<b>": limp.people["0"], "1": stride(speed=0.0).people["0"]}
    mocap.save(replace(limp, people=people), tmp_path / "refined.h5")
    assert "No body was fitted" in write_report(tmp_path).read_text()
    command("report", "--out", tmp_path)
    section = (tmp_path / "report.html").read_text().partition('<section id="gait"')[2]
    section = section.partition("</section>")[0]
    assert "Person &lt;b&gt;, walking on a treadmill" in section
    row = re.search(r"Step length.*?</tr>", section, re.S)[0]
    left, right, both = map(float, re.findall(r"([\d.]+) ±", row))
    assert (left, right, both) == pytest.approx((0.56, 0.76, 0.66), abs=0.02)
    assert float(re.search(r"(\S\d+\.\d)%", row)[1]) == pytest.approx(-30, abs=2)
    assert (section.count("<svg"), section.count("<polyline")) == (10, 16)
    assert "Person 1: No gait was found" in section
    assert "not a medical device" in section
    assert "nan" not in section
