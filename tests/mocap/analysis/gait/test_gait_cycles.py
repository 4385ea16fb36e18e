from dataclasses import replace

import numpy as np
import pytest

import mocap
from mocap.analysis import stretches
from mocap.data import Source, Track

RUN = {"speed": 3.2, "period": 0.7, "stance": 0.33}


def analyse(motion):
    return mocap.gait(motion)["0"]


def mean(gait, parameter, side=None):
    return np.nanmean([cycle.parameters[parameter] for cycle in gait.measured(side=side)])


@pytest.mark.parametrize("belt", [0.0, 1.0], ids=["overground", "treadmill"])
@pytest.mark.parametrize(
    "style",
    [
        {},
        RUN,
        {"speed": 0.35, "period": 1.6, "stance": 0.72},
        {"fps": 30.0, "up": (0, 1, 0)},
        {"fps": 150.0, "up": (0.3, -1, 0.2), "noise": 0.002},
        {"parts": ("shoulder", "hip", "heel", "big_toe")},
    ],
    ids=["walk", "run", "slow", "30 fps", "noisy", "no knees"],
)
def test_every_event_is_found_and_the_cycles_are_measured(stride, style, belt):
    truth = {"speed": 1.2, "period": 1.1, "stance": 0.62} | style
    speed, period, stance = truth["speed"], truth["period"], truth["stance"]
    gait = analyse(stride(belt=belt * speed, **style))
    for side, delay in (("left", 0), ("right", 0.5)):
        for kind, phase in (("foot_strike", 0), ("toe_off", stance)):
            times = 0.3 + period * (np.arange(-2, 12) + delay + phase)
            found = np.array([e.time for e in gait.events if (e.side, e.kind) == (side, kind)])
            distances = np.abs(found[:, None] - times)
            assert distances.min(axis=1).max() < 0.035
            assert distances.min(axis=0)[(times > 0.05) & (times < 5.9)].max() < 0.035
            assert np.diff(found) == pytest.approx(period, abs=0.02)
    assert {(c.mode, c.treadmill) for c in gait.cycles} == {
        ("running" if style is RUN else "walking", bool(belt))
    }
    assert mean(gait, "speed_m_s") == pytest.approx(speed, rel=0.02)
    assert mean(gait, "stride_length_m") == pytest.approx(speed * period, rel=0.02)
    assert mean(gait, "cadence_steps_min") == pytest.approx(120 / period, rel=0.01)
    assert mean(gait, "step_width_m") == pytest.approx(0.12, abs=0.007)
    assert mean(gait, "stance_time_s") == pytest.approx(period * stance, abs=0.06)
    assert mean(gait, "stance_percent") == pytest.approx(
        100 * mean(gait, "stance_time_s") / period, abs=0.5
    )
    assert mean(gait, "flight_time_s") == pytest.approx(max(0.5 - stance, 0) * period, abs=0.06)
    assert mean(gait, "double_support_percent") == pytest.approx(max(200 * stance - 100, 0), abs=9)


@pytest.mark.parametrize("belt", [0.0, 1.2])
def test_a_limp_is_given_to_the_right_side(stride, belt):
    gait = analyse(stride(lead=0.1, lag=0.45, belt=belt))
    lengths = [mean(gait, "step_length_m", side) for side in ("left", "right")]
    times = [mean(gait, "step_time_s", side) for side in ("left", "right")]
    assert lengths == pytest.approx([0.55 * 1.32 - 0.1, 0.45 * 1.32 + 0.1], abs=0.01)
    assert times == pytest.approx([0.55 * 1.1, 0.45 * 1.1], abs=0.005)


def test_the_curves_run_from_strike_to_strike(stride):
    cycle = analyse(stride()).cycles[1]
    hip, knee = cycle.curves["hip_flexion"], cycle.curves["knee_flexion"]
    assert hip[0] == pytest.approx(hip[100], abs=0.5)
    assert 55 < hip.argmin() < 72 < knee.argmax() < 90
    assert cycle.parameters["knee_flexion_range_deg"] == pytest.approx(np.ptp(knee))


