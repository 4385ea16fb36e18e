import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from rich.console import Console
from scipy.io import savemat

from mocap.errors import MocapError
from mocap.research.evaluation import capture, datasets
from mocap.research.evaluation.protocol import annotated_joints
from mocap.research.evaluation.table import Column, Row, Table
from mocap.research.simulation.scene import simulate
from mocap.research.simulation.scene_files import write_take

COUNT = 24


@pytest.fixture(scope="module")
def scene():
    return simulate(people=3, cameras=3, seconds=COUNT / 25, fps=25.0, seed=1)


@pytest.fixture
def shelf(scene, tmp_path, monkeypatch):
    """A simulated take laid out as Shelf is, at data/shelf."""
    monkeypatch.setitem(datasets.FRAMES, "shelf", ((0, COUNT - 1),))
    monkeypatch.delenv("MOCAP_DATA", raising=False)
    folder = tmp_path / "data" / "shelf"
    write_take(scene, folder)
    (folder / "Calibration").mkdir()
    shutil.move(folder / "calibration.toml", folder / "Calibration")
    actors = np.empty((1, 3), object)
    for actor, track in enumerate(scene.truth.people.values()):
        actors[0, actor] = cells = np.empty((COUNT, 1), object)
        for frame, pose in enumerate(
            annotated_joints(track.positions, scene.truth.joint_names, "shelf")
        ):
            cells[frame, 0] = pose if frame >= 4 * actor else np.empty((1, 0))
    savemat(folder / "actorsGT.mat", {"actor3D": actors})
    return folder


def rows_of(result, table=0):
    return {row["name"]: row for row in json.loads(result.out)["tables"][table]["rows"]}


def test_each_stage_gets_a_row_beside_the_paper(command, shelf):
    rows = rows_of(command("eval", "--dataset", "shelf", "--config", "classical", "--json"))
    assert list(rows) == ["triangulated", "completed", "refined", "body", "paper"]
    assert rows["refined"]["pcp"] > 90
    assert 1 < rows["refined"]["accel_mm"] < rows["triangulated"]["accel_mm"]
    assert (rows["paper"]["pcp"], rows["paper"]["recall"]) == (98.5, None)


def test_subsets_give_the_mean_of_the_runs_with_those_cameras(command, shelf):
    common = ("eval", "--dataset", "shelf", "--config", "classical", "--json")
    result = command(*common, "--subsets", "2")
    pairs = {name: row["pcp_refined"] for name, row in rows_of(result, 1).items()}
    assert list(pairs) == ["cam1,cam2", "cam1,cam3", "cam2,cam3"]
    assert rows_of(result)["refined"]["pcp"] == pytest.approx(np.mean(list(pairs.values())))
    assert rows_of(command(*common, "--cameras", "3,1"))["refined"]["pcp"] == pairs["cam1,cam3"]
    assert "from 2 to the 3 cameras" in command(*common, "--subsets", "4", status=1).err


def test_the_model_runs_for_each_seed_and_the_classical_method_once(command, shelf, monkeypatch):
    calls = []

    def complete(motion, settings):
        calls.append((settings.method, settings.seed, settings.ckpt))
        shift = np.float32([0, 0, settings.seed])
        people = {n: replace(t, positions=t.positions + shift) for n, t in motion.people.items()}
        return replace(motion, people=people)

    monkeypatch.setattr(capture, "complete", complete)
    monkeypatch.setattr(capture, "refine", lambda motion, _: motion)
    ckpt = shelf / "own.safetensors"
    ckpt.touch()
    rows = rows_of(command("eval", "--dataset", "shelf", "--seeds", 2, "--ckpt", ckpt, "--json"))
    assert calls == [("mmdm", 0, str(ckpt)), ("mmdm", 1, str(ckpt)), ("classical", 0, None)]
    pcp = rows["triangulated"]["pcp"]  # seed 1 is a metre off, and scores nothing
    assert rows["refined"]["pcp"] == pytest.approx(pcp / 2)
    assert rows["refined"]["spread"]["pcp"] == pytest.approx(pcp / 2**0.5)
    assert (rows["refined, classical"]["pcp"], rows["refined, classical"]["spread"]) == (pcp, {})


def test_without_keypoints_it_detects_on_the_scored_images_alone(scene, shelf, monkeypatch):
    from mocap.io.video.sources import numbered_images

    def detect(sources, *_, **__):
        found.update({n: [frame for frame, _ in numbered_images(p)] for n, p in sources.items()})
        views = tuple(
            replace(
                v, frames=v.frames[:2], counts=v.counts[:2], keypoints=v.keypoints[: v.starts[2]]
            )
            for v in scene.detections.views
        )
        return replace(scene.detections, views=views)

    found = {}
    monkeypatch.setattr("mocap.stages.detection.stage.detect", detect)
    shutil.rmtree(shelf / "keypoints")
    with pytest.raises(MocapError, match="neither keypoints/ nor"):
        datasets.load_benchmark("shelf", shelf)
    for camera in (1, 2, 3):
        (shelf / f"Camera{camera}").mkdir()
        for frame in (0, 1, 700):
            Image.new("RGB", (4, 4)).save(shelf / f"Camera{camera}/set4-c{camera}-{frame:05}.png")
    benchmark = datasets.load_benchmark("shelf", shelf)
    assert found == {"Camera1": [0, 1], "Camera2": [0, 1], "Camera3": [0, 1]}
    assert benchmark.truth.frames.tolist() == [0, 1]
    assert any(f"Only 2 of the protocol's {COUNT}" in note for note in benchmark.detections.notes)


