import json
import pickle

import h5py
import numpy as np
import pytest

from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.layouts import LAYOUTS
from mocap.rows import spill_to

REFUSED = (MocapError, CalibrationError)


def people(count, joints=17, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform([10, 10, 0.1], [900, 900, 1], (count, joints, 3)).round(3)


def write(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = content if isinstance(content, str) else json.dumps(content, indent=1)
    path.write_text(text, encoding=encoding)
    return path


def openpose(persons):
    return {"version": 1.3, "people": [{"pose_keypoints_2d": p.ravel().tolist()} for p in persons]}


def alphapose(frames, name="{}.jpg"):
    return [
        {"image_id": name.format(number), "keypoints": person.ravel().tolist(), "score": 2.5}
        for number, persons in frames.items()
        for person in persons
    ]


def instances(persons):
    return [{"keypoints": p[:, :2].tolist(), "keypoint_scores": p[:, 2].tolist()} for p in persons]


def deeplabcut(frames, names=LAYOUTS["coco17"], separator=","):
    columns = [(who, n, c) for who in ("a", "b") for n in names for c in ("x", "y", "likelihood")]
    rows = [["scorer"] + ["DLC"] * len(columns)]
    rows += zip(("individuals", "bodyparts", "coords"), *columns, strict=True)
    for number, persons in frames.items():
        values = [str(value) for value in persons.ravel()]
        rows.append([str(number), *values, *[""] * (len(columns) - len(values))])
    return "\n".join(separator.join(row) for row in rows) + "\n"


FRAMES = {0: people(2), 1: people(0), 2: people(1, seed=1), 10: people(2, seed=2)}
VIDEO = [{"frame_id": n, "instances": instances(p)} for n, p in FRAMES.items()]
META = {"keypoint_id2name": dict(enumerate(LAYOUTS["coco17"]))}
# The paths and contents of one camera's files in each format; @ stands for the camera's name.
FORMATS = {
    "openpose": {f"@_json/v_{n:012}_keypoints.json": openpose(p) for n, p in FRAMES.items()},
    "unpadded": {f"@/{n}.json": openpose(p) for n, p in FRAMES.items()},
    "one folder": {f"@_{n:04}_keypoints.json": openpose(p) for n, p in FRAMES.items()},
    "camera last": {f"pose/@/f{n}_@.json": openpose(p) for n, p in FRAMES.items()},
    "alphapose open": {"@.json": {f"{n}.jpg": openpose(p) for n, p in FRAMES.items()}},
    "mmpose inferencer": {"@/predictions/video.json": VIDEO},
    "mmpose demo": {
        "results_@.json": {
            "meta_info": META,
            "instance_info": [frame | {"frame_id": frame["frame_id"] + 1} for frame in VIDEO],
        }
    },
    "mmpose images": {f"@/img_{n}.json": instances(p) for n, p in FRAMES.items()},
    "alphapose with copies": {
        "@/alphapose-results.json": {f"{n}.jpg": openpose(p) for n, p in FRAMES.items()},
        **{f"@/sep-json/{n}.json": openpose(p) for n, p in FRAMES.items()},
    },
    "pose2sim": {
        f"{stage}/@_json/@_{n:06}.json": openpose(p if stage == "pose" else p[:1])
        for n, p in FRAMES.items()
        for stage in ("pose", "pose-sync", "pose-associated")
    },
    "easymocap": {
        f"{folder}/@/{n:06}.json": {"annots": [{"keypoints": person.tolist()} for person in p]}
        for n, p in FRAMES.items()
        for folder in ("annots", "output/keypoints2d")
    },
    "deeplabcut": {"@DLC_resnet50_walkJun26shuffle1_1000.csv": deeplabcut(FRAMES)},
    "decimal commas": {"@.csv": deeplabcut(FRAMES, separator=";").replace(".", ",")},
    "blank rows": {"@.csv": "\n" + deeplabcut(FRAMES).replace("\n", "\r\n,,\r\n\r\n")},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("variant", FORMATS)
def test_every_format_and_folder_layout_gives_the_same_detections(tmp_path, variant, encoding):
    for camera in ("cam10", "cam2"):
        for name, content in FORMATS[variant].items():
            write(tmp_path / name.replace("@", camera), content, encoding)
    write(tmp_path / "calibration.json", {"0": {"fx": 1000}})
    (tmp_path / "._cam2.json").write_bytes(b"\0\5\26\7")
    found = import_path(tmp_path, fps=50)
    assert (found.joint_names, found.fps, found.notes) == (LAYOUTS["coco17"], 50, ())
    assert [view.name for view in found.views] == ["cam2", "cam10"]
    for view in found.views:
        seen = view.counts > 0
        assert (view.frames[seen].tolist(), view.counts[seen].tolist()) == ([0, 2, 10], [2, 1, 2])
        assert len(view.frames) == (11 if variant.startswith("alphapose") else 4)
        np.testing.assert_allclose(view.keypoints, np.concatenate(list(FRAMES.values())), 1e-6)


def test_alphapose_in_any_order_with_the_frames_that_it_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr("mocap.io.keypoints.pose_json._CHUNK", 13)
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 2)
    entries = alphapose(FRAMES, "take3-c0-{:05}.png")
    write(tmp_path / "a" / "alphapose-results.json", [entries[i] for i in (3, 0, 2, 4, 1)])
    write(tmp_path / "b" / "alphapose-results.json", alphapose({1: people(1)}))
    write(tmp_path / "c" / "alphapose-results.json", [])
    with spill_to(tmp_path):
        a, b, c = import_path(tmp_path, fps=30).views
        np.testing.assert_allclose(a.keypoints[:], np.concatenate(list(FRAMES.values())), 1e-6)
    assert a.frames.tolist() == b.frames.tolist() == list(range(11))
    assert [v.counts[:3].tolist() for v in (a, b, c)] == [[2, 0, 1], [0, 1, 0], [0, 0, 0]]
    assert c.keypoints.shape == (0, 17, 3)


def test_unseen_keypoints_and_empty_people(tmp_path):
    person = people(1, 26)
    person[0, :3] = [[0, 0, 0], [np.nan, np.nan, np.nan], [5, 6, 1.4]]
    frame = openpose([*person, np.full((26, 3), np.nan)])
    frame["people"].append({})
    found = import_path(write(tmp_path / "cam.json", frame), fps=30)
    (keypoints,) = found.views[0].keypoints
    np.testing.assert_equal(keypoints[:3], [[np.nan, np.nan, 0]] * 2 + [[5, 6, 1]])
    assert found.joint_names[17:20] == ("head_top", "neck", "mid_hip")


def test_a_mapping_names_keypoints_by_their_index(tmp_path):
    person = people(1, 5)
    path = write(tmp_path / "cam.json", openpose(person))
    found = import_path(path, mapping={"left_knee": 3, "neck": [0, 1]}, fps=30)
    at = dict(zip(found.joint_names, found.views[0].keypoints[0], strict=True))
    assert at["left_knee"] == pytest.approx(person[0, 3])
    assert at["neck"] == pytest.approx(person[0, :2].mean(axis=0))


def test_named_joints_may_come_in_another_order_in_each_camera(tmp_path):
    write(tmp_path / "1.csv", deeplabcut({0: people(1, 2)}, ["RKnee", "LeftKnee"]))
    write(tmp_path / "2.csv", deeplabcut({0: people(1, 2)[:, ::-1]}, ["knee_l", "right knee"]))
    found = import_path(tmp_path, fps=30)
    assert found.joint_names == ("right_knee", "left_knee")
    assert np.array_equal(found.views[0].keypoints, found.views[1].keypoints)


ONE = openpose(people(1))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"notes.txt": "x"}, "nothing to import"),
        ({"a/0.json": ONE, "a/1.json": ""}, r"1\.json cannot be read"),
        ({"a/0.json": ONE, "a/1.json": {"people": 3}}, r"1\.json cannot be read"),
        ({"a/0.json": ONE, "a/1.json": ONE, "a/1 copy.json": ONE}, "1 copy.json is not numbered"),
        ({"a.json": json.dumps(alphapose(FRAMES))[:-300]}, "a.json .* cut off"),
        ({"a.json": [{"image_id": 1}]}, "'keypoints' is missing"),
        ({"a.csv": deeplabcut(FRAMES)[:-300]}, "line 8 is cut off"),
        ({"a.csv": deeplabcut(FRAMES).replace("\n2,", "\n2,x")}, "line 7, 'x.* is not a number"),
        ({"a.json": alphapose({0: people(1)}), "a.csv": deeplabcut(FRAMES)}, "both camera 'a'"),
        ({"a/0.json": ONE, "b/0.json": openpose(people(1, 26))}, "same pose model"),
        ({"a/0.json": ONE, "a/1.json": openpose(people(1, 26))}, "one model only"),
        ({"a.json": openpose(people(1, 5))}, "5 keypoints a person.*`mapping=`"),
        ({"a.json": openpose(people(1) / [1000, 1000, 1])}, "not pixels"),
        ({f"{t}/{c}/0.json": ONE for t in "xy" for c in "ab"}, "several sets"),
        ({"a.json": openpose(people(101))}, "101 people.*limit is 100"),
        ({f"c{i}/0.json": ONE for i in range(65)}, "limit is 64"),
        ({"a/0.json": ONE, "a/90000000.json": ONE}, "limit is 10,000,000"),
        ({"a.csv": deeplabcut({0: people(1), 2 * 10**9: people(1)})}, "limit is 10,000,000"),
        ({"a.slp": "x"}, "a.slp is a SLEAP project.*Analysis HDF5"),
        ({"a.analysis.h5": "x"}, r"a\.analysis\.h5"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, files, message):
    for name, content in files.items():
        write(tmp_path / name, content)
    with pytest.raises(REFUSED, match=message):
        import_path(tmp_path, fps=30)


