from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mocap
from mocap.analysis.verdict.findings import Level, Moment
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.data import Source
from mocap.io.stagefile.edit_list import OUTCOMES, Edit, EditOutcome
from mocap.research.simulation.faults import draw_take
from mocap.stages.matching.summary import AMBIGUITIES, Ambiguity


def verdict_of(motion):
    return assess(measure_take(motion))


def only_finding(motion):
    verdict = verdict_of(motion)
    assert len(verdict.findings) == 1, verdict.findings
    return verdict.level, f"{verdict.findings[0].title}. {verdict.findings[0].facts}"


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 1, 0), (-1, 0, 0), (1, 2, -2)])
def test_a_clean_take_is_trusted_whatever_is_up(with_cameras, up):
    motion = with_cameras(people=2, up=up)
    turn = Rotation.align_vectors([up], [[0, 0, 1]])[0].as_matrix()
    verdict = verdict_of(replace(motion, rig=motion.rig.transformed(1, turn)))
    assert (verdict.level, verdict.findings) == (Level.GOOD, [])
    assert verdict.summary.startswith("The cameras agree")


def test_a_take_without_cameras_does_not_mention_them(walker):
    verdict = verdict_of(walker())
    assert verdict.level is Level.GOOD
    assert "camera" not in verdict.summary


@pytest.mark.parametrize(
    ("pixels", "level"), [(1.9, Level.GOOD), (4, Level.CHECK), (8, Level.POOR)]
)
def test_a_camera_that_disagrees_is_named(with_cameras, pixels, level):
    found, text = only_finding(with_cameras({"a": 0.5, "b": 0.6, "c": pixels}))
    assert found is level
    assert f"c: off by {pixels:.1f} px" in text
    assert "a:" not in text


def test_three_cameras_outvote_one_but_not_two(with_cameras):
    errors = {"a": 1.0, "b": 1.0, "c": 1.0, "d": 9.0}
    verdict = verdict_of(with_cameras(errors))
    assert (verdict.level, verdict.cameras["d"]) == (Level.GOOD, Level.POOR)
    assert "d: off by 9.0 px" in verdict.findings[0].facts
    assert verdict_of(with_cameras(errors | {"e": 9.0})).level is Level.CHECK
    assert verdict_of(with_cameras(errors | {"e": 9.0, "f": 9.0})).level is Level.POOR


def test_a_suspect_camera_is_named_though_its_error_is_small(with_cameras):
    motion = with_cameras({"a": 1.0, "b": 1.0})
    motion.stats["suspect_cameras"] = {"b": "it is out of sync"}
    verdict = verdict_of(motion)
    assert verdict.level is Level.CHECK
    assert verdict.findings[0].facts.startswith("b: it is out of sync. ")


@pytest.mark.parametrize(("pixels", "level"), [(1.0, Level.CHECK), (8.0, Level.POOR)])
def test_seeing_little_does_not_excuse_a_cameras_error(with_cameras, pixels, level):
    metrics = measure_take(with_cameras({"a": 1.0, "b": 1.0, "c": pixels}))
    metrics.cameras[2] = replace(metrics.cameras[2], seen_share=0.05)
    assert assess(metrics).cameras["c"] is level


def test_two_cameras_are_noted_and_trusted(with_cameras):
    level, text = only_finding(with_cameras({"a": 1.0, "b": 1.0}))
    assert level is Level.GOOD and text.startswith("Only two cameras")


@pytest.mark.parametrize("evidence", ["cameras", "bones", "prior"])
def test_each_kind_of_evidence_reveals_an_error_while_the_cameras_agree(with_cameras, evidence):
    motion = with_cameras()
    track, noise = motion.people["0"], np.random.default_rng(0).normal(size=(60, 19, 3))
    changes, words = {
        "cameras": ({"covariance": np.tile(np.eye(3) * 0.03**2, (60, 19, 1, 1))}, "geometry"),
        "bones": ({"positions": track.positions + 0.025 * noise}, "changing lengths"),
        "prior": ({"measured": track.positions + 0.025 * noise[:, :1]}, "refinement"),
    }[evidence]
    level, text = only_finding(replace(motion, people={"0": replace(track, **changes)}))
    assert level is Level.CHECK and words in text


def test_feet_that_leave_the_floor_for_long_are_found_but_a_jump_is_not(walker):
    motion = walker(count=150)
    positions, frames = motion.people["0"].positions, np.arange(150)[:, None]
    positions[..., 2] += np.interp(frames, [40, 47, 54], [0, 0.4, 0])
    assert verdict_of(motion).findings == []
    positions[..., 2] += np.interp(frames, [80, 90], [0, 0.3])
    level, text = only_finding(motion)
    assert level is Level.CHECK and "floor under them varies by 30 cm" in text
    positions[..., :2] -= 0.9 * positions[..., :2].mean(axis=1, keepdims=True)
    assert only_finding(motion)[0] is Level.GOOD  # So steep a rise is a box or a stair.