@pytest.mark.parametrize(
    "style",
    [
        {"speed": 0.0, "stance": 0.99, "noise": 0.01},
        {"speed": 0.0},
        {"lag": 0.0},
        {"turn": 0.6},
        {"speed": -1.0},
        {"speed": -1.0, "belt": -1.0},
        {"seconds": 0.02},
        {"parts": ("shoulder", "hip", "knee")},
    ],
    ids=["stand", "march", "jump", "turn", "backwards", "back on a belt", "one frame", "no feet"],
)
def test_what_is_not_gait_says_so(stride, style):
    gait = analyse(stride(**style))
    assert (gait.events, gait.cycles) == ((), ())
    assert gait.notes[0].startswith("No gait was found")


def test_the_sides_get_their_own_signs_at_any_heading(perform):
    phase = 2 * np.pi * np.arange(240) / 66
    values = {"pelvis_list": 4, "pelvis_rotation": 130 + 6}
    for suffix, own in (("_l", phase), ("_r", phase + np.pi)):
        values["hip_flexion" + suffix] = 22 + 22 * np.sin(own)
        values["knee_angle" + suffix] = 60 * np.cos(own).clip(0) ** 2 - 8 * (suffix == "_r")
        values["hip_rotation" + suffix] = -6 if suffix == "_r" else -4
    motion = perform(240, 60.0, **values)
    heading = np.radians(130)
    travel = np.outer(np.arange(240) / 60, [np.cos(heading), 0, -np.sin(heading)]) * 1.3
    motion.people["0"].positions[:] += travel[:, None]
    left, right = (analyse(motion).measured(side=side)[0].curves for side in ("left", "right"))
    assert right["knee_flexion"].min() == pytest.approx(-8, abs=2.5)
    for name, expected in (("obliquity", (4, -4)), ("rotation", (-6, 6))):
        found = [curves[f"pelvis_{name}"].mean() for curves in (left, right)]
        assert found == pytest.approx(expected, abs=1.5), name


def test_toes_that_point_outwards_give_a_positive_foot_progression(stride):
    gait = analyse(stride(toe_out=15))
    for side in ("left", "right"):
        assert mean(gait, "foot_progression_deg", side) == pytest.approx(15, abs=2)


@pytest.mark.parametrize(
    ("slope", "mode"), [(0.55, "upstairs"), (-0.55, "downstairs"), (0.1, "walking")]
)
def test_stairs_are_not_called_walking(stride, slope, mode):
    gait = analyse(stride(speed=0.5, period=1.2, slope=slope))
    assert gait.modes == [mode]
    assert mean(gait, "stride_time_s") == pytest.approx(1.2, abs=0.01)


def test_every_step_counts_even_without_a_whole_cycle_of_its_side(stride):
    gait = analyse(stride(seconds=1.7))
    assert [cycle.side for cycle in gait.cycles] == ["left"]
    assert [step.side for step in gait.steps] == ["left", "right", "left"]
    (step,) = gait.measured_steps(side="right")
    assert step.parameters["step_length_m"] == pytest.approx(0.66, abs=0.02)
    assert step.parameters["swing_time_s"] == pytest.approx(0.38 * 1.1, abs=0.06)


def test_a_closing_step_is_counted_and_kept_out_of_the_means(stride):
    gait = analyse(stride(seconds=1.7))
    gait = replace(gait, steps=(*gait.steps, replace(gait.steps[1], steady=False)))
    counts = gait.sample("walking").counts
    assert (counts["Steps seen"]["right"], counts["Steps in the means"]["right"]) == (2, 1)


def test_someone_who_is_posed_in_place_has_timing_and_angles_but_no_lengths(stride):
    body = mocap.fit(stride(seconds=3, belt=1.2))
    body.people["0"].coordinates[:, [n.startswith("pelvis_t") for n in body.coordinate_names]] = (
        np.nan
    )
    cycle = analyse(body).cycles[0]
    assert cycle.parameters["stride_time_s"] == pytest.approx(1.1, abs=0.01)
    assert np.isnan(cycle.parameters["speed_m_s"]) and not cycle.treadmill
    assert "knee_flexion" in cycle.curves
    with pytest.raises(mocap.MocapError, match="camera moves"):
        mocap.kinetics(body)


