from dataclasses import replace

import numpy as np
import pytest

import mocap
from mocap.analysis import stretches
from mocap.body.contact import GRAVITY
from mocap.io.forces import read_forces
from mocap.stages.anatomy.correction import LASTING_ERROR

MASS = 60.0
WEIGHT = MASS * GRAVITY


def kinetics(motion, folder=None, **settings):
    return mocap.kinetics(motion, folder, mocap.KineticsSettings(**{"mass": MASS} | settings))["0"]


def read_table(path):
    names, *rows = path.read_text().split("endheader")[1].strip().splitlines()
    return dict(zip(names.split(), np.loadtxt(rows).T, strict=True))


def moment(result, name):
    return result.moments[:, result.coordinate_names.index(name)]


@pytest.fixture(scope="module")
def walk(stride):
    return mocap.fit(stride(seconds=3.5, up=(0, 1, 0)))


def test_a_squat_loads_both_feet_alike_and_the_knee_extensors(squats):
    result = kinetics(squats)
    assert result.forces[10:40, :, 1] == pytest.approx(WEIGHT / 2, rel=0.02)
    assert result.forces[:, :, 1].sum(axis=1).mean() == pytest.approx(WEIGHT, rel=0.005)
    assert result.forces[100, 0, 1] > 1.05 * WEIGHT / 2  # The descent is braked at the bottom.
    assert result.forces[20, 0, 2] == pytest.approx(-result.forces[20, 1, 2], abs=2)
    assert -1.3 < moment(result, "knee_angle_r")[100] / MASS < -0.4
    power = result.powers[:, result.coordinate_names.index("knee_angle_r")]
    assert power[80] < -20 < 20 < power[120]
    assert result.notes == ()


def test_the_force_is_mass_times_acceleration(crouch):
    time = np.arange(150) / 50
    result = kinetics(crouch(np.full(150, 5.0), lift=0.01 * np.sin(2 * np.pi * time)))
    expected = MASS * (GRAVITY - 0.01 * (2 * np.pi) ** 2 * np.sin(2 * np.pi * time))
    assert result.forces[20:-20, :, 1].sum(axis=1) == pytest.approx(expected[20:-20], abs=6)


def test_a_landing_keeps_its_impulse(crouch):
    time, fall, impact = np.arange(160) / 200, 0.3, 0.08
    phase = ((time - fall) / impact).clip(0, 1)
    braking = np.pi / 2 * fall / impact * np.sin(np.pi * phase)  # in g; it stops the fall
    lift = GRAVITY * np.cumsum(np.cumsum(braking - (time < fall))) / 200**2
    sunk = np.where(time < fall, 0, lift[round(fall * 200)] - lift)
    knee = 2 * np.degrees(np.arccos(np.cos(np.radians(10)) - sunk / 0.8))
    result = kinetics(crouch(knee, (lift - lift[round(fall * 200)]).clip(0), fps=200.0))
    total = result.forces[:, :, 1].sum(axis=1) / WEIGHT
    assert result.cutoff == 20 and not total[:56].any()
    assert total.sum() / 200 == pytest.approx(0.8, rel=0.02)
    assert time[total.argmax()] == pytest.approx(fall + impact / 2, abs=0.015)


def test_legs_that_stand_apart_push_along_their_length(crouch):
    wide = {"hip_adduction_l": -12, "hip_adduction_r": -12}
    left, right = kinetics(crouch(np.full(50, 5.0), **wide)).forces[25]
    assert left[2] / left[1] == pytest.approx(np.tan(np.radians(12)), abs=0.04)
    assert left[2] == pytest.approx(-right[2], abs=2)


def test_a_lean_that_is_unsure_shifts_less_weight(crouch):
    leaning = mocap.fit(crouch(np.full(50, 5.0), lumbar_bending=10))
    sure, unsure = (
        abs(kinetics(body).forces[25, 0, 1] / WEIGHT - 0.5)
        for body in (leaning, leaning.with_stat(LASTING_ERROR, 0.07))
    )
    assert sure > 0.05 and 0.1 * sure < unsure < 0.6 * sure


