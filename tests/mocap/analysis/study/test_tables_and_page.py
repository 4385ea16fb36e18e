"""A study of marker files, through to its tables and the clinician's printed page."""

import csv
import re
import shutil
import subprocess
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import mocap
from mocap.analysis.gait.parameters import Gait
from mocap.analysis.tasks.repetitions import Tasks
from mocap.pipeline.batch import api, worker
from mocap.pipeline.batch.mixed import requests_by_take
from mocap.pipeline.settings import Request
from mocap.viz.clinic.page import Trial, Visit, render

SUBJECT = "=ann"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def results(stride, squats, tmp_path_factory):
    """Two visits of one subject. The takes run in this process."""
    root = tmp_path_factory.mktemp("study")
    walks = {"before": stride(4.0, 30.0, speed=1.0), "after": stride(4.0, 30.0)}
    takes = {f"{visit}/walk": walk for visit, walk in walks.items()} | {"after/squats": squats}
    for name, motion in takes.items():
        target = root / "in" / SUBJECT / f"{name}.trc"
        target.parent.mkdir(parents=True, exist_ok=True)
        mocap.export(motion, root / "made", "trc")[0].rename(target)
    (root / "in" / SUBJECT / "subject.toml").write_text("height = 1.7\nmass = 60")
    (root / "study.toml").write_text("method = 'classical'\n[export]")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "connect", lambda *_: nullcontext(SimpleNamespace(nthreads=lambda: 1)))
        patch.setattr(api, "run_jobs", lambda _, jobs: [(job, worker.finish(job)) for job in jobs])
        mocap.batch(root / "in", root / "out", config=root / "study.toml")
    return root / "out"


def test_the_tables_have_a_row_for_each_cycle_and_repetition_with_its_labels(results):
    trials = [(row["subject"], row["visit"], row["trial"]) for row in rows(results / "trials.csv")]
    assert trials == [
        ("'=ann", *name.split()) for name in ("after squats", "after walk", "before walk")
    ]
    speeds = {row["visit"]: float(row["speed_m_s"]) for row in rows(results / "gait_cycles.csv")}
    assert speeds == pytest.approx({"before": 1.0, "after": 1.2}, abs=0.03)
    assert [(row["trial"], row["task"]) for row in rows(results / "tasks.csv")] == [
        ("squats", "squat")
    ] * 3
    angles = rows(results / "angles.csv")
    assert len(angles) == 400 + 2 * 120
    assert min(float(row["left_hip_abduction_deg"]) for row in angles) < 0  # It stays a number.
    assert len(rows(results / "kinetics.csv")) > 8


def test_the_subjects_file_and_the_configs_tables_are_used(results):
    take = results / SUBJECT / "after" / "walk"
    assert (take / "kinetics" / "person_0_grf.mot").is_file()
    assert list(take.glob("export/*/person_0.trc"))


def test_the_page_pools_a_visit_and_shows_another_as_a_band(results, command):
    before, after = (results / SUBJECT / visit for visit in ("before", "after"))
    assert "several subjects or visits" in command("clinic", "--out", results, status=1).err
    command("clinic", "--out", after, "--compare", before, "--name", "<b>Ann", "--date", "3 May")
    page = (after / "clinic.html").read_text()
    assert "&lt;b&gt;Ann" in page and "<b>Ann" not in page and "3 May" in page
    speeds = re.findall(r"([\d.]+) ±", re.search(r"<td>Speed.*?</tr>", page, re.S)[0])
    assert list(map(float, speeds)) == pytest.approx([1.2, 1.2, 1.2, 1.0], abs=0.03)
    assert page.count('<g class="reference">') == 8
    assert re.search(r"Repetitions.*?>3<", page)


def test_the_page_does_not_depend_on_tables_that_a_spreadsheet_saved(results, command, tmp_path):
    shutil.copytree(results, tmp_path / "copy")
    trials = tmp_path / "copy" / "trials.csv"
    trials.write_text(trials.read_text().replace(",", ";"), "utf-8-sig")
    assert (
        "several subjects or visits" in command("clinic", "--out", f"copy/{SUBJECT}", status=1).err
    )
    command("clinic", "--out", f"copy/{SUBJECT}/before")
    assert f"<h1>{SUBJECT} " in (trials.parent / SUBJECT / "before" / "clinic.html").read_text()


def test_a_rate_for_the_keypoints_leaves_marker_files_at_their_own(stride, tmp_path):
    (markers,) = mocap.export(stride(1.0), tmp_path / "markers", "trc")
    for camera in ("cam0", "cam1"):
        (folder := tmp_path / "keypoints" / camera).mkdir(parents=True)
        (folder / "walk_000000000000_keypoints.json").write_text('{"people": []}')
    takes, warnings = {"markers": markers, "keypoints": tmp_path / "keypoints"}, []
    request = Request("run", {"fps": 30, "seed": 1}, {"units": "mm"})
    mixed = requests_by_take(request, takes, warnings.append)
    assert mixed == {"keypoints": request, "markers": Request("run", {"seed": 1})}
    assert "`fps=` is not applied to the study's marker files." in warnings
    assert requests_by_take(request, {"markers": markers}, print) == {"markers": request}


def test_a_folder_without_results_gets_no_page(command, tmp_path):
    assert "holds no results" in command("clinic", status=1).err
    assert not (tmp_path / "mocap-out").exists()


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="Poppler is not on PATH")
def test_the_page_prints_on_two_sheets_with_each_heading_by_its_data(
    stride, squats, chair, tmp_path
):
    sync_api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on PATH")
    gaits = (stride(4.0, 30.0), stride(3.0, speed=3.2, period=0.7, stance=0.33))
    trials = [Trial("gait", mocap.gait(m)["0"], mocap.tasks(m)["0"], True) for m in gaits]
    squat, rise = (mocap.tasks(body)["0"].repetitions[0] for body in (squats, chair))
    every_row = dict.fromkeys(squat.parameters, 1.0)
    jumps = [replace(squat, task=f"{k}_jump", parameters=every_row) for k in ("squat", "drop")]
    trials += [Trial("tasks", Gait(), Tasks((squat, rise, *jumps)), True)]
    html = render(Visit("Ann", trials, []), None, "", Visit("Adults", trials, []))
    with sync_api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_content(html)
        dashes, stroke = (f"e => getComputedStyle(e).{p}" for p in ("strokeDasharray", "stroke"))
        left, right = (page.eval_on_selector(f"g.{s} .curve", dashes) for s in ("left", "right"))
        assert left == "none" != right
        colours = (page.eval_on_selector(f"g.{s} .curve", stroke) for s in ("left", "right"))
        greys = [np.dot(list(map(int, re.findall(r"\d+", c))), (0.3, 0.59, 0.11)) for c in colours]
        assert greys[0] - greys[1] > 60
        for paper in ("A4", "Letter"):
            page.pdf(path=tmp_path / "page.pdf", format=paper)
            command = ["pdftotext", "-layout", tmp_path / "page.pdf", "-"]
            sheets = subprocess.check_output(command, text=True).split("\f")[:-1]
            assert len(sheets) == 2
            for sheet in sheets:
                headings = re.findall(r"Ann, 1 trial", sheet)
                last_rows = re.findall("Pelvic rotation range|Share of the load", sheet)
                assert 0 < len(headings) == sheet.count("Mean ± SD") == len(last_rows)