@pytest.mark.parametrize("variant", ["openpose", "alphapose open", "mmpose demo", "easymocap"])
def test_any_wrong_type_in_the_json_gives_a_result_or_a_message(tmp_path, variant):
    def spoiled(value):
        yield from (None, 5, "x", [], {}, [[]], [5], {"a": {}})
        if isinstance(value, dict):
            for key in list(value)[:3]:
                yield from (value | {key: part} for part in spoiled(value[key]))
        elif isinstance(value, list) and value:
            yield from ([part, *value[1:]] for part in spoiled(value[0]))

    refused = 0
    for content in spoiled(next(iter(FORMATS[variant].values()))):
        try:
            import_path(write(tmp_path / "a.json", content), fps=30)
        except REFUSED:
            refused += 1
    assert refused > 20


def test_a_bug_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("mocap.io.keypoints.collector.KeypointCollector.add", lambda self: None)
    with pytest.raises(TypeError):
        import_path(write(tmp_path / "a.json", ONE), fps=30)


def dense(frames, count=11):
    """[count, 2, 17, 3] with NaN for nobody."""
    table = np.full((count, 2, 17, 3), np.nan)
    for number, persons in frames.items():
        table[number, : len(persons)] = persons
    return table


def write_hdf5(path, layout):
    table, names = dense(FRAMES), LAYOUTS["coco17"]
    columns = [("DLC", w, n, c) for w in "ab" for n in names for c in ("x", "y", "likelihood")]
    with h5py.File(path, "w") as file:
        if layout.startswith("sleap"):
            file["node_names"] = [name.encode() for name in names]
            usual = layout == "sleap"
            file["tracks"] = table[..., :2].transpose((1, 3, 2, 0) if usual else (0, 1, 2, 3))
            file["point_scores"] = table[..., 2].transpose((1, 2, 0) if usual else (0, 1, 2))
            if not usual:
                file["tracks"].attrs["dims"] = json.dumps(["frame", "track", "node", "xy"])
            return
        group = file.create_group("df_with_missing")
        group.attrs["pandas_type"] = np.bytes_(layout)
        if layout == "frame_table":
            kind = [("index", "i8"), ("values_block_0", "f8", len(columns))]
            group["table"] = np.array(list(enumerate(table.reshape(11, -1))), kind)
            group.attrs["non_index_axes"] = np.bytes_(pickle.dumps([(1, columns)], 0))
            group["table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(columns, 0))
            return
        group["axis1"], group["block0_values"] = np.arange(11), table.reshape(11, -1)
        for axis in ("axis0", "block0_items"):
            for i, level in enumerate(zip(*columns, strict=True)):
                words, codes = np.unique(np.array(level, "S"), return_inverse=True)
                group[f"{axis}_level{i}"], group[f"{axis}_label{i}"] = words, codes


@pytest.mark.parametrize(
    ("layout", "name"),
    [
        ("sleap", "labels.v001.000_@.analysis.h5"),
        ("sleap-io", "@.mp4.predictions.analysis.h5"),
        ("frame_table", "@DLC_resnet50_walkJun26shuffle1_1000_el.h5"),
        ("frame", "@.h5"),
    ],
)
def test_hdf5_from_sleap_and_deeplabcut(tmp_path, layout, name):
    for camera in ("cam1", "cam2"):
        write_hdf5(tmp_path / name.replace("@", camera), layout)
    h5py.File(tmp_path / "other.h5", "w").close()
    found = import_path(tmp_path, fps=50)
    assert (found.joint_names, found.notes) == (LAYOUTS["coco17"], ())
    assert [view.name for view in found.views] == ["cam1", "cam2"]
    assert found.views[1].counts.tolist() == [2, 0, 1, *[0] * 7, 2]
    expected = np.concatenate(list(FRAMES.values()))
    np.testing.assert_allclose(found.views[1].keypoints, expected, 1e-6)


def test_of_deeplabcuts_versions_the_unfiltered_is_read(tmp_path):
    write(tmp_path / "aDLC_net.csv", deeplabcut(FRAMES))
    write(tmp_path / "aDLC_net_filtered.csv", deeplabcut({0: people(1)}))
    write(tmp_path / "aDLC_net_skeleton.csv", "bone,nose_neck\n")
    write_hdf5(tmp_path / "aDLC_net.h5", "frame")
    found = import_path(tmp_path, fps=30)
    assert [view.frames.tolist() for view in found.views] == [[0, 1, 2, 10]]
    assert len(found.notes) == 1 and "aDLC_net_filtered.csv" in found.notes[0]


@pytest.mark.parametrize("header", ["port,frame_time,point_id", "cam_id,frame_time,keypoint_id"])
def test_caliscopes_table_holds_every_camera(tmp_path, header):
    seen = [(0, 0, 11), (0, 0, 504), (2, 0, 100), (0, 3, 16), (0, 3, 100), (0, 0, 12)]
    rows = [f"{frame},{port},{7 + frame / 20},{i},{i + 300},50" for frame, port, i in seen]
    text = "\n".join([f"sync_index,{header},img_loc_x,img_loc_y", *rows])
    write(tmp_path / "HOLISTIC/xy_HOLISTIC.csv", text)
    write(tmp_path / "CHARUCO/xy_CHARUCO.csv", text)
    found = import_path(tmp_path)
    assert (found.joint_names, found.fps) == (LAYOUTS["blazepose33"], 20)
    first, second = found.views
    assert (first.name, first.counts.tolist()) == ("cam_0", [1, 1])
    assert (second.name, second.counts.tolist()) == ("cam_3", [1, 0])
    assert np.flatnonzero(first.keypoints[0, :, 2]).tolist() == [11, 12]
    wrists = first.keypoints[1, 16], second.keypoints[0, 16]
    assert np.array(wrists).tolist() == [[400, 50, 1], [316, 50, 1]]


def test_the_chapters_of_a_recording_are_one_camera(tmp_path):
    for name in ("GX010123", "GX020123", "GX010456", "GX020456"):
        write(tmp_path / f"{name}.json", alphapose({0: people(1), 3: people(2, seed=int(name[3]))}))
    found = import_path(tmp_path, fps=30)
    assert [view.name for view in found.views] == ["GX010123", "GX010456"]
    assert found.views[0].frames[found.views[0].counts > 0].tolist() == [0, 3, 4, 7]
    np.testing.assert_allclose(found.views[0].keypoints[-2:], people(2, seed=2), 1e-6)
    assert "joined" in found.notes[0]


def test_keypoints_of_non_square_pixels_are_stretched_like_their_video(tmp_path, encode):
    encode(tmp_path / "a.mp4", np.zeros((1, 32, 48, 3), np.uint8), aspect=2)
    (view,) = import_path(write(tmp_path / "a.json", ONE)).views
    assert view.size == (96, 32)
    np.testing.assert_allclose(view.keypoints, people(1) * [2, 1, 1] + [0.5, 0, 0], 1e-6)


def test_a_camera_file_that_is_not_understood_is_named(tmp_path):
    write(tmp_path / "cam1.json", alphapose(FRAMES))
    write(tmp_path / "cam2.json", "")
    assert "cam2.json" in import_path(tmp_path, fps=30).notes[0]


def test_shelf(data):
    found = import_path(data / "shelf" / "keypoints", fps=25, cameras=["3", "cam00"])
    assert found.joint_names == LAYOUTS["body25"]
    assert [view.name for view in found.views] == ["Camera0", "Camera3"]
    assert found.views[0].frames.tolist() == list(range(300, 601))
    assert found.views[0].keypoints[0, 0] == pytest.approx([659.679, 163.154, 0.856861])


def test_campus(data):
    views = import_path(data / "campus" / "keypoints", fps=30).views
    assert views[2].frames[views[2].counts > 0].tolist() == [*range(350, 471), *range(650, 751)]
    assert views[0].keypoints[1, 16] == pytest.approx([72.015, 170.877, 0.873])


def test_the_treadmill_gets_its_rate_and_sizes_from_the_videos(data):
    found = import_path(data / "treadmill-one" / "openpose-body25b")
    assert (found.joint_names, found.fps) == (LAYOUTS["body25b"], 60)
    assert (found.views[0].name, found.views[0].size) == ("cam01", (1080, 1920))


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("alphapose-results.json", (449, 17, 3), (366.6926, 239.6355)),
        ("mmpose-results.json", (6, 133, 3), (78.1541, 81.8223)),
        ("deeplabcut.csv", (100, 4, 3), (322.5782, 271.4696)),
    ],
)
def test_files_as_their_tools_wrote_them(data, name, shape, first):
    found = import_path(data / "formats" / "keypoints" / name, fps=30)
    assert found.views[0].keypoints.shape == shape
    assert found.views[0].keypoints[0, 0, :2] == pytest.approx(first)
    assert shape[1] != 133 or found.joint_names == LAYOUTS["wholebody133"]


def test_a_keypoint_at_the_origin_is_unseen_whatever_its_confidence(tmp_path):
    persons = people(1)
    persons[0, 3], persons[0, 4, 0] = (0, 0, 0.4), 0
    write(tmp_path / "cam1.json", alphapose({0: persons}))
    keypoints = import_path(tmp_path, fps=30).views[0].keypoints[:]
    assert np.flatnonzero(keypoints[0, :, 2] == 0).tolist() == [3]