def test_in_walking_a_foot_brakes_then_pushes_and_the_swinging_one_is_free(walk):
    result = kinetics(walk)
    heading = np.diff(walk.world.in_ground(walk.people["0"].positions[[0, -1], 0]), axis=0)[0]
    ahead = result.forces[:, 0] @ heading / np.linalg.norm(heading)
    assert ahead[round(1.47 * 60)] < -10 < 10 < ahead[round(2.0 * 60)]
    assert not result.forces[round(2.3 * 60), 0].any()
    assert result.forces[84:150, :, 1].sum(axis=1).mean() == pytest.approx(WEIGHT, rel=0.02)
    assert [stance["side"] for stance in result.stances][:3] == ["left", "right", "left"]


@pytest.mark.parametrize("unseen", [mocap.Source.MISSING, mocap.Source.GENERATED])
def test_windows_leave_no_seams_and_a_gap_has_no_numbers(squats, monkeypatch, unseen):
    whole = kinetics(squats)
    monkeypatch.setattr(stretches, "_WINDOW_SECONDS", 3.0)
    assert kinetics(squats).moments == pytest.approx(whole.moments, abs=0.01)
    source = squats.people["0"].source.copy()
    source[140:170] = unseen
    gappy = kinetics(replace(squats, people={"0": replace(squats.people["0"], source=source)}))
    assert np.flatnonzero(np.isnan(gappy.forces[:, 0, 1])).tolist() == list(range(140, 170))


def test_a_few_generated_frames_at_the_end_have_numbers(squats):
    source = squats.people["0"].source.copy()
    source[:10] = source[-3:] = mocap.Source.GENERATED
    result = kinetics(replace(squats, people={"0": replace(squats.people["0"], source=source)}))
    assert np.flatnonzero(np.isnan(result.forces[:, 0, 1])).tolist() == list(range(10))


def test_a_chair_gives_no_numbers_and_says_so(chair, tmp_path):
    result = kinetics(chair, tmp_path)
    assert np.isnan(result.forces[:75]).all() and np.isnan(result.moments[:75]).all()
    assert result.forces[150:, :, 1] == pytest.approx(WEIGHT / 2, rel=0.03)
    assert "such as a chair" in result.notes[0]
    assert np.isfinite(read_table(tmp_path / "person_0_id_loads.mot")["ground_force_r_vy"]).all()


def test_without_a_mass_the_files_are_in_body_weights_and_named_so(squats, command, tmp_path):
    mocap.save(squats, tmp_path / "mocap-out" / "body.h5")
    folder = tmp_path / "mocap-out" / "kinetics"
    assert "body weights" in command("kinetics").err
    assert read_table(folder / "person_0_grf_bw.mot")["ground_force_l_vy"][20] == pytest.approx(
        0.5, 0.02
    )
    (tmp_path / "study.toml").write_text("[kinetics]\nmass = 60")
    command("kinetics", "--config", "study.toml")
    assert read_table(folder / "person_0_grf.mot")["ground_force_l_vy"][20] == pytest.approx(
        294, 0.02
    )
    assert not list(folder.glob("*_bw.*"))


def test_an_opencap_session_gives_the_mass(crouch, command, tmp_path):
    (trc,) = mocap.export(crouch(np.full(50, 5.0)), tmp_path / "session" / "MarkerData", "trc")
    (tmp_path / "session" / "sessionMetadata.yaml").write_text("mass_kg: 80\nheight_m: 1.7\n")
    command("import", trc)
    assert "Next: mocap kinematics --mass 80" in command("kinetics").out
    forces = read_table(tmp_path / "mocap-out" / "kinetics" / "person_0_grf.mot")
    assert forces["ground_force_l_vy"][20] == pytest.approx(40 * GRAVITY, 0.02)


def test_measured_forces_find_their_feet_and_show_the_mass(walk, tmp_path):
    estimated = kinetics(walk, tmp_path)
    text = (tmp_path / "person_0_grf.mot").read_text()
    (tmp_path / "plates.mot").write_text(text.replace("_r_", "_2_").replace("_l_", "_1_"))
    measured = kinetics(walk, mass=None, forces=str(tmp_path / "plates.mot"))
    assert measured.mass == pytest.approx(MASS, rel=0.01)
    is_loaded = estimated.forces[..., 1] > 20
    assert measured.forces[is_loaded] == pytest.approx(estimated.forces[is_loaded], abs=0.01)
    assert np.abs(measured.moments - estimated.moments).mean() < 0.3
    with pytest.raises(mocap.MocapError, match=r"show 60\.\d kg.*132 kg"):  # pounds
        kinetics(walk, mass=132, forces=str(tmp_path / "plates.mot"))


