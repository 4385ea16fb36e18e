import csv

import numpy as np
import pytest

import mocap
from mocap.analysis import stretches
from mocap.body.contact import GRAVITY

FPS = 100.0
TIME = np.arange(400) / FPS


def repetitions(motion):
    return mocap.tasks(motion)["0"].repetitions


def fall(start, seconds):
    """Heights of a flight that starts and ends at 0."""
    return (GRAVITY / 2 * (TIME - start) * (start + seconds - TIME)).clip(0)


def bend(start, end, degrees=80):
    """The knees' angle in a dip whose ends are quick, as at a landing and a take-off."""
    return degrees * np.sin(np.pi * ((TIME - start) / (end - start)).clip(0, 1)).clip(0) ** 0.5


def test_squats_are_counted_timed_and_measured(squats):
    found = repetitions(squats)
    assert [each.task for each in found] == ["squat"] * 3
    assert [each.bottom for each in found] == pytest.approx([2, 4, 6], abs=0.03)
    values = found[1].parameters
    assert values["left_peak_knee_flexion_deg"] == pytest.approx(90, abs=2)
    assert values["descent_time_s"] == pytest.approx(values["ascent_time_s"], abs=0.05)
    assert values["left_load_percent"] == pytest.approx(50, abs=1)
    assert values["depth_m"] == pytest.approx(0.25, abs=0.05)
    assert np.isnan(values["jump_height_m"])
    assert found[1].curves["right"]["knee_flexion"].argmax() == pytest.approx(50, abs=2)


def test_windows_neither_split_nor_double_a_repetition(squats, monkeypatch):
    monkeypatch.setattr(stretches, "_WINDOW_SECONDS", 2.0)
    assert [each.bottom for each in repetitions(squats)] == pytest.approx([2, 4, 6], abs=0.03)


def test_rising_from_a_chair_is_no_squat(chair):
    (rise,) = repetitions(chair)
    assert rise.task == "sit_to_stand"
    assert (rise.start, rise.end) == pytest.approx((1.55, 2.35), abs=0.12)


def test_a_countermovement_jump_is_one_repetition_and_its_landing_is_none(crouch):
    dip = 80 * np.sin(np.pi / 2 * (TIME - 0.7).clip(0, 0.5) / 0.5) ** 2
    knee = np.where(TIME < 1.2, dip, bend(0.9, 1.5)) + bend(2.0, 2.8)
    (jump,) = repetitions(crouch(5 + knee, fall(1.5, 0.5), fps=FPS))
    assert jump.task == "countermovement_jump"
    assert jump.parameters["flight_time_s"] == pytest.approx(0.5, abs=0.02)
    assert jump.parameters["jump_height_m"] == pytest.approx(GRAVITY / 32, abs=0.025)
    assert jump.parameters["com_flight_rise_m"] == pytest.approx(GRAVITY / 32, abs=0.03)


@pytest.mark.parametrize("frames", [400, 232], ids=["whole", "cut off in the air"])
def test_a_drop_jump_has_its_contact_time_and_its_height(crouch, frames):
    drop = (0.3 - GRAVITY / 2 * (TIME - 1.25).clip(0) ** 2).clip(0)
    knee, lift = 5 + bend(1.5, 2.0) + bend(2.45, 3.2), drop + fall(2.0, 0.45)
    (jump,) = repetitions(crouch(knee[:frames], lift[:frames], fps=FPS))
    assert jump.task == "drop_jump"
    assert jump.parameters["contact_time_s"] == pytest.approx(0.5, abs=0.02)
    assert jump.parameters["drop_height_m"] == pytest.approx(0.3, abs=0.02)
    assert jump.parameters["jump_height_m"] == pytest.approx(0.248, abs=0.025)
    assert np.isnan(jump.parameters["flight_time_s"]) == (frames < 400)


def test_a_drop_jump_that_is_trimmed_to_its_contact_counts_and_is_filtered_as_one(crouch):
    drop = (0.3 - GRAVITY / 2 * (TIME - 1.25).clip(0) ** 2).clip(0)
    knee, lift, rows = 5 + bend(1.5, 2.0), drop + fall(2.0, 0.45), slice(130, 205)
    body = mocap.fit(crouch(knee[rows], lift[rows], fps=FPS))
    result = mocap.tasks(body)["0"]
    (jump,) = result.repetitions
    assert jump.task == "drop_jump"
    assert jump.parameters["contact_time_s"] == pytest.approx(0.5, abs=0.02)
    assert np.isnan(jump.parameters["jump_height_m"]) and "no flight time" in result.notes[0]
    assert mocap.kinetics(body)["0"].cutoff >= 15


def test_a_landing_off_balance_is_no_rise_from_a_seat(crouch):
    drop = (0.6 - GRAVITY / 2 * (TIME - 1.15).clip(0) ** 2).clip(0)
    knee = 5 + bend(1.5, 2.5)
    assert repetitions(crouch(knee, drop, back=bend(1.5, 2.5, 1), fps=FPS)) == ()


@pytest.mark.parametrize("style", [{}, {"speed": 3.2, "period": 0.7, "stance": 0.33}])
def test_walking_and_running_are_no_tasks(stride, style):
    result = mocap.tasks(stride(seconds=3, **style))["0"]
    assert result.repetitions == ()
    assert "mocap gait" in result.notes[0]


def test_the_command_writes_a_row_for_each_repetition(squats, command, tmp_path):
    mocap.save(squats, tmp_path / "mocap-out" / "body.h5")
    assert "Peak knee flexion" in command("tasks").out
    folder = tmp_path / "mocap-out" / "tasks"
    rows = list(csv.DictReader((folder / "person_0.csv").read_text().splitlines()))
    cells = [(row["task"], row["contact_time_s"], row["flight_time_s"]) for row in rows]
    assert cells == [("squat", "", "")] * 3
    assert len((folder / "curves" / "person_0.csv").read_text().splitlines()) == 1 + 3 * 2 * 101