def test_a_lasting_shift_of_the_whole_body_is_found_but_a_brief_one_is_not(walker):
    motion = walker(count=150)
    motion.people["0"].positions[30:34, :, 1] += 0.1
    assert verdict_of(motion).findings == []
    motion.people["0"].positions[100:, :, 1] += 0.1
    level, text = only_finding(motion)
    assert level is Level.CHECK and "shifts at once" in text and text.endswith("in frame 100.")


def test_limbs_out_of_view_are_noted_and_the_rest_is_trusted(walker):
    motion = walker()
    motion.people["0"].positions[:, 11:] = np.nan
    level, text = only_finding(motion)
    assert level is Level.GOOD and text.endswith("Person 0: knees, ankles, in frames 0 to 59.")


def test_an_infant_is_no_wrong_unit(walker):
    motion = walker()
    motion.people["0"].positions[:] *= 0.3
    assert verdict_of(motion).findings == []


@pytest.mark.parametrize(
    ("fault", "cameras", "seed", "level"),
    [
        ("sound", 2, 2, Level.GOOD),
        ("lying", 3, 1, Level.GOOD),
        ("half_hidden", 3, 2, Level.GOOD),
        ("wrong_up", 3, 3, Level.CHECK),
        ("exchanged_names", 2, 4, Level.POOR),
    ],
)
def test_the_verdict_follows_the_true_error_of_a_simulated_take(fault, cameras, seed, level):
    take = draw_take(seed, fault=fault, cameras=cameras)
    motion = mocap.triangulate(mocap.match(take.detections, take.rig, up=take.up_option))
    motion = mocap.complete(motion, mocap.CompleteSettings(method="classical"))
    motion = mocap.refine(motion, mocap.RefineSettings(method="classical"))
    error, up_error = take.mean_error(motion), take.up_error(motion)
    deserved = Level.POOR if error > 0.15 else Level(error > 0.05 or up_error > 10)
    assert verdict_of(motion).level is deserved is level


def test_millimetres_taken_for_metres(walker):
    motion = walker()
    motion.people["0"].positions[:] /= 1000
    assert only_finding(motion) == (
        Level.POOR,
        "The size is not that of a person. Person 0: the leg is 0.00086 m long, in frames 0 to 59.",
    )


def test_a_wrong_up_axis(walker):
    assert "leans by 90°" in only_finding(replace(walker(), up=np.array([0.0, 1, 0])))[1]


def test_a_jump_is_found_at_its_frame(walker):
    motion = walker(first=300)
    motion.people["0"].positions[40:] += np.float32([1.5, 0, 0])
    assert "Person 0: the hips jump, in frame 340." in only_finding(motion)[1]


def without_rows(track, gone):
    return replace(
        track, frames=track.frames[~gone], **{k: v[~gone] for k, v in track.arrays().items()}
    )


def test_an_absence_counts_whether_or_not_its_frames_are_listed(walker):
    listed = walker(count=300)
    gone = (np.arange(300) >= 75) & (np.arange(300) < 225)
    listed.people["0"].positions[gone] = np.nan
    omitted = replace(listed, people={"0": without_rows(listed.people["0"], gone)})
    verdict = verdict_of(omitted)
    assert verdict == verdict_of(listed) and verdict.level is Level.CHECK
    assert [finding.moments for finding in verdict.findings] == [(Moment("0", 75, 224),)]


def test_keeping_every_twentieth_frame_is_no_absence(walker):
    motion = walker(count=300)
    thinned = without_rows(motion.people["0"], np.arange(300) % 20 > 0)
    assert verdict_of(replace(motion, people={"0": thinned})).findings == []


def test_one_bad_second_of_a_long_take_is_found_and_its_repair_clears_only_it(with_cameras):
    motion = with_cameras(count=900, people=2)
    noise = np.random.default_rng(0).normal(size=(45, 19, 3))
    for track, start in zip(motion.people.values(), (200, 590), strict=True):
        track.positions[start : start + 45] += (0.08 * noise).astype("f4")
    (finding,) = verdict_of(motion).findings
    first, second = sorted(finding.moments, key=lambda moment: moment.person)
    assert finding.level is Level.CHECK
    assert 190 < first.first < first.last < 255 and 590 < second.first < second.last < 655
    motion.people["0"].positions[:] = with_cameras(count=900).people["0"].positions
    motion.people["0"].source[200:245] = Source.GENERATED
    assert [finding.moments for finding in verdict_of(motion).findings] == [(second,)]