def test_a_foot_beside_the_plates_has_no_numbers(walk, tmp_path):
    kinetics(walk, tmp_path)
    path = tmp_path / "person_0_grf.mot"
    path.write_text(path.read_text().replace("ground_force_l_v", "unused_"))
    result = kinetics(walk, forces=str(path))
    assert np.isnan(moment(result, "knee_angle_l")[100]) and np.isnan(result.forces[100, 0, 1])
    assert np.isfinite(moment(result, "knee_angle_r")).all()


def test_forces_from_elsewhere_and_a_mass_for_two_are_refused(walk, squats, tmp_path):
    kinetics(squats, tmp_path)
    path = tmp_path / "person_0_grf.mot"
    table = read_table(path)
    table |= {name: values + 5 for name, values in table.items() if name.endswith("pz")}
    np.savetxt(path, np.column_stack(list(table.values())), header=" ".join(table), comments="")
    with pytest.raises(mocap.MocapError, match="share their clock"):
        kinetics(squats, forces=str(path))
    with pytest.raises(mocap.MocapError, match="`person=`"):
        kinetics(replace(walk, people=dict.fromkeys("01", walk.people["0"])))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header"),
        ("time\tknee_angle_r\n0\t1\n1\t1\n", "no columns like"),
        ("time\tf_vx\tf_vy\tf_vz\n0\t0\t1\t0\n1\t0\t1\t0\n", "'f_px' is missing"),
        ("time\tf_vx\n1\t0\n0\t0\n", "line 3 has no time"),
        ("time f_vx f_vy f_vz f_px f_py f_pz\n0 0 9 0 0 0 0\n1 0 inf 0 0 0 0", "f_v .* at 1 s"),
        ("time f_vx f_vy f_vz f_px f_py f_pz\n0 0 9 0 0 0 0\n1 0 9 0 nan 0 0", "f_p .* at 1 s"),
    ],
)
def test_a_file_that_holds_no_forces_is_refused(walk, tmp_path, text, cause):
    (tmp_path / "bad.mot").write_text(text)
    with pytest.raises(mocap.MocapError, match=f"bad.mot.*{cause}"):
        read_forces(tmp_path / "bad.mot", walk.world)


def test_the_plates_of_a_c3d_file_push_up_under_the_feet(data):
    path = data / "formats" / "motion" / "Eb015pi.c3d"
    motion = mocap.import_path(path)
    world = mocap.fit(motion).world
    points = world.in_ground(motion.people["0"].positions[:])
    for plate in read_forces(path, world):
        peak = plate.force[:, 1].argmax()
        assert 700 < plate.force[peak, 1] < 900
        row = round((plate.times[peak] - world.time_offset) * motion.fps)
        row -= motion.people["0"].frames[0]
        assert np.nanmin(np.linalg.norm(points[row] - plate.point[peak], axis=1)) < 0.12


@pytest.mark.parametrize(
    ("trial", "limits"),
    [
        ("walking1", {"vertical": 5, "forward": 2.5, "sideways": 2.5, "moments": 1}),
        ("DJ1", {"vertical": 15, "worst peak %": 15}),
    ],
)
def test_the_estimate_is_near_a_laboratorys_plates(data, trial, limits):
    from benchmarks.kinetics import COLUMNS, errors, load

    found = errors(load(data / "lab" / "forces" / "walker" / f"{trial}.trc", MASS))
    for name, limit in (limits | {"no number %": 0}).items():
        assert found[COLUMNS.index(name)] <= limit, name


def test_opensims_inverse_dynamics_agrees(walk, rajagopal, tmp_path):
    import opensim

    mocap.inverse_kinematics(walk, tmp_path / "kinematics", mocap.KinematicsSettings(mass=MASS))
    kinetics(walk, tmp_path / "kinetics")
    opensim.InverseDynamicsTool(str(tmp_path / "kinetics" / "person_0_id_setup.xml")).run()
    ours = read_table(tmp_path / "kinetics" / "person_0_moments.sto")
    theirs = read_table(tmp_path / "kinetics" / "opensim_person_0_moments.sto")
    for name in ours.keys() - {"time"}:
        difference = ours[name] - np.interp(ours["time"], theirs["time"], theirs[name])
        assert np.abs(difference[10:-10]).mean() < 0.0015 * WEIGHT * 1.7, name
