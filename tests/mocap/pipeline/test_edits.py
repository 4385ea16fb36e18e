"""Edits, in memory and in an output folder."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mocap
from mocap import Edit, MocapError, Source, apply_edit
from mocap.io.stagefile.edit_list import OUTCOMES, append_edit, remove_edit
from mocap.pipeline.config import make_request
from mocap.pipeline.edits.applying import apply_pending
from mocap.pipeline.edits.identity import identify, with_sightings
from mocap.pipeline.inputs import locate
from mocap.pipeline.runner import start_run

OUT = Path("mocap-out")


def assert_same_people(a, b):
    assert set(a.people) == set(b.people)
    for name, track in a.people.items():
        np.testing.assert_array_equal(track.frames, b.people[name].frames)
        np.testing.assert_array_equal(track.positions, b.people[name].positions)


@pytest.mark.parametrize("seed", range(5))
def test_a_swap_exchanges_its_range_and_is_its_own_inverse(walker, monkeypatch, seed):
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 7)
    start, end = np.sort(np.random.default_rng(seed).choice(60, 2, replace=False))
    motion, swap = walker(people=2), Edit("swap", (0, 1), f"{start}:{end}")
    swapped = apply_edit(motion, swap)
    taken = swapped.people["1"].positions[np.searchsorted(swapped.people["1"].frames, start)]
    np.testing.assert_array_equal(taken, motion.people["0"].positions[start])
    assert_same_people(apply_edit(swapped, swap), motion)


def test_merging_leaves_empty_rows_between_and_prefers_the_first(walker):
    motion = walker(people=2)
    apart = apply_edit(apply_edit(motion, Edit("trim", "0", ":20")), Edit("trim", "1", "25:"))
    (track,) = apply_edit(apart, Edit("merge", "0,1")).people.values()
    assert (track.source[:, 0] == Source.MEASURED).sum() == 55
    motion.people["0"].positions[30, 3] = np.nan
    merged = apply_edit(motion, Edit("merge", "0,1")).people["0"].positions
    np.testing.assert_array_equal(merged[30, 3], motion.people["1"].positions[20, 3])
    np.testing.assert_array_equal(merged[:30], motion.people["0"].positions[:30])


def test_an_edit_follows_its_person_and_never_hits_another(walker):
    motion = walker(people=2)
    delete = with_sightings(Edit("delete", "1"), motion)
    renumbered = replace(motion, people={"0": motion.people["1"], "1": motion.people["0"]})
    assert list(apply_edit(renumbered, delete).people) == ["1"]
    (outcome,) = apply_pending(renumbered, [delete]).stat(OUTCOMES)
    assert outcome.applied.people == ("0",)
    with pytest.raises(MocapError, match="person 1"):
        apply_edit(replace(motion, people={"1": motion.people["0"]}), delete)


def test_a_swap_is_dropped_once_the_tracker_gets_it_right(walker):
    motion, swap = walker(people=2), Edit("swap", "0,1", "30:")
    mixed_up = apply_edit(motion, swap)
    swap = with_sightings(swap, mixed_up)
    assert_same_people(apply_edit(mixed_up, swap), motion)
    with pytest.raises(MocapError):
        apply_edit(motion, swap)


@pytest.mark.parametrize(
    "later", [Edit("trim", "0", "29:35"), Edit("trim", range="29:35"), Edit("swap", "0,1", "35:")]
)
def test_a_repair_outlasts_a_later_edit_beside_it(walker, later):
    motion = walker(people=2)
    repair = with_sightings(Edit("repair", "0", "30:34"), motion)
    assert identify(repair, apply_edit(motion, later)).people == ("0",)


@pytest.mark.parametrize("joints", [(), ("left_elbow", "left_wrist")])
def test_a_repair_changes_only_its_frames_joints_and_person(walker, joints):
    motion = walker(people=2)
    truth = motion.people["0"].positions.copy()
    touched = np.zeros(truth.shape[:2], bool)
    touched[30:34, [motion.joint_names.index(j) for j in joints or motion.joint_names]] = True
    motion.people["0"].positions[touched] += 1
    motion.people["0"] = replace(motion.people["0"], views=np.full(touched.shape, 3, np.uint8))
    result = apply_edit(motion, Edit("repair", "0", "30:34", joints))
    track = result.people["0"]
    assert result.people["1"] is motion.people["1"] and result.stage == "refined"
    np.testing.assert_array_equal(track.positions[~touched], truth[~touched])
    np.testing.assert_array_equal(track.source == Source.GENERATED, touched)
    np.testing.assert_array_equal(track.views == 0, touched)
    assert np.linalg.norm(track.positions - truth, axis=-1)[touched].mean() < 0.1


def test_a_person_whose_legs_are_never_seen_is_repaired_without_them(walker):
    motion = walker()
    track, parts = motion.people["0"], ("knee", "ankle", "heel", "toe")
    is_leg = np.array([name.endswith(parts) for name in motion.joint_names])
    track.positions[:, is_leg], track.source[:, is_leg] = np.nan, Source.MISSING
    repaired = apply_edit(motion, Edit("repair", "0", "30:34")).people["0"]
    assert np.isnan(repaired.positions[:, is_leg]).all() and not repaired.source[:, is_leg].any()
    assert (repaired.source[30:34, ~is_leg] == Source.GENERATED).all()
    assert np.nanmean(np.linalg.norm(repaired.positions - track.positions, axis=-1)[30:34]) < 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[edit]]\nkind = 'delete'\npeple = [1]", "edit 1.*did you mean people"),
        ("[[edit]]\nkind = 'swap'\npeople = [1, 1]\nrange = '3:'", "two different people"),
        ("[[edit]]\nkind = 'cut'", "kind is 'cut', and must be one of swap, merge"),
        ("[[edit]]\nkind = 'repair'\nrange = '3:'", "both ends"),
        ("[edit]\nkind = 'trim'", r"\[\[edit\]\]"),
        ("kind = ", "not valid TOML"),
    ],
)
def test_a_wrong_list_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "edits.toml").write_text(text)
    with pytest.raises(MocapError, match=f"edits.toml.*{message}"):
        mocap.read_edits(tmp_path)


@pytest.mark.parametrize("text", ["", "edit = []", "edit = [{kind = 'delete', people = 1}]"])
def test_an_edit_is_added_to_any_list_and_taken_out_again(tmp_path, text):
    (tmp_path / "edits.toml").write_text(text)
    before = mocap.read_edits(tmp_path)
    edit = Edit("repair", 'a"b', "1:4", text="x\ny", settings={"variety": 0.5})
    for _ in range(2):
        append_edit(tmp_path, edit)
        assert mocap.read_edits(tmp_path) == [*before, edit]
        remove_edit(tmp_path, -1)


@pytest.fixture(scope="module")
def _finished(_small_take, tmp_path_factory):
    out, request = tmp_path_factory.mktemp("out"), make_request("run", "classical", {"fps": 25})
    with start_run(out, request, locate(_small_take)) as run:
        run.execute()
    return out


@pytest.fixture
def before(command, _finished):
    """The bytes of each stage file of a finished take in OUT."""
    shutil.copytree(_finished, OUT)
    return contents()


def contents():
    return {file.name: file.read_bytes() for file in OUT.glob("*.h5")}


def people(stage):
    return list(mocap.load(OUT / f"{stage}.h5").people)


def test_every_stage_sees_an_edit_and_undo_restores_them(command, before):
    command("edit", "delete", "--person", 0)
    assert people("matches") == people("refined") == people("body") == ["1"]
    command("triangulate", "--force")
    assert people("triangulated") == ["1"]
    assert command("edit", "list").out == "1. delete person 0\n"
    command("edit", "undo")
    assert contents() == before and not (OUT / "backups").exists()


def test_repairs_survive_a_new_refinement(command, before):
    for span in ("10:13", "20:23"):
        command("edit", "repair", "--person", 1, "--range", span, "--seed", 3)
    one_by_one = contents()
    command("refine", "--force")
    assert contents() == one_by_one
    command("refine", "--method", "butterworth")
    track = mocap.load(OUT / "refined.h5").people["1"]
    generated = track.frames[(track.source == Source.GENERATED).all(axis=1)]
    assert generated.tolist() == [10, 11, 12, 20, 21, 22]


def test_repairs_of_inbetween_become_edits(command, before):
    command("inbetween", OUT, "--range", "10:13", "--person", 1, "--variety", 0.3)
    shown = mocap.load(OUT / "inbetween.h5").people["1"].positions
    np.testing.assert_array_equal(mocap.load(OUT / "refined.h5").people["1"].positions, shown)
    command("inbetween", OUT, "--range", "20:23", "--out", "elsewhere")
    assert [(e.range, e.settings) for e in mocap.read_edits(OUT)] == [("10:13", {"variety": 0.3})]


def test_an_edit_that_cannot_be_made_changes_nothing(command, before):
    assert "no person 7" in command("edit", "delete", "--person", 7, status=1).err
    assert "frames 0 to" in command("edit", "trim", "--range", "900:", status=1).err
    wrong = ("edit", "repair", "--range", "10:13", "--joints", "left_wirst")
    assert "did you mean left_wrist" in command(*wrong, status=1).err
    assert mocap.read_edits(OUT) == [] and contents() == before


def test_an_edit_that_no_longer_fits_is_kept_with_a_note(command, before):
    command("edit", "swap", "--people", "0,1", "--frame", 20)
    assert "no longer fits" in command("triangulate", "--people", 1).err
    assert len(mocap.read_edits(OUT)) == 1 and people("triangulated") == ["0"]


def test_a_list_changed_by_hand_is_never_ignored_and_keeps_its_comments(command, before):
    text = "# the start\r\n[[edit]]\r\nkind = 'Trim'\r\nrange = ':20'\r\n"
    (OUT / "edits.toml").write_text(text, "utf-8-sig")
    assert "mocap edit apply" in command("export", status=1).err
    command("edit", "delete", "--person", 1)
    command("edit", "undo")
    assert mocap.load(OUT / "body.h5").people["0"].frames.tolist() == list(range(20))
    assert "# the start" in (OUT / "edits.toml").read_text()


def test_a_file_saved_by_the_user_is_edited_once_and_can_be_restored(walker, tmp_path):
    motion, path = walker(20, people=2), tmp_path / "refined.h5"
    mocap.save(motion, path)
    swap = mocap.edit(tmp_path, Edit("swap", "0,1", "15:"))
    mocap.save(mocap.load(path), path)
    mocap.edit(tmp_path, Edit("trim", range="0:"))
    assert_same_people(mocap.load(path), apply_edit(motion, swap))
    assert mocap.undo(tmp_path, 1) == swap
    assert_same_people(mocap.load(path), motion)