def test_a_finding_on_the_rig_names_everybody_with_their_frames(with_cameras):
    (finding,) = verdict_of(with_cameras({"a": 0.5, "b": 0.6, "c": 8.0}, people=2)).findings
    assert finding.moments == (Moment("0", 0, 59), Moment("1", 10, 59))
    assert finding.facts.endswith("This concerns Person 0 and Person 1, in frames 0 to 59.")


def test_people_who_cannot_be_told_apart_are_named_with_the_frames(walker):
    motion = walker(people=2).with_stat(AMBIGUITIES, (Ambiguity(("0", "1"), 20, 31),))
    assert only_finding(motion) == (
        Level.CHECK,
        "People cannot be told apart. Persons 0 and 1, in frames 20 to 31.",
    )


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (Edit("swap", ("0", "1"), "25:"), {("0", 70), ("2", 70)}),
        (Edit("swap", ("0", "1"), "50:"), {("0", 20), ("1", 20), ("0", 70), ("2", 70)}),
        (Edit("merge", ("0", "1")), {("0", 70), ("2", 70)}),
        (Edit("delete", ("0", "1")), {("2", 70)}),
    ],
)
def test_an_edit_settles_the_doubt_that_it_touches(walker, edit, expected):
    doubts = Ambiguity(("0", "1"), 20, 31), Ambiguity(("1", "2"), 70, 75)
    motion = walker(count=120, people=3).with_stat(AMBIGUITIES, doubts)
    for name in {"swap": "", "merge": "1", "delete": "01"}[edit.kind]:
        del motion.people[name]
    (finding,) = verdict_of(motion.with_stat(OUTCOMES, (EditOutcome(edit),))).findings
    assert {(moment.person, moment.first) for moment in finding.moments} == expected


def test_an_absence_is_not_counted_as_missing_joints(walker):
    motion = walker(count=90)
    motion.people["0"].positions[30:60] = np.nan
    assert (
        "Person 0: absent for 1.0 s, 33% of their time, in frames 30 to 59."
        in only_finding(motion)[1]
    )


def test_a_bystander_does_not_set_the_headline_unless_asked_for(walker):
    motion = walker(people=2)
    motion.people["1"].positions[10:, 9:] = np.nan
    verdict = verdict_of(motion)
    assert (verdict.level, verdict.people) == (Level.GOOD, {"0": Level.GOOD, "1": Level.POOR})
    assert verdict.bystanders == verdict.findings[0].people == ["1"]
    assert verdict_of(replace(motion, settings={"match": {"people": 2}})).level is Level.CHECK
    del motion.people["0"]
    assert verdict_of(motion).level is Level.POOR


def test_somebody_who_has_the_scene_alone_for_seconds_is_no_bystander(walker):
    motion = walker(count=400, people=2)
    motion.people["0"].positions[300:] = motion.people["1"].positions[:300] = np.nan
    assert verdict_of(motion).bystanders == []
    motion.people["1"].positions[340:] = np.nan
    assert verdict_of(motion).bystanders == ["1"]
    motion.people["0"].positions[:200] = np.nan  # The same frames are now much of the take.
    assert verdict_of(motion).bystanders == []


def test_a_second_subject_is_no_bystander(walker, cleaned):
    motion = walker(people=2)
    motion.people["1"] = cleaned(motion, noise=0.03).people["1"]
    assert verdict_of(motion).level is Level.CHECK


def test_mostly_generated_motion_is_poor(walker):
    motion = walker()
    motion.people["0"].source[15:] = Source.GENERATED
    assert only_finding(motion) == (
        Level.POOR,
        "Much of the motion is generated. Person 0: 75% of the limb joints, in frames 15 to 59.",
    )


def test_cleaning_cannot_hide_a_poor_measurement(walker, cleaned):
    level, text = only_finding(cleaned(walker(), noise=0.1))
    assert level is Level.POOR and text.startswith("The joints are imprecise")


def test_a_brief_appearance(walker):
    motion = walker(count=200, people=2)
    motion.people["1"].positions[6:] = np.nan
    assert "Person 1, a bystander: 0.2 s, in frames 10 to 15." in only_finding(motion)[1]


def test_people_with_no_known_joint_are_not_counted(with_cameras):
    motion = with_cameras()
    motion.people["0"].positions[:] = np.nan
    verdict = verdict_of(motion)
    assert (verdict.level, verdict.headline) == (Level.POOR, "Nobody was found in this take")