def test_a_pause_is_left_out(stride):
    motion = stride(seconds=8)
    track, still = motion.people["0"], round(3.63 * 60)  # in double support
    rows = np.sort(np.concatenate([np.arange(480), np.full(120, still)]))
    paused = Track(np.arange(600), track.positions[rows], track.source[rows])
    gait = analyse(replace(motion, people={"0": paused}))
    assert {cycle.end < 3.7 for cycle in gait.cycles} == {True, False}
    assert all(cycle.end < 3.7 or cycle.start > 5.6 for cycle in gait.cycles)


def test_a_generated_cycle_is_marked_and_kept_out_of_the_means(stride):
    motion = stride()
    feet = [motion.joint_names.index(f"left_{part}") for part in ("heel", "big_toe")]
    motion.people["0"].source[84:150, feet] = Source.GENERATED  # 1.4 to 2.5 s
    gait = analyse(motion)
    (cycle,) = (c for c in gait.cycles if c.side == "left" and c.generated)
    assert (cycle.start, cycle.generated_share) == pytest.approx((1.4, 1), abs=0.03)
    assert cycle not in gait.measured()
    assert {e.side for e in gait.events if e.generated} == {"left"}
    assert "kept out of the means" in gait.notes[0]


def test_no_cycle_spans_a_long_gap_and_a_short_one_is_bridged(stride):
    motion = stride(seconds=9)
    track = motion.people["0"]
    track.positions[60:63] = np.nan
    keep = (track.frames < 200) | (track.frames >= 266)  # a whole cycle has no rows
    gappy = Track(track.frames[keep], track.positions[keep], track.source[keep])
    gait = analyse(replace(motion, people={"0": gappy}))
    assert gait.cycles[0].start == pytest.approx(0.3, abs=0.03)
    assert [c.end - c.start for c in gait.cycles] == pytest.approx([1.1] * 10, abs=0.01)


def test_a_glitch_of_the_standing_foot_is_no_step(stride):
    motion = stride()
    feet = [motion.joint_names.index(f"left_{part}") for part in ("heel", "big_toe")]
    motion.people["0"].positions[100:104, feet] += 0.2
    assert len(analyse(motion).events) == len(analyse(stride()).events)


def test_the_windows_of_a_long_take_leave_no_seams(stride, monkeypatch):
    motion = mocap.fit(stride(seconds=24, fps=30.0, belt=1.2))
    whole = analyse(motion)
    monkeypatch.setattr(stretches, "_WINDOW_SECONDS", 7.0)
    parts = analyse(motion)
    assert [e.time for e in parts.events] == pytest.approx([e.time for e in whole.events], abs=1e-3)
    assert len(parts.cycles) == len(whole.cycles) > 35


@pytest.mark.parametrize(
    ("parts", "angles", "reason"),
    [
        (("shoulder", "hip", "heel", "big_toe"), 3, "no knee"),
        (("hip", "knee", "ankle", "heel", "big_toe"), 7, "from the vertical"),
        (("shoulder", "hip", "knee", "ankle"), 7, "no toes"),
    ],
)
def test_missing_joints_are_explained(stride, parts, angles, reason):
    gait = analyse(stride(parts=parts))
    assert len(gait.cycles[0].curves) == angles
    assert reason in " ".join(gait.notes)


def test_pelvis_markers_show_the_tilt_without_shoulders(data):
    body = mocap.import_path(data / "lab" / "treadmill" / "walk.c3d", range="0:250")
    assert mocap.gait(body)["0"].notes == ()


def test_the_laboratories_events_are_found(data):
    pytest.importorskip("ezc3d")
    from benchmarks.gait import NO_GAIT, RECORDINGS, our_events, reference_events, score

    lab = data / "lab"
    for name in RECORDINGS:
        motion = mocap.import_path(lab / name)
        result = score(our_events(motion), reference_events(lab, name, motion))
        # The run's last toe-off is 25 ms before its last frame, by which the toe has not moved.
        assert result.missed == pytest.approx([9.96] if "running" in name else [], abs=0.01), name
        assert result.added == 0, name
        assert result.mean_error < 0.020, name
    for name in NO_GAIT:
        assert not analyse(mocap.import_path(lab / "gait-lab" / name)).events, name
