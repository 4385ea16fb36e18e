"""Each guide's commands, and the Python examples, run as they are written."""

import csv
import re
import shutil
import webbrowser
from importlib.util import find_spec

import numpy as np
import pytest

import calib
import mocap
from mocap.body.opensim.model import RAJAGOPAL
from mocap.io.downloads import fetch
from mocap.research.evaluation import datasets
from mocap.research.simulation.camera_ring import look_at_camera
from mocap.research.simulation.scene import simulate
from mocap.viz.viewer.player import Player

GUIDES = {"two-phones", "one-phone", "live", "character", "study", "paper"}
SHELF_FRAMES = range(572, 584)  # All three actors are annotated in these.
MIDDLE = np.array([0.0, 0.0, 1.0])


def can_write_opensim():
    try:
        return bool(find_spec("opensim") and fetch(RAJAGOPAL))
    except mocap.MocapError:
        return False


@pytest.fixture
def follow(root, shell_lines, command, monkeypatch, tmp_path):
    """Runs a guide, checks that the results which it names exist, and returns what was printed."""
    monkeypatch.setattr(webbrowser, "open", lambda url: True)
    monkeypatch.setattr(Player, "run", lambda player: player.step(0.1))

    def run(name):
        page, printed = f"docs/guides/{name}.md", []
        for program, *words in shell_lines(page):
            if program == "cp":
                shutil.copy(*words)
                continue
            assert program == "mocap"
            if words[0] == "kinematics" and not can_write_opensim():
                pytest.skip("the rest of the guide needs the extra `opensim` and its model")
            printed.append(command(*words).out)
        text = (root / page).read_text(encoding="utf-8")
        for path in re.findall(r"`((?:mocap-out|results)/[^` ]+)`", text):
            assert (tmp_path / path).exists(), path
        return printed

    return run


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def thigh(motion):
    positions = motion.people["0"].positions[:]
    hip, knee = (positions[:, motion.joint_names.index(f"left_{n}")] for n in ("hip", "knee"))
    return np.nanmedian(np.linalg.norm(hip - knee, axis=1))


def test_every_guide_has_a_test(root):
    assert {page.stem for page in (root / "docs/guides").glob("*.md")} == GUIDES


def test_two_phones(film, film_board, follow):
    places = {"left": (2.3, -2.3, 1.3), "right": (2.3, 2.3, 1.2)}
    cameras = [look_at_camera(n, np.array(p), MIDDLE, 1000, (1280, 960)) for n, p in places.items()]
    film_board(cameras, MIDDLE, "a1")
    scene = simulate(people=1, seconds=2, rig=calib.Rig(tuple(cameras), up=np.eye(3)[2]))
    film(scene, "videos/left.mp4", "videos/right.mp4")
    shutil.copytree("videos", "take2")
    follow("two-phones")
    for out in ("mocap-out", "take2-out"):
        assert thigh(mocap.load(f"{out}/body.h5")) == pytest.approx(thigh(scene.truth), rel=0.05)
    knee = [
        float(row["left_knee_flexion_deg"]) for row in rows("mocap-out/export/refined/person_0.csv")
    ]
    assert 20 < np.ptp(knee) < 90


def test_one_phone(film, follow):
    film(simulate(people=1, cameras=1, seconds=2), "walk.mp4")
    assert "One camera does not measure depth" in follow("one-phone")[0]
    assert len(rows("mocap-out/export/refined/person_0.csv")) == 60


def test_live(film, follow, monkeypatch):
    sent = []
    monkeypatch.setattr("mocap.io.vmc.VmcSender.send", lambda *pose: sent.append(pose))
    film(simulate(people=1, cameras=2, seconds=8, fps=10), "0", "1")  # files stand in for devices
    follow("live")
    assert calib.read_rig("calibration.toml").names == ("0", "1")
    assert len(sent) > 40
    assert list(mocap.load("mocap-out/body.h5").people) == ["0"]


def test_character(small_scene, follow):
    (figure,) = mocap.export(small_scene.truth, "figure", "glb", person="1", range=":2")
    shutil.move(figure, "avatar.glb")
    mocap.run(mocap.export(small_scene.truth, "take", "trc")[0].parent)
    follow("character")
    assert [edit.kind for edit in mocap.read_edits()] == ["delete", "repair"]


def test_study(data, follow, tmp_path):
    for source, target in {
        "static1.trc": "before/static.trc",
        "walking1.trc": "before/walk.trc",
        "walking2.trc": "after/walk.trc",
        "walking2_grf.mot": "after/walk_grf.mot",
    }.items():
        copy(data / "lab/forces/walker" / source, tmp_path / "study/ann" / target)
    follow("study")
    assert [row["state"] for row in rows("results/trials.csv")] == ["done"] * 3
    assert {row["visit"] for row in rows("results/gait_steps.csv")} == {"before", "after"}


def test_paper(data, follow, monkeypatch, tmp_path):
    """On a few frames of Shelf, and one of CMU's clips."""
    monkeypatch.delenv("MOCAP_DATA", raising=False)
    monkeypatch.setitem(datasets.FRAMES, "shelf", ((SHELF_FRAMES[0], SHELF_FRAMES[-1]),))
    for path in (data / "shelf").rglob("*.*"):
        if all(int(number) in SHELF_FRAMES for number in re.findall(r"\d{3,}", path.name)):
            copy(path, tmp_path / "data" / path.relative_to(data))
    header, *clips = (data / "cmu/index.tsv").read_text(encoding="utf-8").splitlines()
    clip = next(line for line in clips if line.startswith("02_01\t"))
    archive = clip.split("\t")[header.split("\t").index("archive")]
    copy(data / "cmu" / archive, tmp_path / "data/cmu" / archive)
    (tmp_path / "data/cmu/index.tsv").write_text(f"{header}\n{clip}\n", encoding="utf-8")
    capture, refinement, inbetween = follow("paper")
    assert "PCP" in capture and "MPJPE" in refinement and "NPSS" in inbetween


def test_the_python_examples(root, blocks, film, small_scene, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    film(small_scene, *(f"videos/cam{n}.mp4" for n in "123"), calibration="videos/rig.toml")
    names = {}
    for page in sorted((root / "docs").rglob("*.md")):
        for code in blocks(page, "python"):
            exec(code, names)
    assert np.isfinite(names["knee"]).all() and (tmp_path / "walk/person_1.bvh").exists()