def test_where_the_data_is_looked_for(shelf, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert datasets.find_dataset("shelf").resolve() == shelf
    other = shutil.copytree(shelf, tmp_path / "other" / "shelf")
    monkeypatch.setenv("MOCAP_DATA", str(other.parent))
    assert datasets.find_dataset("shelf") == other
    assert (
        datasets.find_dataset("shelf", shelf)
        == datasets.find_dataset("shelf", shelf.parent)
        == shelf
    )
    with pytest.raises(MocapError, match=r"nowhere.*campar\.in\.tum\.de"):
        datasets.find_dataset("shelf", "nowhere")


@pytest.mark.parametrize("length", [0, 100, 300, 5000])
def test_a_cut_off_annotation_file_is_named(command, shelf, length):
    path = shelf / "actorsGT.mat"
    path.write_bytes(path.read_bytes()[:length])
    assert (
        "actorsGT.mat is not the annotation" in command("eval", "--dataset", "shelf", status=1).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("panoptic", "Choose from shelf, campus, cmu"),
        ("campus --task refine", "campus has no --task 'refine'"),
        ("rendered", "The lab data set was not found"),
        ("rendered --seeds 2", "no use for --seeds"),
        ("cmu --subsets 2", "no use for --subsets"),
        ("shelf --split val", "no use for --split"),
        ("cmu --split train", "Choose test or val"),
        ("shelf --ckpt absent", "does not exist"),
        ("campus", "Get Campus from"),
        ("shelf --cameras 1", "only one camera"),
    ],
)
def test_bad_options_get_a_message(command, shelf, arguments, message):
    assert message in command("eval", "--dataset", *arguments.split(), status=1).err


def test_another_task_gets_its_options_and_is_printed_as_text(command, shelf, monkeypatch):
    def evaluate(data, *, progress, **options):
        given.update(options, data=data.resolve())
        rows = [Row("[i]spline", {"mm": 1.234})]
        return [Table("[b]Gaps", [Column("mm", "mm", 2)], rows, ["[/]"])]

    given = {}
    monkeypatch.setattr("mocap.research.evaluation.cmu_completion.evaluate_completion", evaluate)
    cmu = shelf.with_name("cmu")
    cmu.mkdir()
    (cmu / "index.tsv").touch()
    out = command("eval", "--dataset", "cmu", "--seed", 5, "--seeds", 2).out
    assert given == {"data": cmu, "split": "test", "seeds": (5, 6), "ckpt": None, "device": "auto"}
    assert all(text in out.split() for text in ("[b]Gaps", "[i]spline", "1.23", "[/]"))


def test_the_widest_table_fits_a_terminal_and_nan_is_null():
    runs = [dict.fromkeys((c.key for c in capture._COLUMNS), value) for value in (100.0, 102.0)]
    rows = [Row.of_runs("completed, classical", runs), Row("none", {"pcp": float("nan")})]
    table = Table("Shelf", capture._COLUMNS, rows)
    with (screen := Console(width=80)).capture() as shown:
        screen.print(table)
    assert "completed, classical" in shown.get()
    assert (shown.get().count("101.0"), shown.get().count("±1.41")) == (8, 8)
    assert table.to_dict()["rows"][1]["pcp"] is None


@pytest.mark.parametrize(
    ("name", "counts"), [("shelf", [279, 37, 161]), ("campus", [49, 189, 138])]
)
def test_the_real_annotations(data, name, counts):
    truth = datasets.load_truth(name, data)
    assert np.isfinite(truth.positions).all(axis=(2, 3)).sum(axis=0).tolist() == counts


def test_campus_by_the_classical_method(command, data):
    result = command(
        "eval", "--dataset", "campus", "--data", data, "--config", "classical", "--json"
    )
    assert rows_of(result)["refined"]["pcp"] >= 95


@pytest.mark.parametrize(
    ("name", "pcp", "mpjpe"), [("shelf", 97.84, 45.4), ("campus", 97.23, 67.4)]
)
def test_the_default_model_keeps_its_documented_scores(command, data, name, pcp, mpjpe):
    """The figures are those of docs/results.md."""
    refined = rows_of(command("eval", "--dataset", name, "--data", data, "--json"))["refined"]
    assert refined["pcp"] > pcp - 0.1
    assert refined["mpjpe_mm"] < mpjpe + 0.1


def test_the_default_model_keeps_its_score_with_two_cameras(command, data):
    """With all cameras an untrained network scores as well. Here it gets about 91 and 60 mm."""
    arguments = ("--data", data, "--cameras", "Camera0,Camera1", "--json")
    refined = rows_of(command("eval", "--dataset", "shelf", *arguments))["refined"]
    assert refined["pcp"] > 94.6
    assert refined["mpjpe_mm"] < 56.0
