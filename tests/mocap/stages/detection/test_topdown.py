"""The top-down detectors on toy networks. check_mmpose.py compares them with MMPose itself."""

import zlib

import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.video.reading import Frame
from mocap.stages.detection.openvino_library import import_openvino
from mocap.stages.detection.topdown import RtmPose, TopDown, Yolox, as_person_detector

ov = import_openvino()
op = ov.opset13


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MOCAP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def network(path, height, width, outputs):
    images = op.parameter([1, 3, height, width], np.float32)
    ov.save_model(ov.Model(outputs(images), [images]), path, compress_to_fp16=False)
    return path


def red_spot(path, joints=17):
    """A SimCC model that puts every joint on the reddest pixel."""

    def outputs(images):
        red = op.gather(images, np.zeros(joints, int), 1)
        lines = [(op.reduce_max(red, [2]), 48), (op.reduce_max(red, [3]), 64)]
        return [op.gather(line, np.arange(2 * side) // 2, 2) for line, side in lines]

    return network(path, 64, 48, outputs)


def test_rtmpose_maps_its_crop_back_to_the_image(tmp_path):
    image = np.zeros((200, 300, 3), np.uint8)
    image[69:72, 129:132, 0] = image[99:102, 109:112, 2] = 255
    boxes = [np.array([[100.0, 50, 140, 120], [90, 60, 160, 90], [200, 100, 240, 180]]), []]
    detector = TopDown(
        lambda frames, _: zip(frames, boxes, strict=True), RtmPose(red_spot(tmp_path / "a.xml"))
    )
    (people, nobody), _ = detector([Frame(n, None, image.copy) for n in (0, 1)], {})
    assert (people.shape, nobody.shape) == ((2, 17, 3), (0, 17, 3))
    assert np.abs(people - (130, 70, 1)).max() < 1.5
    assert (people[..., 2] == 1).all()


def test_a_person_without_a_box_is_recovered_where_the_image_shows_one(tmp_path):
    detector = TopDown(None, RtmPose(red_spot(tmp_path / "a.xml")))
    image = np.zeros((200, 300, 3), np.uint8)
    image[69:72, 129:132, 0] = 255
    person = np.linspace((110, 40), (150, 120), 17)
    expected = np.array([person, person + np.array([120, 0]), person * np.nan])
    there, elsewhere, unknown = detector.redetect(Frame(0, None, image.copy), expected, [0, 1, 2])
    assert np.abs(there - (130, 70, 1)).max() < 1.5
    assert (elsewhere, unknown) == (None, None)


def test_a_damaged_compiled_network_is_compiled_again(tmp_path, cache):
    path = red_spot(tmp_path / "a.xml")
    RtmPose(path)
    (compiled,) = (cache / "compiled").iterdir()
    size = compiled.stat().st_size
    compiled.write_bytes(compiled.read_bytes()[: size // 2])
    assert RtmPose(path).joint_names[0] == "nose"
    assert compiled.stat().st_size > 0.9 * size


def test_an_intact_compiled_network_that_openvino_refuses_is_compiled_again(tmp_path, cache):
    path, foreign = red_spot(tmp_path / "a.xml"), bytes(1000)
    RtmPose(path)
    (compiled,) = (cache / "compiled").iterdir()
    compiled.write_bytes(b"%d\n" % zlib.crc32(foreign) + foreign)
    assert RtmPose(path).joint_names[0] == "nose"
    assert compiled.read_bytes().partition(b"\n")[2] != foreign


def test_an_ambiguous_layout_and_a_wrong_file_are_refused(tmp_path):
    path = red_spot(tmp_path / "a.xml", joints=25)
    with pytest.raises(MocapError, match='"body25"` or `skeleton="body25b"'):
        RtmPose(path)
    assert RtmPose(path, "BODY_25").joint_names[1] == "neck"
    with pytest.raises(MocapError, match="not a YOLOX"):
        Yolox(path)
    (tmp_path / "page.onnx").write_text("<html>Not found</html>")
    with pytest.raises(MocapError, match=r"page\.onnx is not a network"):
        RtmPose(tmp_path / "page.onnx")


def test_yolox_keeps_one_box_a_person_in_the_images_pixels(tmp_path):
    dets = [[8, 4, 24, 40, 0.9], [9, 4, 24, 40, 0.8], [40, 8, 60, 30, 0.9], [0, 0, 5, 5, 0.1]]

    def outputs(images):
        blue = op.divide(op.reduce_max(op.gather(images, [0], 1), [1, 2, 3]), np.float32(255))
        return [op.multiply(np.float32([dets]), blue), op.convert(np.array([[0, 0, 7, 0]]), "i32")]

    image = np.full((128, 96, 3), (0, 0, 255), np.uint8)
    boxes = Yolox(network(tmp_path / "a.xml", 64, 64, outputs)).boxes(image)
    assert boxes == pytest.approx(np.array([[16, 8, 48, 80]]), abs=0.01)


def test_another_detectors_people_become_boxes():
    def detector(frames, state):
        person = np.array([[[10, 20, 1], [40, 120, 1], [np.nan, np.nan, 0]]])
        return [person for _ in frames], {"calls": state["calls"] + 1}

    detector.joint_names = ("nose", "left_hip", "left_ankle")
    state = {"calls": 1}
    ((frame, boxes),) = as_person_detector(detector)(["frame"], state)
    assert (frame, boxes.tolist(), state) == ("frame", [[2, 12, 48, 128]], {"calls": 2})
